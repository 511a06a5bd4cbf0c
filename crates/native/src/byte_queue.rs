//! The live stretch of a byte stream, contiguous and addressed by stream offset.

use std::ops::Range;

/// Released bytes are left in place until there are this many, and more than are live.
const SLACK_BYTES: usize = 4096;

#[derive(Debug, Default)]
pub struct ByteQueue {
    bytes: Vec<u8>,
    /// The stream offset of `bytes[0]`.
    base: u64,
    /// How many of `bytes` have been released.
    released: usize,
}

impl ByteQueue {
    #[inline]
    pub fn start(&self) -> u64 {
        self.base + self.released as u64
    }

    #[inline]
    pub fn end(&self) -> u64 {
        self.base + self.bytes.len() as u64
    }

    #[inline]
    pub fn live(&self) -> &[u8] {
        &self.bytes[self.released..]
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn get(&self, range: Range<u64>) -> &[u8] {
        &self.bytes[(range.start - self.base) as usize..(range.end - self.base) as usize]
    }

    /// The buffer to append to. What it holds already must be left alone.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// Forgets what lies before `offset`.
    #[inline]
    pub fn release(&mut self, offset: u64) {
        self.released = (offset - self.base) as usize;
        let live_bytes = self.bytes.len() - self.released;
        if live_bytes == 0 || self.released >= SLACK_BYTES.max(2 * live_bytes) {
            self.compact();
        }
    }

    /// Gives back the memory that live bytes do not need.
    pub fn trim(&mut self) {
        self.compact();
        self.bytes.shrink_to_fit();
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    fn compact(&mut self) {
        self.base = self.start();
        self.bytes.drain(..std::mem::take(&mut self.released));
    }
}
