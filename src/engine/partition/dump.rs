//! Listing a partition's keys, a page at a time, with no state but the client's cursor.
//!
//! The walk takes the queues in the order in which items move between them. Within one, items move
//! both ways between its logs, so it follows both until it is at both tails at once. So it meets
//! every item that stays, perhaps twice. A cursor is never trusted to be at a record: the index
//! must confirm one, and until it does the walk tries one word after another.

use mica_protocol::control::{Cursor, DumpPage};

use super::Partition;
use crate::engine::memory::WORD_BYTES;
use crate::engine::queue::{QUEUES, Queue};
use crate::engine::storage::{KeyBuffer, Location};

const PAGE_BYTES: usize = 16 << 10;

/// Bounds a page's time where there is little to list.
const PAGE_STEPS: usize = 4096;

/// A walk that writers outrun leaves a queue after following its tails for so many of its lengths.
const MAX_LAPS: u64 = 4;

/// A cursor keeps this many of an offset's bits.
const OFFSET_BITS: u32 = 40;
const OFFSET_MASK: u64 = (1 << OFFSET_BITS) - 1;

/// The unit in which a cursor counts how much further it will go.
const UNIT_WORDS: u64 = 1024;

impl Partition {
    /// Appends one page's entries, and returns where the next starts.
    ///
    /// Each half of a position holds an offset in one of a queue's logs. Above the first is the
    /// queue, and above the second how far the walk may yet go, or zero if it has not begun.
    pub fn dump(&self, mut position: [u64; 2], entries: &mut Vec<u8>) -> Option<Cursor> {
        let mut steps = PAGE_STEPS;
        for number in (position[0] >> OFFSET_BITS) as usize..QUEUES {
            let logs = [2 * number, 2 * number + 1];
            let (starts, units) = match position[1] >> OFFSET_BITS {
                0 => (
                    logs.map(|log| self.storage.extent(log).start),
                    self.most_units(Queue::ALL[number]),
                ),
                units => (
                    [0, 1].map(|side| self.resume(logs[side], position[side])),
                    units,
                ),
            };
            let ends = [0, 1].map(|side| {
                let at = Location {
                    log: logs[side],
                    offset: starts[side],
                };
                self.list(at, &mut steps, entries)
            });
            let walked_words = (ends[0] - starts[0]) + (ends[1] - starts[1]);
            let units = units.saturating_sub(walked_words.div_ceil(UNIT_WORDS));
            if units > 0 && (0..2).any(|side| ends[side] < self.storage.extent(logs[side]).end) {
                let pack = |high: u64, offset: u64| high << OFFSET_BITS | offset & OFFSET_MASK;
                return Some(cursor(
                    self.number,
                    [pack(number as u64, ends[0]), pack(units, ends[1])],
                ));
            }
            position = [0; 2];
        }
        (self.number + 1 < self.partitions).then(|| cursor(self.number + 1, [0; 2]))
    }

    /// Lists a log's items from `at` on while the page has room, and returns where it stopped.
    fn list(&self, mut at: Location, steps: &mut usize, entries: &mut Vec<u8>) -> u64 {
        let extent = self.storage.extent(at.log);
        let mut at_boundary = at.offset == extent.start;
        while at.offset < extent.end && *steps > 0 {
            *steps -= 1;
            at_boundary = at_boundary || self.is_record(at);
            if !at_boundary {
                at.offset += 1;
                continue;
            }
            let (record, next) = self.storage.step(at);
            if let Some(record) = record.filter(|record| !record.deadline.has_passed(self.now)) {
                if entries.len() >= PAGE_BYTES {
                    break;
                }
                let mut buffer = KeyBuffer::default();
                let key = self.key(at, &record, &mut buffer);
                DumpPage::put_entry(entries, key, &self.describe(at, &record));
            }
            at.offset = next;
        }
        at.offset
    }

    /// The offset with these low bits, or the log's first if the head has passed it.
    fn resume(&self, log: usize, bits: u64) -> u64 {
        let start = self.storage.extent(log).start;
        match bits.wrapping_sub(start) & OFFSET_MASK {
            distance if distance <= OFFSET_MASK / 2 => start + distance,
            _ => start,
        }
    }

    fn is_record(&self, at: Location) -> bool {
        !self.storage.looks_dead(at)
            && (self.found_at(self.hash_at(at, &self.storage.record(at)), at)).is_some()
    }

    fn most_units(&self, queue: Queue) -> u64 {
        let span_words = self.storage.usage(queue).span_words();
        let share_words = (self.storage.pool().limit_bytes() / self.partitions / WORD_BYTES) as u64;
        let words = span_words + MAX_LAPS * span_words.max(share_words);
        (words / UNIT_WORDS).min(u64::MAX >> OFFSET_BITS)
    }
}

fn cursor(partition: usize, position: [u64; 2]) -> Cursor {
    Cursor {
        node: 0,
        partition: partition as u16,
        position,
    }
}
