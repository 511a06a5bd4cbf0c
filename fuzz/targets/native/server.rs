//! A stranger gets no more than it sent, and runs nothing. Inside a channel, a repeat runs nothing
//! and changes no answer, and the reply stream is valid packets, no more than requests ran.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mica_native::packet;

use crate::{CLIENT, CORE, DIRECTORY, Node, Record, address, for_each_request, mangle, route};

const OPEN: u8 = 3;
const OPENED: u8 = 5;
const EXCHANGE: u8 = 6;
const PART: u8 = 7;

pub fn check(records: &[Record<'_>], node: Node<'_>) {
    let mut client = Client {
        node,
        now: Instant::now(),
        generation: 0,
        token: 0,
        parts: BTreeMap::new(),
        requests: 0,
    };
    client.open();

    let mut stream = Vec::new();
    for &(letter, body) in records {
        let first = body.first().copied().unwrap_or_default();
        match letter {
            b'Q' => for_each_request(body, |request, _| {
                packet::encode_request(request, 20_000, &mut stream);
            }),
            b'B' => stream.extend_from_slice(body),
            b'M' => mangle(&mut stream, body),
            b'X' => client.exchange(&std::mem::take(&mut stream), body),
            b'H' => {
                let head: Vec<_> = stream.drain(..stream.len().min(first.into())).collect();
                client.exchange(&head, &[]);
            }
            b'T' => client.now += Duration::from_secs(first.into()),
            b'O' => client.open(),
            _ => client.send_as_stranger(letter, body),
        }
    }
    client.exchange(&stream, &[]);
    client.check_replies();
}

/// Spells its datagrams from docs/protocol.md.
struct Client<'a> {
    node: Node<'a>,
    now: Instant,
    generation: u64,
    token: u64,
    /// What the channel has answered, by exchange and index.
    parts: BTreeMap<(u64, u16), Vec<u8>>,
    /// How many requests had run when the channel opened.
    requests: u64,
}

impl Client<'_> {
    fn open(&mut self) {
        self.check_replies();
        self.generation += 1;
        let open = |cookie| datagram(OPEN, &[9, self.generation, 1, cookie], &[1, 0]);
        let challenge = (self.node).serve(self.now, route(CLIENT, CORE), &open(0));
        let proof = open(long(&challenge[0], 32));
        let answers = self.node.serve(self.now, route(CLIENT, CORE), &proof);
        let opened = answers.iter().find(|answer| answer[7] == OPENED);
        self.token = long(opened.expect("a right cookie opens a channel"), 24);
        self.parts.clear();
        self.requests = self.executed();
    }

    /// Sends the next exchange twice, with `patches` applied to its header.
    fn exchange(&mut self, bytes: &[u8], patches: &[u8]) {
        let next = self.parts.keys().next_back().map_or(0, |part| part.0 + 1);
        let mut header = datagram(EXCHANGE, &[self.token, next], &[0, 0, 0, 16]);
        mangle(&mut header, patches);
        let payload = [&header, bytes].concat();

        self.send(&payload);
        let executed = self.executed();
        self.send(&payload);
        assert_eq!(self.executed(), executed, "a repeat ran");
    }

    fn send(&mut self, payload: &[u8]) {
        for answer in self.node.serve(self.now, route(CLIENT, CORE), payload) {
            if answer[7] == PART && long(&answer, 8) == self.token {
                let index = u16::from_be_bytes([answer[2], answer[3]]);
                let part = self.parts.entry((long(&answer, 16), index));
                assert_eq!(part.or_insert_with(|| answer[28..].to_vec()), &answer[28..]);
            }
        }
    }

    fn send_as_stranger(&mut self, letter: u8, payload: &[u8]) {
        let local = if letter == b'D' { DIRECTORY } else { CORE };
        let state = |client: &Self| {
            let opened = client.node.server.counters().channels_opened.get();
            (client.executed(), opened)
        };
        let before = state(self);
        let answers = (self.node).serve(self.now, route(address(3, 5000), local), payload);
        assert!(answers.concat().len() <= payload.len(), "amplified");
        assert_eq!(state(self), before);
    }

    fn check_replies(&self) {
        let stream: Vec<u8> = self.parts.values().flatten().copied().collect();
        let (mut rest, mut replies) = (&stream[..], 0);
        while let Some(reply) = packet::split(&mut rest) {
            assert!(packet::decode_reply(reply).is_some());
            replies += 1;
        }
        assert!(replies <= self.executed() - self.requests);
    }

    fn executed(&self) -> u64 {
        self.node.server.counters().requests.get()
    }
}

fn datagram(kind: u8, fields: &[u64], tail: &[u8]) -> Vec<u8> {
    let mut bytes = vec![0, 0, 0, 0, 0, 1, 1, kind];
    bytes.extend(fields.iter().flat_map(|field| field.to_be_bytes()));
    bytes.extend_from_slice(tail);
    bytes
}

fn long(bytes: &[u8], offset: usize) -> u64 {
    u64::from_be_bytes(*bytes[offset..].first_chunk().unwrap())
}
