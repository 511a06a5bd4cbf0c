//! A get that also says where the value lies, so that the client can read it again for itself.

use mica_protocol::one_sided::{CHUNK_BYTES, MAX_EXTENTS, STAMP_BYTES, Ticket, Window};
use mica_protocol::{Scattered, Status};

use super::call::{Call, Outcome, Source};
use crate::engine::clock::Deadline;
use crate::engine::memory::Calm;
use crate::engine::storage::{Location, Marks, Record, StoredValue};

/// A ticket is asked for again this often, which counts as a use of its item.
const MAX_LIFETIME_SECONDS: u32 = 60;

/// What was known of flushes before the partition was taken.
#[derive(Clone, Copy)]
pub struct Terms {
    pub calm: Calm,
    pub flush_due: Deadline,
}

/// A value, and its ticket behind it.
pub struct Ticketed<'a>(pub StoredValue<'a>, pub &'a [u8]);

impl Call<'_> {
    #[inline(never)]
    pub(super) fn locate(&mut self, window: Window, room_bytes: usize) -> Outcome {
        let Some(mut found) = self.find(true) else {
            self.policy.note_miss(self.hash);
            return self.refuse(Status::NotFound);
        };
        let record = &mut found.record;
        if record.value_bytes as usize > room_bytes {
            return self.defer(record);
        }
        record.marks.set(Marks::FETCHED, true);
        // It stands for all the reads that the engine will not see.
        if !found.at.is_stub() {
            (record.marks).set_frequency(self.policy.kind().max_frequency());
        }
        let at = self.note_use(found.at, record);

        let ticket = self.ticket(window, at, record);
        self.workspace.scratch.clear();
        ticket.inspect(|ticket| ticket.encode(&mut self.workspace.scratch));
        self.succeed(record.brief(), Source::Ticketed(at, *record))
    }

    fn ticket(&self, window: Window, at: Location, record: &Record) -> Option<Ticket> {
        let (storage, terms) = (self.partition.storage(), self.workspace.terms?);
        let exposure = storage.pool().exposure()?;
        if at.is_stub() || record.marks.has(Marks::STALE) || record.marks.has(Marks::LEASED) {
            return None;
        }
        // The current second may be nearly over.
        let seconds = (record.deadline.min(terms.flush_due)).seconds_left(self.partition.now());
        let lifetime_seconds = seconds
            .unwrap_or(u32::MAX)
            .checked_sub(1)
            .filter(|&left| left > 0)?;

        let mut ranges: Vec<std::ops::Range<usize>> = Vec::new();
        for piece in storage.value(at, record).as_value().pieces() {
            let start = piece.as_ptr().addr() - exposure.address();
            match ranges.last_mut() {
                Some(last) if last.end == start && !(start as u64).is_multiple_of(CHUNK_BYTES) => {
                    last.end += piece.len()
                }
                _ => ranges.push(start..start + piece.len()),
            }
        }
        let (stamp, offset) = exposure.stamps.read(self.hash, terms.calm)?;
        let extents = ranges
            .into_iter()
            .map(|range| exposure.extent(window, range));
        Some(Ticket {
            stamp,
            lifetime_seconds: lifetime_seconds.min(MAX_LIFETIME_SECONDS),
            stamp_place: exposure.extent(window, offset..offset + STAMP_BYTES)?,
            extents: extents
                .collect::<Option<Vec<_>>>()
                .filter(|all| all.len() <= MAX_EXTENTS)?,
        })
    }
}

impl Scattered for Ticketed<'_> {
    fn total_bytes(&self) -> usize {
        self.0.bytes + self.1.len()
    }

    fn piece(&self, offset: usize) -> &[u8] {
        match offset.checked_sub(self.0.bytes) {
            None => self.0.piece(offset),
            Some(offset) => &self.1[offset..],
        }
    }
}
