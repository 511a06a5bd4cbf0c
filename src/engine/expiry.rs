//! Taking back the memory of expired items that nobody asks for.
//!
//! A partition keeps a bound on its earliest deadline, and does nothing until that passes. Then it
//! reads its records in order, a slice at a time, which also gives it the next bound.

use super::clock::Deadline;
use super::eviction::Goal;
use super::index::{Location, Slot};
use super::partition::{Context, Partition};
use super::storage::{MAIN, SMALL};

const SLICE_RECORDS: usize = 256;
const SLICE_WORDS: u64 = 4096;

pub struct Reaper {
    /// No item expires before this, except those that the scan under way has yet to reach.
    earliest: Deadline,
    /// `earliest` has moved, and the partition's owner may be asleep until later.
    hastened: bool,
    rests_until: u32,
    scan: Option<Scan>,
}

/// The scan's place is the storage's bookmark.
#[derive(Clone, Copy)]
struct Scan {
    log: usize,
    end: u64,
}

impl Default for Reaper {
    fn default() -> Self {
        Self {
            earliest: Deadline::NEVER,
            hastened: false,
            rests_until: 0,
            scan: None,
        }
    }
}

impl Reaper {
    #[inline(always)]
    pub fn expect(&mut self, deadline: Deadline) {
        if deadline < self.earliest {
            self.earliest = deadline;
            self.hastened = true;
        }
    }

    #[inline(always)]
    pub fn take_hastened(&mut self) -> bool {
        std::mem::take(&mut self.hastened)
    }

    /// When the next slice should run.
    pub fn due(&self) -> Deadline {
        match self.scan {
            Some(_) => Deadline::PAST,
            None => self.earliest.max(Deadline(self.rests_until)),
        }
    }

    /// Whether a slice could find anything, rest or no rest.
    pub fn may_find(&self, now: u32) -> bool {
        self.scan.is_some() || self.earliest.has_passed(now)
    }
}

impl Partition {
    /// Runs one slice of a scan. If that ends it, the next is due `rest_seconds` later at the soonest.
    pub fn reap(&mut self, context: &mut Context, rest_seconds: u32) {
        let Some(Scan { log, end }) = self.reaper.scan else {
            self.reaper.earliest = Deadline::NEVER;
            return self.start_scan(SMALL);
        };
        // What expires at the head needs no visit to the index, and frees whole blocks.
        if !self.storage.is_heap() && self.storage.bookmark <= self.storage.logs[log].head() {
            let progress = self.reclaim(context, log, Goal::Collect, SLICE_WORDS);
            self.storage.bookmark = self.storage.logs[log].head();
            if progress.scanned_words > 0 && self.storage.bookmark < end {
                return;
            }
        }
        for _ in 0..SLICE_RECORDS {
            let offset = self.storage.bookmark;
            if offset >= end.min(self.storage.logs[log].tail()) {
                if log == SMALL {
                    return self.start_scan(MAIN);
                }
                self.reaper.scan = None;
                self.reaper.rests_until = self.now.saturating_add(rest_seconds);
                return;
            }
            let at = Location { log, offset };
            let record;
            (record, self.storage.bookmark) = self.storage.step(at);
            match record {
                Some(record) if record.deadline.has_passed(self.now) => {
                    let slot = self.slot_of(self.address_at(at, &record), at);
                    self.remove_expired(context, slot, at);
                }
                Some(record) => self.reaper.earliest = self.reaper.earliest.min(record.deadline),
                None => {}
            }
        }
    }

    fn start_scan(&mut self, log: usize) {
        let end = self.storage.logs[log].tail();
        self.storage.bookmark = self.storage.first_offset(log);
        self.reaper.scan = Some(Scan { log, end });
    }

    #[inline(never)]
    pub fn remove_expired(&mut self, context: &mut Context, slot: Slot, at: Location) {
        let found = self.found(slot, at);
        self.counters.count_expired(&found.record);
        self.remove(context, &found);
    }
}
