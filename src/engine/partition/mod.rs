//! One partition: an index and its storage, kept in step. Whoever has `&mut` has it to themselves.
//!
//! Every live index entry points to a record, and every record has exactly one such entry. Only
//! this module changes either, and it makes no choices: its callers say what goes where.

mod counters;
mod drain;
mod dump;
mod expiry;
mod heads;
mod reports;
mod sizes;
mod stubs;
mod writes;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Release;

use crossbeam_utils::CachePadded;
use mica_protocol::{Expiry, KeyHash};

pub use counters::AGE_CLASSES;
use counters::Counters;
pub use drain::{Drain, Span};
use expiry::ExpiryScan;
pub use reports::EvictionReports;

use super::clock::{Deadline, Now};
use super::config::Config;
use super::index::{Address, Hint, Index, IndexView, Secret, Slot};
use super::memory::{BlockPool, Exposure};
use super::storage::{KeyBuffer, Location, Record, Storage, StorageView, Whole};

pub struct Partition {
    index: Index,
    storage: Storage,
    expiry: ExpiryScan,
    counters: Arc<Counters>,
    notices: Arc<CachePadded<Notices>>,
    /// Present if clients may hold tickets for its items, with a source of new stamps.
    exposure: Option<(Arc<Exposure>, fastrand::Rng)>,
    churn: Churn,
    /// How far the search for idle items has come.
    idle_search: Location,
    now: u32,
    epoch: u32,
    max_item_bytes: usize,
    number: usize,
    partitions: usize,
    secret: Secret,
    has_cas: bool,
}

/// What any core may know of a partition.
#[derive(Clone)]
pub struct PartitionView {
    pub index: IndexView,
    pub storage: StorageView,
    pub notices: Arc<CachePadded<Notices>>,
    pub counters: Arc<Counters>,
}

/// Read on every request and seldom written.
#[derive(Default)]
pub struct Notices {
    /// How many flushes the partition has caught up with.
    pub epoch: AtomicU32,
    /// Where an average record's last word is, up to the distance that is worth prefetching.
    pub reach_bytes: AtomicU32,
}

/// An item that is present. Void once the index has changed.
#[derive(Clone, Copy)]
pub struct Found {
    pub slot: Slot,
    pub at: Location,
    pub record: Record,
}

/// A get that was answered without the partition being held.
pub struct Read {
    pub hash: KeyHash,
    /// How many flushes there had been. Each starts the offsets anew.
    pub epoch: u32,
    pub at: Location,
    pub cas: u64,
}

/// What requests have done to the storage, and the holder has yet to reclaim memory for.
#[derive(Clone, Copy, Default)]
pub struct Churn {
    pub appended_bytes: usize,
    /// The records that they removed or shortened without appending others.
    pub removed_bytes: usize,
}

impl Partition {
    pub fn new(
        config: &Config,
        pool: &Arc<BlockPool>,
        number: usize,
        offset_bits: u32,
    ) -> io::Result<Self> {
        let node = config.numa_node(number % config.cores);
        let counters = Counters::new(config);
        counters.last_cas.set(number as u64);
        Ok(Self {
            index: Index::new(config, pool, node)?,
            storage: Storage::new(config, pool, node, offset_bits)?,
            expiry: ExpiryScan::default(),
            counters: Arc::new(counters),
            notices: Arc::default(),
            exposure: (pool.exposure())
                .map(|exposure| (Arc::clone(exposure), fastrand::Rng::new())),
            churn: Churn::default(),
            idle_search: Location::default(),
            now: 0,
            epoch: 0,
            max_item_bytes: config.max_item_bytes,
            number,
            partitions: config.partitions(),
            secret: Secret::new(config.secret),
            has_cas: config.cas,
        })
    }

    pub fn view(&self) -> PartitionView {
        PartitionView {
            index: self.index.view().clone(),
            storage: self.storage.view(),
            notices: Arc::clone(&self.notices),
            counters: Arc::clone(&self.counters),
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
        self.expiry = ExpiryScan::default();
        self.counters.items.set(0);
        self.counters.stubs.set(0);
        self.counters.flash_bytes.set(0);
        self.idle_search = Location::default();
        self.counters.sizes.clear();
        self.epoch = epoch;
        self.notices.epoch.store(epoch, Release);
    }

    #[inline(always)]
    pub fn number(&self) -> usize {
        self.number
    }

    /// The latest uptime that any holder has brought, so that it never runs backwards.
    #[inline(always)]
    pub fn now(&self) -> u32 {
        self.now
    }

    #[inline(always)]
    pub fn max_item_bytes(&self) -> usize {
        self.max_item_bytes
    }

    #[inline(always)]
    pub fn storage(&self) -> &Storage {
        &self.storage
    }

    #[inline(always)]
    pub fn take_churn(&mut self) -> Churn {
        std::mem::take(&mut self.churn)
    }

    /// The key's item, even if it has expired.
    #[inline(always)]
    pub fn find(&self, hash: KeyHash, key: &[u8], hint: &Hint) -> Option<Found> {
        let hinted = self.index.confirm(hint, self.storage.heads());
        match hinted.and_then(|at| self.found_if_key(hint.slot(), at, key)) {
            None => self.search(hash, key),
            found => found,
        }
    }

    /// Whether no entry has the key's tag, which is how nearly every miss looks.
    #[inline(never)]
    pub fn lacks_tag(&self, hash: KeyHash) -> bool {
        self.index.candidates(self.address(hash)).next().is_none()
    }

    /// The key's item, if the hint is right and the item is unexpired and lies in one block
    /// of memory.
    ///
    /// In a log, a record stays at its offset until the head passes it, and becomes a filler when it
    /// dies. So as long as the index has kept its shape, which a flush changes too, a hint can be
    /// checked against the log alone.
    #[inline(always)]
    pub fn hinted(&mut self, key: &[u8], hint: &Hint) -> Option<(Location, Whole<'_>)> {
        if !self.index.view().has_shape_of(hint) || self.storage.is_heap() || key.is_empty() {
            return None;
        }
        let at = hint.entry.locate(self.storage.heads());
        let at = at.filter(|at| !at.is_stub())?;
        let item = Whole::with_key(self.storage.space_mut(at).stretch(at.offset), key)?;
        (!item.record.deadline.has_passed(self.now)).then_some((at, item))
    }

    /// The item that a read saw, if it is still there and lies in one block. As with a hint, the log
    /// alone can tell.
    #[inline(always)]
    pub fn still_there(&mut self, &Read { epoch, at, cas, .. }: &Read) -> Option<Whole<'_>> {
        let is_passed = at.offset < self.storage.heads().offsets[at.log];
        if epoch != self.epoch || is_passed || self.storage.is_heap() {
            return None;
        }
        let item = Whole::new(self.storage.space_mut(at).stretch(at.offset))?;
        (item.record.key_bytes != 0 && item.record.cas == cas).then_some(item)
    }

    /// The item that a read saw, wherever it is by now.
    pub fn find_again(&self, read: &Read) -> Option<Found> {
        let candidates = self.index.candidates(self.address(read.hash));
        candidates
            .filter_map(|(slot, entry)| Some(self.found(slot, entry.locate(self.storage.heads())?)))
            .find(|Found { at, record, .. }| {
                record.cas == read.cas && self.hash_at(*at, record) == read.hash
            })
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

    /// The item at `at`, if a key with this hash has one there.
    #[inline]
    pub fn found_at(&self, hash: KeyHash, at: Location) -> Option<Found> {
        let slot = (self.index).slot_of(self.address(hash), at, self.storage.heads())?;
        Some(self.found(slot, at))
    }

    /// The item whose record is known to be at `at`.
    #[inline]
    pub fn item_at(&self, hash: KeyHash, at: Location) -> Found {
        (self.found_at(hash, at)).expect("every record has an entry at its key's address")
    }

    /// The hash of a stored item's key.
    #[inline]
    pub fn hash_at(&self, at: Location, record: &Record) -> KeyHash {
        KeyHash::of(self.key(at, record, &mut KeyBuffer::default()))
    }

    #[inline]
    pub fn key<'a>(&self, at: Location, record: &Record, buffer: &'a mut KeyBuffer) -> &'a [u8] {
        record.key(self.storage.space(at).view(), at.offset, buffer)
    }

    /// A new CAS, unless the client chose one.
    #[inline(always)]
    pub fn next_cas(&mut self, chosen: Option<u64>) -> u64 {
        let coming = self.coming_cas();
        match (self.has_cas, chosen) {
            (false, _) => 0,
            (true, Some(chosen)) => chosen,
            (true, None) => {
                self.counters.last_cas.set(coming);
                coming
            }
        }
    }

    /// What [`Self::next_cas`] will give. Partitions draw from different residues.
    #[inline(always)]
    pub fn coming_cas(&self) -> u64 {
        match self.has_cas {
            true => self.counters.last_cas.get() + self.partitions as u64,
            false => 0,
        }
    }

    /// Makes every CAS that is drawn from now on higher than this.
    pub fn raise_cas(&mut self, highest: u64) {
        let first = highest.next_multiple_of(self.partitions as u64) + self.number as u64;
        let last = &self.counters.last_cas;
        last.set(last.get().max(first));
    }

    #[inline(always)]
    pub fn has_cas(&self) -> bool {
        self.has_cas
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

    /// Must come before an item's record is changed, moved or given up, or its deadline changed.
    #[inline(always)]
    fn void_tickets(&mut self, at: Location) {
        if self.exposure.is_some() {
            self.renew_stamp(at);
        }
    }

    #[inline(never)]
    fn renew_stamp(&mut self, at: Location) {
        let hash = self.hash_at(at, &self.storage.record(at));
        if let Some((exposure, rng)) = &mut self.exposure {
            exposure.stamps.renew(hash, rng);
        }
    }

    #[inline(always)]
    fn address(&self, hash: KeyHash) -> Address {
        Address::new(hash, self.secret)
    }

    #[inline(always)]
    fn search(&self, hash: KeyHash, key: &[u8]) -> Option<Found> {
        let heads = self.storage.heads();
        let mut candidates = self.index.candidates(self.address(hash));
        candidates.find_map(|(slot, entry)| self.found_if_key(slot, entry.locate(heads)?, key))
    }

    #[inline(always)]
    fn found_if_key(&self, slot: Slot, at: Location, key: &[u8]) -> Option<Found> {
        let record = Record::read_if_key(self.storage.space(at).view(), at.offset, key)?;
        Some(Found { slot, at, record })
    }
}

#[cfg(test)]
impl Partition {
    /// Checks that records, index entries and counters all tell the same story.
    pub fn audit(&self) {
        let (mut records, mut live_words, mut stubs, mut flash_bytes) = (0, 0, 0, 0);
        for log in 0..super::storage::LOGS {
            let mut rest = self.storage.extent(log);
            while !rest.is_empty() {
                let at = Location {
                    log,
                    offset: rest.start,
                };
                let (record, next) = self.storage.step(at);
                if let Some(record) = record {
                    self.item_at(self.hash_at(at, &record), at);
                    live_words += record.words();
                    records += 1;
                    if at.is_stub() {
                        stubs += 1;
                        flash_bytes += self.flash_bytes(at, &record);
                    }
                }
                assert!(next > rest.start);
                rest.start = next;
            }
        }
        assert_eq!(live_words, self.storage.live_words());
        assert_eq!(records, self.counters.items.get());
        assert_eq!(stubs, self.counters.stubs.get());
        assert_eq!(flash_bytes, self.counters.flash_bytes.get());
        assert_eq!(records, self.index.live_entries(self.storage.heads()));
    }
}
