//! A set of keys in fixed memory. It may hold keys that were never put in, but loses none.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mica_protocol::KeyHash;

/// 256 KiB: one key in twenty is held wrongly once 100,000 are in.
const WORDS: usize = 1 << 15;

pub struct KeyFilter(Box<[AtomicU64]>);

impl KeyFilter {
    pub fn new() -> Self {
        Self((0..WORDS).map(|_| AtomicU64::new(0)).collect())
    }

    #[inline]
    pub fn insert(&self, hash: KeyHash) {
        // A hot key's line then stays shared among the threads.
        if !self.contains(hash) {
            let (word, bit) = self.place(hash);
            word.fetch_or(bit, Relaxed);
        }
    }

    #[inline]
    pub fn contains(&self, hash: KeyHash) -> bool {
        let (word, bit) = self.place(hash);
        word.load(Relaxed) & bit != 0
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|word| word.load(Relaxed) == 0)
    }

    pub fn fill(&self) {
        self.0.iter().for_each(|word| word.store(u64::MAX, Relaxed));
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|word| word.store(0, Relaxed));
    }

    pub fn union(&self, other: &Self) -> Self {
        let words = self.0.iter().zip(&other.0);
        let words = words.map(|(one, other)| one.load(Relaxed) | other.load(Relaxed));
        Self(words.map(AtomicU64::new).collect())
    }

    #[inline]
    fn place(&self, KeyHash(hash): KeyHash) -> (&AtomicU64, u64) {
        (&self.0[(hash >> 6) as usize % WORDS], 1 << (hash & 63))
    }
}
