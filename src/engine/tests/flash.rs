//! The engine beside a flash tier on a real file.

use tempfile::TempDir;

use super::*;
use crate::flash::{self, Flash};

/// A flash file, and the threads of the tier that has it open.
pub struct Disk {
    pub config: flash::Config,
    threads: Option<flash::Threads>,
    _directory: TempDir,
}

impl Disk {
    pub fn new(mib: u64) -> Self {
        let directory = TempDir::new().unwrap();
        Self {
            config: flash::Config {
                files: vec![(directory.path().join("flash"), mib << 20)],
                page_bytes: 256 << 10,
                buffer_bytes: 64 * KIB,
                reading_threads: 1,
                ..flash::Config::default()
            },
            threads: None,
            _directory: directory,
        }
    }

    pub fn rig(&mut self, config: Config) -> Rig {
        let flash = Flash::open(&self.config, config.max_item_bytes, config.cores).unwrap();
        let config = Config {
            has_flash: true,
            ..config
        };
        let rig = Rig::with_parts(config, Some(Arc::clone(&flash)), OFFSET_BITS);
        let woken = Arc::clone(&rig.woken);
        let wake = move |core: usize| woken[core].store(true, Relaxed);
        self.threads = Some(flash.start(self.config.reading_threads, wake).unwrap());
        rig
    }

    /// Stops the rig, and starts another on the same file.
    pub fn restart(&mut self, rig: Rig, config: Config) -> (Rig, Restored) {
        let (now, file) = (rig.now, rig.save());
        self.threads = None;
        let mut rig = self.rig(config);
        rig.wait(now.uptime_seconds);
        (rig.cores.iter_mut()).for_each(|core| core.report_evictions(true));
        let restored = rig.restore(&file, 0);
        (rig, restored)
    }
}

fn value(number: usize, bytes: usize) -> Vec<u8> {
    key(number).into_iter().cycle().take(bytes).collect()
}

fn fill(rig: &mut Rig, numbers: std::ops::Range<usize>, bytes: usize) {
    numbers.for_each(|number| rig.set(&key(number), &value(number, bytes)));
}

fn recaches(rig: &Rig) -> u64 {
    (rig.engine.flash().unwrap().counters.recache_from_extstore).get()
}

#[test]
fn a_stream_of_writes_loses_nothing_and_stays_within_the_limit_in_every_mode() {
    for (mode, bytes) in [
        (Mode::Erew, 1000),
        (Mode::Crew, 10_000),
        (Mode::Crcw, 300_000),
    ] {
        let mut disk = Disk::new(32);
        let mut rig = disk.rig(Config {
            cores: 2,
            mode,
            ..config(4)
        });
        let items = 20_000_000 / bytes;
        for number in 0..items {
            rig.set(&key(number), &value(number, bytes));
            assert!(rig.engine.pool.used_bytes() <= 5 * MIB);
        }
        for number in 0..items {
            assert!(
                rig.get(&key(number)) == Some(value(number, bytes)),
                "{mode} {number}"
            );
        }
        let stats = rig.engine.stats();
        assert_eq!((stats.evictions, stats.evicted_stubs), (0, 0));
        assert!(stats.stubs as usize > items * 3 / 4);
        rig.audit();
    }
}

#[test]
fn a_full_ring_gives_up_its_oldest_values_and_their_stubs() {
    let mut disk = Disk::new(4);
    let mut rig = disk.rig(config(2));
    fill(&mut rig, 0..1000, 10_000);
    rig.settle();
    let stats = rig.engine.stats();
    assert!(stats.flash_bytes > 3 * MIB as u64 && stats.flash_bytes <= 4 * MIB as u64);
    assert_eq!(stats.items + stats.evicted_stubs, 1000);
    let first = stats.evicted_stubs as usize;
    assert_eq!(rig.dump(), (first..1000).map(key).collect::<Vec<_>>());
}

#[test]
fn only_reads_of_the_value_reach_the_disk() {
    let mut disk = Disk::new(16);
    let mut rig = disk.rig(config(2));
    fill(&mut rig, 0..500, 10_000);
    let touch = Command::Fetch(Fetch {
        touch: Some(Expiry::After(9)),
        ..Fetch::default()
    });
    assert_eq!(rig.run(&key(0), touch).item.value_bytes, 10_000);
    assert_eq!(rig.delete(&key(1)), Status::Ok);
    rig.set(&key(2), b"short");
    let stale_cas = Store {
        compare_cas: Some(u64::MAX),
        ..set(b"new")
    };
    assert_eq!(rig.store(&key(3), stale_cas), Status::Exists);
    assert_eq!(rig.get(b"absent"), None);
    assert_eq!(
        rig.engine
            .flash()
            .unwrap()
            .counters
            .extstore_objects_read
            .get(),
        0
    );

    assert_eq!(rig.get(&key(2)).unwrap(), b"short");
    rig.wait(9);
    assert_eq!(rig.get(&key(0)), None);
}

#[test]
fn a_second_hit_brings_a_value_back_as_often_as_the_rate_says() {
    for (rate, expected) in [(1, 10), (5, 2), (0, 0)] {
        let mut disk = Disk::new(16);
        disk.config.recache_rate = rate;
        let mut rig = disk.rig(config(2));
        fill(&mut rig, 0..500, 10_000);
        let cas = rig.peek(&key(0)).unwrap().cas;
        for expected in [0, expected] {
            (0..10)
                .for_each(|number| assert!(rig.get(&key(number)) == Some(value(number, 10_000))));
            assert_eq!(recaches(&rig), expected);
        }
        assert_eq!(rig.peek(&key(0)).unwrap().cas, cas);
        assert_eq!(rig.engine.stats().total_items, 500);
    }
}

#[test]
fn reads_of_more_than_the_memory_holds_do_not_push_other_values_out_of_the_ring() {
    let mut disk = Disk::new(16);
    let mut rig = disk.rig(config(2));
    fill(&mut rig, 0..1400, 10_000);
    for _ in 0..6 {
        (1000..1400).for_each(|number| assert!(rig.get(&key(number)).is_some()));
    }
    assert!(recaches(&rig) > 50);
    assert_eq!(rig.count_present(0..1400), 1400);
}

#[test]
fn a_value_that_is_deleted_or_replaced_on_its_way_back_stays_so() {
    let mut disk = Disk::new(16);
    let mut rig = disk.rig(config(2));
    fill(&mut rig, 0..500, 10_000);
    let append = Command::Store(Store {
        mode: StoreMode::Append,
        ..set(b"!")
    });
    for number in 0..2 {
        rig.cores[0].prepare(&Request::new(&key(number), append));
    }
    rig.delete(&key(0));
    rig.set(&key(1), b"new");
    assert_eq!(rig.run(&key(0), append).status, Status::NotStored);
    assert_eq!(rig.run(&key(1), append).status, Status::Ok);
    assert_eq!(
        (rig.get(&key(0)), rig.get(&key(1))),
        (None, Some(b"new!".to_vec()))
    );
}

#[test]
fn stubs_and_small_items_share_the_memory_whichever_came_first() {
    for order in [[600, 30], [30, 600]] {
        let mut disk = Disk::new(64);
        let mut rig = disk.rig(config(2));
        fill(&mut rig, 0..60_000, order[0]);
        fill(&mut rig, 60_000..120_000, order[1]);
        // Either kind takes about 64 bytes of memory, so there is room for 30,000 in all.
        let held = [0..60_000, 60_000..120_000].map(|numbers| rig.count_present(numbers));
        assert!(
            held.iter().all(|&items| items > 10_000),
            "{order:?}: {held:?}"
        );
    }
}

#[test]
fn idle_values_go_to_flash_while_memory_is_free() {
    let mut disk = Disk::new(16);
    disk.config.item_age_seconds = 100;
    let mut rig = disk.rig(config(8));
    fill(&mut rig, 0..10, 10_000);
    rig.set(b"small", b"value");
    rig.wait(70);
    rig.get(&key(0));
    for (seconds, stubs) in [(29, 0), (3, 9), (70, 10)] {
        rig.wait(seconds);
        rig.settle();
        assert_eq!(rig.engine.stats().stubs, stubs);
    }
    assert!(rig.get(&key(5)) == Some(value(5, 10_000)));
}

#[test]
fn a_restart_keeps_the_values_on_flash_unless_the_file_is_another() {
    let mut disk = Disk::new(32);
    let mut rig = disk.rig(config(8));
    fill(&mut rig, 0..2000, 10_000);
    let (mut rig, restored) = disk.restart(
        rig,
        Config {
            cores: 2,
            ..config(2)
        },
    );
    assert_eq!(restored.items, 2000);
    (0..2000).for_each(|number| assert!(rig.get(&key(number)) == Some(value(number, 10_000))));

    let stubs = rig.engine.stats().stubs;
    disk.config.files[0].1 *= 2;
    let (_, restored) = disk.restart(rig, config(8));
    assert_eq!((restored.items, restored.orphaned), (2000 - stubs, stubs));
}
