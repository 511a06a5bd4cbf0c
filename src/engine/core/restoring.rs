//! Filling a new engine with another's items, before any of its cores serves.
//!
//! Items go where they stood, with the age that they had, and a cache that has no room for them all
//! evicts as it always does.

use std::sync::Arc;

use arrayvec::ArrayVec;
use mica_protocol::{Expiry, KeyHash, MAX_KEY_BYTES, RUN_REQUESTS, item_fits};

use super::saving::{Legacy, SavedItem, Standing};
use super::{Core, Engine};
use crate::engine::clock::{Deadline, Now};
use crate::engine::index::{Address, Hint};
use crate::engine::memory::vector::prefetch;
use crate::engine::memory::{WORD_BYTES, overdraft_bytes};
use crate::engine::policy::Write;
use crate::engine::queue::Queue;
use crate::engine::storage::{Destination, MAX_IDLE_SECONDS, Marks, Record, TAG_WORDS};
use crate::flash::Stub;

/// What became of the items that were offered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restored {
    pub items: u64,
    /// Their time ran out, or a flush fell due, while no engine had them.
    pub expired: u64,
    pub too_large: u64,
    /// There was no room for them.
    pub evicted: u64,
    /// Their values were in flash files that this engine does not have.
    pub orphaned: u64,
}

pub struct Restoring<'a> {
    engine: Arc<Engine>,
    cores: Vec<&'a mut Core>,
    now: Now,
    elapsed_seconds: u32,
    is_flushed: bool,
    /// Where the ring ended, if it is the one that the stubs point into.
    flash_tail: Option<u64>,
    offered: u64,
    outcome: Restored,
}

impl<'a> Restoring<'a> {
    /// Takes all of an engine's cores. The items' times count from `elapsed_seconds` before `now`.
    pub fn begin(
        mut cores: Vec<&'a mut Core>,
        now: Now,
        legacy: Legacy,
        elapsed_seconds: u32,
    ) -> Self {
        let engine = Arc::clone(&cores[0].engine);
        for core in &mut cores {
            core.set_time(now);
            core.workspace.reclaimer.is_restoring = true;
        }
        for number in 0..engine.partitions() {
            let partition = cores[engine.owner(number)].hold(number);
            (partition.expect("a core can hold what it owns")).raise_cas(legacy.highest_cas);
        }
        let flush_in_seconds =
            (legacy.flush_in_seconds).map(|seconds| seconds.saturating_sub(elapsed_seconds));
        if let Some(seconds @ 1..) = flush_in_seconds {
            engine.flush(Some(Deadline::new(Expiry::After(seconds), now)));
        }
        let resumes =
            |bookmark: &_| (engine.flash.as_ref()).is_some_and(|flash| flash.resume(*bookmark));
        Self {
            flash_tail: legacy.flash.filter(resumes).map(|bookmark| bookmark.tail),
            engine,
            cores,
            now,
            elapsed_seconds,
            is_flushed: flush_in_seconds == Some(0),
            offered: 0,
            outcome: Restored::default(),
        }
    }

    /// What an item would take in a store.
    pub fn stored_bytes(&self, saved: &SavedItem<'_>) -> u64 {
        let index_bytes = self.engine.config.index.bytes_per_item();
        (self
            .record(saved)
            .filter(|_| self.fits(saved, saved.value.len())))
        .map_or(0, |record| {
            (record.words() + TAG_WORDS) * WORD_BYTES as u64 + index_bytes
        })
    }

    pub fn add<'b>(&mut self, standing: Standing, items: impl Iterator<Item = SavedItem<'b>>) {
        let policy = &self.engine.policy;
        if standing.queue == Queue::Flash && self.flash_tail.is_none() {
            let count = items.count() as u64;
            self.offered += count;
            return self.outcome.orphaned += count;
        }
        let to = Destination {
            queue: policy.queue_for_restored(standing.queue),
            joined: policy.now().saturating_sub(standing.age_bytes),
        };
        let mut hashed = items.map(|saved| (KeyHash::of(saved.key), saved));
        loop {
            let run: ArrayVec<_, RUN_REQUESTS> = hashed.by_ref().take(RUN_REQUESTS).collect();
            if run.is_empty() {
                return;
            }
            for &(hash, _) in &run {
                let view = &self.engine.views[hash.partition(self.engine.partitions())];
                let lookup = (view.index).begin_lookup(Address::new(hash, self.cores[0].secret));
                (lookup.places.iter()).for_each(|place| prefetch(place.address()));
            }
            for (hash, saved) in &run {
                self.add_one(*hash, saved, to);
            }
        }
    }

    /// Leaves the engine within its limit, and says what it holds.
    pub fn finish(mut self) -> Restored {
        self.engine.pool.set_limit(self.engine.config.memory_bytes);
        self.make_room();
        for core in &mut self.cores {
            core.workspace.reclaimer.is_restoring = false;
        }
        self.outcome.items = self.engine.stats().items;
        let Restored {
            items,
            expired,
            too_large,
            orphaned,
            ..
        } = self.outcome;
        self.outcome.evicted = self.offered - items - expired - too_large - orphaned;
        self.outcome
    }

    fn add_one(&mut self, hash: KeyHash, saved: &SavedItem<'_>, to: Destination) {
        self.offered += 1;
        let Some(record) = self.record(saved) else {
            return self.outcome.expired += 1;
        };
        let value_bytes = match to.queue {
            Queue::Flash => match self.stub(saved) {
                Some(stub) => stub.value_bytes as usize,
                None => return,
            },
            _ => saved.value.len(),
        };
        if !self.fits(saved, value_bytes) {
            return self.outcome.too_large += 1;
        }
        let owner = self.engine.owner(hash.partition(self.engine.partitions()));
        while !self.cores[owner].restore(hash, saved, record, to) && self.stretch_store() {}
        if self.engine.pool.used_bytes() > self.engine.pool.limit_bytes() {
            self.make_room();
        }
    }

    /// The item's record, unless its time is over.
    fn record(&self, saved: &SavedItem<'_>) -> Option<Record> {
        let SavedItem { item, .. } = saved;
        let expiry = (item.ttl_seconds).map_or(Expiry::Never, |seconds| {
            Expiry::After(seconds.saturating_sub(self.elapsed_seconds))
        });
        let deadline = Deadline::new(expiry, self.now);
        let idle_seconds = item.idle_seconds.saturating_add(self.elapsed_seconds);
        let mut marks = Marks::NONE;
        marks.set_frequency((saved.frequency).min(self.engine.policy.kind().max_frequency()));
        marks.set(Marks::FETCHED, item.fetched);
        marks.set(Marks::STALE, item.stale);
        marks.set(Marks::LEASED, item.leased);
        (deadline != Deadline::PAST && !self.is_flushed).then_some(Record {
            key_bytes: saved.key.len() as u32,
            marks,
            value_bytes: saved.value.len() as u32,
            flags: item.flags,
            deadline,
            accessed: (self.now.uptime_seconds)
                .wrapping_sub(idle_seconds.min(MAX_IDLE_SECONDS / 2)),
            cas: item.cas,
        })
    }

    /// What a stub says, if its value is still in the ring.
    fn stub(&self, saved: &SavedItem<'_>) -> Option<Stub> {
        let ring = self.engine.flash.as_ref()?.oldest()..self.flash_tail?;
        Stub::decode(saved.value).filter(|stub| ring.contains(&stub.position))
    }

    fn fits(&self, &SavedItem { key, item, .. }: &SavedItem<'_>, value_bytes: usize) -> bool {
        let max_item_bytes = self.engine.config.max_item_bytes;
        (1..=MAX_KEY_BYTES).contains(&key.len())
            && item_fits(key.len(), value_bytes, item.flags, max_item_bytes)
    }

    /// Lets a store pass its limit by a little more. What just fitted one store can need a few
    /// blocks more in the next, whose index has another secret.
    fn stretch_store(&self) -> bool {
        let Engine { pool, config, .. } = &*self.engine;
        let step_bytes = overdraft_bytes(config.memory_bytes);
        let limit_bytes = pool.limit_bytes() + step_bytes;
        let may = config.store && limit_bytes <= config.memory_bytes + 4 * step_bytes;
        if may {
            pool.set_limit(limit_bytes);
        }
        may
    }

    /// Does the work that a core leaves to the owners of other partitions.
    fn make_room(&mut self) {
        let pool = &self.engine.pool;
        while pool.used_bytes() > pool.limit_bytes() {
            let used_bytes = pool.used_bytes();
            (self.engine.flash.iter()).for_each(|flash| _ = flash.catch_up());
            let stepped = self.cores.iter_mut().map(|core| core.reclaim_a_little());
            if stepped.filter(|&stepped| stepped).count() == 0 && pool.used_bytes() >= used_bytes {
                return;
            }
        }
    }
}

impl Core {
    /// Returns whether there was memory for it.
    fn restore(
        &mut self,
        hash: KeyHash,
        saved: &SavedItem<'_>,
        mut record: Record,
        to: Destination,
    ) -> bool {
        let (engine, workspace) = (&*self.engine, &mut self.workspace);
        let partition =
            self.access[hash.partition(engine.partitions())].hold(engine, workspace.now);
        let mut partition = partition.expect("a core can hold what it owns");
        if partition.find(hash, saved.key, &Hint::default()).is_some() {
            return true;
        }
        // An engine without CAS left zeros.
        record.cas = partition.next_cas(Some(record.cas).filter(|&cas| cas != 0));
        let write = Write {
            bytes: record.bytes(),
            limit_bytes: engine.pool.limit_bytes(),
        };
        engine.policy.note_restored(&mut workspace.sampler, write);

        let reports = &mut workspace.reclaimer.reports;
        let is_stored = partition.insert(reports, hash, to, record, saved.key, saved.value);
        let churn = Self::leave(partition, workspace, engine, self.number);
        self.keep_pace(churn);
        is_stored
    }
}
