//! What one thread of a load sends, when, and what came of it. Times are nanoseconds since the
//! phase began, and drivers pass them in.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use hdrhistogram::Histogram;

use super::{Load, Popularity, Progress};

/// How long a server may stay silent before the measurement fails.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
const MAX_LATENCY_NANOS: u64 = 3_600_000_000_000;

pub(super) struct Phase<'a> {
    load: &'a Load,
    work: Work<'a>,
    rng: Rng,
    pub started: Instant,
    /// Set once any thread's phase has failed, which ends this one.
    pub has_failed: Option<&'a AtomicBool>,
    progress: &'a Progress,
    progress_shown: u64,
    pub tally: Tally,
    /// A latency and how often it has just occurred, which spares the histogram most updates.
    streak: (u64, u64),
}

enum Work<'a> {
    Fill(Range<u32>),
    Measure {
        popularity: &'a Popularity,
        end_nanos: u64,
        schedule: Option<Schedule>,
    },
}

/// Evenly spaced operations, which stay due however late they are sent.
struct Schedule {
    next_nanos: f64,
    nanos_per_operation: f64,
}

/// A set, or a get. [`Phase::next_item`] names its items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Order {
    pub due_nanos: u64,
    /// How many keys the get asks for. Zero for a set.
    pub gets: u16,
}

pub(super) struct Tally {
    pub hits: u64,
    pub misses: u64,
    pub sets: u64,
    pub unsent: u64,
    pub latency_nanos: Histogram<u64>,
}

impl<'a> Phase<'a> {
    /// Stores this thread's share of the keys.
    pub fn fill(load: &'a Load, thread: usize, threads: usize, progress: &'a Progress) -> Self {
        let boundary = |thread| (u64::from(load.keys) * thread as u64 / threads as u64) as u32;
        let share = boundary(thread)..boundary(thread + 1);
        let mut phase = Self::new(load, Work::Fill(share.clone()), progress);
        phase.progress_shown = share.start.into();
        phase
    }

    pub fn measure(
        load: &'a Load,
        popularity: &'a Popularity,
        thread: usize,
        threads: usize,
        progress: &'a Progress,
    ) -> Self {
        let work = Work::Measure {
            popularity,
            end_nanos: (load.seconds * 1e9) as u64,
            schedule: load.rate.map(|rate| Schedule {
                next_nanos: 1e9 / rate * thread as f64,
                nanos_per_operation: 1e9 / rate * threads as f64,
            }),
        };
        Self::new(load, work, progress)
    }

    fn new(load: &'a Load, work: Work<'a>, progress: &'a Progress) -> Self {
        Self {
            load,
            work,
            // A repeated sequence would find its items in the processor's cache on a second run.
            rng: Rng::new(),
            started: Instant::now(),
            has_failed: None,
            progress,
            progress_shown: 0,
            tally: Tally::default(),
            streak: (0, 0),
        }
    }

    #[inline]
    pub fn now(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    pub fn is_filling(&self) -> bool {
        matches!(self.work, Work::Fill(_))
    }

    /// Whether commands are sent on a schedule, and not as answers come.
    pub fn is_paced(&self) -> bool {
        self.schedule().is_some()
    }

    /// Whether nothing more will be sent. Also moves the progress bar.
    pub fn is_over(&mut self, now: u64) -> bool {
        if self.has_failed.is_some_and(|flag| flag.load(Relaxed)) {
            self.work = Work::Fill(0..0);
        }
        let (position, end, step) = match &self.work {
            Work::Fill(left) => (left.start.into(), left.end.into(), 1 << 10),
            Work::Measure { end_nanos, .. } => (now.min(*end_nanos), *end_nanos, 50_000_000),
        };
        if position >= self.progress_shown + step {
            self.progress.advance(position - self.progress_shown);
            self.progress_shown = position;
        }
        position == end
    }

    /// The next command, if one is due.
    #[inline]
    pub fn next_order(&mut self, now: u64) -> Option<Order> {
        let mut order = Order {
            due_nanos: now,
            gets: 0,
        };
        let schedule = match &mut self.work {
            Work::Fill(left) => return (left.start < left.end).then_some(order),
            Work::Measure { end_nanos, .. } if now >= *end_nanos => return None,
            Work::Measure { schedule, .. } => schedule,
        };
        if schedule.as_ref().is_some_and(|s| s.next_nanos > now as f64) {
            return None;
        }
        if self.rng.u8(..100) < self.load.get_percent {
            order.gets = self.load.keys_per_get;
        }
        if let Some(schedule) = schedule {
            order.due_nanos = schedule.next_nanos as u64;
            schedule.next_nanos += schedule.nanos_per_operation * f64::from(order.gets.max(1));
        }
        Some(order)
    }

    /// The number of an item for the last order: call it once for a set, or once a key.
    #[inline]
    pub fn next_item(&mut self) -> u32 {
        match &mut self.work {
            Work::Fill(left) => left.next().expect("an order was given"),
            Work::Measure { popularity, .. } => popularity.sample(&mut self.rng),
        }
    }

    /// How long a driver with room for more may sleep. It spins through the last stretch before an
    /// order, since a late wake-up would be charged to the server.
    pub fn idle_time(&self, now: u64) -> Duration {
        let Some(schedule) = self.schedule() else {
            return PATIENCE;
        };
        let until_due = (schedule.next_nanos as u64).saturating_sub(now);
        Duration::from_millis((until_due / 1_000_000).saturating_sub(1).min(10))
    }

    /// Notes that an order has been answered in full.
    #[inline]
    pub fn complete(&mut self, due_nanos: u64, now: u64) {
        let latency = now.saturating_sub(due_nanos);
        if latency != self.streak.0 {
            self.tally.record(self.streak);
            self.streak = (latency, 0);
        }
        self.streak.1 += 1;
    }

    /// Orders that a slow server left unsent count with the time that they had waited by the end.
    pub fn finish(mut self) -> Tally {
        const SLICES: u64 = 1000;
        self.tally.record(self.streak);
        if let Work::Measure {
            end_nanos,
            schedule: Some(schedule),
            ..
        } = &self.work
        {
            let get_share = f64::from(self.load.get_percent) / 100.0;
            let per_order = 1.0 + get_share * f64::from(self.load.keys_per_get - 1);
            let backlog_nanos = end_nanos.saturating_sub(schedule.next_nanos as u64);
            let unsent = (backlog_nanos as f64 / schedule.nanos_per_operation / per_order) as u64;
            for slice in 1..=SLICES {
                let count = unsent * slice / SLICES - unsent * (slice - 1) / SLICES;
                self.tally.record((backlog_nanos * slice / SLICES, count));
            }
            self.tally.unsent = unsent;
        }
        self.tally
    }

    fn schedule(&self) -> Option<&Schedule> {
        match &self.work {
            Work::Measure { schedule, .. } => schedule.as_ref(),
            Work::Fill(_) => None,
        }
    }
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            hits: 0,
            misses: 0,
            sets: 0,
            unsent: 0,
            latency_nanos: Histogram::new_with_max(MAX_LATENCY_NANOS, 3).expect("valid bounds"),
        }
    }
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.sets += other.sets;
        self.unsent += other.unsent;
        self.latency_nanos += &other.latency_nanos;
    }

    fn record(&mut self, (latency_nanos, count): (u64, u64)) {
        if count > 0 {
            self.latency_nanos.saturating_record_n(latency_nanos, count);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: u64 = 1_000_000;

    /// A second at 1,000 orders a second, against a server that answers at once unless stalled.
    fn run_with_stall(stall_millis: Range<u64>) -> Tally {
        let load = crate::bench::from_flags::<Load>(&["--rate=1000", "--seconds=1"]);
        let (popularity, progress) = (Popularity::uniform(1), Progress::new("", 0));
        let mut phase = Phase::measure(&load, &popularity, 0, 1, &progress);
        for millis in (0..1000).filter(|millis| !stall_millis.contains(millis)) {
            while let Some(order) = phase.next_order(millis * MILLISECOND) {
                phase.complete(order.due_nanos, millis * MILLISECOND);
            }
        }
        phase.finish()
    }

    #[test]
    fn a_stall_is_charged_to_every_order_that_it_delays() {
        for (stall, unsent) in [(300..500, 0), (800..1000, 200)] {
            let tally = run_with_stall(stall);
            assert_eq!((tally.latency_nanos.len(), tally.unsent), (1000, unsent));
            assert_eq!(tally.latency_nanos.value_at_quantile(0.5), 0);
            let p90_millis = tally.latency_nanos.value_at_quantile(0.9) / MILLISECOND;
            assert!((99..=101).contains(&p90_millis), "{p90_millis}");
        }
    }
}
