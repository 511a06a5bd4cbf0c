//! The keys that reads have lately missed, which tell a look-aside client's sets from other writes.
//!
//! A key that is forgotten too soon only makes its item safer.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use mica_protocol::KeyHash;

const SLOTS: usize = 1 << 15;

/// Each slot holds a fingerprint, or zero.
pub struct RecentMisses(Box<[AtomicU16]>);

impl RecentMisses {
    pub fn new() -> Self {
        Self((0..SLOTS).map(|_| AtomicU16::new(0)).collect())
    }

    #[inline]
    pub fn add(&self, hash: KeyHash) {
        let (slot, fingerprint) = self.place(hash);
        // A key that many cores keep missing then leaves its line shared.
        if slot.load(Relaxed) != fingerprint {
            slot.store(fingerprint, Relaxed);
        }
    }

    /// Whether the key was missed. It is then forgotten.
    #[inline]
    pub fn take(&self, hash: KeyHash) -> bool {
        let (slot, fingerprint) = self.place(hash);
        let is_missed = slot.load(Relaxed) == fingerprint;
        if is_missed {
            slot.store(0, Relaxed);
        }
        is_missed
    }

    #[inline(always)]
    fn place(&self, hash: KeyHash) -> (&AtomicU16, u16) {
        (&self.0[hash.0 as usize % SLOTS], (hash.0 >> 16) as u16 | 1)
    }
}
