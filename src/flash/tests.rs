//! The ring on real files. The tests play the threads' part, so that each race goes the way it must.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use mica_protocol::Value;
use tempfile::TempDir;

use super::format::BLOCK_BYTES;
use super::*;

const KIB: usize = 1 << 10;

/// A ring of 16 KiB that has gone round once. It must never change.
const SAMPLE_1: &[u8] = include_bytes!("../../tests/samples/flash-1");

struct Lab {
    directory: TempDir,
    config: Config,
}

impl Lab {
    /// Pages have 64 KiB and buffers 16.
    fn new(files_kib: &[u64]) -> Self {
        let directory = TempDir::new().unwrap();
        let file =
            |(number, kib): (usize, &u64)| (directory.path().join(number.to_string()), kib << 10);
        let config = Config {
            files: files_kib.iter().enumerate().map(file).collect(),
            page_bytes: 64 << 10,
            buffer_bytes: 16 * KIB,
            ..Config::default()
        };
        Self { directory, config }
    }

    fn path(&self) -> PathBuf {
        self.directory.path().join("0")
    }

    fn open(&self) -> Arc<Flash> {
        Flash::open(&self.config, 101 * KIB, 1).unwrap()
    }

    fn file(&self) -> File {
        File::options().write(true).open(self.path()).unwrap()
    }
}

fn value(number: usize, bytes: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(number as u64);
    (0..bytes).map(|_| rng.u8(..)).collect()
}

impl Flash {
    /// Appends a value, with the disk working only when it must.
    fn put(&self, key: &[u8], value: &[u8]) -> Stub {
        loop {
            match self.append(key, Value::Whole(value), 0) {
                Ok(stub) => return stub,
                Err(_) => assert!(self.write_one() && self.take_news(0)),
            }
        }
    }

    /// Pushes what has been appended out of the buffers.
    fn flush(&self) {
        self.put(b"filler", &[0; 16 * KIB]);
        while self.write_one() {}
    }

    fn get(&self, stub: Stub, key: &[u8]) -> Option<Vec<u8>> {
        loop {
            match self.fetch(stub, key, 0) {
                Lookup::Found(value) => return Some(value.to_vec()),
                Lookup::Lost => return None,
                Lookup::Pending => assert!(self.read_one() && self.take_news(0)),
            }
        }
    }

    fn losses(&self) -> [u64; 3] {
        let counters = &self.counters;
        [
            &counters.miss_from_extstore,
            &counters.badcrc_from_extstore,
            &counters.extstore_io_errors,
        ]
        .map(|count| count.get())
    }
}

#[test]
fn values_come_back_from_buffers_from_the_disk_and_from_both_across_files_and_laps() {
    let lab = Lab::new(&[256, 128, 192]);
    let (flash, mut rng) = (lab.open(), fastrand::Rng::with_seed(1));
    let mut stubs = Vec::new();
    for number in 0..600_usize {
        let most_bytes = if number % 20 == 0 { 100 * KIB } else { 9 * KIB };
        stubs.push(flash.put(
            &number.to_le_bytes(),
            &value(number, rng.usize(..most_bytes)),
        ));
        if rng.bool() {
            flash.write_one();
        }
        let back = [2, 80][rng.usize(..2)];
        let number = number.saturating_sub(rng.usize(..back));
        let stub = stubs[number];
        let found = flash.get(stub, &number.to_le_bytes());
        assert!(found.is_some() || stub.position < flash.oldest());
        assert!(found.is_none_or(|found| found == value(number, stub.value_bytes as usize)));
    }
    assert!(flash.oldest() > 4 * 576 * 1024);
    assert_eq!(flash.losses()[1..], [0, 0]);
}

#[test]
fn a_value_that_is_still_in_its_buffer_needs_no_disk() {
    let lab = Lab::new(&[256]);
    let flash = lab.open();
    let stub = flash.put(b"key", &value(0, 40 * KIB));
    assert!(
        matches!(flash.fetch(stub, b"key", 0), Lookup::Found(found) if **found == value(0, 40 * KIB))
    );
}

#[test]
fn a_page_that_is_reused_during_a_read_gives_a_miss_even_if_the_same_key_is_there_now() {
    let lab = Lab::new(&[256]);
    let (flash, bytes) = (lab.open(), 16 * KIB - 7);
    let stub = flash.put(b"key", &value(0, bytes));
    while flash.write_one() {}
    assert!(matches!(flash.fetch(stub, b"key", 0), Lookup::Pending));
    for number in 1..=16 {
        flash.put(b"key", &value(number, bytes));
    }
    while flash.write_one() {}
    assert_eq!((flash.get(stub, b"key"), flash.losses()), (None, [1, 0, 0]));
}

#[test]
fn damage_and_errors_are_counted_misses() {
    let lab = Lab::new(&[256]);
    let flash = lab.open();
    let stubs = [0, 1, 2].map(|number| flash.put(b"key", &value(number, 5000)));
    flash.flush();
    let offset = BLOCK_BYTES as u64 + 2500;
    lab.file()
        .write_all_at(&[!value(0, 5000)[2497]], offset)
        .unwrap();
    assert_eq!(
        (flash.get(stubs[0], b"key"), flash.losses()),
        (None, [1, 1, 0])
    );
    assert_eq!(flash.get(stubs[1], b"key"), Some(value(1, 5000)));
    lab.file().set_len(BLOCK_BYTES as u64).unwrap();
    assert_eq!(
        (flash.get(stubs[2], b"key"), flash.losses()),
        (None, [2, 1, 1])
    );
}

#[test]
fn a_disk_that_does_nothing_is_waited_for_and_then_given_up() {
    let lab = Lab::new(&[1024]);
    let flash = lab.open();
    let stub = flash.put(b"key", &value(0, 5000));
    flash.flush();
    let append = || flash.append(b"other", Value::Whole(&[0; 30 * KIB]), 0);
    let start = std::time::Instant::now();
    while append() != Err(Refusal::Stalled) {
        thread::sleep(Duration::from_millis(10));
    }
    assert!(start.elapsed() >= STALL && !flash.is_behind(0));
    while matches!(flash.fetch(stub, b"key", 0), Lookup::Pending) {
        thread::sleep(Duration::from_millis(10));
    }
    assert!(start.elapsed() >= 2 * STALL);
    assert_eq!(flash.counters.extstore_stall_drops.get(), 2);

    while flash.write_one() || flash.read_one() {}
    assert!(append().is_ok());
    assert_eq!(flash.get(stub, b"key"), Some(value(0, 5000)));
}

#[test]
fn a_value_that_has_been_read_is_not_given_to_another_stub_of_its_position() {
    let lab = Lab::new(&[256]);
    let flash = lab.open();
    let stub = flash.put(b"one", b"value");
    assert_eq!(flash.get(stub, b"one").unwrap(), b"value");
    assert_eq!(flash.get(stub, b"two"), None);
    let value_bytes = 4;
    assert_eq!(
        flash.get(
            Stub {
                value_bytes,
                ..stub
            },
            b"one"
        ),
        None
    );
}

#[test]
fn reads_that_nobody_collects_are_bounded_and_hold_up_no_other() {
    let lab = Lab::new(&[32 << 10]);
    let flash = lab.open();
    let stubs: Vec<_> = (0..200)
        .map(|_| flash.put(b"key", &[7; 100 * KIB]))
        .collect();
    flash.flush();
    stubs.iter().for_each(|&stub| flash.prefetch(stub, b"key"));
    assert!((50..=60).contains(&flash.gauges().io_queue));
    while flash.read_one() {}
    assert!(flash.get(stubs[199], b"key").is_some());
}

#[test]
fn a_long_value_does_not_wait_for_the_reads_of_others_to_cease() {
    let lab = Lab::new(&[32 << 10]);
    let flash = Flash::open(&lab.config, 14 << 20, 1).unwrap();
    let short = flash.put(b"short", &[1; 100]);
    let long = flash.put(b"long", &vec![2; 13 << 20]);
    flash.flush();
    assert!(matches!(flash.fetch(short, b"short", 0), Lookup::Pending));
    assert!(flash.get(long, b"long") == Some(vec![2; 13 << 20]));
}

#[test]
fn nothing_is_read_ahead_that_awaited_values_would_soon_push_out() {
    let lab = Lab::new(&[32 << 10]);
    let flash = lab.open();
    let stubs = [(); 71].map(|()| flash.put(b"key", &[7; 100 * KIB]));
    flash.flush();
    for &stub in &stubs[1..] {
        assert!(matches!(flash.fetch(stub, b"key", 0), Lookup::Pending));
    }
    flash.prefetch(stubs[0], b"key");
    assert_eq!(flash.gauges().io_queue, 70);
}

#[test]
fn a_ring_is_resumed_only_from_the_same_files() {
    let mut lab = Lab::new(&[128, 128]);
    let flash = lab.open();
    let stub = flash.put(b"key", &value(0, 5000));
    let bookmark = flash.close().unwrap();
    drop(flash);

    let flash = lab.open();
    assert!(!flash.resume(Bookmark {
        identity: 7,
        ..bookmark
    }));
    assert!(flash.resume(bookmark));
    let next = flash.put(b"next", &value(1, 5000));
    flash.flush();
    assert_eq!(flash.get(stub, b"key"), Some(value(0, 5000)));
    assert_eq!(flash.get(next, b"next"), Some(value(1, 5000)));
    drop(flash);

    lab.config.files.reverse();
    assert!(!lab.open().resume(bookmark));
    lab.config.files.reverse();
    lab.config.files[1].1 *= 2;
    assert!(!lab.open().resume(bookmark));
}

#[test]
fn the_sample_of_version_1_opens_whole() {
    let mut lab = Lab::new(&[16]);
    lab.config.page_bytes = 4096;
    fs::write(lab.path(), SAMPLE_1).unwrap();
    let flash = lab.open();
    assert!(flash.resume(Bookmark {
        identity: 0xf1a5,
        tail: 20_480
    }));
    for (key, stub, byte, bytes) in [
        (
            &b"inside"[..],
            *b"\x00\x20\0\0\0\0\0\0\x64\0\0\0",
            b'a',
            100,
        ),
        (b"around", *b"\xc4\x3f\0\0\0\0\0\0\xe8\x03\0\0", b'b', 1000),
    ] {
        assert_eq!(
            flash.get(Stub::decode(&stub).unwrap(), key),
            Some(vec![byte; bytes])
        );
    }
}

#[test]
fn only_a_file_that_is_ours_or_blank_is_taken() {
    let lab = Lab::new(&[128]);
    let mut late = vec![0; 3 << 20];
    late[(2 << 20) + 5] = 1;
    for bytes in [b"notes\n".to_vec(), value(0, 2 << 20), late] {
        fs::write(lab.path(), &bytes).unwrap();
        let message = Flash::open(&lab.config, KIB, 1).err().unwrap().to_string();
        assert!(
            message.contains("neither mica's nor extstore's"),
            "{message}"
        );
        assert!(fs::read(lab.path()).unwrap() == bytes);
    }
    fs::write(lab.path(), vec![0; 3 << 20]).unwrap();
    drop(lab.open());
    drop(lab.open());
    assert_eq!(fs::metadata(lab.path()).unwrap().len(), 132 << 10);
}
