//! Just enough HTTP for scrapers and probes: one request a connection, on one thread.
//!
//! Peers are bounded in number, bytes and time. When all places are taken the oldest peer goes, so
//! that those who stall cannot lock a probe out.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

use super::{Binding, Collector, Scrape};
use crate::log_limited;
use crate::process::Annotate;

pub(super) const MAX_PEERS: usize = 32;
pub const MAX_REQUEST_BYTES: usize = 8 << 10;
const PEER_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// There are so few sockets that any event has all of them looked at.
const ANY: Token = Token(0);

/// A bound port that is not served yet, so that privileges can be dropped in between.
pub struct Exporter {
    listener: TcpListener,
    address: SocketAddr,
    poll: Poll,
    peers: VecDeque<Peer>,
    pub(super) peer_timeout: Duration,
}

struct Peer {
    stream: TcpStream,
    deadline: Instant,
    request: Vec<u8>,
    /// What is still to be written, once the request is whole.
    response: Option<VecDeque<u8>>,
}

impl Exporter {
    pub fn bind(binding: Binding) -> io::Result<Self> {
        let (socket, address) = binding
            .listen()
            .annotate(format_args!("cannot serve metrics on {binding}"))?;
        let mut listener = TcpListener::from_std(socket.into());
        let poll = Poll::new()?;
        poll.registry()
            .register(&mut listener, ANY, Interest::READABLE)?;
        Ok(Self {
            listener,
            address,
            poll,
            peers: VecDeque::new(),
            peer_timeout: PEER_TIMEOUT,
        })
    }

    #[cfg(test)]
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves on a new thread until the process ends. `program` goes into `mica_build_info`.
    pub fn serve(mut self, program: &'static str, collector: impl Collector) -> io::Result<()> {
        log::info!("serving metrics on http://{}/metrics", self.address);
        let thread = thread::Builder::new().name("metrics".into());
        thread.spawn(move || self.run(&|request| respond(request, program, &collector)))?;
        Ok(())
    }

    fn run(&mut self, respond: &dyn Fn(&[u8]) -> Vec<u8>) -> ! {
        let mut events = Events::with_capacity(MAX_PEERS + 1);
        loop {
            let retry = self.accept();
            let now = Instant::now();
            self.peers.retain_mut(|peer| {
                let waits = |error: io::Error| error.kind() == ErrorKind::WouldBlock;
                now < peer.deadline && peer.advance(respond).is_err_and(waits)
            });
            let oldest = self.peers.front();
            let expiry = oldest.map(|peer| peer.deadline.saturating_duration_since(now));
            let timeout = retry.into_iter().chain(expiry).min();
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != ErrorKind::Interrupted => panic!("epoll: {error}"),
                _ => {}
            }
        }
    }

    /// Returns when to try again, if the queue was not emptied. It takes few at a time, so that
    /// each newcomer is looked at several times before it can be pushed out.
    fn accept(&mut self) -> Option<Duration> {
        for _ in 0..MAX_PEERS / 8 {
            let accepted = self.listener.accept().and_then(|(mut stream, _)| {
                let interest = Interest::READABLE | Interest::WRITABLE;
                self.poll.registry().register(&mut stream, ANY, interest)?;
                Ok(stream)
            });
            let stream = match accepted {
                Ok(stream) => stream,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                Err(error) => {
                    log_limited!(Warn, "cannot accept a scrape: {error}");
                    return Some(ACCEPT_RETRY);
                }
            };
            if self.peers.len() == MAX_PEERS {
                self.peers.pop_front();
            }
            self.peers.push_back(Peer {
                stream,
                deadline: Instant::now() + self.peer_timeout,
                request: Vec::new(),
                response: None,
            });
        }
        Some(Duration::ZERO)
    }
}

impl Peer {
    /// Succeeds once the whole response is written.
    fn advance(&mut self, respond: &dyn Fn(&[u8]) -> Vec<u8>) -> io::Result<()> {
        let response = match &mut self.response {
            Some(response) => response,
            None => {
                read_request(&mut self.stream, &mut self.request)?;
                self.response.insert(respond(&self.request).into())
            }
        };
        while !response.is_empty() {
            let written = self.stream.write(response.as_slices().0)?;
            response.drain(..written);
        }
        Ok(())
    }
}

/// Adds to `request` until it is whole or too long. After an error it can be called again.
pub fn read_request(stream: &mut impl Read, request: &mut Vec<u8>) -> io::Result<()> {
    let mut buffer = [0; MAX_REQUEST_BYTES];
    while !is_whole(request) && request.len() < MAX_REQUEST_BYTES {
        match stream.read(&mut buffer[..MAX_REQUEST_BYTES - request.len()])? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            length => request.extend_from_slice(&buffer[..length]),
        }
    }
    Ok(())
}

fn is_whole(request: &[u8]) -> bool {
    let has = |end: &[u8]| memchr::memmem::find(request, end).is_some();
    has(b"\n\r\n") || has(b"\n\n")
}

pub fn respond(request: &[u8], program: &str, collector: &impl Collector) -> Vec<u8> {
    let mut words = request.split(u8::is_ascii_whitespace);
    let (method, target) = (
        words.next().unwrap_or_default(),
        words.next().unwrap_or_default(),
    );
    let path = target
        .split(|&byte| byte == b'?')
        .next()
        .unwrap_or_default();
    let (status, body) = match path {
        _ if !is_whole(request) => ("431 Request Header Fields Too Large", String::new()),
        _ if method != b"GET" && method != b"HEAD" => ("405 Method Not Allowed", String::new()),
        b"/metrics" => {
            let mut scrape = Scrape::new(program);
            collector.collect(&mut scrape);
            ("200 OK", scrape.render())
        }
        b"/healthz" => ("200 OK", "ok\n".into()),
        b"/readyz" => match collector.ready() {
            Ok(()) => ("200 OK", "ok\n".into()),
            Err(reason) => ("503 Service Unavailable", reason + "\n"),
        },
        _ => (
            "404 Not Found",
            "try /metrics, /healthz or /readyz\n".into(),
        ),
    };
    let length = body.len();
    let body = if method == b"HEAD" { "" } else { &body };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {length}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{body}"
    );
    response.into_bytes()
}
