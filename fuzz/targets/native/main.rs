//! Both ends of the native protocol, over a real engine.
//!
//! An input is a list of records, each a letter that says what happens and the bytes for it.
//! Capitals go to a server and small letters to a pool. Requests are spelled as text commands,
//! because no mutation would find a key's hash.

#![no_main]

mod router;
mod server;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Instant;

use mica::engine::{Config, Core, Mode};
use mica_fuzz::MAX_ITEM_BYTES;
use mica_fuzz::codec::Reader;
use mica_native::{Directory, Server, ServerConfig};
use mica_protocol::datagram::{Datagram, Outbox, Route};
use mica_protocol::{Action, KeyHash, MAX_KEY_BYTES, Request, Style};

const DIRECTORY: SocketAddr = address(1, 7000);
const CORE: SocketAddr = address(1, 7001);
const CLIENT: SocketAddr = address(2, 5000);
const DATAGRAM_BYTES: usize = 600;

type Record<'a> = (u8, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (capitals, small): (Vec<_>, Vec<_>) = mica_fuzz::records(input)
        .filter_map(|record| record.split_first().map(|(&letter, body)| (letter, body)))
        .partition(|(letter, _)| letter.is_ascii_uppercase());
    // The fuzzer learns what its input is compared with, so each input has its own secret.
    let secret = KeyHash::of(input).0;
    mica_fuzz::with_engine(Config::default(), |engine| {
        server::check(&capitals, Node::new(engine, secret));
        router::check(&small, Node::new(engine, secret));
    });
});

struct Node<'a> {
    server: Server,
    config: ServerConfig,
    engine: &'a mut Core,
}

impl<'a> Node<'a> {
    fn new(engine: &'a mut Core, secret: u64) -> Self {
        let directory = Directory {
            epoch: 1,
            ..Directory::new(Mode::Erew, 1, vec![0; 4], MAX_ITEM_BYTES)
        };
        let config = ServerConfig {
            secret: [secret, 1],
            max_channels: 2,
            max_buffer_bytes: 8 * MAX_ITEM_BYTES,
            ..ServerConfig::new(directory, DIRECTORY.port(), DATAGRAM_BYTES)
        };
        Self {
            server: Server::new(config.clone()),
            config,
            engine,
        }
    }

    fn restart(&mut self) {
        self.config.directory.epoch += 1;
        self.config.secret[1] += 1;
        self.server = Server::new(self.config.clone());
    }

    /// The answers to one datagram.
    fn serve(&mut self, now: Instant, route: Route, payload: &[u8]) -> Vec<Vec<u8>> {
        let (burst, mut outbox) = ([Datagram { route, payload }], Outbox::default());
        self.server.expire(now);
        (self.server).serve(now, &burst, self.engine, &mut outbox);
        let answers = outbox.iter().map(|answer| {
            assert_eq!(answer.route.peer, route.peer);
            assert!(answer.payload.len() <= DATAGRAM_BYTES);
            answer.payload.to_vec()
        });
        answers.collect()
    }
}

const fn address(host: u8, port: u16) -> SocketAddr {
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(127, 0, 0, host)), port)
}

const fn route(peer: SocketAddr, local: SocketAddr) -> Route {
    Route {
        local,
        ..Route::to(peer)
    }
}

fn for_each_request(script: &[u8], mut visit: impl FnMut(&Request<'_>, Style)) {
    let (stream, mut key_buffer) = (mica_fuzz::inflate(script), [0; MAX_KEY_BYTES]);
    let mut reader = Reader::new(&stream, None, false);
    while let Some((message, _)) = reader.next(&mut key_buffer, || stream.len()) {
        if let Action::Run(request) = message.action {
            visit(&request, message.style);
        }
    }
}

/// Overwrites bytes, as `patches` says in pairs of a place and a value.
fn mangle(bytes: &mut [u8], patches: &[u8]) {
    for &[place, value] in patches.as_chunks().0 {
        if let Some(byte) = bytes.get_mut(usize::from(place)) {
            *byte = value;
        }
    }
}
