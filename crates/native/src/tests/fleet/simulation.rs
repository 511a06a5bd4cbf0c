//! Two proxies under random joins, leaves, rejoins, moves, pauses, partitions and restarts.
//!
//! A value is old if a write to its key began after the set that stored it had ended, and ended,
//! well or not, before the read began. A proxy never reads what it has outdated itself. It may read
//! what the other has only within the two limits of docs/proxy.md, which `Run::excuses` spells out.

use std::collections::VecDeque;
use std::ops::Range;
use std::panic::catch_unwind;
use std::time::{Duration, Instant};

use mica_protocol::{Expiry, Status};

use super::model::{Fleet, Kind, Operation, Outcome, THREADS, member};
use crate::OnReturn;
use crate::pool::{Member, Placement, Scheme};
use crate::tests::world::{Faults, client_address, host, node_address, seeds};

const KEYS: u8 = 24;
const PROXIES: usize = 2;
const ROUNDS: usize = 24;
const SECOND: Duration = Duration::from_secs(1);

/// What a proxy may take to repair a node that it can reach: a probe's interval, and some losses.
const REPAIR_TIME: Duration = SECOND;
const SWEEP_DELAY: Duration = Duration::from_secs(5);

#[test]
fn no_old_value_is_read_through_changes_of_members_and_outages() {
    let mut total = Tally::default();
    for seed in seeds(0..600) {
        let on_return = [OnReturn::Replay, OnReturn::Flush][usize::from(seed % 8 == 7)];
        let tally = catch_unwind(|| simulate(seed, on_return));
        let tally = tally.unwrap_or_else(|_| panic!("replay with MICA_SEEDS={seed}..{}", seed + 1));
        assert_eq!(
            tally.old,
            None,
            "replay with MICA_SEEDS={seed}..{}",
            seed + 1
        );
        total.hits += tally.hits;
        total.failed_writes += tally.failed_writes;
        total.excused += tally.excused;
    }
    println!("{total:?}");
    // Otherwise the faults, or the hits that survive them, have become too few to prove anything.
    if std::env::var_os("MICA_SEEDS").is_none() {
        assert!(
            total.hits > 100_000 && total.failed_writes > 10_000,
            "{total:?}"
        );
        assert!(total.excused < total.hits / 20, "{total:?}");
    }
}

#[test]
fn if_nodes_keep_what_they_hold_the_simulation_finds_old_values() {
    let failures = (0..20).filter(|&seed| simulate(seed, OnReturn::Keep).old.is_some());
    assert!(failures.count() >= 15);
}

#[derive(Debug, Default)]
struct Tally {
    hits: usize,
    failed_writes: usize,
    excused: usize,
    /// The first old value that no limit excuses.
    old: Option<String>,
}

struct Run {
    fleet: Fleet,
    members: Vec<Member>,
    departed: Vec<Member>,
    hosts_used: usize,
    /// For each proxy, the lists that it has yet to see, and when it will.
    news: [VecDeque<(Instant, Vec<Member>)>; PROXIES],
    /// From when the first proxy saw each change, until the last did.
    disagreements: Vec<Range<Instant>>,
    troubles: Vec<Trouble>,
}

/// A time in which a host, or a thread of a proxy, could not be reached.
struct Trouble {
    party: Party,
    time: Range<Instant>,
    is_partition: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Party {
    Host(usize),
    Router(usize),
}

fn simulate(seed: u64, on_return: OnReturn) -> Tally {
    let mut fleet = Fleet::new(seed, 3 + ROUNDS);
    let mut chance = |most: f64| fleet.rng.f64() * most * f64::from(fleet.rng.bool());
    fleet.faults = Faults {
        loss: chance(0.03),
        duplication: chance(0.1),
        reordering: chance(0.3),
        long_delay: chance(0.02),
        damage: 0.0,
    };
    fleet.history.forbids_flush = fleet.rng.u8(..8) == 0;
    let placements = [Placement::Ketama, Placement::Modula, Placement::Rendezvous];
    let scheme = Scheme {
        placement: placements[fleet.rng.usize(..3)],
        ..Scheme::default()
    };
    let members: Vec<_> = (0..3).map(|host| member(host, host)).collect();
    (0..3).for_each(|host| fleet.start_node(host, 1 + host as u16, |_| ()));
    for _ in 0..PROXIES {
        let key_bytes = [400, 1 << 20, 1 << 20][fleet.rng.usize(..3)];
        fleet.add_proxy(scheme, on_return, key_bytes, &members);
    }
    let mut run = Run {
        fleet,
        members,
        departed: Vec::new(),
        hosts_used: 3,
        news: Default::default(),
        disagreements: Vec::new(),
        troubles: Vec::new(),
    };
    for _ in 0..ROUNDS {
        run.work();
        run.disturb();
        run.work();
    }

    run.calm_down();
    let healed = run.fleet.history.operations.len();
    run.read_everything();
    let operations = &run.fleet.history.operations;
    assert!(operations[healed..].iter().all(|read| !has_failed(read)));
    run.judge()
}

impl Run {
    /// Submits some bursts, with pauses between them.
    fn work(&mut self) {
        for _ in 0..3 {
            for _ in 0..self.fleet.rng.usize(1..16) {
                let rng = &mut self.fleet.rng;
                let (router, key) = (rng.usize(..PROXIES * THREADS), rng.u8(..KEYS));
                match rng.u16(..1000) {
                    0..2 if !self.fleet.history.forbids_flush => {
                        self.fleet.flush_all(router, Expiry::Never)
                    }
                    0..40 => _ = self.fleet.ask(router, Kind::Delete, key),
                    40..300 => _ = self.fleet.ask(router, Kind::Set, key),
                    _ => _ = self.fleet.ask(router, Kind::Get, key),
                }
            }
            let most_microseconds = [300, 20_000, 1_000_000][self.fleet.rng.usize(..3)];
            let pause = Duration::from_micros(self.fleet.rng.u64(..most_microseconds));
            self.wait(pause);
        }
    }

    fn read_everything(&mut self) {
        for router in 0..PROXIES * THREADS {
            (0..KEYS).for_each(|key| _ = self.fleet.ask(router, Kind::Get, key));
        }
        self.fleet.settle();
    }

    fn disturb(&mut self) {
        let rng = &mut self.fleet.rng;
        let (index, router) = (
            rng.usize(..self.members.len()),
            rng.usize(..PROXIES * THREADS),
        );
        let (cores, time) = (rng.u16(1..=3), Duration::from_millis(rng.u64(100..3000)));
        let at = host(self.members[index].address);
        match rng.u8(..20) {
            0 | 1 if self.members.len() < 5 => {
                let new = self.new_host();
                self.fleet.start_node(new, cores, |_| ());
                self.members.push(member(new, new));
                self.announce();
            }
            2 | 3 if self.members.len() > 1 => {
                self.departed.push(self.members.remove(index));
                self.announce();
            }
            4 | 5 if let Some(member) = self.departed.pop() => {
                self.members.push(member);
                self.announce();
            }
            6 => {
                self.members[index].weight = rng.u32(1..=3);
                self.announce();
            }
            // A pod is replaced, and is known by its name or else by its address.
            7 | 8 => {
                let keeps_name = rng.bool();
                let new = self.new_host();
                self.fleet.restore(at, new, cores);
                self.members[index].address = node_address(new);
                if !keeps_name {
                    self.fleet.start_node(new, cores, |_| ());
                    self.members[index] = member(new, new);
                }
                self.announce();
            }
            9 => {
                self.fleet.start_node(at, cores, |_| ());
                self.trouble(Party::Host(at), SECOND, false);
            }
            10 | 11 => {
                self.fleet.restore(at, at, cores);
                self.trouble(Party::Host(at), time, true);
            }
            12 | 13 => {
                self.fleet.pause(at, time);
                self.trouble(Party::Host(at), time, false);
            }
            14 => self.trouble(Party::Host(at), time, true),
            15 => self.trouble(Party::Router(router), time, true),
            // What it has sent arrives only after it has given up.
            16 | 17 => {
                (0..KEYS / 2).for_each(|key| _ = self.fleet.ask(router, Kind::Set, key));
                self.fleet.step(self.fleet.now);
                self.fleet.delay_all(time + 2 * SECOND);
                self.trouble(Party::Router(router), SECOND * 3 / 2, true);
            }
            18 => {
                self.calm_down();
                self.read_everything();
                // Long enough for the proxies to forget which keys they wrote.
                for _ in 0..2 {
                    self.fleet.now += 121 * SECOND;
                    self.wait(SECOND / 10);
                }
            }
            _ => {}
        }
    }

    fn new_host(&mut self) -> usize {
        self.hosts_used += 1;
        self.hosts_used - 1
    }

    /// Lets each proxy see the members within two seconds.
    fn announce(&mut self) {
        let now = self.fleet.now;
        let mut last = now;
        for news in &mut self.news {
            let lag = Duration::from_millis(self.fleet.rng.u64(..2000));
            let time = news.back().map_or(now, |&(time, _)| time).max(now + lag);
            news.push_back((time, self.members.clone()));
            last = last.max(time);
        }
        self.disagreements.push(now..last);
    }

    fn trouble(&mut self, party: Party, time: Duration, is_partition: bool) {
        let time = self.fleet.now..self.fleet.now + time;
        self.troubles.push(Trouble {
            party,
            time,
            is_partition,
        });
    }

    /// Waits until every trouble is over, and every limit has run out.
    fn calm_down(&mut self) {
        let faults = std::mem::take(&mut self.fleet.faults);
        self.wait(2 * SECOND + SWEEP_DELAY + 2 * REPAIR_TIME);
        self.fleet.settle();
        self.fleet.faults = Faults {
            long_delay: 0.0,
            ..faults
        };
    }

    fn wait(&mut self, time: Duration) {
        let end = self.fleet.now + time;
        loop {
            let now = self.fleet.now;
            for (proxy, news) in self.news.iter_mut().enumerate() {
                while let Some((_, members)) = news.pop_front_if(|(time, _)| *time <= now) {
                    self.fleet.set_members(proxy, &members);
                }
            }
            let partitions = self
                .troubles
                .iter()
                .filter(|trouble| trouble.is_partition && now < trouble.time.end);
            let addresses = partitions.clone().map(|trouble| match trouble.party {
                Party::Host(host) => node_address(host).ip(),
                Party::Router(router) => client_address(router).ip(),
            });
            self.fleet.cut_off = addresses.collect();
            if now >= end {
                return;
            }
            let news = self.news.iter().filter_map(|news| Some(news.front()?.0));
            let next = news
                .chain(partitions.map(|trouble| trouble.time.end))
                .fold(end, Instant::min);
            self.fleet.run_for(next - now);
        }
    }

    fn judge(&self) -> Tally {
        let operations = &self.fleet.history.operations;
        let writes: Vec<_> = operations
            .iter()
            .filter(|write| write.kind != Kind::Get)
            .collect();
        let mut tally = Tally {
            failed_writes: writes.iter().filter(|write| has_failed(write)).count(),
            ..Tally::default()
        };
        for read in operations {
            let Some((set, host)) = outcome(read).hit else {
                continue;
            };
            let set = &operations[set];
            assert!(set.keys == read.keys && outcome(set).status != Status::Unavailable);
            let later = writes.iter().filter(|write| {
                outcome(set).at < write.submitted
                    && outcome(write).at < read.submitted
                    && write.keys.contains(&read.keys[0])
            });
            tally.hits += 1;
            tally.excused += usize::from(later.clone().next().is_some());
            if let Some(write) = later
                .into_iter()
                .find(|write| !self.excuses(set, write, read, host))
            {
                tally
                    .old
                    .get_or_insert(format!("{read:?} saw {set:?} after {write:?}"));
            }
        }
        tally
    }

    /// Whether only the other proxy knew that the value was old, and had not had time to delete it.
    fn excuses(&self, set: &Operation, write: &Operation, read: &Operation, host: usize) -> bool {
        let is_unrepaired = |proxy: usize, due: Instant| {
            let concerns = |trouble: &&Trouble| match trouble.party {
                Party::Host(troubled) => troubled == host,
                Party::Router(router) => router / THREADS == proxy,
            };
            let troubles = self.troubles.iter().filter(concerns);
            let repaired = troubles.fold(due + REPAIR_TIME, |repaired, trouble| {
                match trouble.time.start < repaired {
                    true => repaired.max(trouble.time.end + REPAIR_TIME),
                    false => repaired,
                }
            });
            proxy != read.proxy && read.submitted.0 < repaired
        };
        let awaits_replay = |failed: &Operation| {
            has_failed(failed) && is_unrepaired(failed.proxy, outcome(failed).at.0)
        };
        let awaits_sweep = |change: &Range<Instant>| {
            change.start <= outcome(read).at.0
                && is_unrepaired(write.proxy, change.end + SWEEP_DELAY)
        };
        awaits_replay(set) || awaits_replay(write) || self.disagreements.iter().any(awaits_sweep)
    }
}

fn outcome(operation: &Operation) -> Outcome {
    operation.outcome.expect("every operation is answered")
}

fn has_failed(operation: &Operation) -> bool {
    matches!(
        outcome(operation).status,
        Status::Unavailable | Status::Unknown
    )
}
