//! The circular log: records are appended at the tail and leave at the head.
//!
//! The tail takes blocks from the pool and the head gives them back, so a log is as long as its
//! contents need. Records run on from one block into the next.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use mica_base::counter::Counter;

use super::memory::{Budget, Space, View};
use super::version;

pub struct CircularLog {
    pub space: Space,
    pub gauges: Arc<Gauges>,
    head: u64,
    tail: u64,
    /// The pool's ticket at the moment that the tail left each block, oldest first.
    tickets: VecDeque<u64>,
}

/// What other cores may know of a log.
#[derive(Default)]
pub struct Gauges {
    /// On a line of its own, because every optimistic read loads it.
    pub head: CachePadded<AtomicU64>,
    /// The words in records that the index points to.
    pub live_words: Counter,
    tail: Counter,
    /// The ticket of the head's block, or zero while the tail is in it too.
    head_ticket: Counter,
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
            tickets: VecDeque::new(),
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
    pub fn append(&mut self, words: u64) -> Option<u64> {
        let offset = self.tail;
        let used = offset & (self.space.block_words() - 1);
        if used == 0 || used + words >= self.space.block_words() {
            self.enter_blocks(offset + words)?;
        }
        self.set_tail(offset + words);
        Some(offset)
    }

    #[cold]
    fn enter_blocks(&mut self, end: u64) -> Option<()> {
        if end - self.head > self.space.capacity_words()
            || !self.space.map(self.tail..end, Budget::Overdraw)
        {
            return None;
        }
        let left_behind = self.block_of(end) - self.block_of(self.head);
        self.tickets.resize(left_behind, self.space.pool().ticket());
        self.publish_ticket();
        Some(())
    }

    /// Moves the tail of a log whose blocks the caller maps.
    #[inline]
    pub fn set_tail(&mut self, tail: u64) {
        self.tail = tail;
        self.gauges.tail.set(tail);
    }

    /// Drops the records before `head`. Index entries that point to them dangle from now on.
    pub fn advance_head(&mut self, head: u64) {
        version::retire(&self.gauges.head, head);
        let blocks = self.block_of(head) - self.block_of(self.head);
        if blocks > 0 {
            self.space.unmap(self.block_start(self.head)..head);
            self.tickets.drain(..blocks);
            self.publish_ticket();
        }
        self.head = head;
    }

    /// Starts again from nothing. The index must be emptied under the same version.
    pub fn clear(&mut self) {
        let end = self.tail.next_multiple_of(self.space.block_words());
        self.space.unmap(self.block_start(self.head)..end);
        self.head = 0;
        self.gauges.head.store(0, Relaxed);
        self.set_tail(0);
        self.gauges.live_words.set(0);
        self.tickets.clear();
        self.publish_ticket();
    }

    pub fn block_start(&self, offset: u64) -> u64 {
        offset & !(self.space.block_words() - 1)
    }

    fn block_of(&self, offset: u64) -> usize {
        (offset >> self.space.block_words().trailing_zeros()) as usize
    }

    fn publish_ticket(&self) {
        let ticket = self.tickets.front().copied();
        self.gauges.head_ticket.set(ticket.unwrap_or(0));
    }
}

impl Gauges {
    pub fn span_words(&self) -> u64 {
        self.tail.get().saturating_sub(self.head.load(Relaxed))
    }

    pub fn dead_words(&self) -> u64 {
        self.span_words().saturating_sub(self.live_words.get())
    }

    /// How many blocks the whole engine has taken since the head's block was filled.
    pub fn head_age(&self, ticket: u64) -> u64 {
        match self.head_ticket.get() {
            0 => 0,
            filled => ticket.saturating_sub(filled),
        }
    }
}
