//! A load on any memcached-compatible server, in the text protocol over TCP.

mod conversation;

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::Duration;

use clap::value_parser;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use conversation::{Conversation, Spelling};

use super::load::Driver;
use super::phase::{PATIENCE, Phase};
use super::{Error, Load, Report};

/// Storing the keys is not what is measured, so it is pipelined whatever `--depth` says.
const FILL_BATCH_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "tcp")]
pub struct Args {
    /// How many connections are opened, over all threads
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u16).range(1..))]
    pub connections: u16,

    /// How many commands a connection sends before it waits for their answers
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    pub depth: u16,

    #[command(flatten)]
    pub load: Load,
}

pub fn run(args: &Args, server: SocketAddr) -> Result<Report, Error> {
    let threads = args.load.threads;
    if args.connections < threads {
        return Err("--connections must be at least --threads".into());
    }
    let share = |thread| (thread..args.connections).step_by(threads.into()).count();
    let mut drivers = (0..threads)
        .map(|thread| Connections::open(args, server, share(thread)))
        .collect::<Result<Vec<_>, _>>()?;
    args.load.run(&mut drivers)
}

struct Connections {
    poll: Poll,
    connections: Vec<Connection>,
    spelling: Spelling,
    depth: usize,
    /// Which connection a paced load tries next.
    turn: usize,
}

struct Connection {
    stream: TcpStream,
    conversation: Conversation,
    output: Vec<u8>,
    sent_bytes: usize,
    input: Vec<u8>,
    input_bytes: usize,
}

impl Connections {
    fn open(args: &Args, server: SocketAddr, count: usize) -> Result<Self, Error> {
        let spelling = Spelling::new(args.load.key_maker()?, args.load.value_bytes as usize);
        let poll = Poll::new()?;
        let connect = |index| {
            let stream = std::net::TcpStream::connect_timeout(&server, PATIENCE)?;
            stream.set_nodelay(true)?;
            stream.set_nonblocking(true)?;
            let mut stream = TcpStream::from_std(stream);
            let interest = Interest::READABLE | Interest::WRITABLE;
            poll.registry()
                .register(&mut stream, Token(index), interest)?;
            Ok(Connection {
                stream,
                conversation: Conversation::default(),
                output: Vec::new(),
                sent_bytes: 0,
                input: vec![0; spelling.hit_bytes() + (256 << 10)],
                input_bytes: 0,
            })
        };
        let connections = (0..count).map(connect).collect::<io::Result<_>>();
        Ok(Self {
            connections: connections.map_err(|e| format!("cannot connect to {server}: {e}"))?,
            poll,
            spelling,
            depth: args.depth.into(),
            turn: 0,
        })
    }

    /// Sends a closed loop's next batch, once the last is answered. Returns how many commands.
    fn send_batch(&mut self, index: usize, phase: &mut Phase<'_>, now: u64) -> io::Result<usize> {
        let connection = &mut self.connections[index];
        if connection.conversation.awaited() > 0 || phase.is_paced() {
            return Ok(0);
        }
        let depth = match phase.is_filling() {
            true => FILL_BATCH_BYTES.div_ceil(self.spelling.hit_bytes()),
            false => self.depth,
        };
        while connection.conversation.awaited() < depth
            && connection.ask(&self.spelling, phase, now)
        {}
        connection.flush()?;
        Ok(connection.conversation.awaited())
    }

    /// Deals the orders that are due to the connections with room. Returns how many.
    fn send_due(&mut self, phase: &mut Phase<'_>, now: u64) -> io::Result<usize> {
        let mut sent = 0;
        for _ in 0..self.connections.len() {
            let connection = &mut self.connections[self.turn];
            let room = self.depth - connection.conversation.awaited();
            let asked = (0..room)
                .take_while(|_| connection.ask(&self.spelling, phase, now))
                .count();
            if room > 0 && asked == 0 {
                break;
            }
            connection.flush()?;
            sent += asked;
            self.turn = (self.turn + 1) % self.connections.len();
        }
        Ok(sent)
    }
}

impl Driver for Connections {
    fn drive(&mut self, phase: &mut Phase<'_>) -> Result<(), Error> {
        let mut events = Events::with_capacity(256);
        let (mut awaited, mut heard_at) = (0, 0);
        for index in 0..self.connections.len() {
            awaited += self.send_batch(index, phase, phase.now())?;
        }
        loop {
            let now = phase.now();
            let is_over = phase.is_over(now);
            if awaited == 0 {
                if is_over {
                    return Ok(());
                }
                heard_at = now;
            } else if Duration::from_nanos(now - heard_at) >= PATIENCE {
                return Err(format!("the server has not answered for {PATIENCE:?}").into());
            }
            if phase.is_paced() {
                awaited += self.send_due(phase, now)?;
            }

            let must_hear = is_over || awaited >= self.depth * self.connections.len();
            let timeout = if must_hear {
                PATIENCE
            } else {
                phase.idle_time(now)
            };
            match self.poll.poll(&mut events, Some(timeout)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                outcome => outcome?,
            }
            for event in &events {
                let connection = &mut self.connections[event.token().0];
                connection.flush()?;
                if event.is_readable() {
                    let before = connection.conversation.awaited();
                    heard_at = connection.receive(&self.spelling, phase, event.is_read_closed())?;
                    awaited -= before - connection.conversation.awaited();
                    awaited += self.send_batch(event.token().0, phase, heard_at)?;
                }
            }
        }
    }
}

impl Connection {
    /// Queues the next command, if one is due.
    #[inline]
    fn ask(&mut self, spelling: &Spelling, phase: &mut Phase<'_>, now: u64) -> bool {
        let Some(order) = phase.next_order(now) else {
            return false;
        };
        let items = || phase.next_item();
        self.conversation
            .ask(spelling, order, items, &mut self.output);
        true
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.sent_bytes < self.output.len() {
            match self.stream.write(&self.output[self.sent_bytes..]) {
                Ok(bytes) => self.sent_bytes += bytes,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        if self.sent_bytes >= self.output.len() / 2 {
            self.output.drain(..std::mem::take(&mut self.sent_bytes));
        }
        Ok(())
    }

    /// Reads and checks all that has arrived. Returns the time.
    fn receive(
        &mut self,
        spelling: &Spelling,
        phase: &mut Phase<'_>,
        closing: bool,
    ) -> Result<u64, Error> {
        loop {
            match self.stream.read(&mut self.input[self.input_bytes..]) {
                Ok(0) => return Err("the server closed the connection".into()),
                Ok(bytes) => self.input_bytes += bytes,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(phase.now()),
                Err(error) => return Err(error.into()),
            }
            let drained = self.input_bytes < self.input.len() && !closing;
            let (input, now) = (&self.input[..self.input_bytes], phase.now());
            let used_bytes = self.conversation.hear(spelling, input, phase, now)?;
            if used_bytes > 0 {
                self.input.copy_within(used_bytes..self.input_bytes, 0);
                self.input_bytes -= used_bytes;
            }
            if drained {
                return Ok(now);
            }
        }
    }
}
