//! Growing and shrinking the index a bucket at a time, so that its size follows the item count.
//!
//! Bucket `n` is made by splitting the bucket whose number is `n` without its top bit, and is
//! merged back into it. Readers are kept off by the version on the index's [`Shape`].

use std::sync::atomic::Ordering::Relaxed;

use super::cuckoo::MAX_STEPS as MAX_SEARCH_STEPS;
use super::{
    Address, BUCKET_BYTES, BUCKET_WORDS, ENTRIES, Entry, Heads, Index, Lanes, Location, Slot,
};
use crate::engine::config::IndexKind;
use crate::engine::memory::version;

/// An entry does not store its address's low byte.
const MIN_BUCKETS: u32 = 1 << 8;

/// A key's two addresses share their top byte.
const MAX_BUCKETS: u32 = 1 << 24;

pub const MIN_INDEX_BYTES: usize = MIN_BUCKETS as usize * BUCKET_BYTES;
pub const MAX_INDEX_BYTES: usize = MAX_BUCKETS as usize * BUCKET_BYTES;

/// The bounds on one change of shape: enough to be worth a version, too little to be a pause.
const MIN_STEPS: u64 = 8;
const MAX_STEPS: u64 = 128;

/// The number of buckets, and above it the number of address bits that tell them apart.
#[derive(Clone, Copy)]
pub struct Shape(u32);

impl Shape {
    const COUNT_BITS: u32 = 25;

    fn new(buckets: u32) -> Self {
        Self(buckets.next_power_of_two().ilog2() << Self::COUNT_BITS | buckets)
    }

    #[inline(always)]
    pub fn from_word(word: u64) -> Self {
        Self(word as u32)
    }

    #[inline(always)]
    pub fn buckets(self) -> u32 {
        self.0 & ((1 << Self::COUNT_BITS) - 1)
    }

    #[inline(always)]
    pub fn bucket_of(self, address: Address) -> u32 {
        let mask = (1 << (self.0 >> Self::COUNT_BITS)) - 1;
        let number = address.0 & mask;
        std::hint::select_unpredictable(number < self.buckets(), number, number & mask >> 1)
    }
}

impl IndexKind {
    /// The least memory that the index needs for each item. A bucket that is not yet split gets
    /// twice the keys of one that is, which only cuckoo hashing evens out.
    #[inline(always)]
    pub(in crate::engine) fn bytes_per_item(self) -> u64 {
        match self {
            Self::Lossy => 32,
            Self::Chained => 16,
            Self::Cuckoo => 10,
        }
    }

    /// What it takes while memory is ample, which spares cuckoo hashing most of its moves.
    #[inline(always)]
    fn ample_bytes_per_item(self) -> u64 {
        self.bytes_per_item().max(12)
    }
}

impl Index {
    /// Takes a step towards the size that suits so many items. Slots found before are void.
    ///
    /// A lossy index may name an item that has to be evicted before it can shrink further.
    #[inline]
    pub fn fit(&mut self, items: u64, heads: &Heads) -> Option<(Slot, Location)> {
        let buckets = u64::from(self.view.shape().buckets());
        let (kind, pool) = (self.view.kind, self.buckets.pool());
        let ample = items * kind.ample_bytes_per_item() / BUCKET_BYTES as u64;
        let wanted = match ample > buckets && pool.used_bytes() > pool.limit_bytes() / 4 * 3 {
            true => items * kind.bytes_per_item() / BUCKET_BYTES as u64,
            false => ample,
        };
        let tolerated = (ample + ample / 8 + 2 * MIN_STEPS).max(MIN_BUCKETS.into());
        if wanted > buckets {
            self.reshape(wanted - buckets, heads, Self::split);
        } else if buckets > tolerated
            && !self.reshape(buckets - tolerated, heads, Self::merge)
            && self.view.kind == IndexKind::Lossy
        {
            return Some(self.oldest(Address(self.view.shape().buckets() - 1), heads));
        }
        None
    }

    /// Gives an empty index its first buckets. Returns whether it has them.
    #[inline(always)]
    pub fn open(&mut self) -> bool {
        self.is_mapped || self.map_first_buckets()
    }

    #[cold]
    fn map_first_buckets(&mut self) -> bool {
        version::begin_write(self.view.shape_word());
        let words = u64::from(MIN_BUCKETS) * BUCKET_WORDS;
        self.is_mapped = self.buckets.map(0..words, self.limit);
        if self.is_mapped {
            (0..MIN_BUCKETS).for_each(|number| self.clear_bucket(number, 0));
            self.search.reserve(MAX_SEARCH_STEPS);
            self.moving.reserve(8 * ENTRIES);
        }
        version::end_write(self.view.shape_word());
        self.is_mapped
    }

    /// Gives back all of the index's memory, and runs `also` while readers are kept off.
    pub fn clear(&mut self, also: impl FnOnce()) {
        version::begin_write(self.view.shape_word());
        let words = u64::from(self.view.shape().buckets()) * BUCKET_WORDS;
        (self.buckets).unmap(0..words.next_multiple_of(self.buckets.block_words()));
        self.is_mapped = false;
        self.set_shape(MIN_BUCKETS);
        self.view.gauges.spares.set(0);
        self.trim_spares();
        also();
        version::end_write(self.view.shape_word());
    }

    #[inline(never)]
    fn reshape(&mut self, steps: u64, heads: &Heads, step: fn(&mut Self, &Heads) -> bool) -> bool {
        version::begin_write(self.view.shape_word());
        let buckets = self.view.shape().buckets();
        let done = (0..steps.clamp(MIN_STEPS, MAX_STEPS))
            .all(|_| step(self, heads) || self.view.shape().buckets() == MIN_BUCKETS);
        self.trim(buckets);
        version::end_write(self.view.shape_word());
        done
    }

    fn split(&mut self, heads: &Heads) -> bool {
        let new = self.view.shape().buckets();
        let words = u64::from(new) * BUCKET_WORDS..u64::from(new + 1) * BUCKET_WORDS;
        if words.end > self.buckets.capacity_words() || !self.buckets.map(words, self.limit) {
            return false;
        }
        let old = partner(new);
        self.take_entries(old, heads);
        // Nothing says which half a ghost belongs to, so both get it.
        self.clear_bucket(new, self.note(old).into());
        self.set_shape(new + 1);
        self.put_entries(old, heads);
        true
    }

    fn merge(&mut self, heads: &Heads) -> bool {
        let last = self.view.shape().buckets() - 1;
        if last < MIN_BUCKETS {
            return false;
        }
        let pair = [partner(last), last];
        let live = |index: &Self| pair.map(|number| Lanes::live(index.view.bucket(number), heads));
        let entries: usize = live(self).map(Lanes::len).iter().sum();
        let excess = entries.saturating_sub(ENTRIES);
        let fits = match self.view.kind {
            IndexKind::Lossy => excess == 0,
            IndexKind::Chained => self.reserve_spare(),
            IndexKind::Cuckoo => {
                (0..excess).all(|_| self.displace(pair, live(self), heads).is_some())
            }
        };
        if fits {
            self.take_entries(pair[0], heads);
            self.take_entries(pair[1], heads);
            self.set_shape(last);
            self.put_entries(last, heads);
        }
        fits
    }

    /// Empties a bucket and its chain, and keeps the live entries in `moving`.
    fn take_entries(&mut self, home: u32, heads: &Heads) {
        let mut next = Some(home);
        while let Some(number) = next {
            for lane in Lanes::ENTRIES {
                let entry = self.entry(number, lane);
                if entry.is_live(heads) {
                    self.moving.push(entry);
                }
                self.store(number, lane, Entry::EMPTY.0);
            }
            next = self.next_in_chain(number);
        }
        self.shorten_chain(home, heads);
    }

    /// Puts the entries taken from bucket `source` or its partner where they now belong.
    fn put_entries(&mut self, source: u32, heads: &Heads) {
        let shape = self.view.shape();
        let mut filled = [0; 2];
        while let Some(entry) = self.moving.pop() {
            let address = entry.address(source);
            let home = shape.bucket_of(address);
            let filled = &mut filled[usize::from(home == source)];
            *filled += 1;
            if *filled <= ENTRIES {
                self.store(home, *filled, entry.0);
            } else {
                let slot = self.place_in_chain(address, home, heads);
                self.set_entry(slot.expect("the spares are reserved"), entry);
            }
        }
    }

    fn set_shape(&self, buckets: u32) {
        let word = self.view.shape_word();
        let version = word.load(Relaxed) >> 32 << 32;
        word.store(version | u64::from(Shape::new(buckets).0), Relaxed);
    }

    /// Gives back the blocks that were needed only for so many buckets, or for former spares.
    fn trim(&mut self, buckets: u32) {
        let end = (u64::from(buckets) * BUCKET_WORDS).next_multiple_of(self.buckets.block_words());
        (self.buckets).unmap(u64::from(self.view.shape().buckets()) * BUCKET_WORDS..end);
        self.trim_spares();
    }
}

/// The bucket that `number` was split from.
fn partner(number: u32) -> u32 {
    number ^ 1 << number.ilog2()
}
