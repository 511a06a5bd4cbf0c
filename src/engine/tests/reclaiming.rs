//! Reclaiming memory: who does it, how much, and what it must not cost.

use super::*;
use crate::engine::memory::{Limit, Space};
use crate::engine::policy::{Goal, Policy};
use crate::engine::reclaim::Reclaimer;

fn large(memory_mib: usize, cores: usize, mode: Mode, max_item_mib: usize) -> Config {
    Config {
        cores,
        mode,
        max_item_bytes: max_item_mib * MIB,
        ..config(memory_mib)
    }
}

fn keys_of(rig: &Rig, partition: usize) -> impl Iterator<Item = Vec<u8>> + use<> {
    let partitions = rig.engine.partitions();
    (1 << 30..)
        .map(key)
        .filter(move |key| KeyHash::of(key).partition(partitions) == partition)
}

/// A set that no background work follows.
fn set_on(rig: &mut Rig, core: usize, key: &[u8], value: &[u8]) -> Status {
    let request = Request::new(key, Command::Store(set(value)));
    ask(&mut rig.cores[core], &request, 0).status
}

fn in_mode(mode: StoreMode, value: &[u8]) -> Store<'_> {
    Store { mode, ..set(value) }
}

#[test]
fn an_empty_engine_takes_little_whatever_its_limit() {
    for (memory_mib, cores, max_item_mib) in [
        (64, 32, 32),
        (1024, 64, 512),
        (65_536, 4, 1),
        (900 << 10, 4, 1),
    ] {
        let heap = allocation_counter::measure(|| {
            let rig = Rig::new(large(memory_mib, cores, Mode::Crcw, max_item_mib));
            assert_eq!(rig.engine.stats().resident_bytes, 0);
        });
        // Each core has buffers of its own too.
        assert!(
            heap.bytes_max < (3 * MIB + cores * 32 * KIB) as u64,
            "{heap:?}"
        );
    }
}

#[test]
fn appending_to_huge_values_in_one_partition_evicts_nothing() {
    let mut rig = Rig::new(large(128, 64, Mode::Crcw, 2));
    let keys: Vec<_> = keys_of(&rig, 0).take(3).collect();
    let value = vec![1; 2 * MIB - KIB];
    keys.iter().for_each(|key| rig.set(key, &value));
    for _ in 0..30 {
        assert_eq!(
            rig.store(&keys[0], in_mode(StoreMode::Append, &[2; 8])),
            Status::Ok
        );
    }
    let stats = rig.engine.stats();
    assert!(
        stats.evictions == 0 && stats.used_bytes < 16 << 20,
        "{stats:?}"
    );
    rig.audit();
}

#[test]
fn cleaning_stops_at_a_record_that_it_cannot_move() {
    let mut rig = Rig::new(Config {
        eviction: Eviction::Fifo,
        ..config(1)
    });
    rig.set(b"stays", &[0; 10_000]);
    rig.set_for(b"expires", b"v", Expiry::After(1));
    rig.wait(1);
    // Another space takes every block, so there is none to move a record to.
    let mut hoard = Space::new(&rig.engine.pool, None, 64 * MIB).unwrap();
    while hoard.map(
        0..hoard.block_words() * (hoard.mapped_blocks().get() + 1),
        Limit::Soft,
    ) {}
    let policy = Policy::new(
        &Config {
            eviction: Eviction::Fifo,
            ..config(1)
        },
        KIB,
    );
    let progress = Reclaimer::default().step(
        &mut rig.partition(0),
        &policy,
        Queue::Main,
        Goal::Clean,
        MIB,
    );
    assert_eq!(progress.scanned_bytes, 0);
    hoard.unmap(0..hoard.capacity_words());
    assert_eq!(rig.engine.stats().evictions, 0);
    rig.audit();
    rig.set(b"another", &[0; 10_000]);
}

#[test]
fn a_long_write_that_appends_nothing_evicts_nothing() {
    let mut rig = Rig::new(large(8, 1, Mode::Erew, 4));
    let value = vec![1; 4 * MIB - KIB];
    (0..1_000).for_each(|number| rig.set(&key(number), &[0; 1000]));
    rig.set(b"long", &value);
    rig.set(b"long", &value);
    let stale = Store {
        compare_cas: Some(u64::MAX),
        ..set(&value)
    };
    assert_eq!(rig.store(b"long", stale), Status::Exists);
    assert_eq!(
        rig.store(b"long", in_mode(StoreMode::Add, &value)),
        Status::NotStored
    );
    assert_eq!(
        rig.store(b"absent", in_mode(StoreMode::Replace, &value)),
        Status::NotStored
    );
    assert_eq!(rig.engine.stats().evictions, 0);
}

#[test]
fn making_room_for_a_write_spares_the_item_that_it_depends_on() {
    for mode in [StoreMode::Set, StoreMode::Replace, StoreMode::Append] {
        let mut rig = Rig::new(config(4));
        rig.set(b"oldest", b"v");
        (0..3_500).for_each(|number| rig.set(&key(number), &[0; 1000]));
        let compare_cas = Some(rig.peek(b"oldest").unwrap().cas);
        let store = Store {
            compare_cas,
            ..in_mode(mode, &[1; 900_000])
        };
        assert_eq!(rig.store(b"oldest", store), Status::Ok);
        assert!(rig.get(b"oldest").is_some());
        assert!(rig.engine.stats().used_bytes <= 4 << 20);
        rig.audit();
    }
}

#[test]
fn a_short_append_to_a_long_value_makes_room_for_all_of_it() {
    let mut rig = Rig::new(config(8));
    (0..10_000).for_each(|number| rig.set(&key(number), &[0; 1000]));
    rig.set(b"long", &[1; 900_000]);
    assert_eq!(
        rig.store(b"long", in_mode(StoreMode::Append, &[1; 8])),
        Status::Ok
    );
    assert!(rig.engine.stats().resident_bytes <= (8 * MIB + 64 * KIB) as u64);
}

#[test]
fn every_owner_gives_up_its_part_for_a_long_value() {
    let mut rig = Rig::new(large(16, 4, Mode::Erew, 4));
    (0..20_000).for_each(|number| rig.set(&key(number), &[0; 1000]));
    rig.set(b"long", &vec![1; 4 * MIB - KIB]);
    rig.settle();
    assert_eq!(rig.count_present(11_000..20_000), 9_000);
    assert!(rig.engine.stats().used_bytes <= 16 << 20);
}

#[test]
fn an_owner_that_sleeps_through_a_flush_does_not_let_memory_grow() {
    let mut rig = Rig::new(large(4, 2, Mode::Erew, 1));
    (0..5_000).for_each(|number| rig.set(&key(number), &[0; 1000]));
    rig.control(Control::Flush(Expiry::Never));
    for key in keys_of(&rig, 0).take(20_000) {
        assert_eq!(set_on(&mut rig, 0, &key, &[0; 1000]), Status::Ok);
    }
    assert!(rig.engine.stats().resident_bytes < 5 << 20);
}

#[test]
fn a_flushed_store_has_all_its_room_at_once_and_no_more() {
    let mut rig = Rig::new(Config {
        store: true,
        ..large(4, 2, Mode::Erew, 1)
    });
    let fill = |rig: &mut Rig, core| {
        keys_of(rig, core)
            .take_while(|key| set_on(rig, core, key, &[0; 1000]) == Status::Ok)
            .count()
    };
    let count = fill(&mut rig, 1);
    rig.control(Control::Flush(Expiry::Never));
    assert!(fill(&mut rig, 0).abs_diff(count) < 10);
    rig.settle();
    assert!(fill(&mut rig, 1) < 10);
    assert!(rig.engine.stats().used_bytes <= 4 << 20);
}

#[test]
fn long_rewrites_among_small_items_move_few_records_each_and_evict_none() {
    // In the second case the dead space lies behind all the small items, in their own queue.
    for is_deleted in [false, true] {
        let (mut rig, mut rng) = (Rig::new(config(64)), fastrand::Rng::with_seed(1));
        let count = 64 * MIB / 100 * 80 / 140;
        (0..count).for_each(|number| rig.set(&key(number), &[0; 96]));
        for turn in 0..400 {
            let (long, moves) = (key(count + turn % 8), rig.engine.stats().moves);
            if is_deleted {
                rig.delete(&long);
            }
            let value = vec![1; rng.usize(50 * KIB..100 * KIB)];
            assert_eq!(set_on(&mut rig, 0, &long, &value), Status::Ok);
            assert!(rig.engine.stats().moves - moves < 40_000);
        }
        let stats = rig.engine.stats();
        assert!(
            stats.evictions == 0 && stats.resident_bytes < 66 << 20,
            "{stats:?}"
        );
        assert!(stats.moves < count as u64 * 5 / 4, "{stats:?}");
    }
}

#[test]
fn resident_memory_follows_the_live_items() {
    for (cores, mode) in [(1, Mode::Erew), (4, Mode::Erew), (4, Mode::Crcw)] {
        let mut rig = Rig::new(large(1024, cores, mode, 1));
        let resident_mib = |rig: &Rig| rig.engine.stats().resident_bytes as usize / MIB;
        // A queue with 10 MB live, of which a few items are never deleted.
        for number in 0..20_000 {
            rig.set(&key(number), &[0; 10_000]);
            if number >= 1_000 && number % 200 != 0 {
                rig.delete(&key(number - 1_000));
            }
        }
        assert!(resident_mib(&rig) < 44, "{:?}", rig.engine.stats());

        (20_000..30_000).for_each(|number| rig.set(&key(number), &[0; 10_000]));
        assert!(resident_mib(&rig) > 100);
        (0..29_900).for_each(|number| _ = rig.delete(&key(number)));
        rig.settle();
        rig.wait(10);
        rig.settle();
        assert!(resident_mib(&rig) < 32, "{:?}", rig.engine.stats());
        assert_eq!(rig.count_present(0..30_000), 100);
    }
}

#[test]
fn a_partition_that_is_always_due_does_not_starve_the_others_of_scans() {
    let mut rig = Rig::new(large(16, 2, Mode::Crcw, 1));
    for (key, seconds) in keys_of(&rig, 0).zip(1..5_000) {
        rig.set_for(&key, b"v", Expiry::After(seconds));
    }
    rig.set_for(&keys_of(&rig, 2).next().unwrap(), b"v", Expiry::After(1));
    for _ in 0..12 {
        rig.wait(1);
        rig.tick();
    }
    assert_eq!(rig.engine.views[2].counters.items.get(), 0);
}
