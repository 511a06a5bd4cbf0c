//! The circular log: records are appended at the tail and leave at the head.
//!
//! The tail takes blocks from the pool and the head gives them back, so a log is as long as its
//! contents need, and an empty one holds nothing. Records run on from one block into the next.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use mica_base::counter::Counter;

use crate::engine::clock::Deadline;
use crate::engine::memory::{Limit, Space, View, version};

pub struct CircularLog {
    pub space: Space,
    pub gauges: Arc<Gauges>,
    head: u64,
    tail: u64,
    /// One for each block from the head's on. A heap, which maps its own blocks, has none.
    summaries: VecDeque<Summary>,
}

/// What is known of the records that start in one block.
#[derive(Clone, Copy)]
struct Summary {
    /// When the newest of them joined its queue, on the policy's clock.
    joined: u64,
    /// None of them expires before this.
    earliest: Deadline,
    /// The words before the first, which end a record of an earlier block.
    skipped_words: u32,
}

/// What other cores may know of a log.
#[derive(Default)]
pub struct Gauges {
    /// On a line of its own, because every optimistic read loads it.
    pub head: CachePadded<AtomicU64>,
    /// The words in records that the index points to.
    pub live_words: Counter,
    pub span_words: Counter,
    /// When the records of the head's block joined their queue.
    pub head_joined: Counter,
}

#[derive(Clone)]
pub struct LogView {
    pub words: View,
    pub gauges: Arc<Gauges>,
}

impl CircularLog {
    pub fn new(space: Space) -> Self {
        Self {
            space,
            gauges: Arc::default(),
            head: 0,
            tail: 0,
            summaries: VecDeque::new(),
        }
    }

    pub fn view(&self) -> LogView {
        LogView {
            words: self.space.view().clone(),
            gauges: Arc::clone(&self.gauges),
        }
    }

    #[inline(always)]
    pub fn head(&self) -> u64 {
        self.head
    }

    #[inline(always)]
    pub fn tail(&self) -> u64 {
        self.tail
    }

    #[inline(always)]
    pub fn span_words(&self) -> u64 {
        self.tail - self.head
    }

    /// Makes room for a record at the tail, and returns its offset.
    #[inline]
    pub fn append(&mut self, words: u64, joined: u64, deadline: Deadline) -> Option<u64> {
        let offset = self.tail;
        let used = offset & (self.space.block_words() - 1);
        if used == 0 || used + words > self.space.block_words() {
            self.enter_blocks(offset + words, joined)?;
        }
        let number = self.summary_of(offset);
        let summary = &mut self.summaries[number];
        (summary.joined, summary.earliest) = (joined, summary.earliest.min(deadline));
        if number == 0 {
            self.gauges.head_joined.set(joined);
        }
        self.set_tail(offset + words);
        Some(offset)
    }

    #[cold]
    fn enter_blocks(&mut self, end: u64, joined: u64) -> Option<()> {
        if end - self.head > self.space.capacity_words()
            || !self.space.map(self.tail..end, Limit::Soft)
        {
            return None;
        }
        let block_words = self.space.block_words();
        for start in (self.tail.next_multiple_of(block_words)..end).step_by(block_words as usize) {
            let first = if start == self.tail { start } else { end };
            self.summaries.push_back(Summary {
                joined,
                earliest: Deadline::NEVER,
                skipped_words: (first - start).min(block_words) as u32,
            });
        }
        Some(())
    }

    /// Moves the tail of a log whose blocks the caller maps.
    #[inline]
    pub fn set_tail(&mut self, tail: u64) {
        self.tail = tail;
        self.gauges.span_words.set(self.span_words());
    }

    /// Drops the records before `head`. Index entries that point to them dangle from now on.
    pub fn advance_head(&mut self, mut head: u64) {
        if head == self.tail {
            head = head.next_multiple_of(self.space.block_words());
            self.tail = head;
        }
        version::retire(&self.gauges.head, head);
        let blocks = self.summary_of(head);
        if blocks > 0 {
            self.space.unmap(self.block_start(self.head)..head);
            self.summaries.drain(..blocks);
            let joined = self.summaries.front().map_or(0, |summary| summary.joined);
            self.gauges.head_joined.set(joined);
        }
        self.head = head;
        self.gauges.span_words.set(self.span_words());
    }

    /// Starts again from nothing. The index must be emptied under the same version.
    pub fn clear(&mut self) {
        let end = self.tail.next_multiple_of(self.space.block_words());
        self.space.unmap(self.block_start(self.head)..end);
        self.head = 0;
        self.gauges.head.store(0, Relaxed);
        self.set_tail(0);
        self.gauges.live_words.set(0);
        self.summaries = VecDeque::new();
    }

    /// When the record at `offset` joined its queue, or a little after.
    #[inline]
    pub fn joined(&self, offset: u64) -> u64 {
        self.summaries[self.summary_of(offset)].joined
    }

    /// Notes that the record at `offset` has this deadline.
    #[inline]
    pub fn note_deadline(&mut self, offset: u64, deadline: Deadline) {
        let number = self.summary_of(offset);
        if let Some(summary) = self.summaries.get_mut(number) {
            summary.earliest = summary.earliest.min(deadline);
        }
    }

    /// The earliest deadline in the block of `offset`, and the offsets from its first record to its
    /// end. If that deadline has passed it is forgotten, and the caller must note the records' anew.
    pub fn take_due(&mut self, offset: u64, now: u32) -> (Deadline, Range<u64>) {
        let (start, number) = (self.block_start(offset), self.summary_of(offset));
        let summary = &mut self.summaries[number];
        let earliest = summary.earliest;
        if earliest.has_passed(now) {
            summary.earliest = Deadline::NEVER;
        }
        let first = start + u64::from(summary.skipped_words);
        (
            earliest,
            first.max(self.head)..start + self.space.block_words(),
        )
    }

    #[inline]
    pub fn block_start(&self, offset: u64) -> u64 {
        offset & !(self.space.block_words() - 1)
    }

    #[inline]
    fn summary_of(&self, offset: u64) -> usize {
        let shift = self.space.block_words().trailing_zeros();
        ((offset >> shift) - (self.head >> shift)) as usize
    }
}
