//! How many values reads may bring back to memory.
//!
//! Each pushes another out, to be written again. Without a bound, reading more than the memory holds
//! would turn the ring, and lose its oldest values though nobody had stored any.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// One byte may come back for so many that are written, and this part of the ring in a burst.
const WRITTEN_PER_RECACHED: u64 = 16;

/// And one for so many that are read, which is memcached's default rate.
const READ_PER_RECACHED: u64 = 2000;

pub struct Allowance {
    /// In [`READ_PER_RECACHED`]ths of a byte, as is the next.
    spent: AtomicU64,
    limit: u64,
}

impl Allowance {
    pub fn new(ring_bytes: u64) -> Self {
        Self {
            spent: 0.into(),
            limit: (ring_bytes / WRITTEN_PER_RECACHED).saturating_mul(READ_PER_RECACHED),
        }
    }

    /// Whether a value of this length may come back.
    pub fn spend(&self, bytes: u64) -> bool {
        let more = |spent: u64| {
            (spent < self.limit).then(|| spent.saturating_add(bytes * READ_PER_RECACHED))
        };
        self.spent.fetch_update(Relaxed, Relaxed, more).is_ok()
    }

    pub(super) fn note_write(&self, bytes: u64) {
        self.earn(bytes * (READ_PER_RECACHED / WRITTEN_PER_RECACHED));
    }

    pub(super) fn note_read(&self, bytes: u64) {
        self.earn(bytes);
    }

    fn earn(&self, amount: u64) {
        let less = |spent: u64| (spent > 0).then(|| spent.saturating_sub(amount));
        let _ = self.spent.fetch_update(Relaxed, Relaxed, less);
    }
}
