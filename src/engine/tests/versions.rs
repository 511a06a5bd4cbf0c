//! The version protocol under loom, which tries every interleaving and every value that the memory
//! model lets a load return. Each scenario is also run with one step left out, and must then fail.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use loom::sync::atomic;
use loom::thread;

use atomic::AtomicU64;

#[path = "../memory/version.rs"]
#[allow(clippy::duplicate_mod, reason = "the same source, over loom's atomics")]
mod version;

type Words = [AtomicU64; 4];

/// `read` returns whether it accepted something wrong.
fn explore(start: [u64; 4], write: fn(&Words), read: fn(&Words, careful: bool) -> bool) {
    let is_ever_wrong = |careful| {
        let wrong = Arc::new(AtomicBool::new(false));
        let verdict = Arc::clone(&wrong);
        loom::model(move || {
            let words = Arc::new(start.map(AtomicU64::new));
            let shared = Arc::clone(&words);
            let reader = thread::spawn(move || read(&shared, careful));
            write(&words);
            verdict.fetch_or(reader.join().unwrap(), Relaxed);
        });
        wrong.load(Relaxed)
    };
    assert!(!is_ever_wrong(true));
    assert!(is_ever_wrong(false), "the scenario cannot fail");
}

#[test]
fn an_update_in_place_is_never_seen_torn() {
    explore(
        [0; 4],
        |[bucket, first, second, _]| {
            for value in [1, 2] {
                version::begin_write(bucket);
                first.store(value, Relaxed);
                second.store(value, Relaxed);
                version::end_write(bucket);
            }
        },
        |[bucket, first, second, _], careful| {
            let Some(seen) = version::begin_read(bucket) else {
                return false;
            };
            let value = [first.load(Relaxed), second.load(Relaxed)];
            (!careful || version::is_unchanged(bucket, seen)) && value[0] != value[1]
        },
    );
}

#[test]
fn a_record_that_the_head_has_passed_is_never_trusted() {
    explore(
        [0, 0, 7, 0],
        |[_, head, record, _]| {
            version::retire(head, 1);
            record.store(99, Relaxed);
        },
        |[bucket, head, record, _], careful| {
            let Some(seen) = version::begin_read(bucket) else {
                return false;
            };
            if head.load(Acquire) > 0 {
                return false;
            }
            let value = record.load(Relaxed);
            version::is_unchanged(bucket, seen)
                && (!careful || version::is_unretired(head, 0))
                && value != 7
        },
    );
}

#[test]
fn an_entry_on_its_way_to_its_other_bucket_is_never_missed() {
    explore(
        [0, 0, 0, 1],
        |[first, first_entry, second, second_entry]| {
            for (bucket, entry, value) in [(first, first_entry, 1), (second, second_entry, 0)] {
                version::begin_write(bucket);
                entry.store(value, Relaxed);
                version::end_write(bucket);
            }
        },
        |[first, first_entry, second, second_entry], careful| {
            let Some(first_seen) = version::begin_read(first) else {
                return false;
            };
            let Some(second_seen) = version::begin_read(second) else {
                return false;
            };
            let copies = first_entry.load(Relaxed) + second_entry.load(Relaxed);
            let is_valid = version::is_unchanged(first, first_seen)
                && version::is_unchanged(second, second_seen);
            (!careful || is_valid) && copies == 0
        },
    );
}

#[test]
fn a_record_on_its_way_to_another_log_is_never_missed() {
    explore(
        [0; 4],
        |[bucket, entry, copy, head]| {
            copy.store(7, Relaxed);
            version::begin_write(bucket);
            entry.store(1, Relaxed);
            version::end_write(bucket);
            version::retire(head, 1);
        },
        |[bucket, entry, copy, head], careful| {
            let Some(seen) = version::begin_read(bucket) else {
                return false;
            };
            let is_found = match entry.load(Relaxed) {
                0 => head.load(Acquire) == 0,
                _ => copy.load(Relaxed) == 7,
            };
            (!careful || version::is_unchanged(bucket, seen)) && !is_found
        },
    );
}
