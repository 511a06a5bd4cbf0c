//! The one bucket type, and the numbers that lookup to it and from it.
//!
//! ```text
//! bucket   header | 7 entries                              one cache line
//! header   link or four ghosts 32 | version 32
//! entry    offset 36 | log 4 | tag 24                      zero when empty
//! ```
//!
//! A key has a 32-bit [`Address`]. Its low bits pick the bucket and its top 24 are the tag. There
//! are at least 256 buckets, so an entry and its position give the whole address back, and entries
//! move between buckets without a look at their keys.

use mica_protocol::KeyHash;

use crate::engine::memory::Word;
use crate::engine::memory::vector::{TAG_SHIFT, match_tags};
use crate::engine::storage::{Heads, LOGS, Location};

pub type Bucket = [Word; 8];

pub const BUCKET_WORDS: u64 = 8;
pub const BUCKET_BYTES: usize = 64;
pub const ENTRIES: usize = 7;
pub const OFFSET_BITS: u32 = 36;

/// A set of a bucket's words, by their numbers.
#[derive(Clone, Copy)]
pub struct Lanes(pub u32);

impl Lanes {
    pub const ENTRIES: Self = Self(0b1111_1110);

    /// The entries of each bucket that have its address's tag. The second's lanes count from 8.
    #[inline(always)]
    pub fn matching(buckets: [&Bucket; 2], addresses: [Address; 2]) -> Self {
        let tags = addresses.map(|address| address.0 >> 8);
        Self(match_tags(buckets, tags) & (Self::ENTRIES.0 << 8 | Self::ENTRIES.0))
    }

    /// The entries that are empty or dangle.
    #[inline(always)]
    pub fn free(bucket: &Bucket, heads: &Heads) -> Self {
        // An entry dangles if the top bit of its distance is set, and only an empty one has no tag.
        let top = heads.offset_mask / 2 + 1;
        let dangling = (1..=ENTRIES).rev().fold(0, |lanes, lane| {
            let entry = Entry(bucket[lane].get());
            2 * lanes + entry.distance(heads.offsets[entry.log()], top)
        });
        let dangling = (2 * dangling) >> top.trailing_zeros();
        Self(dangling as u32 | match_tags([bucket; 2], [0; 2]) & Self::ENTRIES.0)
    }

    #[inline]
    pub fn live(bucket: &Bucket, heads: &Heads) -> Self {
        Self(Self::free(bucket, heads).0 ^ Self::ENTRIES.0)
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }
}

impl Iterator for Lanes {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

/// An odd multiplier that clients cannot know.
#[derive(Clone, Copy)]
pub struct Secret(u64);

impl Secret {
    pub fn new(seed: u64) -> Self {
        Self(KeyHash::of(&seed.to_le_bytes()).0 | 1)
    }
}

/// A keyhash mixed with the secret. Its top byte, the fingerprint, is never zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Address(pub u32);

impl Address {
    #[inline(always)]
    pub fn new(hash: KeyHash, secret: Secret) -> Self {
        let product = u128::from(hash.0) * u128::from(secret.0);
        let mixed = (((product >> 64) as u64 ^ product as u64) >> 16) as u32;
        Self(mixed | u32::from(mixed < 1 << 24) << 24)
    }

    #[inline(always)]
    pub fn fingerprint(self) -> u8 {
        (self.0 >> 24) as u8
    }

    /// The key's other address under cuckoo hashing. It keeps the fingerprint, so the other's
    /// other is this one, and it changes the low byte, so the two are never in one bucket.
    #[inline(always)]
    pub fn other(self) -> Self {
        Self(self.0 ^ (self.0 >> 24).wrapping_mul(0x5bd1_e995) & 0xff_ffff)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry(pub u64);

impl Entry {
    pub const EMPTY: Self = Self(0);

    #[inline(always)]
    pub fn new(address: Address, at: Location) -> Self {
        let pointer = (at.log as u64) << OFFSET_BITS | at.offset & ((1 << OFFSET_BITS) - 1);
        Self(pointer).with_address(address)
    }

    #[inline(always)]
    pub fn with_address(self, address: Address) -> Self {
        Self(u64::from(address.0 >> 8) << TAG_SHIFT | self.0 & ((1 << TAG_SHIFT) - 1))
    }

    /// The address of this entry, which is in bucket `number` or in its chain.
    #[inline(always)]
    pub fn address(self, number: u32) -> Address {
        Address(((self.0 >> TAG_SHIFT) as u32) << 8 | number & 0xff)
    }

    #[inline(always)]
    pub fn log(self) -> usize {
        // A stale reader can take any word for an entry.
        ((self.0 >> OFFSET_BITS) as usize % 16).min(LOGS - 1)
    }

    /// The words between the head of the entry's log and its record.
    ///
    /// An entry keeps only an offset's low bits, but many more than a log's length needs: the half
    /// of their range ahead of the head is live and the half behind it dangles. The sweep clears a
    /// dangling entry before the head has gone far enough to bring it back to life.
    #[inline(always)]
    fn distance(self, head: u64, offset_mask: u64) -> u64 {
        self.0.wrapping_sub(head) & offset_mask
    }

    #[inline(always)]
    pub fn is_live(self, heads: &Heads) -> bool {
        self.locate(heads).is_some()
    }

    /// Where the record is, unless the entry is empty or dangles.
    #[inline(always)]
    pub fn locate(self, heads: &Heads) -> Option<Location> {
        self.locate_from(heads.offsets[self.log()], heads.offset_mask)
    }

    /// The same, given the head of the entry's own log.
    #[inline(always)]
    pub fn locate_from(self, head: u64, offset_mask: u64) -> Option<Location> {
        let distance = self.distance(head, offset_mask);
        ((self != Self::EMPTY) & (distance <= offset_mask / 2)).then_some(Location {
            log: self.log(),
            offset: head + distance,
        })
    }
}
