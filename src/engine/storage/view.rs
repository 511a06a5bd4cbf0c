//! What any core may know of a partition's storage, without holding it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use mica_base::counter::Counter;

use super::LOGS;
use super::circular_log::{Gauges, LogView};
use super::record::{Record, filler_words};
use super::segregated_fits::{Heap, TAG_WORDS};
use crate::engine::memory::{View, version};
use crate::engine::queue::Queue;

/// How much dead space is looked past for a log's first record.
const MAX_STEPS: usize = 256;

#[derive(Clone)]
pub struct StorageView {
    pub logs: [LogView; LOGS],
    pub offset_mask: u64,
    pub(super) backs: Arc<AtomicUsize>,
    /// How many blocks the heap holds, in store mode.
    pub heap_blocks: Option<Arc<Counter>>,
}

#[derive(Clone, Copy)]
pub struct QueueUsage {
    pub front: LogUsage,
    pub back: LogUsage,
    /// When the oldest records joined it, unless it is empty.
    pub head_joined: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct LogUsage {
    pub live_words: u64,
    pub dead_words: u64,
}

impl StorageView {
    #[inline]
    pub fn usage(&self, queue: Queue) -> QueueUsage {
        let back = back(&self.backs, queue);
        QueueUsage::of([back ^ 1, back].map(|log| &*self.logs[log].gauges))
    }

    pub fn live_words(&self) -> u64 {
        self.logs
            .iter()
            .map(|log| log.gauges.live_words.get())
            .sum()
    }

    /// The first record of each log. One that is being written may be torn, so it is good for
    /// statistics alone.
    pub fn first_records(&self) -> impl Iterator<Item = Record> {
        let is_heap = self.heap_blocks.is_some();
        self.logs.iter().filter_map(move |log| {
            let head = log.gauges.head.load(Acquire);
            let end = head + log.gauges.span_words.get();
            let mut offset = head + if is_heap { TAG_WORDS } else { 0 };
            for _ in 0..MAX_STEPS {
                match (offset < end).then(|| step(&log.words, offset, is_heap))? {
                    (None, next) => offset = next,
                    (record, _) => {
                        return record.filter(|_| version::is_unretired(&log.gauges.head, offset));
                    }
                }
            }
            None
        })
    }
}

impl QueueUsage {
    #[inline]
    pub(super) fn of(logs: [&Gauges; 2]) -> Self {
        let [front, back] = logs.map(|log| {
            let live_words = log.live_words.get();
            LogUsage {
                live_words,
                dead_words: log.span_words.get().saturating_sub(live_words),
            }
        });
        let oldest = logs.into_iter().find(|log| log.span_words.get() > 0);
        Self {
            front,
            back,
            head_joined: oldest.map(|log| log.head_joined.get()),
        }
    }

    pub fn live_words(&self) -> u64 {
        self.front.live_words + self.back.live_words
    }

    pub fn dead_words(&self) -> u64 {
        self.front.dead_words + self.back.dead_words
    }

    pub fn span_words(&self) -> u64 {
        self.live_words() + self.dead_words()
    }
}

#[inline(always)]
pub(super) fn back(backs: &AtomicUsize, queue: Queue) -> usize {
    2 * queue as usize + (backs.load(Relaxed) >> queue as usize & 1)
}

#[inline(always)]
pub(super) fn step(view: &View, offset: u64, is_heap: bool) -> (Option<Record>, u64) {
    if is_heap {
        let (in_use, next) = Heap::step(view, offset);
        return (in_use.then(|| Record::read(view, offset)), next);
    }
    if let Some(words) = filler_words(view.load(offset)) {
        return (None, offset + words);
    }
    let record = Record::read(view, offset);
    (Some(record), offset + record.words())
}
