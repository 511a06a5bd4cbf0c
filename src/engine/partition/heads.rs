//! Advancing a log's head. Every live record that it passes must first be dropped or moved.

use mica_protocol::KeyHash;

use super::{EvictionReports, Found, Partition};
use crate::engine::memory::vector::prefetch;
use crate::engine::queue::Queue;
use crate::engine::storage::{Destination, Location, Record};

impl Partition {
    /// Evicts a record, or reclaims an expired one. Its index entry is left to dangle.
    #[inline]
    pub fn drop_at_head(&mut self, reports: &mut EvictionReports, at: Location, record: &Record) {
        self.void_tickets(at);
        self.count_departure(reports, at, record);
        self.count_stub_out(at, record);
        self.storage.abandon(at, record.words());
        self.counters.count_out(record);
    }

    /// Starts loading the buckets that moving this key's record will change.
    #[inline]
    pub fn prefetch_buckets(&self, hash: KeyHash) {
        for place in self.index.view().begin_lookup(self.address(hash)).places {
            prefetch(place.address());
        }
    }

    /// Moves a record to a queue's tail or, with no destination, from a back log to its front one.
    /// Returns whether there was memory for that.
    #[inline]
    pub fn move_from_head(&mut self, found: &Found, to: Option<Destination>) -> bool {
        let is_moved = self.copy(found, to).is_some();
        if is_moved {
            self.storage.abandon(found.at, found.record.words());
        }
        is_moved
    }

    pub fn advance_head(&mut self, reports: &mut EvictionReports, to: Location) {
        let retired_words = self.storage.advance_head(to.log, to.offset);
        self.index.sweep(retired_words, self.storage.heads());
        self.fit_index(reports);
    }

    /// Makes the front log of a queue its back, which must be empty.
    pub fn swap_logs(&mut self, queue: Queue) {
        self.storage.swap_logs(queue);
    }

    /// A queue that is about to outgrow its block tables, and how many words they reach.
    #[inline(always)]
    pub fn cramped_queue(&mut self) -> Option<(Queue, u64)> {
        self.storage.cramped_queue()
    }
}
