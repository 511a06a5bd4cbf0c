//! The engine's tests, and a rig that plays the server's part for them on one thread.

mod capacity;
mod commands;
mod concurrency;
mod dumps;
mod expiry;
mod faults;
mod flash;
mod keeping;
mod layers;
mod loans;
mod lookahead;
mod model;
mod modes;
mod oracle;
mod reclaiming;
mod restarts;
mod tickets;
mod versions;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use clap::ValueEnum;
use mica_protocol::control::{Cursor, DumpPage};
use mica_protocol::*;

use super::core::Held;
use super::index::OFFSET_BITS;
use super::*;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

fn config(memory_mib: usize) -> Config {
    Config {
        memory_bytes: memory_mib * MIB,
        max_item_bytes: (memory_mib * MIB / 2).min(MIB),
        secret: 0x5eed,
        ..Config::default()
    }
}

/// Every valid choice of mode, index, eviction and store, on top of `base`.
fn combinations(base: &Config) -> Vec<Config> {
    let mut all = Vec::new();
    for &mode in Mode::value_variants() {
        for &index in IndexKind::value_variants() {
            for &eviction in Eviction::value_variants() {
                all.extend([false, true].map(|store| Config {
                    mode,
                    index,
                    eviction,
                    store,
                    ..base.clone()
                }));
            }
        }
    }
    // A store takes the name of either default, and ignores it.
    all.retain(|config| {
        config.check().is_ok() && !(config.store && config.eviction == Eviction::S3Fifo)
    });
    all
}

fn key(number: usize) -> Vec<u8> {
    format!("key:{number:012}").into_bytes()
}

fn set(value: &[u8]) -> Store<'_> {
    Store {
        value,
        ..Store::default()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Answer {
    status: Status,
    item: Item,
    value: Option<Vec<u8>>,
}

/// Runs a request after both prefetch stages, as the server does.
fn ask(core: &mut Core, request: &Request<'_>, room_bytes: usize) -> Answer {
    core.look_ahead(&[request.hash]);
    core.look_ahead(&[]);
    let answer = execute(core, request, room_bytes);
    core.end_batch();
    answer
}

fn execute(core: &mut Core, request: &Request<'_>, room_bytes: usize) -> Answer {
    let mut answer = None;
    core.execute(request, room_bytes, |reply| {
        answer = Some(Answer {
            status: reply.status,
            item: reply.item,
            value: reply.value.map(|value| value.to_vec()),
        });
    });
    answer.expect("every request is answered")
}

struct Rig {
    engine: Arc<Engine>,
    cores: Vec<Core>,
    woken: Arc<[AtomicBool]>,
    /// When each core asked for its next call to `maintain`.
    timers: Vec<Option<u32>>,
    now: Now,
    turn: usize,
}

impl Rig {
    fn new(config: Config) -> Self {
        Self::with_offset_bits(config, OFFSET_BITS)
    }

    fn with_offset_bits(config: Config, offset_bits: u32) -> Self {
        Self::with_parts(config, None, offset_bits)
    }

    fn with_parts(
        config: Config,
        flash: Option<Arc<crate::flash::Flash>>,
        offset_bits: u32,
    ) -> Self {
        let woken: Arc<[AtomicBool]> = (0..config.cores).map(|_| false.into()).collect();
        let flags = Arc::clone(&woken);
        let wake = Box::new(move |core: usize| flags[core].store(true, Relaxed));
        let (engine, cores) = Engine::with_offset_bits(config, flash, wake, offset_bits).unwrap();
        let mut rig = Self {
            timers: vec![None; cores.len()],
            engine,
            cores,
            woken,
            now: Now {
                uptime_seconds: 0,
                unix_seconds: 1_800_000_000,
            },
            turn: 0,
        };
        rig.wait(0);
        rig
    }

    /// Runs a request on each core in turn, and hands it to the owner if it must.
    fn offer(&mut self, request: &Request<'_>, room_bytes: usize) -> Answer {
        self.turn = (self.turn + 1) % self.cores.len();
        let mut core = self.turn;
        let mut answer = ask(&mut self.cores[core], request, room_bytes);
        if answer.status == Status::WrongCore {
            core = self.engine.owner(match request.command {
                Command::Control(Control::Dump(cursor)) => cursor.partition.into(),
                _ => request.hash.partition(self.engine.partitions()),
            });
            answer = ask(&mut self.cores[core], request, room_bytes);
        }
        while answer.status == Status::Busy {
            // A core that is never told would hang here.
            while !self.cores[core].take_news() {
                std::thread::sleep(Duration::from_micros(20));
            }
            answer = ask(&mut self.cores[core], request, room_bytes);
        }
        self.woken[core].store(true, Relaxed);
        answer
    }

    fn run(&mut self, key: &[u8], command: Command<'_>) -> Answer {
        let answer = self.offer(&Request::new(key, command), usize::MAX);
        self.tick();
        answer
    }

    fn control(&mut self, control: Control) -> Answer {
        self.offer(&Request::control(control), usize::MAX)
    }

    fn store(&mut self, key: &[u8], store: Store<'_>) -> Status {
        self.run(key, Command::Store(store)).status
    }

    #[track_caller]
    fn set(&mut self, key: &[u8], value: &[u8]) {
        assert_eq!(self.store(key, set(value)), Status::Ok);
    }

    #[track_caller]
    fn set_for(&mut self, key: &[u8], value: &[u8], expiry: Expiry) {
        assert_eq!(
            self.store(
                key,
                Store {
                    expiry,
                    ..set(value)
                }
            ),
            Status::Ok
        );
    }

    fn get(&mut self, key: &[u8]) -> Option<Vec<u8>> {
        self.run(key, Command::Get).value
    }

    fn delete(&mut self, key: &[u8]) -> Status {
        self.run(key, Command::Delete(Delete::default())).status
    }

    /// Looks at an item without counting as a use of it.
    fn peek(&mut self, key: &[u8]) -> Option<Item> {
        let answer = self.run(
            key,
            Command::Fetch(Fetch {
                peek: true,
                ..Fetch::default()
            }),
        );
        (answer.status == Status::Ok).then_some(answer.item)
    }

    fn count_present(&mut self, numbers: std::ops::Range<usize>) -> usize {
        numbers
            .filter(|&number| self.peek(&key(number)).is_some())
            .count()
    }

    /// One turn of each core that has a reason to take one. Returns whether any had.
    fn tick(&mut self) -> bool {
        let (now, mut any) = (self.now.uptime_seconds, false);
        for (number, core) in self.cores.iter_mut().enumerate() {
            if self.woken[number].swap(false, Relaxed)
                || self.timers[number].is_some_and(|at| at <= now)
            {
                core.take_news();
                self.timers[number] = core
                    .maintain()
                    .map(|delay: Duration| now + delay.as_secs() as u32);
                any = true;
            }
        }
        any
    }

    fn settle(&mut self) {
        let flash = self.engine.flash().cloned();
        assert!(
            (0..1_000_000).any(|_| flash.iter().all(|flash| flash.catch_up()) && !self.tick()),
            "the background work does not end"
        );
    }

    /// Moves both clocks, and does no background work.
    fn wait(&mut self, seconds: u32) {
        self.now.uptime_seconds += seconds;
        self.now.unix_seconds += u64::from(seconds);
        self.cores
            .iter_mut()
            .for_each(|core| core.set_time(self.now));
    }

    fn dump_page(&mut self, cursor: Cursor, keys: &mut Vec<Vec<u8>>) -> Option<Cursor> {
        let payload = self.control(Control::Dump(cursor)).value.unwrap();
        assert!(payload.len() <= 17 * KIB);
        let page = DumpPage::parse(&payload).unwrap();
        keys.extend(page.items().map(|(key, _)| key.to_vec()));
        page.next
    }

    fn dump(&mut self) -> Vec<Vec<u8>> {
        let (mut keys, mut cursor) = (Vec::new(), Some(Cursor::default()));
        while let Some(at) = cursor {
            cursor = self.dump_page(at, &mut keys);
        }
        keys.sort();
        keys
    }

    fn partition(&mut self, number: usize) -> Held<'_> {
        let core = &mut self.cores[self.engine.owner(number)];
        core.hold(number).unwrap()
    }

    fn audit(&mut self) {
        (0..self.engine.partitions()).for_each(|number| self.partition(number).audit());
    }
}
