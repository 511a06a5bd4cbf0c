//! A linear run of words, mapped block by block onto the pool.
//!
//! Offsets count words and only grow; the block table is a ring, so the mapped ones must lie
//! within [`Space::capacity_words`] of each other. Unmapped offsets read as zero.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::{io, slice};

use mica_base::counter::Counter;

use super::loan::Pinned;
use super::table::{Table, UNMAPPED};
use super::words::{Reader, Stretch, Word, Writer};
use super::{BlockPool, Limit, WORD_BYTES};

/// The right to map, write and borrow a space.
pub struct Space {
    view: View,
    node: Option<u32>,
    /// Written under the pool's lock.
    mapped_blocks: Arc<Counter>,
}

impl Space {
    pub fn new(
        pool: &Arc<BlockPool>,
        node: Option<u32>,
        capacity_bytes: usize,
    ) -> io::Result<Self> {
        let block_words = (pool.block_bytes() / WORD_BYTES) as u64;
        let view = View {
            base: pool.base().cast(),
            table: Table::new(capacity_bytes.div_ceil(pool.block_bytes()))?,
            block_shift: block_words.ilog2(),
            block_mask: block_words - 1,
            pool_bytes: pool.reserved_bytes(),
            pool: Arc::clone(pool),
        };
        Ok(Self {
            view,
            node,
            mapped_blocks: Arc::default(),
        })
    }

    pub fn mapped_blocks(&self) -> Arc<Counter> {
        Arc::clone(&self.mapped_blocks)
    }

    #[inline(always)]
    pub fn view(&self) -> &View {
        &self.view
    }

    #[inline]
    pub fn pool(&self) -> &BlockPool {
        &self.view.pool
    }

    #[inline]
    pub fn block_words(&self) -> u64 {
        self.view.block_mask + 1
    }

    /// The longest range that can be mapped, wherever it starts.
    #[inline]
    pub fn capacity_words(&self) -> u64 {
        (self.view.table.slots() as u64 - 1) << self.view.block_shift
    }

    /// Maps every block that the range touches, or none. New blocks hold arbitrary words.
    pub fn map(&mut self, range: Range<u64>, limit: Limit) -> bool {
        let view = &self.view;
        let blocks = range.start >> view.block_shift..range.end.div_ceil(self.block_words());
        let slots = blocks.map(|block| view.slot(block));
        let mut missing = slots.filter(|slot| slot.load(Relaxed) == UNMAPPED);
        let count = missing.clone().count();
        count == 0
            || view.pool.take(count, self.node, limit, |block| {
                let slot = missing.next().expect("the slots were counted");
                slot.store(block, Relaxed);
                self.mapped_blocks.increment();
            })
    }

    /// Gives back the blocks that lie wholly within the range.
    pub fn unmap(&mut self, range: Range<u64>) {
        let view = &self.view;
        let blocks = range.start.div_ceil(self.block_words())..range.end >> view.block_shift;
        let mut mapped = (blocks.clone().map(|block| view.slot(block)))
            .filter(|slot| slot.load(Relaxed) != UNMAPPED)
            .peekable();
        if mapped.peek().is_some() {
            view.pool.give(mapped.map(|slot| {
                let block = slot.load(Relaxed);
                slot.store(UNMAPPED, Relaxed);
                self.mapped_blocks.subtract(1);
                block
            }));
            view.table.release_pages(blocks);
        }
    }

    #[inline(always)]
    pub fn load(&self, offset: u64) -> u64 {
        self.view.load(offset)
    }

    #[inline(always)]
    pub fn store(&mut self, offset: u64, word: u64) {
        self.cell(offset).store(word, Relaxed);
    }

    #[inline(always)]
    pub fn cell(&mut self, offset: u64) -> &AtomicU64 {
        &self.view.mapped_run(offset)[0].0
    }

    #[inline(always)]
    pub fn writer(&mut self, offset: u64) -> Writer<'_> {
        Writer::new(&self.view, offset)
    }

    /// Copies words from `source`, or from this space if there is none, to a range apart from them.
    pub fn copy(&mut self, source: Option<&Self>, mut from: u64, mut to: u64, words: u64) {
        let end = to + words;
        while to < end {
            let sources = source.unwrap_or(self).view.run(from);
            let targets = self.view.mapped_run(to);
            let count = (sources.len().min(targets.len())).min((end - to) as usize);
            for (target, source) in targets[..count].iter().zip(sources) {
                target.0.store(source.get(), Relaxed);
            }
            from += count as u64;
            to += count as u64;
        }
    }

    /// Looks an offset up once, for several accesses to what follows it.
    #[inline(always)]
    pub fn stretch(&mut self, offset: u64) -> Stretch<'_> {
        Stretch::new(self.view.mapped_run(offset))
    }

    /// As many of `bytes` bytes, from byte number `start` on, as lie in one block.
    #[inline(always)]
    pub fn piece(&self, start: u64, bytes: usize) -> &[u8] {
        let run = self.view.run(start / WORD_BYTES as u64);
        // SAFETY: the run is initialised memory in block zero, which nobody writes, or in a block
        // of this space, which is written or given back only through `&mut self`.
        let run = unsafe { slice::from_raw_parts(run.as_ptr().cast::<u8>(), size_of_val(run)) };
        let rest = &run[start as usize % WORD_BYTES..];
        &rest[..bytes.min(rest.len())]
    }

    /// Lends `bytes` bytes from byte number `start` on. They must not be written while
    /// [`Self::may_be_lent`] says so.
    pub fn lend(&self, start: u64, bytes: usize) -> Pinned {
        let block_bytes = self.pool().block_bytes() as u64;
        let blocks = start / block_bytes..(start + bytes as u64).div_ceil(block_bytes);
        let blocks = blocks.map(|block| self.view.slot(block).load(Relaxed));
        let first = (start % block_bytes) as usize;
        Pinned::new(&self.view.pool, blocks.collect(), first..first + bytes)
    }

    /// Whether a loan holds the block of byte number `start`.
    #[inline(never)]
    pub fn may_be_lent(&self, start: u64) -> bool {
        let slot = self.view.slot(start / self.pool().block_bytes() as u64);
        self.pool().is_pinned(slot.load(Relaxed))
    }
}

/// The right to load any word of a space at any time, and perhaps get another space's.
#[derive(Clone)]
pub struct View {
    base: *const Word,
    table: Table,
    block_shift: u32,
    block_mask: u64,
    pool_bytes: usize,
    pool: Arc<BlockPool>,
}

// SAFETY: `base` points into the arena, which `pool` keeps alive, and only atomics are reached.
unsafe impl Send for View {}
// SAFETY: as above.
unsafe impl Sync for View {}

impl View {
    #[inline(always)]
    pub fn load(&self, offset: u64) -> u64 {
        self.word(offset).get()
    }

    #[inline(always)]
    pub fn word(&self, offset: u64) -> &Word {
        &self.run(offset)[0]
    }

    /// The cache line with this number.
    #[inline(always)]
    pub fn line(&self, number: u64) -> &[Word; 8] {
        // SAFETY: a block is a whole number of lines, so a run that starts on one holds it all.
        unsafe { &*self.run(number * 8).as_ptr().cast() }
    }

    #[inline(always)]
    pub fn place(&self, offset: u64) -> Place {
        Place(self.run(offset).as_ptr().addr())
    }

    /// The cache line at a place in this view's pool, whichever space has it by now.
    #[inline(always)]
    pub fn line_at(&self, place: Place) -> &[Word; 8] {
        let start = place.0.wrapping_sub(self.base.addr()) & !63;
        assert!(start < self.pool_bytes, "a place in another pool");
        // SAFETY: the arena is a whole number of lines, and this is the start of one of them.
        unsafe { &*self.base.byte_add(start).cast() }
    }

    #[inline(always)]
    pub fn reader(&self, offset: u64) -> Reader<'_> {
        Reader::new(self, offset)
    }

    /// The words from `offset` to the end of its block.
    #[inline(always)]
    pub(super) fn run(&self, offset: u64) -> &[Word] {
        self.run_in(self.slot(offset >> self.block_shift).load(Relaxed), offset)
    }

    #[inline(always)]
    pub(super) fn mapped_run(&self, offset: u64) -> &[Word] {
        let block = self.slot(offset >> self.block_shift).load(Relaxed);
        assert!(block != UNMAPPED, "a write to an unmapped block");
        self.run_in(block, offset)
    }

    #[inline(always)]
    fn run_in(&self, block: u32, offset: u64) -> &[Word] {
        let start = (u64::from(block) << self.block_shift) + (offset & self.block_mask);
        let words = (!offset & self.block_mask) as usize + 1;
        // SAFETY: the table holds only numbers of the arena's blocks, and the run is the rest of
        // one block, which is at least the word at `offset`.
        unsafe {
            std::hint::assert_unchecked(words > 0);
            slice::from_raw_parts(self.base.add(start as usize), words)
        }
    }

    #[inline(always)]
    fn slot(&self, block: u64) -> &AtomicU32 {
        self.table.slot(block)
    }
}

/// Where in memory an offset was when it was looked up.
#[derive(Clone, Copy, Default)]
pub struct Place(usize);

impl Place {
    #[inline(always)]
    pub fn address(self) -> usize {
        self.0
    }
}
