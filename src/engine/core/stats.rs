//! The partitions' counters, added up.

use std::collections::BTreeMap;

use super::Engine;
use crate::engine::index::ENTRIES;
use crate::engine::memory::WORD_BYTES;
use crate::engine::partition::{AGE_CLASSES, PartitionView};
use crate::engine::storage::{MAX_IDLE_SECONDS, TAG_WORDS};

/// The engine at one moment. Each figure is exact when no write is under way.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Items stored now, including expired ones that have not been reclaimed yet.
    pub items: u64,
    /// The memory of those items: their records and their share of the index.
    pub bytes: u64,
    /// Items ever stored.
    pub total_items: u64,
    /// Unexpired items removed to make room.
    pub evictions: u64,
    /// Those of them that were never read.
    pub evicted_unfetched: u64,
    /// Those of them that had an expiry.
    pub evicted_nonzero: u64,
    /// Those of them that made room in the index.
    pub index_evictions: u64,
    /// Expired items removed.
    pub reclaimed: u64,
    /// Those of them that were never read.
    pub expired_unfetched: u64,
    /// Those of them that a read found.
    pub get_expired: u64,
    /// Records copied to a log's tail, to spare them or to clean around them.
    pub moves: u64,
    pub limit_bytes: u64,
    /// The blocks that logs, heaps and indexes hold.
    pub used_bytes: u64,
    /// Those, and the free blocks that the kernel has not been given back.
    pub resident_bytes: u64,
    pub index_bytes: u64,
    /// How many entries the index has room for.
    pub index_slots: u64,
    /// Element `n` counts evicted items that had been idle for less than `2^n` seconds, and for no
    /// less than half that.
    pub eviction_ages: [u64; AGE_CLASSES],
    /// The sum of those idle times.
    pub eviction_age_seconds: u64,
    /// The idle time of the last one.
    pub last_evicted_idle_seconds: u32,
    /// The items whose values are on flash, and the bytes that they take there.
    pub stubs: u64,
    pub flash_bytes: u64,
    /// The same for those that were removed unexpired. They are not among the evictions.
    pub evicted_stubs: u64,
    pub evicted_flash_bytes: u64,
}

impl Stats {
    /// The fraction of the index's slots that hold a live entry.
    pub fn index_occupancy(&self) -> f64 {
        self.items as f64 / self.index_slots.max(1) as f64
    }
}

impl Engine {
    pub fn stats(&self) -> Stats {
        let mut stats = Stats {
            limit_bytes: self.pool.limit_bytes() as u64,
            used_bytes: self.pool.used_bytes() as u64,
            resident_bytes: self.pool.resident_bytes() as u64,
            ..Stats::default()
        };
        for view in self.views.iter() {
            let counters = &view.counters;
            if self.is_current(view) {
                stats.items += counters.items.get();
                stats.bytes += self.item_bytes(view);
                stats.stubs += counters.stubs.get();
                stats.flash_bytes += counters.flash_bytes.get();
            }
            stats.evicted_stubs += counters.evicted_stubs.get();
            stats.evicted_flash_bytes += counters.evicted_flash_bytes.get();
            stats.total_items += counters.total_items.get();
            stats.evicted_unfetched += counters.evicted_unfetched.get();
            stats.evicted_nonzero += counters.evicted_nonzero.get();
            stats.index_evictions += counters.index_evictions.get();
            stats.reclaimed += counters.reclaimed.get();
            stats.expired_unfetched += counters.expired_unfetched.get();
            stats.get_expired += counters.get_expired.get();
            stats.moves += counters.moves.get();
            stats.index_bytes += view.index.bytes();
            stats.index_slots += view.index.buckets() * ENTRIES as u64;
            stats.eviction_age_seconds += counters.eviction_age_seconds.get();
            for (sum, counter) in stats.eviction_ages.iter_mut().zip(&counters.eviction_ages) {
                *sum += counter.get();
            }
        }
        let last_evictions = self
            .views
            .iter()
            .map(|view| view.counters.last_eviction.get());
        stats.last_evicted_idle_seconds = last_evictions.max().unwrap_or(0) as u32;
        stats.evictions = stats.eviction_ages.iter().sum();
        stats
    }

    /// The longest idle time among the items that are first in their queues.
    pub fn oldest_idle_seconds(&self, now: u32) -> u32 {
        let current = self.views.iter().filter(|view| self.is_current(view));
        let records = current.flat_map(|view| view.storage.first_records());
        // A core whose clock is ahead makes a time that seems to have wrapped.
        let idle_times = records.map(|record| record.idle_seconds(now));
        let idle_times = idle_times.filter(|&idle| idle < MAX_IDLE_SECONDS - 60);
        idle_times.max().unwrap_or(0)
    }

    /// How many items have each size, if sizes are tracked.
    pub fn sizes(&self) -> BTreeMap<u64, u64> {
        let current = self.views.iter().filter(|view| self.is_current(view));
        let mut sizes = BTreeMap::new();
        for (bytes, count) in current.flat_map(|view| view.counters.sizes.counts()) {
            *sizes.entry(bytes).or_default() += count;
        }
        sizes
    }

    pub(super) fn item_bytes(&self, view: &PartitionView) -> u64 {
        let items = view.counters.items.get();
        let record_words = view.storage.live_words();
        let tag_words = if self.config.store {
            items * TAG_WORDS
        } else {
            0
        };
        (record_words + tag_words) * WORD_BYTES as u64 + items * self.config.index.bytes_per_item()
    }
}
