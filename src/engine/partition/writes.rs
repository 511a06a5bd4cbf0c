//! Storing, changing and removing single items.

use std::sync::atomic::Ordering::Relaxed;

use mica_protocol::KeyHash;

use super::{EvictionReports, Found, Partition};
use crate::engine::index::{Hint, Slot};
use crate::engine::memory::WORD_BYTES;
use crate::engine::storage::{Destination, Location, Record};

const MAX_REACH_BYTES: u64 = 128;

impl Partition {
    /// Stores an item whose key is absent, if there is memory for it.
    #[inline]
    pub fn insert(
        &mut self,
        reports: &mut EvictionReports,
        hash: KeyHash,
        to: Destination,
        record: Record,
        key: &[u8],
        value: &[u8],
    ) -> bool {
        let (address, record) = (self.address(hash), &record);
        if !self.index.open() {
            return false;
        }
        let slot = match self.index.vacancy(address, self.storage.heads()) {
            Some(slot) => slot,
            None if self.storage.is_heap() => return false,
            None => self.evict_entry(reports, self.index.oldest(address, self.storage.heads())),
        };
        let Some(at) = self.append(to, record, key, value) else {
            return false;
        };
        self.index.point(slot, at);
        self.counters.count_in(record);
        self.count_stub_in(at, record);
        self.note_stored(record);
        self.fit_index(reports);
        true
    }

    /// Whether an absent key seems to have left probation lately. It is then forgotten.
    #[inline]
    pub fn take_ghost(&mut self, hash: KeyHash) -> bool {
        (self.index).take_ghost(self.address(hash), self.storage.heads())
    }

    /// Replaces an item with a record at a queue's tail. Without memory for that, the old one stays.
    #[inline(always)]
    pub fn replace(
        &mut self,
        old: &Found,
        to: Destination,
        record: &Record,
        key: &[u8],
        value: &[u8],
    ) -> bool {
        let Some(at) = self.append(to, record, key, value) else {
            return false;
        };
        self.void_tickets(old.at);
        self.index.point(old.slot, at);
        self.count_stub_out(old.at, &old.record);
        self.storage.release(old.at, old.record.words());
        self.note_replaced(&old.record, record);
        true
    }

    /// Replaces an item in place, with a record that is no longer.
    #[inline(always)]
    pub fn overwrite(&mut self, old: &Found, record: &Record, key: &[u8], value: &[u8]) {
        self.overwrite_at(old.slot, (old.at, &old.record), record, key, value);
        let (old_words, words) = (old.record.words(), record.words());
        if words < old_words {
            self.storage.shrink(old.at, old_words, words);
            self.churn.removed_bytes += (old_words - words) as usize * WORD_BYTES;
        }
    }

    /// The same for a [hinted](Self::hinted) item and a record of the same length. Returns `false`,
    /// and does nothing, if other cores read the index and the hint's entry has moved.
    #[inline(always)]
    pub fn overwrite_hinted(
        &mut self,
        hint: &Hint,
        (at, old): (Location, &Record),
        record: &Record,
        key: &[u8],
        value: &[u8],
    ) -> bool {
        if self.index.is_versioned() && self.index.confirm(hint, self.storage.heads()).is_none() {
            return false;
        }
        self.overwrite_at(hint.slot(), (at, old), record, key, value);
        true
    }

    #[inline(always)]
    fn overwrite_at(
        &mut self,
        slot: Slot,
        (at, old): (Location, &Record),
        record: &Record,
        key: &[u8],
        value: &[u8],
    ) {
        self.index.begin_write(slot);
        self.void_tickets(at);
        record.write(self.storage.space_mut(at), at.offset, key, value);
        if record.deadline < old.deadline {
            self.storage.note_deadline(at, record.deadline);
        }
        self.note_replaced(old, record);
        self.index.end_write(slot);
    }

    /// Stores an item's marks, deadline and access time.
    #[inline(always)]
    pub fn save_header(&mut self, at: Location, record: &Record) {
        record.write_header(self.storage.space_mut(at), at.offset);
    }

    /// Moves an item to a queue's tail, and returns its new place if there was memory for that.
    pub fn requeue(&mut self, found: &Found, to: Destination) -> Option<Location> {
        let at = self.copy(found, Some(to))?;
        self.storage.release(found.at, found.record.words());
        self.churn.appended_bytes += found.record.bytes();
        Some(at)
    }

    pub fn remove(&mut self, reports: &mut EvictionReports, found: &Found) {
        self.unlink(found);
        self.churn.removed_bytes += found.record.bytes();
        self.fit_index(reports);
    }

    #[inline(never)]
    pub fn remove_expired(
        &mut self,
        reports: &mut EvictionReports,
        slot: Slot,
        at: Location,
        is_read: bool,
    ) {
        let found = self.found(slot, at);
        self.counters.get_expired.add(is_read.into());
        self.counters.count_expired(&found.record);
        self.remove(reports, &found);
    }

    /// Copies a record and points its entry to the copy. The caller gives up the original.
    #[inline]
    pub(super) fn copy(&mut self, found: &Found, to: Option<Destination>) -> Option<Location> {
        let at = self.storage.copy(found.at, &found.record, to)?;
        self.void_tickets(found.at);
        self.index.point(found.slot, at);
        // It may have jumped past the end of a scan for expired items.
        self.expiry.expect(found.record.deadline);
        self.counters.moves.increment();
        Some(at)
    }

    #[inline]
    pub(super) fn fit_index(&mut self, reports: &mut EvictionReports) {
        while let Some(victim) = (self.index).fit(self.counters.items.get(), self.storage.heads()) {
            self.evict_entry(reports, victim);
        }
    }

    /// Counts an item that is leaving unasked, and returns whether that is an eviction.
    #[inline]
    pub(super) fn count_departure(
        &self,
        reports: &mut EvictionReports,
        at: Location,
        record: &Record,
    ) -> bool {
        if record.deadline.has_passed(self.now) {
            self.counters.count_expired(record);
            return false;
        }
        if at.is_stub() {
            self.counters.evicted_stubs.increment();
            (self.counters.evicted_flash_bytes).add(self.flash_bytes(at, record));
        } else {
            self.counters.count_eviction(record, self.now);
        }
        let view = self.storage.space(at).view();
        reports.add(view, at.offset, record, || self.describe(at, record));
        true
    }

    /// Evicts an item because the index needs its slot.
    #[cold]
    fn evict_entry(&mut self, reports: &mut EvictionReports, (slot, at): (Slot, Location)) -> Slot {
        let found = self.found(slot, at);
        let is_evicted = self.count_departure(reports, at, &found.record);
        self.counters.index_evictions.add(is_evicted.into());
        self.unlink(&found);
        slot
    }

    fn unlink(&mut self, found: &Found) {
        self.void_tickets(found.at);
        self.index.remove(found.slot);
        self.count_stub_out(found.at, &found.record);
        self.storage.release(found.at, found.record.words());
        self.counters.count_out(&found.record);
    }

    #[inline(always)]
    fn append(
        &mut self,
        to: Destination,
        record: &Record,
        key: &[u8],
        value: &[u8],
    ) -> Option<Location> {
        let at = self.storage.allocate(to, record)?;
        record.write(self.storage.space_mut(at), at.offset, key, value);
        self.churn.appended_bytes += record.bytes();
        Some(at)
    }

    #[inline(always)]
    fn note_replaced(&mut self, old: &Record, record: &Record) {
        self.counters.sizes.subtract(old);
        self.counters.sizes.add(record);
        self.note_stored(record);
    }

    #[inline(always)]
    fn note_stored(&mut self, record: &Record) {
        self.expiry.expect(record.deadline);
        if self.counters.total_items.get().is_multiple_of(1024) {
            self.publish_reach();
        }
        self.counters.total_items.increment();
    }

    #[cold]
    fn publish_reach(&self) {
        let words = (self.storage.live_words()).div_ceil(self.counters.items.get());
        let reach_bytes = ((words - 1) * WORD_BYTES as u64).min(MAX_REACH_BYTES) as u32;
        if self.notices.reach_bytes.load(Relaxed) != reach_bytes {
            self.notices.reach_bytes.store(reach_bytes, Relaxed);
        }
    }
}
