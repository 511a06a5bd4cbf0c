//! The eviction policies, all of them played out at a log's head.
//!
//! A record that reaches the head is dropped, which costs no visit to the index, or is moved to a
//! tail. A policy is a rule for that choice, and for what a read leaves behind.

use mica_protocol::{Item, control::DumpPage};

use super::Eviction;
use super::index::{Address, Horizon, Location, Slot};
use super::memory::WORD_BYTES;
use super::partition::{Context, Found, Partition};
use super::record::{KeyBuffer, Marks, Record};
use super::storage::{MAIN, SMALL};
use super::vector::prefetch;

/// As in memcached, a plain get does not refresh an access time that is younger than this.
const ACCESS_TIME_SLACK_SECONDS: u32 = 60;

/// The uses that take an item from S3-FIFO's small log to its main one.
const PROMOTING_FREQUENCY: u8 = 1;

/// How many moves have their buckets prefetched together.
const MOVES_PER_BATCH: usize = 16;

/// A batch is copied before the head passes it, so only a single record may be longer than this.
const BATCH_WORDS: u64 = 4 << 10;

const MAX_REPORT_BYTES: usize = 256 << 10;

/// What is to become of the live records at a log's head. Dead and expired ones always go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// Stop at the first.
    Collect,
    /// Move them all, to get at the dead space behind them. Stop at one that cannot be moved.
    Clean,
    /// Drop those that the policy does not spare.
    Evict,
    /// Drop them all: sparing has taken too long.
    Force,
}

/// How far a head has advanced.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub scanned_words: u64,
    pub moved_words: u64,
}

impl Eviction {
    #[inline(always)]
    pub(super) fn moves_on_read(self) -> bool {
        matches!(self, Self::Lru | Self::ApproxLru)
    }

    #[inline(always)]
    fn max_frequency(self) -> u8 {
        match self {
            Self::Fifo | Self::Lru | Self::ApproxLru => 0,
            Self::Clock => 1,
            Self::S3Fifo => 3,
        }
    }

    /// An item's frequency after one more use.
    #[inline(always)]
    pub(super) fn raised(self, frequency: u8) -> u8 {
        (frequency + 1).min(self.max_frequency())
    }

    #[inline(always)]
    pub(super) fn count_use(self, record: &mut Record, now: u32) {
        let frequency = self.raised(record.marks.frequency());
        record.marks.set_frequency(frequency);
        record.accessed = now;
    }

    /// Whether a plain get has anything to write. For a hot item it has not.
    #[inline(always)]
    pub(super) fn must_note_read(self, record: &Record, now: u32) -> bool {
        !record.marks.has(Marks::FETCHED)
            | (record.marks.frequency() < self.max_frequency())
            | (record.idle_seconds(now) >= ACCESS_TIME_SLACK_SECONDS)
            | self.moves_on_read()
    }
}

impl Partition {
    /// Counts a use of the item, and returns where it is afterwards.
    #[inline(always)]
    pub fn note_use(&mut self, at: Location, record: &mut Record) -> Location {
        self.policy.count_use(record, self.now);
        record.write_header(self.storage.space_mut(at), at.offset);
        if self.policy.moves_on_read() {
            self.refresh(at)
        } else {
            at
        }
    }

    #[inline(never)]
    fn refresh(&mut self, at: Location) -> Location {
        let record = self.storage.record(at);
        let slot = self.slot_of(self.address_at(at, &record), at);
        let found = Found { slot, at, record };
        let (log, words) = (&self.storage.logs[MAIN], found.record.words());
        let behind_words = log.tail() - (found.at.offset + words);
        let tolerated_words = match self.policy {
            Eviction::ApproxLru => log.span_words() / 2,
            _ => 0,
        };
        if behind_words > tolerated_words
            && let Some(to) = self.move_to_tail(&found, MAIN)
        {
            self.storage.release(found.at, words);
            self.appended_words += words;
            return to;
        }
        found.at
    }

    /// A record close to the head of a full cache is about to leave, and a new value should not.
    #[inline(always)]
    pub fn may_update_in_place(&self, at: Location) -> bool {
        let log = &self.storage.logs[at.log];
        let pool = log.space.pool();
        if pool.used_bytes() < pool.limit_bytes() / 8 * 7 || self.storage.is_heap() {
            return true;
        }
        let endangered_words = match self.policy {
            Eviction::Lru => log.span_words(),
            Eviction::ApproxLru => log.span_words() / 2,
            _ => log.span_words() / 8,
        };
        at.offset - log.head() >= endangered_words
    }

    /// Whether a new key need not be tried out in the small log.
    #[inline]
    pub fn is_proven(&mut self, address: Address, horizon: &Horizon) -> bool {
        self.policy != Eviction::S3Fifo
            || (horizon.heads[SMALL] > 0 && self.index.take_ghost(address, horizon))
    }

    /// An item that would fill much of the small log by itself would get no trial there.
    #[inline]
    pub fn log_for(&self, words: u64, proven: bool) -> usize {
        let space = &self.storage.logs[SMALL].space;
        match proven
            || words as usize * WORD_BYTES > space.pool().limit_bytes() / 64
            || words > space.capacity_words() / 7
        {
            true => MAIN,
            false => SMALL,
        }
    }

    /// Advances a log's head by about `words`, but not into what this call moves, nor past the
    /// item that the core is making room to replace.
    pub fn reclaim(
        &mut self,
        context: &mut Context,
        log: usize,
        goal: Goal,
        words: u64,
    ) -> Progress {
        let start = self.storage.logs[log].head();
        let mut end = (start + words).min(self.storage.logs[log].tail());
        if let Some((partition, at)) = context.claim.and_then(|claim| claim.old)
            && (partition, at.log) == (self.number, log)
            && at.offset >= start
        {
            end = end.min(at.offset);
        }
        let (mut offset, mut moved_words, mut stopped) = (start, 0, false);
        while offset < end && !stopped {
            let mut moves = [(0, Address::default()); MOVES_PER_BATCH];
            let (mut count, mut batch_words) = (0, 0);
            while offset < end && count < MOVES_PER_BATCH {
                let at = Location { log, offset };
                let (record, next) = self.storage.step(at);
                match record {
                    None => {}
                    Some(record) if record.deadline.has_passed(self.now) => {
                        // The head must pass what is forgotten, and may yet stop at a move.
                        if goal == Goal::Clean && count > 0 {
                            break;
                        }
                        self.counters.count_expired(&record);
                        self.forget(at, &record);
                    }
                    Some(_) if goal == Goal::Collect => {
                        stopped = true;
                        break;
                    }
                    Some(record) if is_spared(goal, log, &record) => {
                        batch_words += record.words();
                        if batch_words > BATCH_WORDS && count > 0 {
                            break;
                        }
                        let address = self.address_at(at, &record);
                        for place in self.index.view().lead(address).places {
                            prefetch(place.address());
                        }
                        moves[count] = (offset, address);
                        count += 1;
                    }
                    Some(record) => self.drop_at_head(context, at, &record),
                }
                offset = next;
            }
            for &(from, address) in &moves[..count] {
                let at = Location { log, offset: from };
                match self.spare(at, address, goal) {
                    Some(words) => moved_words += words,
                    None if goal == Goal::Clean => {
                        (offset, stopped) = (from, true);
                        break;
                    }
                    None => self.drop_at_head(context, at, &self.storage.record(at)),
                }
            }
            self.storage.logs[log].advance_head(offset);
        }
        self.index.sweep(offset - start, &self.storage.horizon());
        self.fit_index(context);
        Progress {
            scanned_words: offset - start,
            moved_words,
        }
    }

    /// Moves a record from the head to a tail, and returns its words if that could be done.
    fn spare(&mut self, at: Location, address: Address, goal: Goal) -> Option<u64> {
        let mut record = self.storage.record(at);
        let mut log = at.log;
        if goal == Goal::Evict {
            let left = if log == MAIN {
                record.marks.frequency() - 1
            } else {
                0
            };
            record.marks.set_frequency(left);
            log = MAIN;
        }
        let found = Found {
            slot: self.slot_of(address, at),
            at,
            record,
        };
        self.save_header(&found);
        self.move_to_tail(&found, log)?;
        (self.storage.logs[at.log].gauges.live_words).subtract(record.words());
        Some(record.words())
    }

    fn move_to_tail(&mut self, found: &Found, log: usize) -> Option<Location> {
        let to = self
            .storage
            .copy_to_tail(found.at, found.record.words(), log)?;
        self.index.point(found.slot, to);
        // It may have jumped past the end of a scan for expired items.
        self.reaper.expect(found.record.deadline);
        self.counters.moves.increment();
        Some(to)
    }

    #[inline]
    fn drop_at_head(&mut self, context: &mut Context, at: Location, record: &Record) {
        self.count_eviction(context, at, record);
        self.forget(at, record);
    }

    /// Accounts for a record that the head is about to pass. Its entry is left to dangle.
    #[inline]
    fn forget(&mut self, at: Location, record: &Record) {
        (self.storage.logs[at.log].gauges.live_words).subtract(record.words());
        self.counters.count_out(record);
    }

    /// Evicts an item because the index needs its slot.
    #[cold]
    pub fn evict_entry(&mut self, context: &mut Context, (slot, at): (Slot, Location)) -> Slot {
        let record = self.storage.record(at);
        if record.deadline.has_passed(self.now) {
            self.counters.count_expired(&record);
        } else {
            self.count_eviction(context, at, &record);
            self.counters.index_evictions.increment();
        }
        self.index.remove(slot);
        self.storage.release(at, record.words());
        self.counters.count_out(&record);
        slot
    }

    #[inline]
    fn count_eviction(&self, context: &mut Context, at: Location, record: &Record) {
        self.counters.count_eviction(record, self.now);
        if let Some(entries) = &mut context.evictions.0
            && entries.len() < MAX_REPORT_BYTES
        {
            let mut buffer = KeyBuffer::default();
            let key = record.key(self.storage.space(at).view(), at.offset, &mut buffer);
            DumpPage::put_entry(entries, key, &record.describe(self.now));
        }
    }
}

#[inline]
fn is_spared(goal: Goal, log: usize, record: &Record) -> bool {
    let needed = if log == SMALL { PROMOTING_FREQUENCY } else { 1 };
    goal == Goal::Clean || (goal == Goal::Evict && record.marks.frequency() >= needed)
}

/// The items that one core has evicted, while somebody is watching. Past a cap they are not kept.
#[derive(Default)]
pub struct EvictionReports(Option<Vec<u8>>);

impl EvictionReports {
    pub fn keep(&mut self, on: bool) {
        self.0 = on.then(|| self.0.take().unwrap_or_default());
    }

    pub fn drain(&mut self, mut visit: impl FnMut(&[u8], &Item)) {
        if let Some(entries) = &mut self.0 {
            let page = DumpPage {
                next: None,
                entries,
            };
            page.items().for_each(|(key, item)| visit(key, &item));
            entries.clear();
        }
    }
}
