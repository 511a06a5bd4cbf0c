//! One core's streams over loopback, under a clock that stands still, so that nobody is ever closed
//! for stalling.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use clap::{Args, FromArgMatches};
use mica_protocol::datagram::Outbox;

use super::{Front, Role, Streams};
use crate::flags::CommonArgs;
use crate::listen::{Address, Host};
use crate::process::Account;
use crate::test_backend::Remote;

const PATIENCE: Duration = Duration::from_secs(20);
const VALUE_BYTES: usize = 1_000_000;

/// More than a core's budget holds values.
const CROWD: usize = 120;

struct Rig {
    streams: Streams,
    backend: Remote,
    address: SocketAddr,
    now: Instant,
}

impl Rig {
    fn new() -> Self {
        let command = CommonArgs::augment_args(clap::Command::new("test"));
        let args = CommonArgs::from_arg_matches(&command.get_matches_from(["test", "-t1"]));
        let mut flags = args.unwrap().resolve(Host::Loopback).unwrap();
        flags.listen.tcp_port = Some(0);
        let listeners = flags.listen.bind(&Account::default()).unwrap();
        let Address::Tcp(address) = listeners[0].address else {
            unreachable!("only TCP was asked for")
        };
        let role = Role::Server { memory_bytes: 0 };
        let front = Front::new(&flags, role, listeners, &[], &Account::default());
        let (_, mut streams) = front.unwrap();
        Self {
            streams: streams.remove(0),
            backend: Remote::new(false, 0),
            address,
            now: Instant::now(),
        }
    }

    #[track_caller]
    fn serve_until(&mut self, mut is_done: impl FnMut(&Streams) -> bool) {
        let started = Instant::now();
        while !is_done(&self.streams) {
            assert!(started.elapsed() < PATIENCE, "it is still waiting");
            self.streams.next_tick = self.now;
            let timeout = self.streams.timeout(self.now).unwrap_or(PATIENCE);
            self.streams
                .wait(Some(timeout.min(Duration::from_millis(1))), |_| {});
            self.streams
                .serve(self.now, &mut self.backend, &mut Outbox::default());
        }
    }

    /// Stores a large value and reads it back, both in pipelines, as a client that keeps up.
    fn assert_serves_a_newcomer(&mut self, fill: u8) {
        let mut newcomer = TcpStream::connect(self.address).unwrap();
        let newcomer = thread::spawn(move || {
            let mut exchange = |request: &[u8], expected: &[u8]| {
                newcomer.write_all(&request.repeat(8)).unwrap();
                let mut answer = vec![0; 8 * expected.len()];
                newcomer.read_exact(&mut answer).unwrap();
                assert!(answer == expected.repeat(8));
            };
            exchange(&set(fill), b"STORED\r\n");
            let header = format!("VALUE k 0 {VALUE_BYTES}\r\n");
            let value = [header.as_bytes(), &vec![fill; VALUE_BYTES], b"\r\nEND\r\n"];
            exchange(b"get k\r\n", &value.concat());
        });
        self.serve_until(|_| newcomer.is_finished());
        newcomer.join().unwrap();
    }

    /// Lets a crowd send as much of `stream` as it takes to spend the budget and overdraw it.
    fn stall(&mut self, stream: &[u8]) -> Vec<(TcpStream, usize)> {
        let connect = |_| (TcpStream::connect(self.address).unwrap(), 0);
        let mut crowd: Vec<_> = (0..CROWD).map(connect).collect();
        self.serve_until(|streams| {
            for (socket, sent_bytes) in &mut crowd {
                socket.set_nonblocking(true).unwrap();
                *sent_bytes += socket.write(&stream[*sent_bytes..]).unwrap_or(0);
            }
            !streams.context.budget.has_room() && !streams.waiting.memory.is_empty()
        });
        crowd
    }
}

fn set(fill: u8) -> Vec<u8> {
    let line = format!("set k 0 0 {VALUE_BYTES}\r\n");
    [line.as_bytes(), &vec![fill; VALUE_BYTES], b"\r\n"].concat()
}

#[test]
fn clients_that_never_read_do_not_delay_a_large_value() {
    let mut rig = Rig::new();
    rig.assert_serves_a_newcomer(b'a');
    let _crowd = rig.stall(&b"get k\r\n".repeat(100));
    rig.assert_serves_a_newcomer(b'b');
}

#[test]
fn uploads_that_stall_do_not_delay_a_large_value() {
    let mut rig = Rig::new();
    let stream = set(b'a').repeat(2);
    let _in_their_first = rig.stall(&stream[..VALUE_BYTES]);
    rig.assert_serves_a_newcomer(b'b');

    let mut in_their_second = Vec::new();
    for _ in 0..10 {
        let mut socket = TcpStream::connect(rig.address).unwrap();
        let sent = stream[..VALUE_BYTES + 20_000].to_vec();
        let client = thread::spawn(move || {
            socket.write_all(&sent).unwrap();
            socket.read_exact(&mut [0; 8]).map(|()| socket).unwrap()
        });
        rig.serve_until(|_| client.is_finished());
        in_their_second.push(client.join().unwrap());
    }
    rig.assert_serves_a_newcomer(b'c');
    assert!(!rig.streams.context.budget.has_room());
}
