//! A lookup in steps, with time between them for memory to arrive.
//!
//! The index may change between the steps, so what they find is a guess. It costs little to check:
//! every live entry points to a record, so an entry that is still in its place is as good as one
//! that was found just now.

use std::hint::select_unpredictable;
use std::sync::atomic::Ordering::Relaxed;

use super::{Address, Bucket, Entry, IndexView, Lanes, Shape, Slot};
use crate::engine::memory::Place;

/// Where a key's buckets were.
#[derive(Clone, Copy, Default)]
pub struct Lookup {
    addresses: [Address; 2],
    numbers: [u32; 2],
    pub places: [Place; 2],
    /// That of the index's shape at the time.
    version: u32,
}

/// An entry that had a key's tag, and where it was. By default there is none.
#[derive(Clone, Copy, Default)]
pub struct Hint {
    /// The bucket's number, and below it the lane.
    word: u32,
    pub entry: Entry,
    version: u32,
}

impl IndexView {
    /// Reads no bucket.
    #[inline(always)]
    pub fn begin_lookup(&self, address: Address) -> Lookup {
        let shape = self.shape_word().load(Relaxed);
        let (addresses, numbers) = self.homes(Shape::from_word(shape), address);
        Lookup {
            addresses,
            numbers,
            version: (shape >> 32) as u32,
            places: numbers.map(|number| self.place(number)),
        }
    }

    /// The first entry with the key's tag. There is no branch, which could only guess where it is.
    #[inline(always)]
    pub fn follow(&self, lookup: &Lookup) -> Hint {
        let buckets = lookup.places.map(|place| self.buckets.line_at(place));
        let lanes = Lanes::matching(buckets, lookup.addresses).0;
        let lane = (lanes | 1 << 16).trailing_zeros();
        let bucket = select_unpredictable(lane < 8, buckets[0], buckets[1]);
        let entry = Entry(bucket[lane as usize % 8].get());
        Hint {
            word: select_unpredictable(lane < 8, lookup.numbers[0], lookup.numbers[1]) << 3
                | (lane % 8),
            version: lookup.version,
            entry: select_unpredictable(lanes == 0, Entry::EMPTY, entry),
        }
    }

    /// Whether no bucket has been added, removed or flushed since the hint's lookup began.
    #[inline(always)]
    pub fn has_shape_of(&self, hint: &Hint) -> bool {
        (self.shape_word().load(Relaxed) >> 32) as u32 == hint.version
    }

    /// The bucket that a hint names, if an index of this shape has it.
    #[inline(always)]
    pub fn hinted_bucket(&self, shape: Shape, hint: &Hint) -> Option<&Bucket> {
        (hint.home() < shape.buckets()).then(|| self.buckets.line(hint.home().into()))
    }
}

impl Hint {
    /// Whether the entry is still in its lane of this bucket. It may be empty, or dangle.
    #[inline(always)]
    pub fn is_in(&self, bucket: &Bucket) -> bool {
        bucket[self.lane()].get() == self.entry.0
    }

    #[inline(always)]
    pub fn slot(&self) -> Slot {
        Slot::new(self.entry.address(self.home()), self.home(), self.lane())
    }

    #[inline(always)]
    fn home(&self) -> u32 {
        self.word >> 3
    }

    #[inline(always)]
    fn lane(&self) -> usize {
        self.word as usize % 8
    }
}
