//! Whatever a snapshot's frames hold, any engine takes them without a panic, accounts for every
//! item, and answers only with what the file had for that key. A change made afterwards is noticed.
//!
//! The frames are given their checksums here, since a fuzzer would never find them.

#![no_main]

use std::io::Cursor;
use std::sync::Arc;

use mica::engine::{Config, Core, Engine, IndexKind, Legacy, Now, Queue, Restoring, Standing};
use mica::flash::{self, Bookmark, Flash};
use mica::snapshot::format::{self, FrameHeader, Header, Trailer};
use mica::snapshot::load::Reader;
use mica::snapshot::moment::Moment;
use mica_protocol::{Command, Executor, Request, Status, Value};

/// The ring holds this one record, at position zero, under the key `k`.
const ON_FLASH: &[u8] = b"a value that is on flash";

/// A length, and the byte that fills it.
type Run = (u16, u8);

/// A key, marks, flags with a TTL and an idle time, a CAS and a value.
type Item = (Run, u8, [u32; 3], u64, Run);

/// A queue, an age, items, and any bytes after them.
type Frame<'a> = (u8, u64, Vec<Item>, Option<&'a [u8]>);

/// The seconds since the save and until a flush, and the highest CAS.
type Times = (u32, Option<u32>, u64);

/// A place, and a mask for the byte there. Zero cuts the file instead.
type Damage = Option<(u16, u8)>;

libfuzzer_sys::fuzz_target!(|input: (u8, Times, Damage, Vec<Frame>)| {
    let (kind, (elapsed_seconds, flush_in_seconds, highest_cas), damage, frames) = input;
    // The file spells "never" so.
    let flush_in_seconds = flush_in_seconds.filter(|&seconds| seconds != u32::MAX);
    let highest_cas = highest_cas >> (highest_cas % 64);
    let (flash, bookmark) = (kind % 2 == 0).then(ring).unzip();
    let config = Config {
        memory_bytes: 1 << 20,
        max_item_bytes: 1 << 10,
        store: kind % 4 == 1,
        has_flash: flash.is_some(),
        cas: kind & 4 == 0,
        index: [IndexKind::Cuckoo, IndexKind::Chained][usize::from(kind >> 3 & 1)],
        ..Config::default()
    };
    let mut payloads: Vec<_> = frames.iter().map(payload).collect();
    if kind >= 0xf8 && flash.is_none() {
        payloads.insert(payloads.len() / 2, more_than_fits());
    }
    let legacy = Legacy {
        highest_cas,
        flush_in_seconds,
        flash: bookmark,
    };
    let (whole, trailer) = seal(legacy, &payloads);
    let mut file = whole.clone();
    match damage.map(|(offset, mask)| (usize::from(offset) % whole.len(), mask)) {
        Some((offset, 0)) => file.truncate(offset),
        Some((offset, mask)) => file[offset] ^= mask,
        None => {}
    }

    let Ok(mut reader) = Reader::open(Cursor::new(file)) else {
        return assert!(damage.is_some() || highest_cas > 1 << 62);
    };
    assert_eq!((reader.header.legacy, reader.trailer), (legacy, trailer));
    let mut core = Engine::with_flash(config, flash, |_| ())
        .unwrap()
        .1
        .remove(0);
    let mut restoring = Restoring::begin(vec![&mut core], Now::default(), legacy, elapsed_seconds);
    assert_eq!(reader.stored_bytes(&restoring).is_err(), damage.is_some());
    assert_eq!(
        reader.restore(&mut restoring, |_| ()).is_err(),
        damage.is_some()
    );
    let restored = restoring.finish();
    let lost = restored.expired + restored.too_large + restored.evicted + restored.orphaned;
    assert!(damage.is_some() || restored.items + lost == trailer.items);

    let items = || {
        (payloads.iter()).flat_map(|(standing, payload)| {
            format::items(payload).map(|saved| (standing.queue == Queue::Flash, saved))
        })
    };
    for (_, asked) in items()
        .take(20)
        .filter(|(_, saved)| (1..=250).contains(&saved.key.len()))
    {
        let Some((value, flags)) = get(&mut core, asked.key) else {
            continue;
        };
        assert!(items().any(|(is_stub, saved)| {
            (saved.key, saved.item.flags) == (asked.key, flags)
                && value == if is_stub { ON_FLASH } else { saved.value }
                && (!is_stub || saved.key == b"k")
                && (saved.item.ttl_seconds).is_none_or(|seconds| seconds > elapsed_seconds)
        }));
        assert!(flush_in_seconds.is_none_or(|seconds| seconds > elapsed_seconds));
    }
});

/// Lays the items out as `docs/restart.md` says.
fn payload((queue, age_bytes, items, rest): &Frame) -> (Standing, Vec<u8>) {
    let (queue, mut bytes) = (
        Queue::ALL[usize::from(*queue % 8).min(Queue::Flash as usize)],
        Vec::new(),
    );
    for &(key, marks, numbers, cas, value) in items {
        let key = &vec![key.1; usize::from(key.0 % 256)][..];
        let value = &vec![value.1; usize::from(value.0 % 1100)][..];
        // Three marks mean nothing in a file. Here they say how a stub differs from the ring's one.
        let [moves, resizes, renames] = [0x20, 0x40, 0x80].map(|mark| marks & mark != 0);
        let stub = flash::Stub {
            position: if moves { cas >> (cas % 64) } else { 0 },
            value_bytes: if resizes { value } else { ON_FLASH }.len() as u32,
        };
        let (key, value) = match queue {
            Queue::Flash => (if renames { key } else { b"k" }, &stub.encode()[..]),
            _ => (key, value),
        };
        bytes.extend([key.len() as u8, marks]);
        bytes.extend((value.len() as u32).to_le_bytes());
        bytes.extend(numbers.map(u32::to_le_bytes).as_flattened());
        bytes.extend([&cas.to_le_bytes(), key, value].concat());
    }
    bytes.extend(rest.unwrap_or_default());
    let age_bytes = *age_bytes;
    (Standing { queue, age_bytes }, bytes)
}

fn more_than_fits() -> (Standing, Vec<u8>) {
    let item = |number: u16| {
        (
            (1 + number / 256, number as u8),
            0,
            [0, u32::MAX, 0],
            1,
            (900, b'v'),
        )
    };
    payload(&(1, 0, (0..1200).map(item).collect(), None))
}

fn seal(legacy: Legacy, payloads: &[(Standing, Vec<u8>)]) -> (Vec<u8>, Trailer) {
    let (moment, mut trailer) = (Moment::default(), Trailer::default());
    let (mut file, seed) = Header { moment, legacy }.encode();
    for (standing, payload) in payloads {
        let count = format::items(payload).count() as u32;
        file.extend(FrameHeader::encode(seed, *standing, count, payload));
        file.extend(payload);
        trailer.items += u64::from(count);
    }
    trailer.offset = file.len() as u64;
    file.extend(trailer.encode(seed));
    (file, trailer)
}

/// A tier on a file that another has closed.
fn ring() -> (Arc<Flash>, Bookmark) {
    mica_fuzz::with_file(b"MICAFLSH", |path| {
        let config = flash::Config {
            files: vec![(path.into(), 16 << 10)],
            page_bytes: 4 << 10,
            buffer_bytes: 4 << 10,
            ..flash::Config::default()
        };
        let open = || Flash::open(&config, 1 << 10, 1).unwrap();
        let first = open();
        first.append(b"k", Value::Whole(ON_FLASH), 0).unwrap();
        let bookmark = first.close().unwrap();
        drop(first);
        (open(), bookmark)
    })
}

fn get(core: &mut Core, key: &[u8]) -> Option<(Vec<u8>, u32)> {
    let (mut found, mut is_busy) = (None, true);
    while is_busy {
        core.execute(&Request::new(key, Command::Get), usize::MAX, |reply| {
            is_busy = reply.status == Status::Busy;
            found = reply.value.map(|value| (value.to_vec(), reply.item.flags));
        });
        assert!(!is_busy || core.engine().flash().unwrap().read_one());
    }
    found
}
