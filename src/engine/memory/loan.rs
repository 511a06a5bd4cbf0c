//! Bytes that stay readable, on any thread, after their space has let go of their blocks.

#![allow(unsafe_code)]

use std::ops::Range;
use std::slice;
use std::sync::Arc;

use mica_protocol::Scattered;

use super::BlockPool;

/// Keeps its blocks from being used again, so they still count against the limit.
pub struct Pinned {
    pool: Arc<BlockPool>,
    blocks: Vec<u32>,
    /// Counted from the start of the first block.
    bytes: Range<usize>,
}

impl Pinned {
    /// The caller must hold the blocks.
    pub(super) fn new(pool: &Arc<BlockPool>, blocks: Vec<u32>, bytes: Range<usize>) -> Self {
        pool.pin(&blocks);
        Self {
            pool: Arc::clone(pool),
            blocks,
            bytes,
        }
    }
}

impl Scattered for Pinned {
    fn total_bytes(&self) -> usize {
        self.bytes.len()
    }

    fn piece(&self, offset: usize) -> &[u8] {
        let (start, block_bytes) = (self.bytes.start + offset, self.pool.block_bytes());
        let (block, within) = (self.blocks[start / block_bytes], start % block_bytes);
        let bytes = (block_bytes - within).min(self.bytes.end.saturating_sub(start));
        // SAFETY: the bytes lie in one block of the arena, which `pool` keeps alive. The pin keeps
        // the block from any other space and from the kernel, and its own space does not write
        // bytes that it has lent.
        unsafe {
            let first = self.pool.base().add(block as usize * block_bytes + within);
            slice::from_raw_parts(first, bytes)
        }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        self.pool.unpin(&self.blocks);
    }
}

/// How many loans hold each block.
#[derive(Default)]
pub(super) struct Pins {
    /// As long as the highest block ever pinned needs.
    by_block: Vec<Pin>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Pin {
    pub loans: u32,
    /// Its space has let go of it, so the last loan frees it.
    pub is_orphan: bool,
}

impl Pins {
    pub fn entry(&mut self, block: u32) -> &mut Pin {
        let length = self.by_block.len().max(block as usize + 1);
        self.by_block.resize(length, Pin::default());
        &mut self.by_block[block as usize]
    }

    /// `None` unless the block is pinned.
    pub fn get(&mut self, block: u32) -> Option<&mut Pin> {
        (self.by_block.get_mut(block as usize)).filter(|pin| pin.loans > 0)
    }
}
