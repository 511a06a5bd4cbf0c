//! Where a partition's records are: in queues in cache mode, and in a heap in store mode.
//!
//! A queue is two circular logs, which work like the two sides of a gap buffer:
//!
//! ```text
//! eviction <- [ front log ] <- cleaning <- [ back log ] <- new records
//! ```
//!
//! Cleaning moves live records from the head of the back log to the tail of the front one, so it
//! frees dead space without changing their order. While most records die young, it stays near the
//! back and leaves the old ones alone. To clean the front log too, it empties the back one and the
//! two change places.

mod circular_log;
mod record;
mod segregated_fits;
mod view;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use circular_log::CircularLog;
pub use record::{KeyBuffer, MAX_IDLE_SECONDS, Marks, Record, StoredValue, Whole};
use record::{filler, filler_words};
use segregated_fits::Heap;
pub use segregated_fits::TAG_WORDS;
pub use view::{QueueUsage, StorageView};

use super::clock::Deadline;
use super::config::Config;
use super::memory::{BlockPool, Space};
use super::queue::{QUEUES, Queue};

pub const LOGS: usize = 2 * QUEUES;

/// The log in whose space the heap lies.
const HEAP_LOG: usize = 2 * Queue::Main as usize;

#[inline(always)]
pub fn queue_of(log: usize) -> Queue {
    Queue::ALL[log / 2]
}

/// Where a record is: which log, and how many words were appended to it before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Location {
    pub log: usize,
    pub offset: u64,
}

impl Location {
    /// Whether the record's value only says where on flash the real one is.
    #[inline(always)]
    pub fn is_stub(self) -> bool {
        self.log >= 2 * Queue::Flash as usize
    }
}

/// The tail that a record is to be added at.
#[derive(Clone, Copy)]
pub struct Destination {
    pub queue: Queue,
    /// The time, on the policy's clock.
    pub joined: u64,
}

/// Every log's head, which is all that it takes to tell a live index entry from one that dangles.
pub struct Heads {
    pub offsets: [u64; LOGS],
    /// The bits of an offset that an entry keeps.
    pub offset_mask: u64,
}

pub struct Storage {
    logs: [CircularLog; LOGS],
    heads: Heads,
    /// Bit `n` says which of queue `n`'s logs is its back.
    backs: Arc<AtomicUsize>,
    heap: Option<Heap>,
    bookmark: u64,
    /// A queue this long is about to outgrow its block tables.
    cramped_words: u64,
    may_be_cramped: bool,
}

impl Storage {
    pub fn new(
        config: &Config,
        pool: &Arc<BlockPool>,
        node: Option<u32>,
        offset_bits: u32,
    ) -> io::Result<Self> {
        let capacity_bytes = config.queue_capacity_bytes(config.partitions());
        let log = |log| {
            let is_used = config.queues().contains(&queue_of(log));
            Space::new(pool, node, if is_used { capacity_bytes } else { 0 }).map(CircularLog::new)
        };
        let logs: Vec<_> = (0..LOGS).map(log).collect::<io::Result<_>>()?;
        Ok(Self {
            // There is still room for the longest record to be appended and another to be moved.
            cramped_words: logs[HEAP_LOG].space.capacity_words() / 16 * 11,
            may_be_cramped: false,
            logs: logs.try_into().ok().expect("the logs were counted"),
            heads: Heads {
                offsets: [0; LOGS],
                offset_mask: (1 << offset_bits) - 1,
            },
            backs: Arc::default(),
            heap: config.store.then(Heap::new),
            bookmark: 0,
        })
    }

    pub fn view(&self) -> StorageView {
        StorageView {
            logs: self.logs.each_ref().map(CircularLog::view),
            offset_mask: self.heads.offset_mask,
            backs: Arc::clone(&self.backs),
            heap_blocks: (self.is_heap()).then(|| self.logs[HEAP_LOG].space.mapped_blocks()),
        }
    }

    #[inline(always)]
    pub fn is_heap(&self) -> bool {
        self.heap.is_some()
    }

    #[inline(always)]
    pub fn heads(&self) -> &Heads {
        &self.heads
    }

    #[inline(always)]
    pub fn pool(&self) -> &BlockPool {
        self.logs[HEAP_LOG].space.pool()
    }

    #[inline(always)]
    pub fn back(&self, queue: Queue) -> usize {
        view::back(&self.backs, queue)
    }

    #[inline(always)]
    pub fn front(&self, queue: Queue) -> usize {
        self.back(queue) ^ 1
    }

    /// The offsets from a log's first record, or dead space, to its tail.
    #[inline]
    pub fn extent(&self, log: usize) -> Range<u64> {
        let log = &self.logs[log];
        log.head() + if self.is_heap() { TAG_WORDS } else { 0 }..log.tail()
    }

    pub fn usage(&self, queue: Queue) -> QueueUsage {
        QueueUsage::of([self.front(queue), self.back(queue)].map(|log| &*self.logs[log].gauges))
    }

    pub fn live_words(&self) -> u64 {
        self.logs
            .iter()
            .map(|log| log.gauges.live_words.get())
            .sum()
    }

    /// The words of a record's queue that are ahead of it, and those of the whole queue.
    #[inline]
    pub fn rank(&self, at: Location) -> (u64, u64) {
        let (log, other) = (&self.logs[at.log], &self.logs[at.log ^ 1]);
        let is_back = at.log == self.back(queue_of(at.log));
        let ahead_words = at.offset - log.head() + if is_back { other.span_words() } else { 0 };
        (ahead_words, log.span_words() + other.span_words())
    }

    /// When a record joined its queue, or a little after.
    #[inline]
    pub fn joined(&self, at: Location) -> u64 {
        self.logs[at.log].joined(at.offset)
    }

    /// A queue that is about to outgrow its block tables, and how many words they reach.
    #[inline(always)]
    pub fn cramped_queue(&mut self) -> Option<(Queue, u64)> {
        if !self.may_be_cramped {
            return None;
        }
        let is_cramped = |&queue: &Queue| self.usage(queue).span_words() > self.cramped_words;
        let queue = Queue::ALL.into_iter().find(is_cramped);
        self.may_be_cramped = queue.is_some();
        Some((queue?, self.logs[HEAP_LOG].space.capacity_words()))
    }

    #[inline(always)]
    pub fn space(&self, at: Location) -> &Space {
        &self.logs[at.log].space
    }

    #[inline(always)]
    pub fn space_mut(&mut self, at: Location) -> &mut Space {
        &mut self.logs[at.log].space
    }

    #[inline(always)]
    pub fn record(&self, at: Location) -> Record {
        Record::read(self.space(at).view(), at.offset)
    }

    #[inline(always)]
    pub fn value(&self, at: Location, record: &Record) -> StoredValue<'_> {
        StoredValue {
            space: self.space(at),
            start: record.value_start(at.offset),
            bytes: record.value_bytes as usize,
            is_in_log: !self.is_heap(),
        }
    }

    /// The record at `at`, unless dead space is there, and the offset of whatever follows.
    #[inline(always)]
    pub fn step(&self, at: Location) -> (Option<Record>, u64) {
        view::step(self.space(at).view(), at.offset, self.is_heap())
    }

    /// Whether dead space could start here, which need not be where anything starts.
    pub fn looks_dead(&self, at: Location) -> bool {
        filler_words(self.space(at).load(at.offset)).is_some()
    }

    /// Makes room for a record, which the caller writes.
    #[inline]
    pub fn allocate(&mut self, to: Destination, record: &Record) -> Option<Location> {
        let Some(heap) = &mut self.heap else {
            return self.append(self.back(to.queue), to.joined, record);
        };
        let log = &mut self.logs[HEAP_LOG];
        let offset = heap.allocate(log, record.words())?;
        log.gauges.live_words.add(record.words());
        Some(Location {
            log: HEAP_LOG,
            offset,
        })
    }

    #[inline]
    fn append(&mut self, log: usize, joined: u64, record: &Record) -> Option<Location> {
        let offset = self.logs[log].append(record.words(), joined, record.deadline)?;
        self.logs[log].gauges.live_words.add(record.words());
        let span_words = self.logs[log].span_words() + self.logs[log ^ 1].span_words();
        self.may_be_cramped |= span_words > self.cramped_words;
        Some(Location { log, offset })
    }

    /// Copies a record to a queue's tail. With no destination, it is at the head of a back log and
    /// keeps its turn: it goes to the front one.
    #[inline]
    pub fn copy(
        &mut self,
        from: Location,
        record: &Record,
        to: Option<Destination>,
    ) -> Option<Location> {
        let (log, joined) = match to {
            Some(to) => (self.back(to.queue), to.joined),
            None => (from.log ^ 1, self.joined(from)),
        };
        let to = self.append(log, joined, record)?;
        let (target, source) = match self.logs.get_disjoint_mut([to.log, from.log]) {
            Ok([target, source]) => (target, Some(&source.space)),
            Err(_) => (&mut self.logs[to.log], None),
        };
        (target.space).copy(source, from.offset, to.offset, record.words());
        Some(to)
    }

    /// Gives up a record that the index no longer points to.
    #[inline]
    pub fn release(&mut self, at: Location, words: u64) {
        self.abandon(at, words);
        let log = &mut self.logs[at.log];
        match &mut self.heap {
            None => log.space.store(at.offset, filler(words)),
            Some(heap) => heap.free(log, at.offset, &mut self.bookmark),
        }
    }

    /// Gives up a record that its log's head is about to pass.
    #[inline]
    pub fn abandon(&mut self, at: Location, words: u64) {
        self.logs[at.log].gauges.live_words.subtract(words);
    }

    /// Gives up the end of a record that has been rewritten in place.
    pub fn shrink(&mut self, at: Location, old_words: u64, words: u64) {
        self.abandon(at, old_words - words);
        let log = &mut self.logs[at.log];
        match &mut self.heap {
            None => (log.space).store(at.offset + words, filler(old_words - words)),
            Some(heap) => heap.shrink(log, at.offset, words, &mut self.bookmark),
        }
    }

    /// Returns how far the head went, which is further than asked if that emptied the log.
    pub fn advance_head(&mut self, log: usize, offset: u64) -> u64 {
        self.logs[log].advance_head(offset);
        let head = self.logs[log].head();
        head - std::mem::replace(&mut self.heads.offsets[log], head)
    }

    /// Makes the front log of a queue its back, which must be empty.
    pub fn swap_logs(&mut self, queue: Queue) {
        debug_assert!(self.extent(self.back(queue)).is_empty());
        self.backs.fetch_xor(1 << queue as usize, Relaxed);
    }

    /// Notes a deadline that is earlier than the record had.
    #[inline]
    pub fn note_deadline(&mut self, at: Location, deadline: Deadline) {
        self.logs[at.log].note_deadline(at.offset, deadline);
    }

    /// A bound on the deadlines of some records from `at` on, and their offsets. If it has passed,
    /// the caller must note their deadlines anew. A heap's records are all taken together.
    pub fn take_due(&mut self, at: Location, now: u32) -> (Deadline, Range<u64>) {
        match self.is_heap() {
            true => (Deadline::PAST, self.extent(at.log)),
            false => self.logs[at.log].take_due(at.offset, now),
        }
    }

    /// A place for a long walk to go on from. In a heap it is moved so that it stays at the start
    /// of a record or of dead space.
    pub fn bookmark(&mut self) -> &mut u64 {
        &mut self.bookmark
    }

    /// Frees the blocks behind a walk that has come over `range`. The log is unusable afterwards,
    /// but for the rest of that walk.
    pub fn discard(&mut self, log: usize, range: Range<u64>) {
        let tag_words = if self.is_heap() { TAG_WORDS } else { 0 };
        let log = &mut self.logs[log];
        let start = log.block_start(range.start - tag_words);
        log.space.unmap(start..range.end - tag_words);
    }

    pub fn clear(&mut self) {
        self.logs.iter_mut().for_each(CircularLog::clear);
        self.heads.offsets = [0; LOGS];
        self.heap.iter_mut().for_each(Heap::clear);
    }
}
