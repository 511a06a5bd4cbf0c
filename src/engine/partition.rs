//! One partition: an index and its storage, kept in step. Whoever has `&mut` has it to themselves.
//!
//! Every live index entry points to a record, and every record has exactly one such entry.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crossbeam_utils::CachePadded;
use mica_protocol::{Expiry, KeyHash};

use super::circular_log::LogView;
use super::clock::{Deadline, Now};
use super::eviction::EvictionReports;
use super::expiry::Reaper;
use super::index::{Address, Hint, Index, IndexView, Location, Secret, Slot};
use super::memory::{Pool, WORD_BYTES};
use super::record::{KeyBuffer, Record};
use super::room::Claim;
use super::stats::Counters;
use super::storage::{MAIN, Storage};
use super::{Config, Eviction};

pub struct Partition {
    pub index: Index,
    pub storage: Storage,
    pub reaper: Reaper,
    pub counters: Arc<Counters>,
    pub policy: Eviction,
    /// The latest uptime that any holder has brought, so that it never runs backwards.
    pub now: u32,
    /// Words appended on behalf of requests, which the holder has yet to make room for.
    pub appended_words: u64,
    pub max_item_bytes: usize,
    pub number: usize,
    pub partitions: usize,
    notices: Arc<CachePadded<Notices>>,
    epoch: u32,
    secret: Secret,
    /// The last CAS given out, or `None` if CAS is turned off.
    last_cas: Option<u64>,
}

/// What any core may know of a partition.
#[derive(Clone)]
pub struct PartitionView {
    pub index: IndexView,
    pub logs: [LogView; 2],
    pub notices: Arc<CachePadded<Notices>>,
    pub counters: Arc<Counters>,
    pub offset_mask: u64,
}

/// Read on every request and seldom written.
#[derive(Default)]
pub struct Notices {
    /// How many flushes the partition has caught up with.
    pub epoch: AtomicU32,
    /// Where an average record's last word is, up to the distance that is worth prefetching.
    pub reach_bytes: AtomicU32,
}

/// What a core brings to the partition that it holds.
#[derive(Default)]
pub struct Context {
    pub now: Now,
    /// For a value that is made from an old one, and for a dump's entries.
    pub scratch: Vec<u8>,
    pub evictions: EvictionReports,
    pub claim: Option<Claim>,
}

/// An item that is present. Void once the index has changed.
#[derive(Clone, Copy)]
pub struct Found {
    pub slot: Slot,
    pub at: Location,
    pub record: Record,
}

const MAX_REACH_BYTES: u64 = 128;

impl Partition {
    pub fn new(config: &Config, pool: &Arc<Pool>, number: usize, offset_bits: u32) -> Self {
        let node = config.numa_node(number % config.cores);
        Self {
            index: Index::new(config, pool, node),
            storage: Storage::new(config, pool, node, offset_bits),
            reaper: Reaper::default(),
            counters: Arc::new(Counters::new(config)),
            policy: config.policy(),
            now: 0,
            appended_words: 0,
            max_item_bytes: config.max_item_bytes,
            number,
            partitions: config.partitions(),
            notices: Arc::default(),
            epoch: 0,
            secret: Secret::new(config.secret),
            last_cas: config.cas.then_some(number as u64),
        }
    }

    pub fn view(&self) -> PartitionView {
        PartitionView {
            index: self.index.view().clone(),
            logs: self.storage.logs.each_ref().map(|log| log.view()),
            notices: Arc::clone(&self.notices),
            counters: Arc::clone(&self.counters),
            offset_mask: self.storage.horizon().offset_mask,
        }
    }

    /// Catches up with the time and with flushes. Every holder starts with this.
    #[inline(always)]
    pub fn synchronize(&mut self, now: Now, epoch: u32) {
        if self.now < now.uptime_seconds {
            std::hint::cold_path();
            self.now = now.uptime_seconds;
        }
        if self.epoch != epoch {
            self.flush(epoch);
        }
    }

    /// Touches no item: the blocks go back to the pool, and there are only so many of them.
    #[cold]
    fn flush(&mut self, epoch: u32) {
        self.index.clear(|| self.storage.clear());
        self.reaper = Reaper::default();
        self.counters.items.set(0);
        self.counters.sizes.clear();
        self.epoch = epoch;
        self.notices.epoch.store(epoch, Release);
    }

    #[inline(always)]
    pub fn address(&self, hash: KeyHash) -> Address {
        Address::new(hash, self.secret)
    }

    /// The address of a stored item, from its key.
    #[inline]
    pub fn address_at(&self, at: Location, record: &Record) -> Address {
        let mut buffer = KeyBuffer::default();
        let key = record.key(self.storage.space(at).view(), at.offset, &mut buffer);
        self.address(KeyHash::of(key))
    }

    /// The entry of a stored item.
    #[inline]
    pub fn slot_of(&self, address: Address, at: Location) -> Slot {
        let slot = self.index.slot_of(address, at, &self.storage.horizon());
        slot.expect("every record has an entry at its key's address")
    }

    /// Reads an item again. Rare paths do this, so that the usual one can keep it in registers.
    #[inline]
    pub fn found(&self, slot: Slot, at: Location) -> Found {
        Found {
            slot,
            at,
            record: self.storage.record(at),
        }
    }

    /// The key's item, even if it has expired.
    #[inline(always)]
    pub fn find(&self, hash: KeyHash, key: &[u8], hint: &Hint) -> Option<Found> {
        let hinted = self.index.confirm(hint, &self.storage.horizon());
        match hinted.and_then(|at| self.found_if_key(hint.slot(), at, key)) {
            None => self.search(hash, key),
            found => found,
        }
    }

    #[inline(always)]
    fn search(&self, hash: KeyHash, key: &[u8]) -> Option<Found> {
        let horizon = self.storage.horizon();
        let mut candidates = self.index.candidates(self.address(hash));
        candidates.find_map(|(slot, entry)| self.found_if_key(slot, horizon.locate(entry)?, key))
    }

    #[inline(always)]
    fn found_if_key(&self, slot: Slot, at: Location, key: &[u8]) -> Option<Found> {
        let record = Record::read_if_key(self.storage.space(at).view(), at.offset, key)?;
        Some(Found { slot, at, record })
    }

    /// A new CAS, unless the client chose one. Partitions draw from different residues.
    #[inline(always)]
    pub fn next_cas(&mut self, chosen: Option<u64>) -> u64 {
        let Some(last) = &mut self.last_cas else {
            return 0;
        };
        chosen.unwrap_or_else(|| {
            *last += self.partitions as u64;
            *last
        })
    }

    /// What [`Self::next_cas`] will give.
    #[inline(always)]
    pub fn coming_cas(&self) -> u64 {
        self.last_cas
            .map_or(0, |last| last + self.partitions as u64)
    }

    /// An expiry's deadline by the partition's own uptime, which may be ahead of the holder's.
    #[inline(always)]
    pub fn deadline(&self, expiry: Expiry, now: Now) -> Deadline {
        let uptime_seconds = self.now;
        Deadline::new(
            expiry,
            Now {
                uptime_seconds,
                ..now
            },
        )
    }

    #[inline(always)]
    pub fn has_cas(&self) -> bool {
        self.last_cas.is_some()
    }

    /// Replaces an item. If there is no memory for that, the old one stays.
    #[inline(always)]
    pub fn replace(&mut self, old: &Found, record: &Record, key: &[u8], value: &[u8]) -> bool {
        let (old_words, words) = (old.record.words(), record.words());
        if words <= old_words && self.may_update_in_place(old.at) {
            self.index.begin_write(old.slot);
            record.write(self.storage.space_mut(old.at), old.at.offset, key, value);
            self.index.end_write(old.slot);
            if words < old_words {
                self.storage.shrink(old.at, old_words, words);
            }
        } else {
            let log = self.log_for(words, old.at.log == MAIN);
            let Some(at) = self.append(log, record, key, value) else {
                return false;
            };
            self.index.point(old.slot, at);
            self.storage.release(old.at, old_words);
        }
        self.note_replaced(&old.record, record);
        true
    }

    /// Stores an item whose key is absent, if there is memory for it.
    #[inline]
    pub fn insert(
        &mut self,
        context: &mut Context,
        hash: KeyHash,
        record: Record,
        key: &[u8],
        value: &[u8],
    ) -> bool {
        let (address, record) = (self.address(hash), &record);
        let horizon = self.storage.horizon();
        let proven = self.is_proven(address, &horizon);
        let slot = match self.index.vacancy(address, &horizon) {
            Some(slot) => slot,
            None if self.storage.is_heap() => return false,
            None => self.evict_entry(context, self.index.oldest(address, &horizon)),
        };
        let Some(at) = self.append(self.log_for(record.words(), proven), record, key, value) else {
            return false;
        };
        self.index.point(slot, at);
        self.counters.count_in(record);
        self.note_stored(record);
        self.fit_index(context);
        true
    }

    pub fn remove(&mut self, context: &mut Context, found: &Found) {
        self.index.remove(found.slot);
        self.storage.release(found.at, found.record.words());
        self.counters.count_out(&found.record);
        self.fit_index(context);
    }

    /// Stores the item's marks, deadline and access time.
    #[inline(always)]
    pub fn save_header(&mut self, found: &Found) {
        (found.record).write_header(self.storage.space_mut(found.at), found.at.offset);
    }

    #[inline]
    pub fn fit_index(&mut self, context: &mut Context) {
        let horizon = self.storage.horizon();
        while let Some(victim) = self.index.fit(self.counters.items.get(), &horizon) {
            self.evict_entry(context, victim);
        }
    }

    #[inline(always)]
    fn append(
        &mut self,
        log: usize,
        record: &Record,
        key: &[u8],
        value: &[u8],
    ) -> Option<Location> {
        let at = self.storage.allocate(log, record.words())?;
        record.write(self.storage.space_mut(at), at.offset, key, value);
        self.appended_words += record.words();
        Some(at)
    }

    #[inline(always)]
    pub fn note_replaced(&mut self, old: &Record, record: &Record) {
        self.counters.sizes.subtract(old);
        self.counters.sizes.add(record);
        self.note_stored(record);
    }

    #[inline(always)]
    fn note_stored(&mut self, record: &Record) {
        self.reaper.expect(record.deadline);
        if self.counters.total_items.get().is_multiple_of(1024) {
            self.publish_reach();
        }
        self.counters.total_items.increment();
    }

    #[cold]
    fn publish_reach(&self) {
        let logs = self.storage.logs.iter();
        let live_words: u64 = logs.map(|log| log.gauges.live_words.get()).sum();
        let words = live_words.div_ceil(self.counters.items.get());
        let reach_bytes = ((words - 1) * WORD_BYTES as u64).min(MAX_REACH_BYTES) as u32;
        if self.notices.reach_bytes.load(Relaxed) != reach_bytes {
            self.notices.reach_bytes.store(reach_bytes, Relaxed);
        }
    }
}
