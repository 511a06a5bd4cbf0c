//! The Internet checksum (RFC 1071).
//!
//! A ones' complement sum does not depend on byte order or word size, so it is taken over 32-bit
//! words as they lie in memory, in a loop that the compiler turns into vector additions.

/// A sum in progress. Every piece but the last must have an even length.
#[derive(Clone, Copy, Default)]
pub struct Sum(u64);

impl Sum {
    #[inline]
    pub fn of(bytes: &[u8]) -> Self {
        Self::default().and(bytes)
    }

    #[inline]
    pub fn and(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let last = match *rest {
            [a] => [a, 0, 0, 0],
            [a, b] => [a, b, 0, 0],
            [a, b, c] => [a, b, c, 0],
            _ => [0; 4],
        };
        let widen = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
        Self(self.0 + words.iter().map(widen).sum::<u64>() + widen(&last))
    }

    /// The sum in 16 bits, as a NIC expects to find it before it adds the rest.
    #[inline]
    pub fn partial(self) -> [u8; 2] {
        // Adding a word to its own rotation leaves the sum of its halves, with the carry, on top.
        let half = (self.0.wrapping_add(self.0.rotate_left(32)) >> 32) as u32;
        ((half.wrapping_add(half.rotate_left(16)) >> 16) as u16).to_ne_bytes()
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
