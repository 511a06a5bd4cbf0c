//! The Internet checksum (RFC 1071).
//!
//! A ones' complement sum does not depend on byte order or word size, so it is taken over 64-bit
//! little-endian words, and their carries are folded in at the end.

/// A sum in progress. Every piece but the last must have an even length.
#[derive(Clone, Copy, Default)]
pub struct Sum(u128);

impl Sum {
    #[inline(always)]
    pub fn of(bytes: &[u8]) -> Self {
        Self::default().and(bytes)
    }

    #[inline(always)]
    pub fn and(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let last = match bytes.last_chunk() {
            Some(last) => u64::from_le_bytes(*last) >> 8 >> (56 - 8 * rest.len()),
            None => (rest.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        let widen = |word: &[u8; 8]| u128::from(u64::from_le_bytes(*word));
        Self(self.0 + words.iter().map(widen).sum::<u128>() + u128::from(last))
    }

    /// The sum in 16 bits, as a NIC expects to find it before it adds the rest.
    #[inline(always)]
    pub fn partial(self) -> [u8; 2] {
        // Adding a word to its own rotation leaves the sum of its halves, with the carry, on top.
        let word = (self.0.wrapping_add(self.0.rotate_left(64)) >> 64) as u64;
        let half = (word.wrapping_add(word.rotate_left(32)) >> 32) as u32;
        ((half.wrapping_add(half.rotate_left(16)) >> 16) as u16).to_le_bytes()
    }

    /// The checksum of bytes whose checksum field was zero.
    #[inline]
    pub fn finish(self) -> [u8; 2] {
        self.partial().map(|byte| !byte)
    }

    /// Whether bytes that include their checksum are intact.
    #[inline]
    pub fn is_valid(self) -> bool {
        self.partial() == [0xff; 2]
    }
}
