//! Reads that race against every way in which an item can change or leave.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use mica::{Expiry, Value};

use super::shared::Socket;
use super::*;

const KEYS: usize = 64;

/// These keys expire, and are otherwise left alone.
const BRIEF_KEYS: usize = 8;
const BRIEF: Duration = Duration::from_secs(2);

fn encode(number: usize, version: u64, repeats: usize) -> Vec<u8> {
    let words = [number as u64, version].map(u64::to_le_bytes);
    words.as_flattened().repeat(repeats)
}

/// `MICA_READS` sets how many one-sided hits are checked.
#[test]
fn no_read_returns_a_value_that_was_not_current_during_its_call() {
    let reads = std::env::var("MICA_READS").map_or(1_000_000, |reads| reads.parse().unwrap());
    let socket = Socket::new();
    let node = Node::start(&[&socket.flags()[..], &["-m", "4", "--mode", "crcw"]].concat());
    let (reader, writer, start) = (node.client(true), node.client(false), Instant::now());
    // For each key, the versions below this are known to be over.
    let floors: [AtomicU64; KEYS] = std::array::from_fn(|_| 0.into());
    // For each key, a version and below it a time by which that has expired.
    let deadlines: [AtomicU64; KEYS] = std::array::from_fn(|_| u64::MAX.into());
    let (is_over, names) = (
        AtomicBool::new(false),
        (0..KEYS).map(|number| format!("key{number}")),
    );
    let names: Vec<_> = names.collect();
    let milliseconds = || start.elapsed().as_millis() as u64;

    let write = || {
        let (mut rng, mut version) = (fastrand::Rng::with_seed(1), 0);
        let store = |number: usize, version: u64, rng: &mut fastrand::Rng| {
            let is_brief = number < BRIEF_KEYS;
            let value = Value::new(encode(number, version, [1, 1, 8, 400][rng.usize(..4)]));
            let value = value.expiry(if is_brief {
                BRIEF.into()
            } else {
                Expiry::Never
            });
            writer.set(&names[number], value).wait().unwrap();
            floors[number].store(version, SeqCst);
            if is_brief {
                let deadline_ms = milliseconds() + BRIEF.as_millis() as u64 + 1;
                deadlines[number].store(version << 32 | deadline_ms, SeqCst);
            }
        };
        for round in 0_u64.. {
            if round >= 300 && is_over.load(SeqCst) {
                return;
            }
            let number = rng.usize(..KEYS);
            version += 1;
            let gone = match rng.usize(..100) {
                _ if round % 4000 == 0 || round == 200 => writer
                    .flush_all(Duration::ZERO)
                    .wait()
                    .map(|()| 0..KEYS)
                    .unwrap(),
                _ if number < BRIEF_KEYS => number..number + 1,
                0..10 => writer
                    .delete(&names[number])
                    .wait()
                    .map(|_| number..number + 1)
                    .unwrap(),
                10..20 => writer
                    .touch(&names[number], Duration::ZERO)
                    .wait()
                    .map(|_| number..number + 1)
                    .unwrap(),
                kind => {
                    // Small items make the index grow, and large ones evict.
                    let (count, bytes) = if kind < 30 {
                        (100, 10)
                    } else {
                        (usize::from(kind < 50) * 3, 60_000)
                    };
                    let sets: Vec<_> = writer.batch(|batch| {
                        (0..count)
                            .map(|_| batch.set(rng.u64(..).to_le_bytes(), vec![0; bytes]))
                            .collect()
                    });
                    sets.into_iter().for_each(|set| set.wait().unwrap());
                    number..number + 1
                }
            };
            for number in gone {
                if writer.get(&names[number]).wait().unwrap().is_none() {
                    floors[number].store(version, SeqCst);
                    std::thread::yield_now();
                } else if number < BRIEF_KEYS {
                    continue;
                }
                store(number, version, &mut rng);
            }
            std::thread::sleep(Duration::from_micros(500));
        }
    };

    std::thread::scope(|scope| {
        let writing = scope.spawn(write);
        let (reader, floors, deadlines) = (&reader, &floors, &deadlines);
        let (names, is_over) = (&names, &is_over);
        let reading = scope.spawn(move || {
            let mut rng = fastrand::Rng::with_seed(2);
            while !writing.is_finished() {
                for _ in 0..10_000 {
                    let number = rng.usize(..KEYS);
                    let (floor, asked_ms) = (floors[number].load(SeqCst), milliseconds());
                    let Some(found) = get(reader, &names[number]) else {
                        continue;
                    };
                    let version = u64::from_le_bytes(found.as_chunks().0[1]);
                    assert!(found == encode(number, version, found.len() / 16));
                    assert!(version >= floor, "{version} after {floor}");
                    let deadline = deadlines[number].load(SeqCst);
                    assert!(deadline >> 32 != version || asked_ms < deadline & u64::from(u32::MAX));
                }
                is_over.store(reader.one_sided_counts().hits >= reads, SeqCst);
            }
            writing.join().unwrap();
        });
        let outcome = reading.join();
        is_over.store(true, SeqCst);
        outcome.unwrap();
    });
    let counts = reader.one_sided_counts();
    println!("{counts:?}, {} evictions", node.stat("evictions"));
    assert!(counts.hits >= reads && counts.fallbacks > 100 && node.stat("evictions") > 0);
}
