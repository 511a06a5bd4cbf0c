//! The examples in docs/protocol.md are what the real client and server say, byte for byte.

use std::time::Instant;

use mica_protocol::Mode;
use mica_protocol::datagram::{Datagram, Outbox, Route};
use mica_protocol::*;

use super::world::{PORT, client_address, members};
use crate::pool::Scheme;
use crate::wire::{ToClient, ToServer};
use crate::*;

const DOCUMENT: &str = include_str!("../../../../docs/protocol.md");

/// What the examples show in place of values that differ from run to run.
const NONCE: u64 = 0xaaaa_aaaa_aaaa_aaaa;
const CLIENT: u64 = 0xbbbb_bbbb_bbbb_bbbb;
const COOKIE: u64 = 0xcccc_cccc_cccc_cccc;
const TOKEN: u64 = 0xdddd_dddd_dddd_dddd;

#[test]
fn the_examples_are_a_real_conversation() {
    let mut expected = conversation();
    for message in [
        ToClient::Gap {
            token: TOKEN,
            exchange: 1,
        },
        ToClient::Closed {
            token: TOKEN,
            executed: Some(2),
        },
        ToClient::Window {
            token: TOKEN,
            datagrams: 16,
        },
    ] {
        expected.push(Vec::new());
        message.encode(0, expected.last_mut().unwrap());
    }
    let hex = |datagrams: Vec<Vec<u8>>| {
        datagrams
            .iter()
            .map(|bytes| format!("{bytes:02x?}"))
            .collect::<Vec<_>>()
    };
    let (examples, expected) = (hex(examples()), hex(expected));
    examples
        .iter()
        .zip(&expected)
        .for_each(|(example, expected)| assert_eq!(example, expected));
    assert_eq!(examples.len(), expected.len());
}

/// Each `hex` block: digits up to a `#` on each line, where `00*9` is nine zero bytes.
fn examples() -> Vec<Vec<u8>> {
    let blocks = DOCUMENT
        .split("```hex\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap());
    let bytes_of = |word: &str| {
        let (digits, times) = word.split_once('*').unwrap_or((word, "1"));
        let bytes = (0..digits.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&digits[at..at + 2], 16));
        bytes
            .collect::<Result<Vec<_>, _>>()
            .unwrap()
            .repeat(times.parse().unwrap())
    };
    let words_of = |line: &'static str| line.split('#').next().unwrap().split_whitespace();
    blocks
        .map(|block| {
            block
                .lines()
                .flat_map(words_of)
                .flat_map(bytes_of)
                .collect()
        })
        .collect()
}

/// Every datagram of a first `set` and `get`.
fn conversation() -> Vec<Vec<u8>> {
    let now = Instant::now();
    let directory = Directory {
        epoch: 0xeeee_eeee_eeee_eeee,
        ..Directory::new(Mode::Erew, 2, vec![0, 1, 0, 1], 1 << 20)
    };
    let mut server = Server::new(ServerConfig::new(directory, PORT, 1400));
    let mut router = Router::new(
        now,
        RouterConfig::new(1232),
        Membership::new(Scheme::default(), OnReturn::Replay),
    );
    router.set_members(now, &members([0]));
    let store = Store {
        value: b"world",
        flags: 7,
        expiry: Expiry::After(60),
        ..Store::default()
    };
    for command in [Command::Store(store), Command::Get] {
        router.submit(now, &Request::new(b"hello", command), usize::MAX, ());
    }

    let mut said = Vec::new();
    while router.queued_requests() > 0 {
        let mut requests = Outbox::default();
        router.poll(now, &mut requests, |(), reply| panic!("{reply:?}"));
        for Datagram { route, payload } in requests.iter() {
            let arrival = Route {
                peer: client_address(0),
                local: route.peer,
                link: 0,
            };
            let mut replies = Outbox::default();
            server.serve(
                now,
                &[Datagram {
                    route: arrival,
                    payload,
                }],
                &mut Hello,
                &mut replies,
            );
            router.receive(
                now,
                &Datagram {
                    route,
                    payload: replies.bytes(),
                },
                |(), _| (),
            );
            said.extend([payload.to_vec(), replies.bytes().to_vec()]);
        }
    }
    // The two cores are probed alike, and the page shows one.
    assert_eq!(said[2..4], said[4..6]);
    said.drain(4..6);

    let stand_ins: Vec<_> = said
        .iter()
        .flat_map(|datagram| stand_ins(datagram))
        .collect();
    for datagram in &mut said {
        for (real, shown) in &stand_ins {
            if let Some(at) = memchr::memmem::find(datagram, &real.to_be_bytes()) {
                datagram[at..][..8].copy_from_slice(&shown.to_be_bytes());
            }
        }
    }
    said
}

fn stand_ins(datagram: &[u8]) -> Vec<(u64, u64)> {
    match (ToServer::parse(datagram), ToClient::parse(datagram)) {
        (Ok((_, ToServer::Lookup { nonce, .. })), _) => vec![(nonce, NONCE)],
        (
            _,
            Ok((
                _,
                ToClient::Challenge {
                    opening, cookie, ..
                },
            )),
        ) => vec![(opening.client, CLIENT), (cookie, COOKIE)],
        (_, Ok((_, ToClient::Opened { token, .. }))) => vec![(token, TOKEN)],
        _ => Vec::new(),
    }
}

/// A store that holds the examples' item.
struct Hello;

impl Executor for Hello {
    fn execute(&mut self, request: &Request<'_>, _: usize, answer: impl FnOnce(&Reply<'_>)) {
        let item = Item {
            cas: 1,
            flags: 7,
            value_bytes: 5,
            ttl_seconds: (request.command != Command::Get).then_some(60),
            ..Item::default()
        };
        let value = (request.command == Command::Get).then_some(Value::Whole(b"world"));
        answer(&Reply {
            status: Status::Ok,
            item,
            value,
        });
    }
}
