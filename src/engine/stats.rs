//! What the engine counts. A partition's holder writes its counters; anybody adds them up.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Acquire;

use mica_base::counter::Counter;

use super::index::ENTRIES;
use super::memory::WORD_BYTES;
use super::partition::PartitionView;
use super::record::{Marks, Record};
use super::segregated_fits::TAG_WORDS;
use super::sizes::Sizes;
use super::{Config, Engine};

const AGE_CLASSES: usize = 25;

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
            if self.epoch() == view.notices.epoch.load(Acquire) {
                stats.items += counters.items.get();
                stats.bytes += self.item_bytes(view);
            }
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
        stats.evictions = stats.eviction_ages.iter().sum();
        stats
    }

    /// How many items have each size, if [`Config::track_sizes`] is set.
    pub fn sizes(&self) -> BTreeMap<u64, u64> {
        let current = self
            .views
            .iter()
            .filter(|view| self.epoch() == view.notices.epoch.load(Acquire));
        let mut sizes = BTreeMap::new();
        for (bytes, count) in current.flat_map(|view| view.counters.sizes.counts()) {
            *sizes.entry(bytes).or_default() += count;
        }
        sizes
    }

    pub(super) fn item_bytes(&self, view: &PartitionView) -> u64 {
        let items = view.counters.items.get();
        let record_words: u64 = view
            .logs
            .iter()
            .map(|log| log.gauges.live_words.get())
            .sum();
        let tag_words = if self.config.store {
            items * TAG_WORDS
        } else {
            0
        };
        (record_words + tag_words) * WORD_BYTES as u64 + items * self.config.index.bytes_per_item()
    }
}

/// One partition's part of [`Stats`].
#[derive(Default)]
#[repr(C, align(64))]
pub struct Counters {
    pub items: Counter,
    pub sizes: Sizes,
    pub total_items: Counter,
    pub moves: Counter,
    pub get_expired: Counter,
    pub index_evictions: Counter,
    evicted_unfetched: Counter,
    evicted_nonzero: Counter,
    eviction_age_seconds: Counter,
    reclaimed: Counter,
    expired_unfetched: Counter,
    eviction_ages: [Counter; AGE_CLASSES],
}

impl Counters {
    pub fn new(config: &Config) -> Self {
        let sizes = config
            .track_sizes
            .then(|| Sizes::up_to(config.max_item_bytes));
        Self {
            sizes: sizes.unwrap_or_default(),
            ..Self::default()
        }
    }

    #[inline(always)]
    pub fn count_in(&self, record: &Record) {
        self.items.increment();
        self.sizes.add(record);
    }

    #[inline(always)]
    pub fn count_out(&self, record: &Record) {
        self.items.subtract(1);
        self.sizes.subtract(record);
    }

    #[inline]
    pub fn count_eviction(&self, record: &Record, now: u32) {
        let item = record.describe(now);
        self.evicted_unfetched.add((!item.fetched).into());
        self.evicted_nonzero.add(item.ttl_seconds.is_some().into());
        self.eviction_age_seconds.add(item.idle_seconds.into());
        self.eviction_ages[(u32::BITS - item.idle_seconds.leading_zeros()) as usize].increment();
    }

    #[inline]
    pub fn count_expired(&self, record: &Record) {
        self.reclaimed.increment();
        (self.expired_unfetched).add((!record.marks.has(Marks::FETCHED)).into());
    }
}
