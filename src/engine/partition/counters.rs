//! What a partition counts. Its holder writes the counters, and anybody reads them.

use mica_base::counter::Counter;

use super::sizes::Sizes;
use crate::engine::config::Config;
use crate::engine::storage::{Marks, Record};

pub const AGE_CLASSES: usize = 25;

#[derive(Default)]
#[repr(C, align(64))]
pub struct Counters {
    pub items: Counter,
    pub sizes: Sizes,
    pub total_items: Counter,
    /// The last CAS given out. It is here so that a set writes to one line of the partition's.
    pub(super) last_cas: Counter,
    pub moves: Counter,
    pub get_expired: Counter,
    pub index_evictions: Counter,
    pub evicted_unfetched: Counter,
    pub evicted_nonzero: Counter,
    pub eviction_age_seconds: Counter,
    /// When the last eviction was, and below it for how long that item had been idle.
    pub last_eviction: Counter,
    pub reclaimed: Counter,
    pub expired_unfetched: Counter,
    pub eviction_ages: [Counter; AGE_CLASSES],
    /// The items whose values are on flash, and the bytes that they take there.
    pub stubs: Counter,
    pub flash_bytes: Counter,
    /// The same for those that left unasked and unexpired.
    pub evicted_stubs: Counter,
    pub evicted_flash_bytes: Counter,
}

impl Counters {
    pub(super) fn new(config: &Config) -> Self {
        let sizes = config
            .track_sizes
            .then(|| Sizes::up_to(config.max_item_bytes));
        Self {
            sizes: sizes.unwrap_or_default(),
            ..Self::default()
        }
    }

    #[inline(always)]
    pub(super) fn count_in(&self, record: &Record) {
        self.items.increment();
        self.sizes.add(record);
    }

    #[inline(always)]
    pub(super) fn count_out(&self, record: &Record) {
        self.items.subtract(1);
        self.sizes.subtract(record);
    }

    #[inline]
    pub(super) fn count_eviction(&self, record: &Record, now: u32) {
        let item = record.describe(now);
        self.evicted_unfetched.add((!item.fetched).into());
        self.evicted_nonzero.add(item.ttl_seconds.is_some().into());
        (self.last_eviction).set(u64::from(now) << 32 | u64::from(item.idle_seconds));
        self.eviction_age_seconds.add(item.idle_seconds.into());
        self.eviction_ages[(u32::BITS - item.idle_seconds.leading_zeros()) as usize].increment();
    }

    #[inline]
    pub(super) fn count_expired(&self, record: &Record) {
        self.reclaimed.increment();
        (self.expired_unfetched).add((!record.marks.has(Marks::FETCHED)).into());
    }
}
