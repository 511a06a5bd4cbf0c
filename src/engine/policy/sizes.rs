//! The sizes of recent writes, and what follows from them.
//!
//! memcached has a queue for each class of sizes, so an item is pushed out only by others of its
//! size, and a class that is seldom written keeps its items for a long time. Users rely on that
//! without knowing it. Here such items are *cheap*, as are those much smaller than the usual write.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crossbeam_utils::CachePadded;

use super::Write;

/// Four to a doubling, from 32 bytes. The last takes all from 1.75 MiB up.
const CLASSES: usize = 64;
const MIN_BYTES: usize = 32;

/// The classes that are written least are rare while together they make this share of the bytes.
const RARE_SHARE: f32 = 1.0 / 16.0;

/// An item is small under this share of the size of the mean written byte's item.
const SMALL_SHARE: f32 = 1.0 / 16.0;

/// The conclusions are drawn anew so many times while the cache's size is written.
const REVIEWS_PER_TURNOVER: usize = 64;

/// What each review leaves of the past. It halves in a quarter of a turnover.
const MEMORY: f32 = 0.958;

pub struct Sizes {
    /// One bit for each class.
    cheap: AtomicU64,
    /// In thousandths.
    slab_density: AtomicU32,
    history: CachePadded<Mutex<History>>,
}

/// All of it decays, and all is weighted by bytes.
struct History {
    class_bytes: [f32; CLASSES],
    size_sum: f32,
    slab_bytes: f32,
    unreviewed_bytes: usize,
}

impl Sizes {
    pub fn new() -> Self {
        let history = History {
            class_bytes: [0.0; CLASSES],
            size_sum: 0.0,
            slab_bytes: 0.0,
            unreviewed_bytes: 0,
        };
        Self {
            cheap: AtomicU64::new(0),
            slab_density: AtomicU32::new(1000),
            history: Mutex::new(history).into(),
        }
    }

    #[inline]
    pub fn is_cheap(&self, bytes: usize) -> bool {
        self.cheap.load(Relaxed) >> class(bytes) & 1 == 1
    }

    /// The share of the memory that such items take here when they would just fill memcached's slabs.
    pub fn slab_density(&self) -> f32 {
        self.slab_density.load(Relaxed) as f32 / 1000.0
    }

    /// Counts a write that stands for so many bytes.
    #[inline(never)]
    pub fn add(&self, write: Write, weight_bytes: usize) {
        let slab_ratio = slab_bytes(write.bytes) as f32 / (write.bytes + INDEX_BYTES) as f32;
        // A sample is not worth a wait.
        let Ok(mut history) = self.history.try_lock() else {
            return;
        };
        let weight = weight_bytes as f32;
        history.class_bytes[class(write.bytes)] += weight;
        history.size_sum += weight * write.bytes as f32;
        history.slab_bytes += weight * slab_ratio;
        history.unreviewed_bytes += weight_bytes;

        let review_bytes = write.limit_bytes / REVIEWS_PER_TURNOVER;
        if history.unreviewed_bytes >= review_bytes {
            let total: f32 = history.class_bytes.iter().sum();
            self.cheap.store(history.cheap_classes(total), Relaxed);
            (self.slab_density).store((1000.0 * total / history.slab_bytes) as u32, Relaxed);
            let reviews = std::mem::take(&mut history.unreviewed_bytes) / review_bytes;
            history.decay(MEMORY.powi(reviews as i32));
        }
    }
}

impl History {
    fn cheap_classes(&self, total: f32) -> u64 {
        let small_bytes = self.size_sum / total * SMALL_SHARE;
        let mut cheap = (1 << class(small_bytes as usize)) - 1;

        let mut classes: [usize; CLASSES] = std::array::from_fn(|class| class);
        classes.sort_unstable_by(|&a, &b| self.class_bytes[a].total_cmp(&self.class_bytes[b]));
        let mut sum = 0.0;
        for class in classes {
            sum += self.class_bytes[class];
            cheap |= u64::from(sum <= total * RARE_SHARE) << class;
        }
        cheap
    }

    fn decay(&mut self, factor: f32) {
        let sums = [&mut self.size_sum, &mut self.slab_bytes];
        for sum in self.class_bytes.iter_mut().chain(sums) {
            // Less than a byte is nothing, and the smallest floats are slow.
            *sum = (*sum * factor).floor();
        }
    }
}

#[inline]
fn class(bytes: usize) -> usize {
    let bytes = bytes.max(MIN_BYTES);
    let doublings = (bytes.ilog2() - MIN_BYTES.ilog2()) as usize;
    (4 * doublings + (bytes >> (bytes.ilog2() - 2) & 3)).min(CLASSES - 1)
}

/// What an item takes here beside its record.
const INDEX_BYTES: usize = 10;

/// What the item with a record of this size takes in memcached with its default flags: a longer
/// header, a chunk from a series that grows by a quarter, and a share of its page's remainder.
fn slab_bytes(record_bytes: usize) -> usize {
    const PAGE_BYTES: usize = 1 << 20;
    let item_bytes = record_bytes + 40;
    let chunks = std::iter::successors(Some(96_usize), |bytes| {
        Some((bytes * 5 / 4).next_multiple_of(8))
    });
    let mut chunks = chunks.take_while(|&bytes| bytes <= PAGE_BYTES / 2);
    match chunks.find(|&bytes| bytes >= item_bytes) {
        Some(chunk_bytes) => PAGE_BYTES / (PAGE_BYTES / chunk_bytes),
        // A longer item is a chain of chunks, which wastes little.
        None => item_bytes,
    }
}
