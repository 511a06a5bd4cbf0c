use fastrand::Rng;
use mica_protocol::control::{Cursor, StatsGroup};
use mica_protocol::*;

use super::*;

fn number(rng: &mut Rng) -> u64 {
    [0, 1, u64::MAX, rng.u64(..)][rng.usize(..4)]
}

fn expiry(rng: &mut Rng) -> Expiry {
    let seconds = number(rng) as u32;
    [Expiry::Never, Expiry::After(seconds), Expiry::At(seconds)][rng.usize(..3)]
}

fn maybe<T>(rng: &mut Rng, make: fn(&mut Rng) -> T) -> Option<T> {
    rng.bool().then(|| make(rng))
}

fn request(rng: &mut Rng) -> Request<'static> {
    use StoreMode::*;
    let command = match rng.u8(..6) {
        0 => Command::Get,
        1 => Command::Fetch(Fetch {
            value: rng.bool(),
            unless_cas: maybe(rng, number),
            touch: maybe(rng, expiry),
            vivify: maybe(rng, expiry),
            recache: maybe(rng, expiry),
            new_cas: maybe(rng, number),
            lease: rng.bool(),
            peek: rng.bool(),
            ttl_before_touch: rng.bool(),
            recache_before_touch: rng.bool(),
        }),
        2 => Command::Store(Store {
            mode: [Set, Add, Replace, Append, Prepend][rng.usize(..5)],
            value: &b"value"[..rng.usize(..6)],
            flags: number(rng) as u32,
            expiry: expiry(rng),
            compare_cas: maybe(rng, number),
            new_cas: maybe(rng, number),
            invalidate: rng.bool(),
            vivify: rng.bool(),
        }),
        3 => Command::Delete(Delete {
            compare_cas: maybe(rng, number),
            new_cas: maybe(rng, number),
            invalidate: rng.bool(),
            empty: maybe(rng, |rng| number(rng) as u32),
            expiry: maybe(rng, expiry),
        }),
        4 => Command::Arithmetic(Arithmetic {
            direction: [Direction::Increment, Direction::Decrement][rng.usize(..2)],
            delta: number(rng),
            vivify: maybe(rng, expiry),
            initial: number(rng),
            ttl_before_touch: rng.bool(),
            touch: maybe(rng, expiry),
            compare_cas: maybe(rng, number),
            new_cas: maybe(rng, number),
        }),
        _ => {
            let controls = [
                Control::Flush(expiry(rng)),
                Control::Stats([StatsGroup::General, StatsGroup::Cores][rng.usize(..2)]),
                Control::ResetStats,
                Control::Detail(rng.bool()),
                Control::MemoryLimit(rng.u32(..)),
                Control::Dump(Cursor::from_bytes(std::array::from_fn(|_| rng.u8(..)))),
            ];
            return Request::control(controls[rng.usize(..controls.len())]);
        }
    };
    Request::new(
        &[b'k'; MAX_KEY_BYTES][rng.usize(..MAX_KEY_BYTES)..],
        command,
    )
}

fn reply(rng: &mut Rng) -> Reply<'static> {
    let value = maybe(rng, |rng| &b"value"[..rng.usize(..6)]);
    let mut item = Item {
        cas: number(rng),
        flags: number(rng) as u32,
        value_bytes: rng.u32(..6),
        ..Item::default()
    };
    if rng.bool() {
        item.ttl_seconds = maybe(rng, |rng| number(rng) as u32);
        item.idle_seconds = number(rng) as u32;
        [
            item.fetched,
            item.stale,
            item.leased,
            item.won,
            item.created,
        ] = std::array::from_fn(|_| rng.bool());
    }
    Reply {
        status: [Status::Ok, Status::Exists, Status::Deferred][rng.usize(..3)],
        item,
        value: value.map(Value::Whole),
    }
}

#[test]
fn every_request_survives_the_round_trip() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..10_000 {
        let sent = (request(&mut rng), [0, 4096, usize::MAX][rng.usize(..3)]);
        let mut bytes = vec![7];
        encode_request(&sent.0, sent.1, &mut bytes);
        assert!(bytes.len() < MAX_OVERHEAD_BYTES);
        assert_eq!(decode_request(&bytes[1..]), Some(sent));
    }
}

#[test]
fn every_reply_survives_the_round_trip() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..10_000 {
        let sent = reply(&mut rng);
        let mut bytes = Vec::new();
        encode_reply(&sent, &mut bytes);
        let received = decode_reply(&bytes).unwrap();
        assert_eq!(format!("{received:?}"), format!("{sent:?}"));
    }
}

#[test]
fn a_packet_of_another_length_than_it_announces_is_refused() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..200 {
        let mut bytes = Vec::new();
        encode_request(&request(&mut rng), 0, &mut bytes);
        for length in 0..bytes.len() {
            assert_eq!(split(&mut &bytes[..length]), None);
            assert_eq!(decode_request(&bytes[..length]), None);
        }
        bytes.push(0);
        assert_eq!(decode_request(&bytes), None);
    }
}

#[test]
fn a_damaged_request_is_refused_or_read_as_a_valid_one() {
    let mut rng = Rng::with_seed(4);
    for _ in 0..50_000 {
        let mut bytes = Vec::new();
        encode_request(&request(&mut rng), 0, &mut bytes);
        let index = rng.usize(..bytes.len().min(48));
        bytes[index] ^= 1 << rng.u8(..8);
        if let Some((read, max_value_bytes)) = decode_request(&bytes) {
            let mut again = Vec::new();
            encode_request(&read, max_value_bytes, &mut again);
            assert_eq!(decode_request(&again), Some((read, max_value_bytes)));
        }
    }
}

#[test]
fn an_option_that_the_command_lacks_is_refused() {
    let fetch = Fetch {
        peek: true,
        ..Fetch::default()
    };
    let mut bytes = Vec::new();
    encode_request(&Request::new(b"k", Command::Fetch(fetch)), 0, &mut bytes);
    bytes[1] = 0x04;
    assert_eq!(decode_request(&bytes), None);
}
