//! What a server does with datagrams that a correct client would not send, or not send again.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mica_protocol::Mode;
use mica_protocol::datagram::{Datagram, Outbox, Route};
use mica_protocol::*;

use super::world::{PORT, client_address, node_address};
use crate::request_direction::address_of_core;
use crate::wire::{self, Exchange, Opening, ToClient, ToServer};
use crate::*;

const MAX_ITEM_BYTES: usize = 100_000;

/// Answers every request with the same value, and notes what it is asked.
#[derive(Default)]
struct Recorder {
    value: Vec<u8>,
    executed: usize,
    prefetched: usize,
    prefetched_before_first: usize,
    waits_for_disk: bool,
}

impl Executor for Recorder {
    fn look_ahead(&mut self, hashes: &[KeyHash]) {
        self.prefetched += hashes.len();
    }

    fn execute(&mut self, _: &Request<'_>, _: usize, answer: impl FnOnce(&Reply<'_>)) {
        if self.waits_for_disk {
            return answer(&Reply::status(Status::Busy));
        }
        if self.executed == 0 {
            self.prefetched_before_first = self.prefetched;
        }
        self.executed += 1;
        answer(&Reply::payload(&self.value));
    }
}

struct Bench {
    server: Server,
    recorder: Recorder,
    now: Instant,
    peer: SocketAddr,
    /// What the peer asks for in an Open.
    datagram_bytes: u16,
}

impl Bench {
    fn new(adjust: impl FnOnce(&mut ServerConfig)) -> Self {
        let directory = Directory {
            epoch: 1,
            ..Directory::new(Mode::Erew, 1, vec![0; 64], MAX_ITEM_BYTES)
        };
        let mut config = ServerConfig::new(directory, PORT, 1400);
        adjust(&mut config);
        Self {
            datagram_bytes: config.max_payload_bytes as u16,
            server: Server::new(config),
            recorder: Recorder::default(),
            now: Instant::now(),
            peer: client_address(0),
        }
    }

    fn burst(&mut self, payloads: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let route = Route {
            peer: self.peer,
            local: address_of_core(node_address(0), 0),
            link: 0,
        };
        let datagrams: Vec<_> = payloads
            .iter()
            .map(|payload| Datagram { route, payload })
            .collect();
        let mut outbox = Outbox::default();
        self.server
            .serve(self.now, &datagrams, &mut self.recorder, &mut outbox);
        outbox
            .iter()
            .map(|datagram| datagram.payload.to_vec())
            .collect()
    }

    fn send(&mut self, payload: &[u8]) -> Vec<Vec<u8>> {
        self.burst(&[payload.to_vec()])
    }

    /// The handshake's second request, which carries the cookie.
    fn proven_open(&mut self, client: u64, generation: u64) -> Vec<u8> {
        let (opening, datagram_bytes) = (Opening { client, generation }, self.datagram_bytes);
        let open = |cookie| {
            encode(ToServer::Open {
                opening,
                epoch: 1,
                cookie,
                datagram_bytes,
            })
        };
        let answers = self.send(&open(0));
        let ToClient::Challenge { cookie, .. } = read(&answers[0]) else {
            panic!("no challenge")
        };
        open(cookie)
    }

    fn token_for(&mut self, open: &[u8]) -> Option<u64> {
        self.send(open)
            .iter()
            .find_map(|answer| match read(answer) {
                ToClient::Opened { token, .. } => Some(token),
                _ => None,
            })
    }

    /// The token, datagram size and window that an Open is answered with.
    fn terms_for(&mut self, open: &[u8]) -> (u64, u16, u16) {
        match read(&self.send(open)[0]) {
            ToClient::Opened {
                token,
                datagram_bytes,
                window,
                ..
            } => (token, datagram_bytes, window.unwrap()),
            _ => panic!("not opened"),
        }
    }

    fn open(&mut self, client: u64) -> u64 {
        let open = self.proven_open(client, 1);
        self.token_for(&open).unwrap()
    }
}

fn encode(message: ToServer<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(0, &mut bytes);
    bytes
}

fn read(datagram: &[u8]) -> ToClient<'_> {
    ToClient::parse(datagram).unwrap().1
}

fn exchange(token: u64, number: u64, unacknowledged: u16, bytes: &[u8]) -> Vec<u8> {
    encode(ToServer::Exchange(Exchange {
        token,
        number,
        unacknowledged,
        credit: 1,
        bytes,
    }))
}

fn packet_of(request: Request<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet::encode_request(&request, usize::MAX, &mut bytes);
    bytes
}

fn get() -> Vec<u8> {
    packet_of(Request::new(b"k", Command::Get))
}

fn set(bytes: usize) -> Vec<u8> {
    packet_of(Request::new(
        b"k",
        Command::Store(Store {
            value: &vec![0; bytes],
            ..Store::default()
        }),
    ))
}

#[test]
fn one_prefetch_pipeline_spans_the_datagrams_of_a_burst() {
    let mut bench = Bench::new(|_| ());
    let token = bench.open(1);
    let burst: Vec<_> = (0..32)
        .map(|number| exchange(token, number, number as u16, &get()))
        .collect();
    assert_eq!(bench.burst(&burst).len(), 32);
    assert_eq!(
        (bench.recorder.executed, bench.recorder.prefetched),
        (32, 32)
    );
    assert!(bench.recorder.prefetched_before_first > 8);
}

#[test]
fn an_unproven_address_is_never_sent_more_than_it_sent() {
    let mut bench = Bench::new(|_| ());
    bench.recorder.value = vec![0; 1000];
    let (open, token) = (bench.proven_open(2, 1), bench.open(1));
    let lookup = encode(ToServer::Lookup {
        nonce: 1,
        first_partition: 0,
        padded_bytes: 300,
    });
    bench.peer = client_address(1);
    let mut answered = 0;
    for datagram in [lookup, open, exchange(token, 0, 0, &get())] {
        for length in 0..=datagram.len() {
            let sent_bytes = bench.send(&datagram[..length]).concat().len();
            assert!(sent_bytes <= length);
            answered += usize::from(sent_bytes > 0);
        }
    }
    assert!(answered > 250);
    assert_eq!(
        (
            bench.recorder.executed,
            bench.server.counters().open_channels.get()
        ),
        (0, 1)
    );
}

#[test]
fn only_allowed_networks_are_answered() {
    let mut bench = Bench::new(|config| config.allow = vec!["10.0.1.0/31".parse().unwrap()]);
    let lookup = encode(ToServer::Lookup {
        nonce: 1,
        first_partition: 0,
        padded_bytes: 300,
    });
    for (peer, answers) in [
        ("10.0.1.1:9", 1),
        ("[::ffff:10.0.1.1]:9", 1),
        ("10.0.1.2:9", 0),
    ] {
        bench.peer = peer.parse().unwrap();
        assert_eq!(bench.send(&lookup).len(), answers, "{peer}");
    }
    assert_eq!(bench.server.counters().dropped_not_allowed.get(), 1);
}

#[test]
fn a_replayed_handshake_neither_resets_nor_reopens_a_channel() {
    let mut bench = Bench::new(|config| config.max_channels = 1);
    let open = bench.proven_open(1, 1);
    let token = bench.token_for(&open).unwrap();
    let write = exchange(token, 0, 0, &set(1));
    let reply = bench.send(&write);
    assert_eq!(bench.token_for(&open), Some(token));
    assert_eq!(bench.send(&write), reply);

    bench.open(2);
    assert_ne!(bench.token_for(&open).unwrap(), token);
    assert_eq!(
        read(&bench.send(&write)[0]),
        ToClient::Closed {
            token,
            executed: Some(1)
        }
    );
    assert_eq!(bench.recorder.executed, 1);

    bench.now += Duration::from_secs(32);
    assert_eq!(bench.token_for(&open), None);
}

#[test]
fn a_clients_new_channel_shuts_out_its_old_one() {
    let mut bench = Bench::new(|_| ());
    let (old, new) = (bench.proven_open(1, 1), bench.proven_open(1, 2));
    let token = bench.token_for(&old).unwrap();
    bench.token_for(&new).unwrap();
    assert_eq!(bench.token_for(&old), None);
    bench.send(&exchange(token, 0, 0, &set(1)));
    assert_eq!(bench.recorder.executed, 0);
}

#[test]
fn a_write_under_another_keys_hash_is_refused_and_the_channel_goes_on() {
    let mut bench = Bench::new(|_| ());
    let token = bench.open(1);
    let forged = Request {
        hash: KeyHash::of(b"other"),
        ..Request::new(b"k", Command::Delete(Delete::default()))
    };
    let answers = bench.send(&exchange(token, 0, 0, &[packet_of(forged), get()].concat()));
    let ToClient::Part(mut part) = read(&answers[0]) else {
        panic!("no reply")
    };
    let replies =
        std::iter::from_fn(|| packet::split(&mut part.bytes).and_then(packet::decode_reply));
    assert_eq!(
        replies.map(|reply| reply.status).collect::<Vec<_>>(),
        [Status::Invalid, Status::Ok]
    );
    assert_eq!(bench.recorder.executed, 1);
}

#[test]
fn announcing_more_than_the_largest_item_closes_the_channel() {
    let mut bench = Bench::new(|_| ());
    let token = bench.open(1);
    let answers = bench.send(&exchange(token, 0, 0, &set(2 * MAX_ITEM_BYTES)[..100]));
    assert_eq!(
        read(answers.last().unwrap()),
        ToClient::Closed {
            token,
            executed: Some(0)
        }
    );
}

#[test]
fn a_client_that_asks_for_much_and_takes_little_is_paused_and_then_closed() {
    let mut bench = Bench::new(|_| ());
    bench.recorder.value = vec![0; MAX_ITEM_BYTES];
    let token = bench.open(1);
    for number in 0..500 {
        bench.send(&exchange(token, number, number as u16, &get().repeat(30)));
        assert!(bench.server.counters().buffer_bytes.get() < 2 << 20);
    }
    assert!(bench.recorder.executed < 10);
    assert_eq!(bench.server.counters().channels_overfed.get(), 1);
}

#[test]
fn stalled_uploads_stay_under_the_memory_cap_and_spare_small_channels() {
    let mut bench = Bench::new(|config| config.max_buffer_bytes = 1 << 20);
    let modest = bench.open(0);
    bench.send(&exchange(modest, 0, 0, &get()));
    for client in 1..100 {
        bench.now += Duration::from_secs(1);
        let token = bench.open(client);
        for (number, bytes) in (0..).zip(set(MAX_ITEM_BYTES).chunks_exact(1300)) {
            bench.send(&exchange(token, number, 0, bytes));
            assert!(bench.server.counters().buffer_bytes.get() <= 1 << 20);
        }
        assert_eq!(bench.recorder.executed, 1);
    }
    assert!(bench.server.counters().channels_evicted.get() > 80);
    bench.send(&exchange(modest, 1, 0, &get()));
    assert_eq!(bench.recorder.executed, 2);
}

#[test]
fn an_idle_channel_gives_back_its_buffers_and_then_goes() {
    let mut bench = Bench::new(|_| ());
    let (start, token) = (bench.now, bench.open(1));
    for (number, bytes) in (0..).zip(set(MAX_ITEM_BYTES).chunks(1300)) {
        bench.send(&exchange(token, number, 0, bytes));
    }
    let counters = bench.server.counters().clone();
    assert!(counters.buffer_bytes.get() > MAX_ITEM_BYTES as u64);

    bench.now += Duration::from_secs(10);
    while let Some(next) = bench.server.expire(bench.now) {
        assert!(counters.buffer_bytes.get() < 1000);
        bench.now = next;
    }
    assert!(bench.now - start >= wire::CHANNEL_LIFETIME);
    assert_eq!(
        (counters.open_channels.get(), counters.buffer_bytes.get()),
        (0, 0)
    );
}

#[test]
fn damaged_datagrams_never_stop_the_server() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut bench = Bench::new(|config| config.max_channels = 50);
    for client in 1..1000 {
        let open = bench.proven_open(client, 1);
        let token = bench.token_for(&open).unwrap();
        for number in 0..20 {
            let bytes = [get(), set(rng.usize(..300)), get()].concat();
            let mut datagram = match rng.u8(..8) {
                0 => open.clone(),
                _ => exchange(token, number + rng.u64(..2), rng.u16(..3), &bytes),
            };
            let index = rng.usize(..datagram.len().min(80));
            datagram[index] ^= 1 << rng.u8(..8);
            datagram.truncate(rng.usize(..4 * datagram.len()));
            bench.send(&datagram);
        }
    }
    let counters = bench.server.counters().clone();
    assert!(counters.dropped_malformed.get() > 0 && counters.invalid_requests.get() > 0);
    let (token, before) = (bench.open(0), bench.recorder.executed);
    bench.send(&exchange(token, 0, 0, &get()));
    assert_eq!(bench.recorder.executed, before + 1);
}

#[test]
fn a_burst_of_repeats_is_answered_only_so_far() {
    let mut bench = Bench::new(|_| ());
    bench.recorder.value = vec![0; MAX_ITEM_BYTES];
    let greedy = encode(ToServer::Exchange(Exchange {
        token: bench.open(1),
        number: 0,
        unacknowledged: 0,
        credit: wire::MAX_CREDIT,
        bytes: &get(),
    }));
    assert_eq!(bench.send(&greedy).len(), 64);
    assert_eq!(bench.burst(&vec![greedy.clone(); 100]).len(), 512);
    assert_eq!(bench.send(&greedy).len(), 64);
}

#[test]
fn what_a_later_version_may_add_fails_no_more_than_one_request() {
    let mut reply = Vec::new();
    packet::encode_reply(&Reply::payload(b"value"), &mut reply);
    reply[6] = 0x7f;
    assert_eq!(
        packet::decode_reply(&reply).unwrap().status,
        Status::Unknown
    );

    let mut page = Directory::new(Mode::Crcw, 1, vec![0], 1)
        .page(0, 100)
        .unwrap();
    page[1] = 9;
    let page = crate::directory::Page::parse(&page).unwrap();
    assert_eq!(page.directory.mode, Mode::Erew);

    let mut request = set(0);
    request.splice(36..36, [0, 0, 0, 1]);
    request[4] += 4;
    request[11] += 4;
    assert!(packet::decode_request(&request).is_none());
}

fn with_large_datagrams(buffer_datagrams: usize) -> Bench {
    Bench::new(|config| {
        (config.max_payload_bytes, config.buffer_datagrams) = (7000, Some(buffer_datagrams));
    })
}

#[test]
fn only_as_many_channels_get_large_datagrams_as_the_buffer_has_room_for() {
    let mut bench = with_large_datagrams(240);
    let sizes = [1, 2, 3, 4, 5].map(|client| {
        let open = bench.proven_open(client, 1);
        bench.terms_for(&open).1
    });
    assert_eq!(sizes, [7000, 7000, 7000, 1400, 1400]);
}

#[test]
fn a_channel_whose_datagrams_shrink_is_let_send_more_of_them() {
    let mut bench = with_large_datagrams(400);
    let open = bench.proven_open(1, 1);
    let (token, _, window) = bench.terms_for(&open);
    bench.now += Duration::from_secs(1);
    assert_eq!(bench.terms_for(&open), (token, 1400, window));

    let mut windows = Vec::new();
    for number in 0..5 {
        bench.now += Duration::from_millis(20);
        for answer in bench.send(&exchange(token, number, number as u16, &get())) {
            if let ToClient::Window { datagrams, .. } = read(&answer) {
                windows.push(datagrams);
            }
        }
    }
    assert_eq!(windows, [400]);
}

#[test]
fn a_late_open_does_not_shrink_a_channel_whose_first_exchange_waits_for_the_disk() {
    let mut bench = with_large_datagrams(400);
    let open = bench.proven_open(1, 1);
    let terms = bench.terms_for(&open);
    bench.recorder.waits_for_disk = true;
    bench.send(&exchange(terms.0, 0, 0, &get()));
    bench.now += Duration::from_secs(1);
    assert_eq!(bench.terms_for(&open), terms);
}
