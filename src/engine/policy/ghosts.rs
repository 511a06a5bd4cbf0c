//! Learning how long probation should be, from the misses that a longer queue would have spared.
//!
//! A ghost is the key of an item that was evicted lately. A read that misses on a ghost of the main
//! queue shortens probation, and one that misses on a ghost of probation lengthens it. A short
//! probation also keeps one-off keys out of the main queue, which no ghost shows, so the first pull
//! is the stronger, unless many of the keys that leave probation come back.
//!
//! Only a sample of the evicted keys is kept, so the cost does not grow with the cache. Cores may
//! race here and lose a count, which does no harm.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crossbeam_utils::CachePadded;
use mica_protocol::KeyHash;

use crate::engine::queue::Queue;

const SLOTS: usize = 4096;

/// How many of a queue's sampled keys are ghosts at most. They stand for half of the cache's items.
const MAX_GHOSTS: u32 = 1024;

/// The bias and the share that returns are fractions of this.
const ONE: u32 = 1 << 24;

/// How far the bias would move, in whole ranges, if every ghost of a queue were missed.
const WEAK_PULL: u32 = 1;
const STRONG_PULL: u32 = 32;

/// Probation's pull is strong when more than this share of its last so many ghosts were missed.
const MANY_RETURNING: u32 = ONE / 5;
const RECENT_GHOSTS: u32 = 256;

pub struct Ghosts {
    probation: Sample,
    main: Sample,
    /// About how many items the cache holds.
    items: AtomicU64,
    bias: CachePadded<AtomicU32>,
    returning: AtomicU32,
}

struct Sample {
    /// A key's fingerprint, and below it the value of `added` when it came.
    slots: Box<[AtomicU64]>,
    added: CachePadded<AtomicU32>,
}

impl Ghosts {
    pub fn new() -> Self {
        Self {
            probation: Sample::new(),
            main: Sample::new(),
            items: AtomicU64::new(0),
            returning: AtomicU32::new(0),
            bias: CachePadded::default(),
        }
    }

    /// From 0, where probation should be as long as any item's life, to 1, where it is shortest.
    pub fn bias(&self) -> f32 {
        self.bias.load(Relaxed) as f32 / ONE as f32
    }

    pub fn set_items(&self, items: u64) {
        if self.items.load(Relaxed).abs_diff(items) > items / 16 {
            self.items.store(items, Relaxed);
        }
    }

    /// Keeps an evicted key, and returns for how many evictions it stands.
    pub fn add(&self, queue: Queue, hash: KeyHash) -> u32 {
        match queue {
            Queue::Probation => {
                self.probation.add(hash);
                let returning = self.returning.load(Relaxed);
                (self.returning).store(returning - returning / RECENT_GHOSTS, Relaxed);
            }
            Queue::Main => self.main.add(hash),
            Queue::Written | Queue::Retained | Queue::Flash => {}
        }
        self.sampling().0
    }

    #[inline]
    pub fn note_miss(&self, hash: KeyHash) {
        let is_ghost =
            |sample: &Sample| sample.take(hash).is_some_and(|age| age < self.sampling().1);
        let step = |pull: u32| ONE / self.sampling().1 * pull;
        if is_ghost(&self.probation) {
            let returning = self.returning.fetch_add(ONE / RECENT_GHOSTS, Relaxed);
            let pull = if returning > MANY_RETURNING {
                STRONG_PULL
            } else {
                WEAK_PULL
            };
            (self.bias).store(self.bias.load(Relaxed).saturating_sub(step(pull)), Relaxed);
        }
        if is_ghost(&self.main) {
            (self.bias).store(
                ONE.min(self.bias.load(Relaxed) + step(STRONG_PULL)),
                Relaxed,
            );
        }
    }

    /// One eviction in how many is kept, and how many of a queue's are ghosts.
    fn sampling(&self) -> (u32, u32) {
        let half = (self.items.load(Relaxed) / 2).max(1);
        let interval = half.div_ceil(MAX_GHOSTS.into());
        (interval as u32, (half / interval) as u32)
    }
}

impl Sample {
    fn new() -> Self {
        Self {
            slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            added: CachePadded::default(),
        }
    }

    fn add(&self, hash: KeyHash) {
        let number = self.added.fetch_add(1, Relaxed);
        (self.slot(hash)).store(hash.0 >> 32 << 32 | u64::from(number), Relaxed);
    }

    /// How many keys have come since this one, if it is here. It is then forgotten.
    #[inline]
    fn take(&self, hash: KeyHash) -> Option<u32> {
        let word = self.slot(hash).load(Relaxed);
        (word >> 32 == hash.0 >> 32).then(|| {
            self.slot(hash).store(0, Relaxed);
            self.added
                .load(Relaxed)
                .wrapping_sub(word as u32)
                .wrapping_sub(1)
        })
    }

    #[inline(always)]
    fn slot(&self, hash: KeyHash) -> &AtomicU64 {
        &self.slots[hash.0 as usize % SLOTS]
    }
}
