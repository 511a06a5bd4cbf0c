//! The work that no request asks for, done in short slices between them.
//!
//! A core looks after the partitions that it owns, in every mode. It learns of new work from an
//! alert or from the clock, so with nothing to do a call costs a few loads.

use std::time::Duration;

use super::clock::Deadline;
use super::executor::{Core, RemoteRead};
use super::record::Marks;

/// After a scan for expired items a core rests a second, and one more for each so many items that
/// it owns. That holds scanning to a few percent of its time.
const ITEMS_PER_REST_SECOND: u64 = 1 << 20;

/// How many slices of that scan a write that found no memory may run.
const SCAVENGING_SLICES: usize = 64;

/// A larger scratch buffer is given back once the request that needed it is over.
const KEPT_SCRATCH_BYTES: usize = 128 << 10;

pub struct Chores {
    due: Deadline,
    /// Which of the core's partitions is the first to be offered a slice of the scan.
    turn: usize,
}

impl Default for Chores {
    fn default() -> Self {
        Self {
            due: Deadline::NEVER,
            turn: 0,
        }
    }
}

impl Core {
    /// Does a bounded slice of background work, and says how soon to call again. `None` means not
    /// until this core has been woken or has run more requests.
    pub fn maintain(&mut self) -> Option<Duration> {
        let now = self.context.now.uptime_seconds;
        self.count_remote_reads();
        if self.context.scratch.capacity() > KEPT_SCRATCH_BYTES {
            self.context.scratch = Vec::new();
        }
        if self.engine.take_alert(self.number)
            || self.chores.due.has_passed(now)
            || self.engine.pool.has_surplus()
        {
            self.chores.due = self.run_slice();
        }
        let seconds = self
            .chores
            .due
            .min(self.engine.flush_due())
            .seconds_left(now)?;
        Some(Duration::from_secs(seconds.into()))
    }

    fn run_slice(&mut self) -> Deadline {
        let engine = &*self.engine;
        let owned = (self.number..engine.partitions()).step_by(engine.config.cores);
        let items: u64 = (owned
            .clone()
            .map(|number| engine.views[number].counters.items.get()))
        .sum();
        let rest_seconds = 1 + (items / ITEMS_PER_REST_SECOND) as u32;
        let (mut due, mut has_reaped) = (Deadline::NEVER, false);
        let count = owned.len();
        for (turn, number) in owned.enumerate().cycle().skip(self.chores.turn).take(count) {
            let partition = self.access[number].hold(engine, self.context.now);
            let mut partition = partition.expect("a core can hold what it owns");
            if !has_reaped && partition.reaper.due().has_passed(partition.now) {
                partition.reap(&mut self.context, rest_seconds);
                has_reaped = true;
                self.chores.turn = turn + 1;
            }
            due = due.min(partition.reaper.due());
        }
        let is_trimming = engine.pool.trim();
        if self.make_some_room() || is_trimming {
            return Deadline::PAST;
        }
        due
    }

    /// Looks for memory for a write to partition `first` that found none.
    #[cold]
    pub(super) fn scavenge(&mut self, first: usize) {
        let (partitions, mut slices) = (self.access.len(), 0);
        for number in (first..partitions).chain(0..first) {
            let Some(mut partition) = self.access[number].hold(&self.engine, self.context.now)
            else {
                continue;
            };
            while slices < SCAVENGING_SLICES && partition.reaper.may_find(partition.now) {
                partition.reap(&mut self.context, 0);
                slices += 1;
            }
        }
        let item_bytes = self.engine.config.max_item_bytes;
        self.make_room(0, item_bytes, item_bytes);
    }

    /// Applies the marks that other cores' reads of this core's items have earned.
    #[inline]
    pub(super) fn count_remote_reads(&mut self) {
        let Some(reads) = &self.engine.mailboxes[self.number].reads else {
            return;
        };
        for RemoteRead { hash, at, cas } in (0..reads.len()).map_while(|_| reads.pop()) {
            let access = &mut self.access[hash.partition(self.engine.partitions())];
            let partition = access.hold(&self.engine, self.context.now);
            let mut partition = partition.expect("reads are posted to the owner");
            let horizon = partition.storage.horizon();
            if partition
                .index
                .slot_of(partition.address(hash), at, &horizon)
                .is_none()
            {
                continue;
            }
            let mut record = partition.storage.record(at);
            if record.cas == cas {
                record.marks.set(Marks::FETCHED, true);
                partition.note_use(at, &mut record);
            }
        }
    }
}
