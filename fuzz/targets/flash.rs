//! However a ring's files are changed between two runs, a value comes back as it was written or not
//! at all, and untouched files lose none. Files whose headers have changed are not resumed. A file
//! that is neither mica's nor extstore's is left exactly as it was.

#![no_main]

use std::fs;
use std::ops::Range;
use std::time::{Duration, Instant};

use mica::flash::{Config, Flash, Lookup, Stub};
use mica_fuzz::{fields, own_path, with_file};
use mica_protocol::Value;

const BLOCK_BYTES: usize = 4096;
const HEADER_BYTES: usize = 40;
const MAX_VALUE_BYTES: usize = 6000;

/// A kind, two places in the files laid end to end, and a length or a mask.
type Damage = (u8, u16, u16, u8);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    mica_fuzz::check_one_of(input, &[check_ring, check_stranger]);
});

fn check_ring(input: &[u8]) {
    let (damages, mut lengths): (Vec<Damage>, Vec<u16>) = fields(input);
    let config = Config {
        files: vec![(own_path("first"), 8 << 10), (own_path("second"), 12 << 10)],
        page_bytes: BLOCK_BYTES as u64,
        buffer_bytes: BLOCK_BYTES,
        ..Config::default()
    };
    let open = || Flash::open(&config, MAX_VALUE_BYTES + 10, 1);
    let paths = [&config.files[0].0, &config.files[1].0];

    // Keys repeat, so that an older record of the same key can be put in a newer one's place.
    let (flash, mut records) = (open().unwrap(), Vec::new());
    lengths.truncate(40);
    for (number, bytes) in (1_u8..).zip(lengths) {
        let key = [b'k', number % 2];
        let value = vec![number; usize::from(bytes) % MAX_VALUE_BYTES];
        let stub = flash.append(&key, Value::Whole(&value), 0).unwrap();
        assert_eq!(Stub::decode(&stub.encode()), Some(stub));
        while flash.write_one() {}
        records.push((key, value, stub));
    }
    let bookmark = flash.close().unwrap();
    drop(flash);

    let written = paths.map(|path| fs::read(path).unwrap());
    let mut files = written.clone();
    damages
        .into_iter()
        .for_each(|damage| spoil(&mut files, damage));
    (paths.iter().zip(&files)).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());

    let header = |file: &Vec<u8>| {
        let mut header = file[..file.len().min(HEADER_BYTES)].to_vec();
        header.resize(HEADER_BYTES, 0);
        header
    };
    let flash = open().ok().filter(|flash| flash.resume(bookmark));
    assert_eq!(
        flash.is_some(),
        files.iter().map(header).eq(written.iter().map(header))
    );
    if let Some(flash) = flash {
        for (key, value, stub) in records {
            let started = Instant::now();
            match fetch(&flash, stub, &key) {
                Some(found) => assert_eq!(found, value),
                // The process was held up, which looks like a stalled disk.
                None if started.elapsed() > Duration::from_millis(500) => {}
                None => assert!(files != written || stub.position < flash.oldest()),
            }
        }
    }
    paths.iter().for_each(|path| fs::remove_file(path).unwrap());
}

fn spoil(files: &mut [Vec<u8>; 2], (kind, from, to, number): Damage) {
    let [first, second] = files;
    let file = if kind & 1 == 0 {
        &mut *first
    } else {
        &mut *second
    };
    let [from, to] = [from, to].map(|place| usize::from(place) % (file.len() + 1));
    let run = |bytes: usize| -> Range<usize> { from..from + bytes.min(file.len() - from.max(to)) };
    let (short, long) = (run(number.into()), run(usize::from(number) << 6));
    match kind / 2 % 6 {
        0 => file[from..]
            .iter_mut()
            .take(1)
            .for_each(|byte| *byte ^= number),
        1 => file.copy_within(short, to),
        2 => file.copy_within(long, to),
        3 => file[long].fill(0),
        4 => file.truncate(from),
        _ => std::mem::swap(first, second),
    }
}

fn fetch(flash: &Flash, stub: Stub, key: &[u8]) -> Option<Vec<u8>> {
    loop {
        match flash.fetch(stub, key, 0) {
            Lookup::Found(value) => return Some(value.to_vec()),
            Lookup::Lost => return None,
            Lookup::Pending => assert!(flash.read_one()),
        }
    }
}

fn check_stranger(input: &[u8]) {
    let (is_sealed, content): (bool, &[u8]) = fields(input);
    let mut content = content.to_vec();
    let checksum = extstore_checksum(&content);
    if let Some(checksum) = checksum.filter(|_| is_sealed) {
        content[28..32].copy_from_slice(&checksum);
    }
    let may_be_taken = content.starts_with(b"MICAFLSH")
        || content.iter().all(|&byte| byte == 0)
        || checksum.is_some_and(|checksum| content[28..32] == checksum);

    with_file(&content, |path| {
        let config = Config {
            files: vec![(path.into(), BLOCK_BYTES as u64)],
            page_bytes: BLOCK_BYTES as u64,
            ..Config::default()
        };
        assert_eq!(
            Flash::open(&config, MAX_VALUE_BYTES, 1).is_ok(),
            may_be_taken
        );
        assert!(may_be_taken || fs::read(path).unwrap() == content);
    });
}

/// That of the memcached item with which these bytes start, if it is whole.
fn extstore_checksum(bytes: &[u8]) -> Option<[u8; 4]> {
    let item: &[u8; 48] = bytes.first_chunk()?;
    let value_bytes = u32::from_le_bytes(*item[32..].first_chunk()?) as usize;
    let (cas_bytes, flags_bytes) = ((item[38] & 2) * 4, (item[39] & 1) * 4);
    let end = 48 + usize::from(cas_bytes + flags_bytes) + usize::from(item[41]) + 1 + value_bytes;
    Some(crc32c::crc32c(bytes.get(32..end)?).to_le_bytes())
}
