//! `stats sizes`: how many of a partition's items have each size. Kept only on request.

use mica_base::counter::Counter;

use crate::engine::memory::WORD_BYTES;
use crate::engine::storage::Record;

/// Sizes are rounded up to memcached's step as far as `FINE_BYTES`, and more coarsely beyond.
const FINE_STEP_BYTES: u64 = 32;
const FINE_BYTES: u64 = 64 << 10;
const COARSE_STEP_BYTES: u64 = 32 << 10;

/// Empty, and counting nothing, by default.
#[derive(Default)]
pub struct Sizes(Box<[Counter]>);

impl Sizes {
    pub fn up_to(max_item_bytes: usize) -> Self {
        Self(
            (0..=class(max_item_bytes as u64))
                .map(|_| Counter::default())
                .collect(),
        )
    }

    #[inline(always)]
    pub fn add(&self, record: &Record) {
        if !self.0.is_empty() {
            self.counter(record).increment();
        }
    }

    #[inline(always)]
    pub fn subtract(&self, record: &Record) {
        if !self.0.is_empty() {
            self.counter(record).subtract(1);
        }
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|counter| counter.set(0));
    }

    /// Each size that some items have, and their number.
    pub fn counts(&self) -> impl Iterator<Item = (u64, u64)> {
        let fine = (0..FINE_BYTES).step_by(FINE_STEP_BYTES as usize);
        let sizes = fine.chain((FINE_BYTES..).step_by(COARSE_STEP_BYTES as usize));
        sizes
            .zip(self.0.iter().map(Counter::get))
            .filter(|&(_, count)| count > 0)
    }

    /// A record is smaller than the item that `-I` measures, so it has a class.
    fn counter(&self, record: &Record) -> &Counter {
        &self.0[class(record.words() * WORD_BYTES as u64)]
    }
}

fn class(bytes: u64) -> usize {
    let coarse_steps = bytes.saturating_sub(FINE_BYTES).div_ceil(COARSE_STEP_BYTES);
    (bytes.min(FINE_BYTES).div_ceil(FINE_STEP_BYTES) + coarse_steps) as usize
}
