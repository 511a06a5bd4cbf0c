//! Snapshots as files: the sample of each version, damage, time, and what else may be at the path.

use std::fs;
use std::io::Cursor;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use mica_protocol::{Command, Executor, Expiry, Item, Request, Store};
use tempfile::TempDir;

use super::format::{HEADER_BYTES, TRAILER_BYTES};
use super::*;
use crate::engine::{self, Engine, Legacy, Queue, SavedItem, Standing};

/// Has every field and every queue of version 1. It must never change.
const SAMPLE_1: &[u8] = include_bytes!("../../tests/samples/snapshot-1");

const SAVED: Moment = Moment {
    boot_id: [1; 16],
    boot_ms: 5_000,
    unix_ms: 1_800_000_000_000,
};

struct Lab {
    directory: TempDir,
    config: Config,
    engine: engine::Config,
}

impl Lab {
    fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let config = Config {
            path: directory.path().join("cache"),
            save_timeout: Duration::from_secs(3600),
            max_age: Duration::from_secs(600),
        };
        let engine = engine::Config {
            memory_bytes: 4 << 20,
            ..engine::Config::default()
        };
        Self {
            directory,
            config,
            engine,
        }
    }

    fn with(bytes: &[u8]) -> Self {
        let lab = Self::new();
        fs::write(&lab.config.path, bytes).unwrap();
        lab
    }

    fn core(&self) -> Core {
        Engine::new(self.engine.clone(), |_| ())
            .unwrap()
            .1
            .remove(0)
    }

    /// Saves items whose value is their number, over and over.
    fn save(&self, items: usize) {
        let mut core = self.core();
        for number in 0..items {
            let (key, value) = (number.to_string(), vec![number as u8; 1000]);
            let store = Store {
                value: &value,
                expiry: Expiry::Never,
                ..Store::default()
            };
            core.execute(
                &Request::new(key.as_bytes(), Command::Store(store)),
                0,
                |_| (),
            );
        }
        let snapshot = Snapshot::claim(&self.config).unwrap();
        snapshot.save(|| (vec![core], time(SAVED))).unwrap();
    }

    fn restore_at(&self, moment: Moment) -> io::Result<(Outcome, Core)> {
        let mut core = self.core();
        let outcome = Snapshot::claim(&self.config)?.restore(vec![&mut core], time(moment))?;
        assert_eq!(self.files(), ["cache.lock"]);
        Ok((outcome, core))
    }

    fn restore(&self) -> io::Result<Outcome> {
        Ok(self.restore_at(SAVED)?.0)
    }

    fn files(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.directory).unwrap();
        let mut names: Vec<_> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }
}

fn time(moment: Moment) -> Time {
    let now = Now::default();
    Time { now, moment }
}

fn later(boot_ms: i64, unix_ms: i64, boot_id: u8) -> Moment {
    Moment {
        boot_id: [boot_id; 16],
        boot_ms: SAVED.boot_ms.strict_add_signed(boot_ms),
        unix_ms: SAVED.unix_ms.strict_add_signed(unix_ms),
    }
}

fn sample_items() -> Vec<(Standing, SavedItem<'static>)> {
    let entry = |queue, age_bytes, key, value: &'static [u8], frequency, item| {
        let value_bytes = value.len() as u32;
        let saved = SavedItem {
            key,
            value,
            item: Item {
                value_bytes,
                ..item
            },
            frequency,
        };
        (Standing { queue, age_bytes }, saved)
    };
    let plain = |cas| Item {
        cas,
        ..Item::default()
    };
    let used = Item {
        flags: 0xdead_beef,
        ttl_seconds: Some(300),
        idle_seconds: 12,
        fetched: true,
        ..plain(41)
    };
    let stale = Item {
        stale: true,
        leased: true,
        ..plain(u64::MAX)
    };
    vec![
        entry(Queue::Main, 4096, &b"used"[..], b"value\r\n", 3, used),
        entry(Queue::Written, 8192, b"\0 \xff", &[0xfe; 70], 0, stale),
        entry(Queue::Retained, 1 << 40, &[b'k'; 250], b"", 0, plain(1)),
        entry(Queue::Probation, 0, b"page", b"<p>", 1, plain(42)),
    ]
}

type Owned = (Standing, Vec<u8>, Vec<u8>, Item, u8);

/// Everything that a core holds, as it would be saved.
fn contents(core: Core) -> Vec<Owned> {
    let (saving, mut all) = (Saving::begin(vec![core], Now::default()), Vec::new());
    while let Some(batch) = saving.next_batch() {
        let standing = batch.standing;
        batch.take(|saved| {
            let (key, value) = (saved.key.to_vec(), saved.value.to_vec());
            all.push((standing, key, value, saved.item, saved.frequency));
        });
    }
    all
}

#[test]
fn the_sample_of_version_1_opens_whole() {
    let reader = Reader::open(Cursor::new(SAMPLE_1)).unwrap();
    let legacy = Legacy {
        highest_cas: 42,
        flush_in_seconds: Some(900),
        flash: Some(crate::flash::Bookmark {
            identity: 0xf1a5,
            tail: 20_480,
        }),
    };
    assert_eq!(
        (reader.header.moment, reader.header.legacy),
        (SAVED, legacy)
    );

    let (outcome, core) = Lab::with(SAMPLE_1).restore_at(SAVED).unwrap();
    assert_eq!(
        (outcome.restored.items, outcome.dropped, outcome.unsaved),
        (4, 1, 5)
    );
    let expected = sample_items().into_iter().map(|(standing, saved)| {
        let (key, value) = (saved.key.to_vec(), saved.value.to_vec());
        (standing, key, value, saved.item, saved.frequency)
    });
    assert_eq!(contents(core), expected.collect::<Vec<_>>());
}

#[test]
fn the_samples_of_version_1_open_together() {
    let lab = Lab::with(SAMPLE_1);
    let path = lab.directory.path().join("flash");
    fs::write(&path, include_bytes!("../../tests/samples/flash-1")).unwrap();
    let config = crate::flash::Config {
        files: vec![(path, 16 << 10)],
        page_bytes: 4096,
        ..Default::default()
    };
    let flash = crate::flash::Flash::open(&config, 1 << 20, 1).unwrap();
    let _threads = flash.start(1, |_| ()).unwrap();
    let config = engine::Config {
        has_flash: true,
        ..lab.engine
    };
    let mut core = Engine::with_flash(config, Some(flash), |_| ())
        .unwrap()
        .1
        .remove(0);
    let outcome = Snapshot::claim(&lab.config)
        .unwrap()
        .restore(vec![&mut core], time(SAVED));
    assert_eq!(outcome.unwrap().restored.items, 5);

    let (request, mut answer) = (Request::new(b"around", Command::Get), None);
    while answer.is_none() {
        core.execute(&request, usize::MAX, |reply| {
            answer = reply.status.is_final().then(|| reply.to_vec())
        });
    }
    assert_eq!(answer.unwrap(), [b'b'; 1000]);
}

#[test]
fn any_changed_byte_is_noticed_and_no_item_after_it_is_restored() {
    let (_, core) = Lab::with(SAMPLE_1).restore_at(SAVED).unwrap();
    let whole = contents(core);
    for offset in format::MAGIC.len()..SAMPLE_1.len() {
        let mut bytes = SAMPLE_1.to_vec();
        bytes[offset] ^= 1 << (offset % 8);
        let mut core = Lab::new().core();
        let outcome = Reader::open(Cursor::new(&bytes)).and_then(|mut reader| {
            let legacy = reader.header.legacy;
            let mut restoring = Restoring::begin(vec![&mut core], Now::default(), legacy, 0);
            reader.restore(&mut restoring, |_| ())
        });
        let message = outcome.unwrap_err().to_string();
        let cause = match offset {
            ..12 => "version",
            _ if offset < HEADER_BYTES => "header",
            _ if offset >= SAMPLE_1.len() - TRAILER_BYTES => "end",
            _ => "damaged at byte",
        };
        assert!(
            message.contains(cause) || offset == 8,
            "{offset}: {message}"
        );
        let kept = contents(core);
        assert!(whole.starts_with(&kept));
    }
}

#[test]
fn a_file_that_is_cut_or_lengthened_is_dropped_whole() {
    let longer = [SAMPLE_1, &[0; 100]].concat();
    let lengths = [
        1,
        7,
        8,
        12,
        75,
        76,
        104,
        200,
        SAMPLE_1.len() - 1,
        longer.len(),
    ];
    for length in lengths {
        assert_eq!(
            Lab::with(&longer[..length]).restore().unwrap(),
            Outcome::default()
        );
    }
}

#[test]
fn damage_loses_only_what_follows_it() {
    let lab = Lab::new();
    lab.save(1000);
    let mut bytes = fs::read(&lab.config.path).unwrap();
    bytes[500_000] ^= 1;
    fs::write(&lab.config.path, bytes).unwrap();
    let outcome = lab.restore().unwrap();
    assert!((470..490).contains(&outcome.restored.items), "{outcome:?}");
    assert_eq!(outcome.restored.items + outcome.dropped, 1000);
}

#[test]
fn a_frame_of_another_snapshot_does_not_pass() {
    let (mut header, _) = format::Header {
        moment: later(1, 1, 1),
        legacy: Legacy::default(),
    }
    .encode();
    header.extend(&SAMPLE_1[HEADER_BYTES..]);
    assert!(Reader::open(Cursor::new(header)).is_err());
}

#[test]
fn a_store_keeps_a_file_that_it_cannot_restore_whole() {
    let mut lab = Lab::new();
    lab.save(3000);
    let whole = fs::read(&lab.config.path).unwrap();
    let changed = |offset: usize| {
        let mut bytes = whole.clone();
        bytes[offset] += 1;
        bytes
    };
    lab.engine.store = true;
    for (mib, bytes, cause) in [
        (2, whole.clone(), "need -m 4"),
        (4, changed(8), "version 2"),
        (4, changed(2_000_000), "damaged"),
    ] {
        lab.engine.memory_bytes = mib << 20;
        fs::write(&lab.config.path, &bytes).unwrap();
        let message = lab.restore().unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
        assert!(fs::read(&lab.config.path).unwrap() == bytes);
    }
    fs::write(&lab.config.path, whole).unwrap();
    assert_eq!(lab.restore().unwrap().restored.items, 3000);
}

#[test]
fn within_one_boot_the_wall_clock_counts_for_nothing() {
    for (moment, seconds) in [
        (later(0, -9_000_000, 1), Some(0)),
        (later(-1, 0, 1), Some(0)),
        (later(3_001, 9_000_000, 1), Some(3)),
        (later(2_999, 0, 1), Some(3)),
        (later(3_100, 0, 1), Some(4)),
        (later(-1_000, 5_000, 1), None),
        (later(-4_000, 7_000, 2), Some(7)),
        (later(9_000, -1_000, 2), None),
    ] {
        assert_eq!(moment.seconds_since(&SAVED), seconds, "{moment:?}");
    }
}

#[test]
fn a_file_that_is_too_old_or_from_the_future_is_dropped() {
    for (moment, dropped) in [
        (later(600_000, 0, 1), 1),
        (later(601_000, 0, 1), 5),
        (later(0, -1_000, 2), 5),
    ] {
        let (outcome, _) = Lab::with(SAMPLE_1).restore_at(moment).unwrap();
        assert_eq!(outcome.dropped, dropped);
        assert_eq!(outcome.restored.items > 0, dropped == 1);
    }
}

#[test]
fn a_save_that_runs_out_of_time_ends_validly() {
    let mut lab = Lab::new();
    lab.config.save_timeout = Duration::ZERO;
    lab.save(1000);
    let outcome = lab.restore().unwrap();
    assert_eq!((outcome.restored.items, outcome.unsaved), (0, 1000));
}

#[test]
fn a_snapshot_is_for_its_owner_alone() {
    let lab = Lab::new();
    lab.save(1);
    assert_eq!(lab.files(), ["cache", "cache.lock"]);
    let permissions = fs::metadata(&lab.config.path).unwrap().permissions();
    assert_eq!(permissions.mode() & 0o777, 0o600);
}

#[test]
fn a_file_that_is_somebody_elses_is_left_alone() {
    let mut disk_image = vec![0; 1 << 20];
    disk_image[1080] = 0x53;
    for bytes in [
        b"MICA is a mineral\n".to_vec(),
        vec![b'x'; 1 << 20],
        disk_image,
    ] {
        let lab = Lab::with(&bytes);
        let message = lab.restore().unwrap_err().to_string();
        assert!(message.contains("neither a snapshot nor"), "{message}");
        assert!(fs::read(&lab.config.path).unwrap() == bytes);
        assert_eq!(lab.files(), ["cache"]);
    }
    let mut lab = Lab::new();
    lab.config.path = lab.directory.path().into();
    let message = lab.restore().unwrap_err().to_string();
    assert!(message.contains("not an ordinary file"), "{message}");
}

#[test]
fn links_to_the_file_survive() {
    let mut lab = Lab::new();
    lab.save(3000);
    let elsewhere = TempDir::new().unwrap();
    let [copy, link] = ["copy", "link"].map(|name| elsewhere.path().join(name));
    fs::hard_link(&lab.config.path, &copy).unwrap();
    std::os::unix::fs::symlink(&lab.config.path, &link).unwrap();
    let (bytes, real) = (fs::read(&copy).unwrap(), lab.config.path.clone());

    lab.config.path = link.clone();
    assert_eq!(lab.restore().unwrap().restored.items, 3000);
    assert!(fs::read(&copy).unwrap() == bytes);
    lab.save(1);
    assert!(link.is_symlink() && Path::is_file(&real));
}
