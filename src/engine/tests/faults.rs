//! The faults of the paper's published code, each shown to be absent.

use std::collections::HashMap;

use super::*;
use crate::engine::index::{Address, ENTRIES, Secret};

fn address(key: &[u8]) -> Address {
    Address::new(KeyHash::of(key), Secret::new(config(1).secret))
}

/// Keys that share the first bucket of an index that has not grown.
fn neighbours(count: usize) -> Vec<Vec<u8>> {
    (0..)
        .map(key)
        .filter(|key| address(key).0.is_multiple_of(256))
        .take(count)
        .collect()
}

fn lossy_fifo() -> Config {
    Config {
        index: IndexKind::Lossy,
        eviction: Eviction::Fifo,
        ..config(1)
    }
}

#[test]
fn a_full_bucket_evicts_its_oldest_entry() {
    let mut rig = Rig::new(lossy_fifo());
    let keys = neighbours(3 * ENTRIES);
    for (newest, key) in keys.iter().enumerate() {
        rig.set(key, b"v");
        for (number, key) in keys[..=newest].iter().enumerate() {
            assert_eq!(rig.get(key).is_some(), number + ENTRIES > newest);
        }
    }
    assert_eq!(rig.engine.stats().index_evictions, 2 * ENTRIES as u64);
}

#[test]
fn dangling_slots_are_reused_before_live_ones() {
    let mut rig = Rig::new(lossy_fifo());
    let keys = neighbours(2 * ENTRIES - 1);
    keys[..ENTRIES].iter().for_each(|key| rig.set(key, b"old"));
    let mut others = (0..)
        .map(key)
        .filter(|key| !address(key).0.is_multiple_of(256));
    for _ in 0..50 {
        rig.set(&others.next().unwrap(), &[0; 10 * KIB]);
    }
    rig.set(&keys[0], b"a longer value, at the tail");
    while rig.peek(&keys[ENTRIES - 1]).is_some() {
        rig.set(&others.next().unwrap(), &[0; 10 * KIB]);
    }
    keys[ENTRIES..].iter().for_each(|key| rig.set(key, b"new"));
    assert!(
        keys[ENTRIES..]
            .iter()
            .chain(&keys[..1])
            .all(|key| rig.get(key).is_some())
    );
    assert_eq!(rig.engine.stats().index_evictions, 0);
}

#[test]
fn an_update_in_place_stays_inside_its_record() {
    for store in [false, true] {
        let mut rig = Rig::new(Config { store, ..config(1) });
        for (old_bytes, new_bytes) in (0..48).flat_map(|old| (0..72).map(move |new| (old, new))) {
            rig.control(Control::Flush(Expiry::Never));
            rig.set(b"first", &vec![1; old_bytes]);
            rig.set(b"next", b"neighbour");
            let value = vec![2; new_bytes];
            rig.store(
                b"first",
                Store {
                    flags: new_bytes as u32 % 2,
                    ..set(&value)
                },
            );
            assert_eq!(rig.get(b"first").unwrap(), value);
            assert_eq!(rig.get(b"next").unwrap(), b"neighbour");
        }
    }
}

#[test]
fn a_shrunken_item_is_moved_whole_and_no_more() {
    let mut rig = Rig::new(Config {
        eviction: Eviction::Lru,
        ..config(1)
    });
    rig.set(b"k", &[1; 1000]);
    rig.set(b"k", b"short");
    rig.set(b"other", b"v");
    let words = |rig: &mut Rig| rig.partition(0).storage().usage(Queue::Main).span_words();
    let before = words(&mut rig);
    assert_eq!(rig.get(b"k").unwrap(), b"short");
    assert_eq!(words(&mut rig), before + 3);
    rig.audit();
}

#[test]
fn expiry_is_checked_by_every_command_on_every_core() {
    let commands = [
        Command::Get,
        Command::Fetch(Fetch::default()),
        Command::Delete(Delete::default()),
        Command::Arithmetic(Arithmetic::default()),
        Command::Store(Store {
            compare_cas: Some(1),
            ..set(b"v")
        }),
    ];
    for mode in [Mode::Erew, Mode::Crew, Mode::Crcw] {
        let mut rig = Rig::new(Config {
            cores: 2,
            mode,
            ..config(1)
        });
        for (command, turn) in commands
            .iter()
            .flat_map(|&command| [(command, 0), (command, 1)])
        {
            rig.set_for(b"k", b"1", Expiry::After(2));
            (0..4).for_each(|_| assert!(rig.get(b"k").is_some()));
            rig.wait(2);
            rig.turn = turn;
            assert_eq!(
                rig.offer(&Request::new(b"k", command), 9).status,
                Status::NotFound
            );
        }
    }
}

#[test]
fn two_keys_with_one_tag_both_stay() {
    let mut seen = HashMap::new();
    let place = |key: &[u8]| (KeyHash::of(key).partition(2), address(key));
    let twins = (0..)
        .map(key)
        .find_map(|key| Some((seen.insert(place(&key), key.clone())?, key)));
    let (first, second) = &twins.unwrap();
    for config in combinations(&Config {
        cores: 2,
        ..config(1)
    }) {
        let mut rig = Rig::new(config);
        rig.set(first, b"1");
        assert_eq!(rig.get(second), None);
        rig.set(second, b"2");
        for _ in 0..2 {
            assert_eq!(
                [rig.get(first).unwrap(), rig.get(second).unwrap()],
                [b"1", b"2"]
            );
            rig.turn += 1;
        }
        rig.delete(first);
        assert_eq!((rig.get(first), rig.get(second)), (None, Some(b"2".into())));
    }
}

#[test]
fn an_optimistic_reader_notices_the_log_wrapping_over_it() {
    use crate::engine::core::optimistic::{COPY_WORDS, OptimisticRead};

    let mut rig = Rig::new(Config {
        cores: 2,
        mode: Mode::Crew,
        ..lossy_fifo()
    });
    rig.set(b"k", &[1; 100]);
    let view = rig.engine.views[KeyHash::of(b"k").partition(2)].clone();
    let versions = || view.index.probe(view.index.shape(), address(b"k")).buckets[0][0].get();
    let before = (versions(), view.index.shape_word().load(Relaxed));
    let mut buffer = [[0; 8]; COPY_WORDS];
    // Between the reader's look at the header and its copy of the value, the log goes round.
    let hint = view.index.follow(&view.index.begin_lookup(address(b"k")));
    let rig = std::cell::RefCell::new(rig);
    let read = view.read_hinted(b"k", &hint, &mut buffer, |_| {
        let others = (0..)
            .map(key)
            .filter(|key| address(key).0 % 256 != address(b"k").0 % 256);
        others
            .take(200)
            .for_each(|key| rig.borrow_mut().set(&key, &[0xff; 10 * KIB]));
        true
    });
    assert_eq!(before, (versions(), view.index.shape_word().load(Relaxed)));
    assert!(matches!(read, Some(OptimisticRead::Torn)));
}

#[test]
fn an_item_updated_near_the_head_is_not_evicted_moments_later() {
    for &eviction in Eviction::value_variants() {
        let mut rig = Rig::new(Config {
            eviction,
            ..config(2)
        });
        (0..20_000).for_each(|number| rig.set(&key(number), &[0; 100]));
        let oldest = (0..).map(key).find(|key| rig.peek(key).is_some()).unwrap();
        rig.set(&oldest, &[1; 100]);
        (20_000..26_000).for_each(|number| rig.set(&key(number), &[0; 100]));
        assert_eq!(rig.get(&oldest), Some(vec![1; 100]), "{eviction}");
    }
}

#[test]
fn dangling_entries_are_swept_before_offsets_wrap() {
    for &index in IndexKind::value_variants() {
        let mut rig = Rig::with_offset_bits(Config { index, ..config(1) }, 20);
        for number in 0..2_000 {
            rig.set(&key(number), &[0; 16 * KIB]);
            if number % 20 == 0 {
                rig.audit();
            }
        }
        let heads = rig.partition(0).storage().heads().offsets;
        assert!(heads.iter().any(|&head| head > 3 << 20));
    }
}
