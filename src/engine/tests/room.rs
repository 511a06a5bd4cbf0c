//! Making room: who pays for it, how much, and what it must not cost.

use super::*;
use crate::engine::eviction::Goal;
use crate::engine::partition::Context;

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
fn tables_take_little_beside_the_limit() {
    for (memory_mib, cores, max_item_mib) in
        [(64, 32, 32), (64, 32, 1), (1024, 64, 512), (1024, 256, 1)]
    {
        let mut used_bytes = 0;
        let heap = allocation_counter::measure(|| {
            let rig = Rig::new(large(memory_mib, cores, Mode::Crcw, max_item_mib));
            used_bytes = rig.engine.stats().used_bytes;
        });
        // Each core has buffers of its own too.
        assert!(
            heap.bytes_max < used_bytes + (7 * MIB + cores * 32 * KIB) as u64,
            "{heap:?} {used_bytes}"
        );
        assert!(used_bytes < (memory_mib * MIB / 16) as u64);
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
    assert!(stats.moves > 0 && stats.evictions == 0, "{stats:?}");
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
    let mut partition = rig.partition(0);
    // Dead space, until either the table or the arena is full.
    while let Some(at) = partition.storage.allocate(MAIN, 64) {
        partition.storage.release(at, 64);
    }
    let progress = partition.reclaim(&mut Context::default(), MAIN, Goal::Clean, 1 << 20);
    assert_eq!(progress.scanned_words, 0);
    drop(partition);
    assert_eq!(rig.engine.stats().evictions, 0);
    rig.audit();
    rig.set(b"a writer gets past it", &[0; 10_000]);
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
fn one_long_set_leaves_most_of_the_cleaning_to_the_background() {
    let mut rig = Rig::new(config(16));
    let mut count = 0;
    while rig.engine.stats().used_bytes < (16 * MIB / 100 * 94) as u64 {
        rig.set(&key(count), &[0; 1000]);
        count += 1;
    }
    (count * 3 / 4..count).for_each(|number| assert_eq!(rig.delete(&key(number)), Status::Ok));
    assert_eq!(set_on(&mut rig, 0, b"long", &[1; 250_000]), Status::Ok);
    assert!((1..600).contains(&rig.engine.stats().moves));
    rig.woken[0].store(true, Relaxed);
    rig.settle();
    let stats = rig.engine.stats();
    assert!(stats.used_bytes <= stats.limit_bytes / 100 * 95 && stats.evictions == 0);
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
