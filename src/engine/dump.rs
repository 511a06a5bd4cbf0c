//! Listing a partition's keys, a page at a time, with no state but the client's cursor.
//!
//! The walk follows the storage, small log first, which is the only way that records move; so it
//! meets every item that stays, perhaps twice. A cursor is never trusted to be at a record: the
//! index must confirm one, and until it does the walk tries one word after another.

use mica_protocol::control::{Cursor, DumpPage};

use super::index::Location;
use super::memory::WORD_BYTES;
use super::partition::Partition;
use super::record::{KeyBuffer, filler_words};
use super::storage::{MAIN, SMALL};

const PAGE_BYTES: usize = 16 << 10;

/// Bounds a page's time where there is little to list.
const PAGE_STEPS: usize = 4096;

/// A walk that writers outrun ends after following a log's tail for so many of the log's lengths.
const MAX_LAPS: u64 = 4;

impl Partition {
    /// Appends one page's entries, and returns where the next starts.
    ///
    /// A position is the offset and the log, and then the offset at which to give up, or zero.
    pub fn dump(&self, position: [u64; 2], entries: &mut Vec<u8>) -> Option<Cursor> {
        let log = position[0] as usize & 1;
        let tail = self.storage.logs[log].tail();
        let last_offset = match position[1] {
            0 => tail + MAX_LAPS * self.lap_words(log),
            given => given,
        };
        let mut offset = (position[0] >> 1).max(self.storage.first_offset(log));
        let mut at_boundary = offset == self.storage.first_offset(log);
        for _ in 0..PAGE_STEPS {
            if offset >= tail.min(last_offset) {
                return match log {
                    SMALL => Some(cursor(self.number, [MAIN as u64, 0])),
                    _ => {
                        (self.number + 1 < self.partitions).then(|| cursor(self.number + 1, [0, 0]))
                    }
                };
            }
            let at = Location { log, offset };
            at_boundary = at_boundary || self.is_record(at);
            if !at_boundary {
                offset += 1;
                continue;
            }
            let (record, next) = self.storage.step(at);
            if let Some(record) = record.filter(|record| !record.deadline.has_passed(self.now)) {
                if entries.len() >= PAGE_BYTES {
                    break;
                }
                let mut buffer = KeyBuffer::default();
                let key = record.key(self.storage.space(at).view(), offset, &mut buffer);
                DumpPage::put_entry(entries, key, &record.describe(self.now));
            }
            offset = next;
        }
        Some(cursor(self.number, [offset << 1 | log as u64, last_offset]))
    }

    fn is_record(&self, at: Location) -> bool {
        filler_words(self.storage.space(at).load(at.offset)).is_none() && {
            let address = self.address_at(at, &self.storage.record(at));
            (self.index.slot_of(address, at, &self.storage.horizon())).is_some()
        }
    }

    fn lap_words(&self, log: usize) -> u64 {
        let log = &self.storage.logs[log];
        let share_bytes = log.space.pool().limit_bytes() / self.partitions;
        log.span_words().max((share_bytes / WORD_BYTES) as u64)
    }
}

fn cursor(partition: usize, position: [u64; 2]) -> Cursor {
    Cursor {
        node: 0,
        partition: partition as u16,
        position,
    }
}
