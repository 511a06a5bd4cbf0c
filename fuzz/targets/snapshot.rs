//! Whatever a snapshot's frames hold, an engine takes them without a panic, accounts for every item
//! and answers only with values that were in them. A byte that is changed afterwards is noticed.
//!
//! The frames are given their checksums here, since a fuzzer would never find them.

#![no_main]

use std::io::Cursor;

use mica::engine::{Config, Engine, Legacy, Now, Queue, Restoring, Standing};
use mica::snapshot::format::{self, FrameHeader, Header, Trailer};
use mica::snapshot::load::Reader;
use mica::snapshot::moment::Moment;
use mica_protocol::{Command, Executor, Request};

/// A queue, an age and a payload.
type Frame<'a> = (u8, u64, &'a [u8]);

libfuzzer_sys::fuzz_target!(|input: (bool, u32, Option<u32>, u16, u8, Vec<Frame>)| {
    let (store, elapsed_seconds, flush_in_seconds, damage_offset, damage, frames) = input;
    let legacy = Legacy {
        highest_cas: elapsed_seconds.into(),
        flush_in_seconds,
        flash: None,
    };
    let moment = Moment::default();
    let (mut file, seed) = Header { moment, legacy }.encode();
    let mut items = Vec::new();
    for &(queue, age_bytes, payload) in &frames {
        let queue = Queue::ALL[usize::from(queue) % Queue::ALL.len()];
        let count = format::items(payload).count() as u32;
        file.extend(FrameHeader::encode(
            seed,
            Standing { queue, age_bytes },
            count,
            payload,
        ));
        file.extend(payload);
        items.extend(format::items(payload));
    }
    let trailer = Trailer {
        offset: file.len() as u64,
        items: items.len() as u64,
        unsaved_items: 0,
    };
    file.extend(trailer.encode(seed));
    let is_damaged = (file
        .get_mut(usize::from(damage_offset))
        .map(|byte| *byte ^= damage))
    .is_some_and(|()| damage != 0);

    let Ok(mut reader) = Reader::open(Cursor::new(file)) else {
        return assert!(is_damaged);
    };
    let config = Config {
        memory_bytes: 1 << 20,
        max_item_bytes: 1 << 10,
        store,
        ..Config::default()
    };
    let mut core = Engine::new(config, |_| ()).unwrap().1.remove(0);
    let legacy = reader.header.legacy;
    let mut restoring = Restoring::begin(vec![&mut core], Now::default(), legacy, elapsed_seconds);
    assert_eq!(reader.restore(&mut restoring, |_| ()).is_err(), is_damaged);
    let restored = restoring.finish();
    let counted = restored.items
        + restored.expired
        + restored.too_large
        + restored.evicted
        + restored.orphaned;
    assert!(is_damaged || counted == trailer.items);

    for key in items.iter().map(|saved| saved.key) {
        core.execute(&Request::new(key, Command::Get), usize::MAX, |reply| {
            if let Some(value) = reply.value.map(|value| value.to_vec()) {
                assert!((items.iter()).any(|saved| saved.key == key && saved.value == value));
            }
        });
    }
});
