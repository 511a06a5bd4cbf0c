//! Real threads: readers beside writers that overwrite, evict, wrap the log and reshape the index.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread;

use fastrand::Rng;

use super::*;

const WATCHED_KEYS: usize = 64;

/// A value that says whose it is and which version, in every word and in its length.
fn versioned(number: usize, version: u64) -> Vec<u8> {
    let words = 1 + (version / 4 * 7 + number as u64) % 40;
    (version << 16 | number as u64)
        .to_le_bytes()
        .repeat(words as usize)
}

#[test]
fn readers_never_see_a_torn_foreign_or_older_value() {
    let mut configs = combinations(&Config {
        cores: 3,
        ..config(1)
    });
    configs.retain(|config| config.mode != Mode::Erew && config.eviction == Eviction::default());
    configs.push(Config {
        cores: 3,
        mode: Mode::Crcw,
        eviction: Eviction::Lru,
        ..config(1)
    });
    for config in configs {
        println!("{config:?}");
        read_beside_a_writer(config);
    }
}

fn read_beside_a_writer(config: Config) {
    let is_lossless = config.store;
    let (engine, mut cores) = Engine::new(config, |_| ()).unwrap();
    let is_ours = |key: &Vec<u8>| KeyHash::of(key).partition(engine.partitions()) == 0;
    let keys: Vec<_> = (0..)
        .map(key)
        .filter(is_ours)
        .take(WATCHED_KEYS + 20_000)
        .collect();
    let (watched, others) = keys.split_at(WATCHED_KEYS);
    let written: Vec<_> = watched.iter().map(|_| AtomicU64::new(0)).collect();
    let (hits, done) = (AtomicU64::new(0), AtomicBool::new(false));
    let mut writer = cores.remove(0);

    thread::scope(|scope| {
        let read = |seed, mut core: Core| {
            let (mut rng, mut seen) = (Rng::with_seed(seed), [0; WATCHED_KEYS]);
            while !done.load(Relaxed) {
                let number = rng.usize(..WATCHED_KEYS);
                let floor = written[number].load(Acquire).max(seen[number]);
                let answer = ask(
                    &mut core,
                    &Request::new(&watched[number], Command::Get),
                    usize::MAX,
                );
                let Some(value) = answer.value else {
                    assert!(
                        !(is_lossless && floor > 0 && answer.status == Status::NotFound),
                        "a present key missed"
                    );
                    continue;
                };
                seen[number] = u64::from_le_bytes(*value.first_chunk().unwrap()) >> 16;
                assert_eq!(value, versioned(number, seen[number]));
                assert_eq!(answer.item.flags, seen[number] as u32);
                assert!(seen[number] >= floor);
                hits.fetch_add(1, Relaxed);
            }
        };
        let readers: Vec<_> = (1..)
            .zip(cores)
            .map(|(seed, core)| scope.spawn(move || read(seed, core)))
            .collect();
        let _stop = StopOnDrop(&done);

        let mut rng = Rng::with_seed(0);
        let mut run = |key: &[u8], command: Command<'_>| {
            writer.maintain();
            ask(&mut writer, &Request::new(key, command), 0).status
        };
        let mut round = 0;
        while (round < 4 || hits.load(Relaxed) < 50_000)
            && !readers.iter().any(|reader| reader.is_finished())
        {
            // Many short items grow the index, and a few long ones or deletes shrink it.
            for other in &others[..if is_lossless { 10_000 } else { others.len() }] {
                match (round % 2, is_lossless) {
                    (0, _) => run(other, Command::Store(set(b""))),
                    (_, true) => run(other, Command::Delete(Delete::default())),
                    (_, false) => run(other, Command::Store(set(&[0xff; 500]))),
                };
                let number = rng.usize(..WATCHED_KEYS).min(rng.usize(..WATCHED_KEYS));
                let version = written[number].load(Relaxed) + 1;
                let value = versioned(number, version);
                assert_eq!(
                    run(
                        &watched[number],
                        Command::Store(Store {
                            flags: version as u32,
                            ..set(&value)
                        })
                    ),
                    Status::Ok
                );
                written[number].store(version, Release);
            }
            round += 1;
        }
    });
    assert_eq!(engine.stats().evictions == 0, is_lossless);
}

/// Ends the readers even if the writer panics.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn concurrent_incr_and_cas_lose_no_update() {
    const ROUNDS: usize = 20_000;
    let mut rig = Rig::new(Config {
        cores: 4,
        mode: Mode::Crcw,
        ..config(2)
    });
    rig.set(b"incr", b"0");
    rig.set(b"cas", b"0");
    let count = |core: &mut Core| {
        let mut run =
            |key: &[u8], command: Command<'_>| ask(core, &Request::new(key, command), usize::MAX);
        for round in 0..ROUNDS {
            run(
                b"incr",
                Command::Arithmetic(Arithmetic {
                    delta: 1,
                    ..Arithmetic::default()
                }),
            );
            loop {
                let old = run(b"cas", Command::Get);
                let number: usize = String::from_utf8(old.value.unwrap())
                    .unwrap()
                    .parse()
                    .unwrap();
                let next = (number + 1).to_string();
                let swap = Store {
                    compare_cas: Some(old.item.cas),
                    ..set(next.as_bytes())
                };
                if run(b"cas", Command::Store(swap)).status == Status::Ok {
                    break;
                }
            }
            // Dead space keeps the logs turning, and the counters moving with them.
            run(&key(round % 500), Command::Delete(Delete::default()));
            run(&key(round % 500), Command::Store(set(&[0; 200])));
        }
    };
    thread::scope(|scope| {
        for core in &mut rig.cores {
            scope.spawn(|| count(core));
        }
    });
    let total = (4 * ROUNDS).to_string().into_bytes();
    assert_eq!(
        [rig.get(b"incr").unwrap(), rig.get(b"cas").unwrap()],
        [total.clone(), total]
    );
    rig.audit();
}
