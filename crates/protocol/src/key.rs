//! The keyhash, and how it picks a partition. Both are part of the native wire format.

pub const MAX_KEY_BYTES: usize = 250;

/// The low 64 bits of a key's 128-bit CityHash (version 1.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyHash(pub u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(cityhash_rs::cityhash_110_128(key) as u64)
    }

    /// Which of `partitions` holds the key: the top 32 bits, scaled.
    #[inline]
    pub fn partition(self, partitions: usize) -> usize {
        (((self.0 >> 32) * partitions as u64) >> 32) as usize
    }
}
