//! The work that no request asks for, done in short slices between them.
//!
//! A core looks after the partitions that it owns, in every mode. It learns of new work from an
//! alert or from the clock, so with nothing to do a call costs a few loads.

use std::time::Duration;

use super::Core;
use crate::engine::clock::Deadline;

/// How many slices of the scan for expired items a write that found no memory may run.
const SCAVENGING_SLICES: usize = 64;

/// A larger scratch buffer is given back once the request that needed it is over.
const KEPT_SCRATCH_BYTES: usize = 128 << 10;

/// How long free memory is kept for new items before the kernel gets it back.
const SURPLUS_SECONDS: u32 = 5;

pub struct Chores {
    /// When one of the core's partitions should next be scanned for expired items.
    scan_due: Deadline,
    /// Which of them is the first to be offered a slice of the scan.
    turn: usize,
    may_reclaim: bool,
    trim_due: Deadline,
}

impl Default for Chores {
    fn default() -> Self {
        Self {
            scan_due: Deadline::NEVER,
            turn: 0,
            may_reclaim: false,
            trim_due: Deadline::NEVER,
        }
    }
}

impl Core {
    /// Does a bounded slice of background work, and says how soon to call again. `None` means not
    /// until this core has been woken or has run more requests.
    pub fn maintain(&mut self) -> Option<Duration> {
        let now = self.workspace.now.uptime_seconds;
        self.count_remote_reads();
        if self.workspace.scratch.capacity() > KEPT_SCRATCH_BYTES {
            self.workspace.scratch = Vec::new();
        }
        let is_alerted = self.engine.take_alert(self.number);
        if is_alerted || self.chores.scan_due.has_passed(now) {
            self.reap();
            self.chores.may_reclaim |= is_alerted || !self.chores.scan_due.has_passed(now);
        }
        if self.chores.may_reclaim {
            self.chores.may_reclaim = self.reclaim_a_little();
        }
        self.trim(now);
        let flash_due = match self.tier {
            Some(_) => self.tend_flash(),
            None => Deadline::NEVER,
        };

        let Chores {
            scan_due,
            may_reclaim,
            trim_due,
            ..
        } = self.chores;
        let due = match may_reclaim {
            true => Deadline::PAST,
            false => scan_due
                .min(trim_due)
                .min(self.engine.flush_due())
                .min(flash_due),
        };
        Some(Duration::from_secs(due.seconds_left(now)?.into()))
    }

    /// Runs one slice of a scan that is due, if any is. Holding the partitions also flushes them.
    fn reap(&mut self) {
        let engine = &*self.engine;
        let owned = (self.number..engine.partitions()).step_by(engine.config.cores);
        let (mut due, mut has_reaped) = (Deadline::NEVER, false);
        let count = owned.len();
        for (turn, number) in owned.enumerate().cycle().skip(self.chores.turn).take(count) {
            let partition = self.access[number].hold(engine, self.workspace.now);
            let mut partition = partition.expect("a core can hold what it owns");
            if !has_reaped && partition.scan_due().has_passed(partition.now()) {
                (self.workspace.reclaimer).reap(&mut partition, &engine.policy);
                // No request is to answer for this.
                partition.take_churn();
                has_reaped = true;
                self.chores.turn = turn + 1;
            }
            due = due.min(partition.scan_due());
        }
        self.chores.scan_due = due;
    }

    /// Gives free memory back to the kernel: at once if the process is past its limit, and else
    /// once it has been unwanted for a while.
    #[inline]
    fn trim(&mut self, now: u32) {
        let (pool, due) = (&self.engine.pool, &mut self.chores.trim_due);
        *due = match (pool.has_surplus_past_limit(), pool.has_surplus()) {
            (true, _) => Deadline::PAST,
            (_, true) => (*due).min(Deadline(now + SURPLUS_SECONDS)),
            _ => Deadline::NEVER,
        };
        if due.has_passed(now) {
            pool.trim();
        }
    }

    /// Looks for memory for a write to partition `first` that found none.
    #[cold]
    pub(super) fn scavenge(&mut self, first: usize) {
        let (partitions, mut slices) = (self.access.len(), 0);
        for number in (first..partitions).chain(0..first) {
            let Some(mut partition) = self.access[number].hold(&self.engine, self.workspace.now)
            else {
                continue;
            };
            while slices < SCAVENGING_SLICES && partition.may_hold_expired() {
                (self.workspace.reclaimer).reap(&mut partition, &self.engine.policy);
                slices += 1;
            }
        }
        self.free_for(self.engine.config.max_item_bytes);
    }
}
