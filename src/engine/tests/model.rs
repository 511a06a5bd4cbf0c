//! The engine against the [`Oracle`], under seeded random commands.
//!
//! The oracle is told of every eviction, so it predicts each answer exactly: an item that goes
//! missing unannounced fails the test, as does one that comes back.

use std::collections::HashSet;

use fastrand::Rng;

use super::flash::Disk;
use super::oracle::Oracle;
use super::*;

/// Offsets wrap after 8 MiB: four times the memory.
const NARROW_OFFSET_BITS: u32 = 20;
const MAX_ITEM_BYTES: usize = 80 * KIB;

/// Keys, the longest usual value and commands. The index grows, shrinks and grows again.
const PHASES: [(usize, usize, usize); 4] = [
    (30_000, 40, 25_000),
    (400, 24 * KIB, 12_000),
    (20, 300, 3_000),
    (20_000, 600, 15_000),
];

#[test]
fn erew_agrees_with_the_model() {
    check_every_combination(Mode::Erew, 20);
}

#[test]
fn crew_agrees_with_the_model() {
    check_every_combination(Mode::Crew, 14);
}

#[test]
fn crcw_agrees_with_the_model() {
    check_every_combination(Mode::Crcw, 20);
}

/// Each restart is into any configuration at all, with less memory or with more.
#[test]
fn restarts_change_no_answer() {
    let first_seed = std::env::var("MICA_SEED").map_or(0, |seed| seed.parse().unwrap());
    for seed in first_seed..first_seed + 3 {
        println!("seed {seed}");
        let mut trial = Trial::new(small_config(), seed);
        for (keys, value_bytes, commands) in PHASES {
            for _ in 0..commands {
                trial.step(keys, value_bytes);
                if trial.rng.usize(..1500) == 0 {
                    trial.restart();
                }
            }
            trial.compare_everything();
        }
    }
}

/// Every value that is worth a stub goes to flash within two seconds, and the ring goes round.
#[test]
fn values_on_flash_agree_with_the_model() {
    let first_seed = std::env::var("MICA_SEED").map_or(0, |seed| seed.parse().unwrap());
    let kinds = [
        (Mode::Erew, IndexKind::Cuckoo, Eviction::Adaptive),
        (Mode::Crew, IndexKind::Chained, Eviction::Fifo),
        (Mode::Crcw, IndexKind::Cuckoo, Eviction::Adaptive),
        (Mode::Crcw, IndexKind::Lossy, Eviction::Lru),
    ];
    for (seed, (mode, index, eviction)) in (first_seed..).zip(kinds) {
        let config = Config {
            mode,
            index,
            eviction,
            track_sizes: true,
            ..small_config()
        };
        println!("seed {seed}: {config:?}");
        let (mut trial, mut disk) = (Trial::new(config.clone(), seed), Disk::new(4));
        (disk.config.item_bytes, disk.config.item_age_seconds) = (0, 2);
        trial.rig = disk.rig(config.clone());
        (trial.rig.cores.iter_mut()).for_each(|core| core.report_evictions(true));
        for (keys, value_bytes, commands) in PHASES {
            (0..commands).for_each(|_| trial.step(keys, value_bytes));
            trial.compare_everything();
            let stats = trial.rig.engine.stats();
            assert!(
                value_bytes < 300 || stats.flash_bytes > stats.bytes / 2,
                "{stats:?}"
            );
            let counters = &trial.rig.engine.flash().unwrap().counters;
            assert!(counters.get_extstore.get() > 0 && counters.badcrc_from_extstore.get() == 0);
            assert!(value_bytes < KIB || stats.evicted_stubs > 0);
            (trial.rig, _) = disk.restart(trial.rig, config.clone());
            let evicted = trial.evictions();
            trial.evict(evicted);
        }
    }
}

fn small_config() -> Config {
    Config {
        cores: 2,
        max_item_bytes: MAX_ITEM_BYTES,
        ..config(1)
    }
}

fn check_every_combination(mode: Mode, expected: usize) {
    let mut configs = combinations(&small_config());
    configs.retain(|config| config.mode == mode);
    assert_eq!(configs.len(), expected);
    let first_seed = std::env::var("MICA_SEED").map_or(0, |seed| seed.parse().unwrap());
    for (seed, config) in (first_seed..).zip(configs) {
        println!("seed {seed}: {config:?}");
        Trial::new(config, seed).run();
    }
}

struct Trial {
    rig: Rig,
    oracle: Oracle,
    rng: Rng,
    /// Letters to cut values from.
    text: Arc<[u8]>,
    drawn_cas: HashSet<u64>,
}

impl Trial {
    fn new(config: Config, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let config = Config {
            secret: rng.u64(..),
            track_sizes: true,
            ..config
        };
        let bits = if config.store {
            OFFSET_BITS
        } else {
            NARROW_OFFSET_BITS
        };
        let mut rig = Rig::with_offset_bits(config, bits);
        rig.cores
            .iter_mut()
            .for_each(|core| core.report_evictions(true));
        Self {
            oracle: Oracle {
                now: rig.now,
                max_item_bytes: MAX_ITEM_BYTES,
                ..Oracle::default()
            },
            text: (0..2 * MAX_ITEM_BYTES)
                .map(|_| rng.u8(b'a'..=b'z'))
                .collect(),
            drawn_cas: HashSet::new(),
            rig,
            rng,
        }
    }

    fn run(mut self) {
        let empty_bytes = self.rig.engine.stats().used_bytes;
        for (keys, value_bytes, commands) in PHASES {
            for _ in 0..commands {
                self.step(keys, value_bytes);
            }
            self.compare_everything();
        }
        if !self.rig.engine.config().store {
            let views = self.rig.engine.views.iter();
            let heads = views
                .flat_map(|view| &view.storage.logs)
                .map(|log| log.gauges.head.load(Relaxed));
            assert!(
                heads.max().unwrap() >> NARROW_OFFSET_BITS > 0,
                "no offset wrapped"
            );
            assert!(self.rig.engine.stats().evictions > 0);
        }

        self.rig.control(Control::Flush(Expiry::Never));
        self.oracle.items.clear();
        self.rig.settle();
        assert_eq!(self.rig.engine.stats().used_bytes, empty_bytes);
        (0..2_000).for_each(|_| self.step(400, 600));
        self.compare_everything();
    }

    fn restart(&mut self) {
        let base = Config {
            cores: self.rng.usize(1..=3),
            secret: self.rng.u64(..),
            track_sizes: true,
            ..small_config()
        };
        let mut config = self.rng.choice(combinations(&base)).unwrap();
        // A store that has too little memory does not start.
        let least_mib = self.rig.engine.stats().bytes as usize * 3 / 2 / MIB + 1;
        config.memory_bytes = MIB
            * if config.store {
                least_mib
            } else {
                self.rng.usize(1..=2)
            };

        let (mut next, down_seconds) = (Rig::new(config), self.rng.u32(..30));
        next.wait(self.rig.now.uptime_seconds + down_seconds);
        (next.cores.iter_mut()).for_each(|core| core.report_evictions(true));
        self.rig.restart(next, down_seconds);
        self.oracle.now = self.rig.now;
        let evicted = self.evictions();
        self.evict(evicted);
    }

    fn step(&mut self, keys: usize, value_bytes: usize) {
        if self.rng.usize(..500) == 0 {
            self.rig.wait(self.rng.u32(1..40));
            self.oracle.now = self.rig.now;
        }
        let bound = self.rng.usize(1..=keys);
        let number = self.rng.usize(..bound);
        let key = format!(
            "{number:_<width$}",
            width = if number.is_multiple_of(97) {
                250
            } else {
                number % 23
            }
        );
        let (key, text) = (key.as_bytes(), Arc::clone(&self.text));
        if self.rig.engine.flash().is_some() {
            // A stub whose page has been reused is reported when it is first met.
            self.rig.offer(
                &Request::new(
                    key,
                    Command::Fetch(Fetch {
                        peek: true,
                        ..Fetch::default()
                    }),
                ),
                0,
            );
            let evicted = self.evictions();
            self.evict(evicted);
        }
        let old_cas = self.oracle.items.get(key).map_or(1, |item| item.cas);
        let command = self.command(&text, value_bytes, old_cas);
        let room_bytes = self
            .rarely(|this| this.rng.usize(..=value_bytes))
            .unwrap_or(usize::MAX);

        let answer = self.rig.offer(&Request::new(key, command), room_bytes);
        // Room for a long value is made before the store runs; all other room afterwards.
        let (before, after): (Vec<_>, Vec<_>) = (self.evictions().into_iter())
            .partition(|(_, cas)| matches!(command, Command::Store(_)) && *cas == old_cas);
        self.evict(before);
        self.check(key, &command, room_bytes, old_cas, answer);
        self.evict(after);
        self.rig.tick();
        let evicted = self.evictions();
        self.evict(evicted);
    }

    fn check(
        &mut self,
        key: &[u8],
        command: &Command<'_>,
        room_bytes: usize,
        old_cas: u64,
        mut answer: Answer,
    ) {
        if answer.status == Status::OutOfMemory {
            assert!(self.rig.engine.config().store && command.writes());
            if let Command::Store(Store {
                mode: StoreMode::Set,
                compare_cas: None,
                ..
            }) = command
            {
                self.oracle.items.remove(key);
            }
            return;
        }
        let mut expected = self.oracle.run(key, command, room_bytes, answer.item.cas);
        let cas = answer.item.cas;
        let is_drawn = |cas: u64| cas < 1 << 32;
        if answer.status == Status::Ok && cas != old_cas && is_drawn(cas) {
            assert!(self.drawn_cas.insert(cas), "CAS {cas} was given twice");
            assert!(cas > old_cas || !is_drawn(old_cas));
        }
        if let Command::Store(_) | Command::Arithmetic(_) = command {
            assert!(
                answer.status != Status::Ok || cas != old_cas,
                "a write kept its CAS"
            );
        }
        answer.item.idle_seconds = 0;
        if answer.status == Status::Deferred {
            assert_eq!(
                answer.item.value_bytes as usize,
                self.oracle.items[key].value.len()
            );
            answer.item = Item::default();
        } else if *command == Command::Get {
            let Item {
                cas,
                flags,
                value_bytes,
                ..
            } = expected.item;
            expected.item = Item {
                cas,
                flags,
                value_bytes,
                ..answer.item
            };
        }
        assert_eq!(
            (answer.status, answer.item),
            (expected.status, expected.item),
            "{command:?}"
        );
        assert!(
            answer.value == expected.value,
            "a wrong value for {}",
            key.escape_ascii()
        );
    }

    fn command<'a>(&mut self, text: &'a [u8], value_bytes: usize, cas: u64) -> Command<'a> {
        let compare_cas = self.rarely(|this| [0, cas - 1, cas, cas, cas + 1][this.rng.usize(..5)]);
        let new_cas = self
            .rarely(|this| this.rng.u64(1 << 32..u64::MAX) >> (this.rng.u32(..2) * 23) | 1 << 32);
        let flags = self.rarely(|this| this.rng.u32(..));
        match self.rng.usize(..20) {
            0..4 => Command::Get,
            4..6 => Command::Fetch(Fetch {
                value: self.rng.bool(),
                unless_cas: compare_cas,
                touch: self.rarely(Self::expiry),
                vivify: self.rarely(Self::expiry),
                recache: self.rarely(Self::expiry),
                new_cas,
                lease: self.rng.bool(),
                peek: self.rng.bool(),
                ttl_before_touch: self.rng.bool(),
                recache_before_touch: self.rng.bool(),
            }),
            6 | 7 => Command::Delete(Delete {
                compare_cas,
                new_cas,
                invalidate: self.rng.usize(..3) == 0,
                empty: self.rarely(|_| flags.unwrap_or(0)),
                expiry: self.rarely(Self::expiry),
            }),
            8 | 9 => Command::Arithmetic(Arithmetic {
                direction: [Direction::Increment, Direction::Decrement][self.rng.usize(..2)],
                delta: self.rng.u64(..) >> self.rng.u32(..64),
                vivify: self.rng.bool().then(|| self.expiry()),
                initial: self.rng.u64(..1000),
                ttl_before_touch: self.rng.bool(),
                touch: self.rarely(Self::expiry),
                compare_cas,
                new_cas,
            }),
            kind => {
                use StoreMode::*;
                let is_long = value_bytes > KIB && self.rng.usize(..50) == 0;
                let bytes = self.rng.usize(
                    ..=if is_long {
                        MAX_ITEM_BYTES + 9 * KIB
                    } else {
                        value_bytes
                    },
                );
                Command::Store(Store {
                    mode: *[Add, Replace, Append, Prepend]
                        .get(kind - 10)
                        .unwrap_or(&Set),
                    value: &text[self.rng.usize(..KIB)..][..bytes],
                    flags: flags.unwrap_or(0),
                    expiry: self.rarely(Self::expiry).unwrap_or_default(),
                    compare_cas,
                    new_cas,
                    invalidate: self.rng.bool(),
                    vivify: self.rng.bool(),
                })
            }
        }
    }

    fn expiry(&mut self) -> Expiry {
        match self.rng.usize(..8) {
            0 => Expiry::Never,
            1 => Expiry::EXPIRED,
            2 => Expiry::At(self.rig.now.unix_seconds as u32 - 20 + self.rng.u32(..200)),
            _ => Expiry::After(self.rng.u32(1..200)),
        }
    }

    fn rarely<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.rng.usize(..6) == 0).then(|| make(self))
    }

    fn evictions(&mut self) -> Vec<(Vec<u8>, u64)> {
        let mut evicted = Vec::new();
        for core in &mut self.rig.cores {
            core.drain_evictions(|key, item| evicted.push((key.to_vec(), item.cas)));
        }
        evicted
    }

    fn evict(&mut self, evicted: Vec<(Vec<u8>, u64)>) {
        for (key, cas) in evicted {
            assert!(!self.rig.engine.config().store, "a store evicted");
            assert_eq!(
                self.oracle.items.remove(&key).map(|item| item.cas),
                Some(cas)
            );
        }
    }

    fn compare_everything(&mut self) {
        let sizes = self.rig.engine.sizes();
        assert!(sizes.values().all(|&count| count < 1 << 32), "{sizes:?}");
        assert_eq!(sizes.values().sum::<u64>(), self.rig.engine.stats().items);

        // Long enough for every scan for expired items to have rested.
        for _ in 0..2 {
            self.rig.settle();
            self.rig.wait(1);
        }
        self.rig.settle();
        let evicted = self.evictions();
        self.evict(evicted);
        self.oracle.now = self.rig.now;
        self.oracle.drop_expired();

        let mut keys: Vec<_> = self.oracle.items.keys().cloned().collect();
        keys.sort();
        assert!(self.rig.dump() == keys, "the dump differs");
        let stats = self.rig.engine.stats();
        assert_eq!(stats.items as usize, keys.len());
        assert!(stats.used_bytes <= stats.limit_bytes, "{stats:?}");
        self.rig.audit();
    }
}
