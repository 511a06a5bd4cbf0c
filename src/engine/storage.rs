//! Where a partition's records are: two circular logs in cache mode, a heap in store mode.

use std::sync::Arc;

use super::Config;
use super::circular_log::CircularLog;
use super::index::{Entry, Horizon, Location};
use super::memory::{Pool, Space};
use super::record::{Record, StoredValue, filler, filler_words};
use super::segregated_fits::{Heap, TAG_WORDS};

/// The log where S3-FIFO tries new items out. Other policies leave it empty.
pub const SMALL: usize = 0;
pub const MAIN: usize = 1;

pub struct Storage {
    pub logs: [CircularLog; 2],
    /// Lies in the main log's space.
    heap: Option<Heap>,
    /// A place for a long walk to go on from. It stays at the start of a record or of dead space.
    pub bookmark: u64,
    offset_mask: u64,
}

impl Storage {
    pub fn new(config: &Config, pool: &Arc<Pool>, node: Option<u32>, offset_bits: u32) -> Self {
        let capacities = config.log_capacities(config.partitions());
        Self {
            logs: capacities.map(|bytes| CircularLog::new(Space::new(pool, node, bytes))),
            heap: config.store.then(Heap::new),
            bookmark: 0,
            offset_mask: (1 << offset_bits) - 1,
        }
    }

    #[inline(always)]
    pub fn is_heap(&self) -> bool {
        self.heap.is_some()
    }

    #[inline(always)]
    pub fn horizon(&self) -> Horizon {
        Horizon {
            heads: [self.logs[SMALL].head(), self.logs[MAIN].head()],
            offset_mask: self.offset_mask,
        }
    }

    /// Like [`Horizon::locate`], but looks at one log only.
    #[inline(always)]
    pub fn locate(&self, entry: Entry) -> Option<Location> {
        let horizon = Horizon {
            heads: [self.logs[entry.log()].head(); 2],
            offset_mask: self.offset_mask,
        };
        horizon.locate(entry)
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
        }
    }

    #[inline]
    pub fn allocate(&mut self, log: usize, words: u64) -> Option<Location> {
        let offset = match &mut self.heap {
            None => self.logs[log].append(words),
            Some(heap) => heap.allocate(&mut self.logs[log], words),
        }?;
        self.logs[log].gauges.live_words.add(words);
        Some(Location { log, offset })
    }

    /// Gives up a record that the index no longer points to.
    #[inline]
    pub fn release(&mut self, at: Location, words: u64) {
        let log = &mut self.logs[at.log];
        log.gauges.live_words.subtract(words);
        match &mut self.heap {
            None => log.space.store(at.offset, filler(words)),
            Some(heap) => heap.free(log, at.offset, &mut self.bookmark),
        }
    }

    /// Gives up the end of a record that has been rewritten in place.
    pub fn shrink(&mut self, at: Location, old_words: u64, words: u64) {
        let log = &mut self.logs[at.log];
        log.gauges.live_words.subtract(old_words - words);
        match &mut self.heap {
            None => log
                .space
                .store(at.offset + words, filler(old_words - words)),
            Some(heap) => heap.shrink(log, at.offset, words, &mut self.bookmark),
        }
    }

    /// Copies a record to the tail of a log.
    #[inline]
    pub fn copy_to_tail(&mut self, from: Location, words: u64, log: usize) -> Option<Location> {
        let to = self.allocate(log, words)?;
        let [small, main] = &mut self.logs;
        let (target, other) = if log == MAIN {
            (main, small)
        } else {
            (small, main)
        };
        let source = (from.log != log).then_some(&other.space);
        target.space.copy(source, from.offset, to.offset, words);
        Some(to)
    }

    /// Where a walk over a log starts. It is over once it reaches the log's tail.
    pub fn first_offset(&self, log: usize) -> u64 {
        self.logs[log].head() + if self.is_heap() { TAG_WORDS } else { 0 }
    }

    /// The record at `at`, unless dead space is there, and the offset of whatever follows.
    #[inline(always)]
    pub fn step(&self, at: Location) -> (Option<Record>, u64) {
        let space = self.space(at);
        if self.is_heap() {
            let (in_use, next) = Heap::step(space, at.offset);
            return (in_use.then(|| self.record(at)), next);
        }
        if let Some(words) = filler_words(space.load(at.offset)) {
            return (None, at.offset + words);
        }
        let record = self.record(at);
        (Some(record), at.offset + record.words())
    }

    pub fn clear(&mut self) {
        self.logs.iter_mut().for_each(CircularLog::clear);
        self.heap.iter_mut().for_each(Heap::clear);
    }
}
