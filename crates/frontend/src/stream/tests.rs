//! One core's streams over loopback, under a clock that moves only when a test moves it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use clap::{Args, FromArgMatches};
use mica_protocol::datagram::Outbox;

use super::connection::Connection;
use super::{Front, Role, Streams};
use crate::flags::CommonArgs;
use crate::listen::{Address, Host};
use crate::process::Account;
use crate::test_backend::Remote;

const PATIENCE: Duration = Duration::from_secs(20);
const VALUE_BYTES: usize = 1_000_000;

/// More than a core has room for values.
const CROWD: usize = 40;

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

    fn stall_kicks(&self) -> u64 {
        self.streams.context.counters().stall_kicks.get()
    }

    /// Moves the clock, and serves all who can then be served.
    fn pass(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        let mut turns = 0..50;
        self.serve_until(|_| turns.next().is_none());
    }

    /// Stores a large value and reads it back, as a client that keeps up.
    fn assert_serves_a_newcomer(&mut self, fill: u8) {
        let mut newcomer = TcpStream::connect(self.address).unwrap();
        let newcomer = thread::spawn(move || {
            let header = format!("STORED\r\nVALUE k 0 {VALUE_BYTES}\r\n");
            let expected = [header.as_bytes(), &vec![fill; VALUE_BYTES], b"\r\nEND\r\n"].concat();
            for _ in 0..4 {
                newcomer.write_all(&set(fill)).unwrap();
                newcomer.write_all(b"get k\r\n").unwrap();
                let mut answer = vec![0; expected.len()];
                newcomer.read_exact(&mut answer).unwrap();
                assert!(answer == expected);
            }
        });
        self.serve_until(|_| newcomer.is_finished());
        newcomer.join().unwrap();
    }

    /// Lets so many clients send `stream`, until each holds room or waits for it.
    fn stall(&mut self, clients: usize, stream: &[u8]) -> Vec<TcpStream> {
        let connect = |_| (TcpStream::connect(self.address).unwrap(), 0);
        let mut crowd: Vec<_> = (0..clients).map(connect).collect();
        self.serve_until(|streams| {
            for (socket, sent_bytes) in &mut crowd {
                socket.set_nonblocking(true).unwrap();
                *sent_bytes += socket.write(&stream[*sent_bytes..]).unwrap_or(0);
            }
            let connections = streams
                .connections
                .iter()
                .flat_map(|(_, place)| place.as_deref());
            let is_stuck = |connection: &&Connection| match connection.input.bytes().len() {
                _ if connection.write_blocked => true,
                bytes if connection.waits_for_peer => bytes == stream.len(),
                bytes => bytes > 0,
            };
            connections.filter(is_stuck).count() == clients
        });
        crowd.into_iter().map(|(socket, _)| socket).collect()
    }
}

fn set(fill: u8) -> Vec<u8> {
    let line = format!("set k 0 0 {VALUE_BYTES}\r\n");
    [line.as_bytes(), &vec![fill; VALUE_BYTES], b"\r\n"].concat()
}

#[test]
fn clients_that_never_read_delay_nobody_and_are_never_closed() {
    let mut rig = Rig::new();
    rig.assert_serves_a_newcomer(b'a');
    let _crowd = rig.stall(CROWD, &b"get k\r\n".repeat(100));
    rig.assert_serves_a_newcomer(b'b');
    rig.pass(3600);
    assert_eq!(rig.stall_kicks(), 0);
}

#[test]
fn newcomers_pass_uploads_that_have_stalled() {
    let mut rig = Rig::new();
    let _crowd = rig.stall(CROWD, &set(b'a')[..VALUE_BYTES]);
    rig.pass(1);
    rig.pass(1);
    for fill in *b"bcd" {
        rig.assert_serves_a_newcomer(fill);
    }
    assert!(rig.streams.context.room.has_waiters());
    assert_eq!(rig.stall_kicks(), 0);
}

#[test]
fn a_stalled_upload_is_not_closed_while_nobody_waits() {
    let mut rig = Rig::new();
    let _few = rig.stall(3, &set(b'a')[..VALUE_BYTES]);
    rig.pass(3600);
    rig.assert_serves_a_newcomer(b'b');
    assert_eq!(rig.stall_kicks(), 0);
}

#[test]
fn uploads_that_trickle_while_others_wait_are_closed_after_half_a_minute() {
    let mut rig = Rig::new();
    let mut crowd = rig.stall(CROWD, &set(b'a')[..40_000]);
    let mut trickle = |rig: &mut Rig, seconds| {
        crowd.iter_mut().for_each(|socket| _ = socket.write(b"a"));
        rig.pass(seconds);
    };
    trickle(&mut rig, 20);
    trickle(&mut rig, 9);
    assert_eq!(rig.stall_kicks(), 0);

    // Those who waited for the server have their own half minute.
    trickle(&mut rig, 1);
    let kicks = rig.stall_kicks();
    assert!((16..20).contains(&kicks), "{kicks}");
    trickle(&mut rig, 10);
    assert_eq!(rig.stall_kicks(), kicks);
}

#[test]
fn slow_steady_uploads_are_not_taken_for_stalled() {
    let mut rig = Rig::new();
    let mut crowd = rig.stall(CROWD, &set(b'a')[..40_000]);
    for _ in 0..5 {
        (crowd.iter_mut()).for_each(|socket| _ = socket.write(&[b'a'; 40_000]));
        rig.pass(0);
        rig.pass(20);
    }
    assert!(rig.streams.context.room.has_waiters());
    assert_eq!(rig.stall_kicks(), 0);
}
