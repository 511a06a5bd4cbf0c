//! A partition that serves no more, and gives up its items and its memory a block at a time.

use super::Partition;
use crate::engine::queue::Queue;
use crate::engine::storage::{KeyBuffer, LOGS, Location, Record, StoredValue};

pub struct Drain {
    partition: Partition,
    /// How far each log has been read.
    offsets: [u64; LOGS],
}

/// The records that start in one block.
#[derive(Clone, Copy)]
pub struct Span {
    pub queue: Queue,
    /// When they joined it. This never falls along a queue, and a heap's is the end of time.
    pub joined: u64,
    end: Location,
}

impl Drain {
    pub fn new(mut partition: Partition) -> Self {
        partition.index.clear(|| ());
        Self {
            offsets: std::array::from_fn(|log| partition.storage.extent(log).start),
            partition,
        }
    }

    /// A queue's spans, in the order in which they must be taken.
    pub fn spans(&self, queue: Queue) -> Vec<Span> {
        let storage = &self.partition.storage;
        let (mut spans, mut joined) = (Vec::new(), 0);
        for log in [storage.front(queue), storage.back(queue)] {
            let mut rest = storage.extent(log);
            while !rest.is_empty() {
                let at = |offset| Location { log, offset };
                joined = match storage.is_heap() {
                    true => u64::MAX,
                    false => storage.joined(at(rest.start)).max(joined),
                };
                let block_words = storage.space(at(0)).block_words();
                rest.start = (rest.start + 1).next_multiple_of(block_words).min(rest.end);
                let end = at(rest.start);
                spans.push(Span { queue, joined, end });
            }
        }
        spans
    }

    /// Shows a span's unexpired items, and frees what lies behind them.
    pub fn take(&mut self, span: Span, mut visit: impl FnMut(&[u8], &Record, StoredValue<'_>)) {
        let Partition { storage, now, .. } = &mut self.partition;
        let start = self.offsets[span.end.log];
        let (mut at, mut buffer) = (span.end, KeyBuffer::default());
        at.offset = start;
        while at.offset < span.end.offset {
            let (record, next) = storage.step(at);
            if let Some(record) = record.filter(|record| !record.deadline.has_passed(*now)) {
                let key = record.key(storage.space(at).view(), at.offset, &mut buffer);
                visit(key, &record, storage.value(at, &record));
            }
            at.offset = next;
        }
        self.offsets[at.log] = at.offset;
        storage.discard(at.log, start..at.offset);
    }
}
