//! Items that go from one engine to another, through a real snapshot.

use std::fs::File;
use std::time::Instant;

use super::*;
use crate::snapshot::load::Reader;
use crate::snapshot::moment::Moment;
use crate::snapshot::save;

impl Rig {
    /// Stops, and gives the items to `next`, which starts `down_seconds` later.
    pub(super) fn restart(&mut self, mut next: Rig, down_seconds: u32) -> Restored {
        next.now.unix_seconds = self.now.unix_seconds + u64::from(down_seconds);
        let file = std::mem::replace(self, next).save();
        self.restore(&file, down_seconds)
    }

    pub(super) fn save(self) -> File {
        let file = tempfile::tempfile().unwrap();
        let mut saving = Saving::begin(self.cores, self.now);
        saving.legacy.flash = self.engine.flash().map(|flash| flash.close().unwrap());
        let deadline = Instant::now() + Duration::from_secs(3600);
        let saved = save::write(&file, &saving, Moment::default(), 2, deadline).unwrap();
        assert!(saved.cut.is_none());
        file
    }

    pub(super) fn restore(&mut self, file: &File, down_seconds: u32) -> Restored {
        let mut reader = Reader::open(file).unwrap();
        let (cores, legacy) = (self.cores.iter_mut().collect(), reader.header.legacy);
        let mut restoring = Restoring::begin(cores, self.now, legacy, down_seconds);
        reader.restore(&mut restoring, |_| ()).unwrap();
        let restored = restoring.finish();
        self.woken.iter().for_each(|flag| flag.store(true, Relaxed));
        self.audit();
        restored
    }
}

fn shaped(memory_mib: usize, cores: usize, mode: Mode) -> Config {
    Config {
        cores,
        mode,
        ..config(memory_mib)
    }
}

fn filled(config: Config, items: usize, value_bytes: usize) -> Rig {
    let mut rig = Rig::new(config);
    (0..items).for_each(|number| rig.set(&key(number), &vec![number as u8; value_bytes]));
    rig
}

#[test]
fn times_run_on_while_no_engine_does() {
    let mut rig = Rig::new(config(4));
    rig.wait(1000);
    rig.set(b"lasting", b"1");
    rig.set_for(b"long", b"2", Expiry::After(100));
    rig.set_for(b"short", b"3", Expiry::After(37));
    rig.set_for(b"over", b"4", Expiry::After(7));
    rig.wait(7);

    let restored = rig.restart(Rig::new(config(4)), 30);
    assert_eq!((restored.items, restored.expired), (2, 1));
    let (lasting, long) = (rig.peek(b"lasting").unwrap(), rig.peek(b"long").unwrap());
    assert_eq!((lasting.ttl_seconds, lasting.idle_seconds), (None, 37));
    assert_eq!(long.ttl_seconds, Some(63));
    assert_eq!(rig.engine.oldest_idle_seconds(0), 37);

    rig.wait(63);
    rig.settle();
    assert_eq!(rig.engine.stats().items, 1, "nobody has to ask for it");
}

#[test]
fn a_partition_that_had_not_noticed_a_flush_saves_nothing() {
    let mut rig = filled(shaped(8, 4, Mode::Erew), 1000, 10);
    rig.control(Control::Flush(Expiry::Never));
    assert_eq!(rig.restart(Rig::new(config(8)), 0), Restored::default());
}

#[test]
fn a_delayed_flush_falls_due_on_time_before_during_or_after_the_stop() {
    for (waited, down, left) in [(10, 0, 0), (4, 6, 0), (4, 3, 3)] {
        let mut rig = filled(config(4), 100, 10);
        rig.control(Control::Flush(Expiry::After(10)));
        rig.now.uptime_seconds += waited;
        rig.restart(Rig::new(config(4)), down);
        for _ in 0..left {
            assert_eq!(rig.count_present(0..100), 100);
            rig.wait(1);
        }
        assert_eq!(rig.count_present(0..100), 0);
    }
}

#[test]
fn no_cas_is_given_again_even_that_of_a_deleted_item() {
    let mut rig = filled(shaped(8, 3, Mode::Erew), 1000, 10);
    let highest = (0..1000).map(|number| rig.peek(&key(number)).unwrap().cas);
    let highest = highest.max().unwrap();
    (1..1000).for_each(|number| assert_eq!(rig.delete(&key(number)), Status::Ok));
    let kept = rig.peek(&key(0)).unwrap().cas;

    rig.restart(Rig::new(shaped(16, 2, Mode::Crcw)), 0);
    assert_eq!(rig.peek(&key(0)).unwrap().cas, kept);
    for number in 0..100 {
        rig.set(&key(number), b"new");
        assert!(rig.peek(&key(number)).unwrap().cas > highest);
    }
}

#[test]
fn cas_can_be_turned_off_and_on() {
    let without = Config {
        cas: false,
        ..config(4)
    };
    let mut rig = filled(config(4), 1, 10);
    rig.restart(Rig::new(without), 0);
    assert_eq!(rig.peek(&key(0)).unwrap().cas, 0);
    rig.restart(Rig::new(config(4)), 0);
    assert_ne!(rig.peek(&key(0)).unwrap().cas, 0);
}

#[test]
fn less_memory_keeps_the_newest_and_the_used_of_every_partition() {
    for mode in [Mode::Erew, Mode::Crcw] {
        let mut rig = filled(shaped(32, 4, mode), 100_000, 200);
        for number in (0..2000).chain(0..2000) {
            assert!(rig.get(&key(number)).is_some());
        }
        let restored = rig.restart(Rig::new(shaped(8, 3, mode)), 0);
        assert_eq!(restored.items + restored.evicted, 100_000);
        assert!(restored.items > 30_000, "{restored:?}");
        assert!(rig.engine.stats().used_bytes <= 8 * MIB as u64);
        assert_eq!(rig.count_present(80_000..100_000), 20_000);
        assert_eq!(rig.count_present(0..2000), 2000);
    }
}

#[test]
fn a_full_cache_comes_back_whole() {
    let mut rig = filled(shaped(16, 2, Mode::Crcw), 300_000, 50);
    rig.settle();
    let items = rig.engine.stats().items;
    let restored = rig.restart(Rig::new(shaped(16, 2, Mode::Crcw)), 0);
    assert!(
        restored.items >= items - items / 100,
        "{restored:?} of {items}"
    );
}

#[test]
fn a_full_store_comes_back_whole_with_any_secret() {
    let store = |secret| Config {
        store: true,
        secret,
        ..shaped(4, 2, Mode::Erew)
    };
    let mut rig = Rig::new(store(0));
    let stored = (0..100_000).filter(|&number| rig.store(&key(number), set(b"v")) == Status::Ok);
    let items = stored.count() as u64;
    assert!(items < 100_000);
    for secret in 1..4 {
        assert_eq!(rig.restart(Rig::new(store(secret)), 0).items, items);
        assert_eq!(rig.engine.memory_limit(), 4 * MIB);
    }
}

#[test]
fn a_smaller_item_limit_skips_items_and_counts_them() {
    let mut rig = filled(config(8), 10, 100);
    rig.set(b"long", &[7; 300 * KIB]);
    let smaller = Config {
        max_item_bytes: 256 * KIB,
        ..config(8)
    };
    let restored = rig.restart(Rig::new(smaller), 0);
    assert_eq!((restored.items, restored.too_large), (10, 1));
}

#[test]
fn saving_frees_the_memory_behind_it() {
    for store in [false, true] {
        let config = Config {
            store,
            ..shaped(64, 2, Mode::Crcw)
        };
        let rig = filled(config, 48_000, 1000);
        let (engine, saving) = (rig.engine, Saving::begin(rig.cores, rig.now));
        let (first_bytes, mut saved_bytes) = (engine.pool.resident_bytes(), 0);
        while let Some(batch) = saving.next_batch() {
            batch.take(|saved| saved_bytes += saved.value.len());
            assert!(engine.pool.resident_bytes() + saved_bytes <= first_bytes + 3 * MIB);
        }
        assert_eq!(saved_bytes, 48_000_000);
    }
}
