//! The free blocks of one NUMA node, and how far the kernel backs them.
//!
//! Blocks that are not resident are handed out from the lowest address up, and resident ones are
//! given back from the highest down. So the memory in use stays dense, and fit for huge pages.

#![allow(unsafe_code)]

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use super::arena::{Arena, CHUNK_BYTES};
use super::mapping::PAGE_BYTES;

/// How far ahead of the newest block chunks are made ready.
pub const LEAD_BYTES: usize = 2 * CHUNK_BYTES;

pub struct Region {
    pub node: Option<u32>,
    arena: Arc<Arena>,
    bytes: Range<usize>,
    block_bytes: usize,
    /// The last one given back is the first one taken, while it is in cache.
    resident: Vec<u32>,
    /// How many of the first of those are known to be in order.
    sorted: usize,
    discarded: BinaryHeap<Reverse<u32>>,
    untouched: Range<u32>,
    committed_end: usize,
    /// Huge pages are wanted up to here.
    huge_end: usize,
}

impl Region {
    pub fn new(
        arena: &Arc<Arena>,
        bytes: Range<usize>,
        block_bytes: usize,
        node: Option<u32>,
    ) -> Self {
        if let Some(node) = node
            && let Err(error) = arena.prefer_node(bytes.clone(), node)
        {
            log::warn!("cannot place memory on NUMA node {node}: {error}");
        }
        Self {
            node,
            arena: Arc::clone(arena),
            block_bytes,
            resident: Vec::with_capacity(1024),
            sorted: 0,
            discarded: BinaryHeap::new(),
            // Block zero is never lent: it is what unmapped addresses read.
            untouched: (bytes.start / block_bytes).max(1) as u32..(bytes.end / block_bytes) as u32,
            committed_end: bytes.start,
            huge_end: bytes.start,
            bytes,
        }
    }

    pub fn contains(&self, block: u32) -> bool {
        self.bytes.contains(&self.start_of(block))
    }

    /// How many free blocks can be written, after an attempt to make that at least `wanted`.
    pub fn ready_blocks(&mut self, wanted: usize) -> usize {
        let reusable = self.resident.len() + self.discarded.len();
        let start = self.start_of(self.untouched.start);
        if wanted > reusable {
            let end = start + (wanted - reusable) * self.block_bytes;
            let _ = self.commit(end + LEAD_BYTES) || self.commit(end);
        }
        reusable + self.committed_end.saturating_sub(start) / self.block_bytes
    }

    pub fn take_resident(&mut self) -> Option<u32> {
        let block = self.resident.pop()?;
        self.sorted = self.sorted.min(self.resident.len());
        Some(block)
    }

    /// A block that is not resident yet.
    pub fn take_fresh(&mut self) -> Option<u32> {
        let is_committed = self.start_of(self.untouched.start) < self.committed_end;
        match self.discarded.pop() {
            Some(Reverse(block)) => Some(block),
            None if is_committed => self.untouched.next(),
            None => None,
        }
    }

    /// Wants huge pages for a fresh block and a little past it, as far as `spare_bytes` more may
    /// become resident. Returns the start of each chunk that this adds.
    pub fn extend_huge_pages(
        &mut self,
        block: u32,
        spare_bytes: usize,
    ) -> impl Iterator<Item = usize> + use<> {
        let end = self.start_of(block) + spare_bytes.min(LEAD_BYTES + CHUNK_BYTES);
        let added = self.huge_end..(end / CHUNK_BYTES * CHUNK_BYTES).min(self.committed_end);
        if !added.is_empty() {
            self.arena.want_huge_pages(added.clone(), true);
            self.huge_end = added.end;
        }
        added.step_by(CHUNK_BYTES)
    }

    pub fn give(&mut self, block: u32) {
        self.resident.push(block);
    }

    /// Gives the kernel the free blocks of the highest chunk that has any, and counts them.
    pub fn discard_chunk(&mut self) -> usize {
        if self.sorted < self.resident.len() {
            self.resident.sort();
        }
        let Some(&last) = self.resident.last() else {
            return 0;
        };
        let start = self.start_of(last) / CHUNK_BYTES * CHUNK_BYTES;
        self.sorted = (self.resident).partition_point(|&block| self.start_of(block) < start);
        if start < self.huge_end {
            // Otherwise the kernel would fill the holes again to make huge pages of them.
            self.arena.want_huge_pages(start..self.huge_end, false);
            self.huge_end = start;
        }

        let blocks = self.resident.split_off(self.sorted);
        for run in blocks.chunk_by(|one, next| one + 1 == *next) {
            let bytes = self.start_of(run[0])..self.start_of(run[run.len() - 1] + 1);
            // SAFETY: the blocks are free, and only a block's holder makes plain references.
            unsafe { self.arena.discard(bytes) };
        }
        self.discarded.extend(blocks.iter().copied().map(Reverse));
        blocks.len()
    }

    /// Whether a single block can be given back. With larger pages than blocks, none is.
    pub fn can_discard(block_bytes: usize) -> bool {
        block_bytes >= *PAGE_BYTES
    }

    fn commit(&mut self, end: usize) -> bool {
        let added = self.committed_end..end.next_multiple_of(CHUNK_BYTES).min(self.bytes.end);
        if !added.is_empty() {
            if self.arena.commit(added.clone()).is_err() {
                return false;
            }
            self.committed_end = added.end;
        }
        true
    }

    fn start_of(&self, block: u32) -> usize {
        block as usize * self.block_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_can_be_discarded_exactly_where_the_kernel_takes_them_one_by_one() {
        for block_bytes in [4 << 10, 16 << 10, 64 << 10, 256 << 10] {
            let arena = Arc::new(Arena::on_demand(CHUNK_BYTES).unwrap());
            let mut region = Region::new(&arena, 0..CHUNK_BYTES, block_bytes, None);
            assert!(region.ready_blocks(3) >= 3);
            let blocks = [(); 3].map(|()| region.take_fresh().unwrap());
            let bytes = blocks.map(|block| arena.base().wrapping_add(region.start_of(block)));

            // SAFETY: the blocks are committed, and nothing else refers to them.
            let left = unsafe {
                bytes.iter().for_each(|byte| byte.cast_mut().write(1));
                region.give(blocks[1]);
                assert_eq!(region.discard_chunk(), 1);
                bytes.map(|byte| byte.read())
            };
            assert_eq!(left, [1, u8::from(!Region::can_discard(block_bytes)), 1]);
        }
    }
}
