//! Gets on partitions that this core does not hold, and the marks that they earn.
//!
//! Only a partition's holder may write a mark. In `crew` the reader posts a note to the owner. In
//! `crcw` it keeps the note until its batch ends or it needs the lock anyway, so that one lock
//! serves many reads and no client sees an answer before its mark.

use std::ops::Range;

use mica_protocol::{KeyHash, Request};

use super::Core;
use super::access::Access;
use super::optimistic::OptimisticRead;
use crate::engine::clock::Now;
use crate::engine::commands::{Hit, count_read, must_note_read};
use crate::engine::index::{Address, Hint};
use crate::engine::partition::Read;
use crate::engine::storage::{Location, Record};

/// How often an optimistic get is tried before it is left to the partition's holder.
const OPTIMISTIC_ATTEMPTS: usize = 4;

/// The most notes that a core keeps for one partition, which bounds how long it holds the lock.
const MAX_KEPT_READS: usize = 32;

impl Core {
    /// What a get finds, unless the partition's holder must tell.
    #[inline(never)]
    pub(super) fn get_optimistically(
        &mut self,
        number: usize,
        request: &Request<'_>,
        hint: &Hint,
        room_bytes: usize,
    ) -> Option<Option<Hit<'_>>> {
        let (view, buffer) = (&self.views[number], self.copy.as_mut()?);
        let Some(epoch) = self.engine.current_epoch(view) else {
            return Some(None);
        };
        let is_plain = is_plain(self.workspace.now, room_bytes);
        match view.read_hinted(request.key, hint, buffer, is_plain) {
            Some(OptimisticRead::Present(at, record, Some(value))) => {
                self.hit(number, request.hash, epoch, (at, &record), value)
            }
            _ => self.search_optimistically(number, request, epoch, room_bytes),
        }
    }

    #[inline(never)]
    fn search_optimistically(
        &mut self,
        number: usize,
        &Request { hash, key, .. }: &Request<'_>,
        epoch: u32,
        room_bytes: usize,
    ) -> Option<Option<Hit<'_>>> {
        let (view, buffer) = (&self.views[number], self.copy.as_mut()?);
        let address = Address::new(hash, self.secret);
        let is_plain = is_plain(self.workspace.now, room_bytes);
        for _ in 0..OPTIMISTIC_ATTEMPTS {
            match view.read_optimistically(address, key, buffer, &is_plain) {
                OptimisticRead::Torn => std::hint::spin_loop(),
                OptimisticRead::Present(_, _, None) => return None,
                OptimisticRead::Absent => {
                    self.engine.policy.note_miss(hash);
                    return Some(None);
                }
                OptimisticRead::Present(at, record, Some(value)) => {
                    return self.hit(number, hash, epoch, (at, &record), value);
                }
            }
        }
        None
    }

    /// `value` is where the copy is in the core's buffer.
    #[inline(always)]
    fn hit(
        &mut self,
        number: usize,
        hash: KeyHash,
        epoch: u32,
        (at, record): (Location, &Record),
        value: Range<usize>,
    ) -> Option<Option<Hit<'_>>> {
        let Record { cas, flags, .. } = *record;
        if must_note_read(self.policy, record, self.workspace.now.uptime_seconds) {
            self.note_read(
                number,
                Read {
                    hash,
                    epoch,
                    at,
                    cas,
                },
            );
        }
        let value = &self.copy.as_ref()?.as_flattened()[value];
        Some(Some(Hit { cas, flags, value }))
    }

    #[inline(always)]
    fn note_read(&mut self, number: usize, read: Read) {
        let Access::Locked { reads, .. } = &mut self.access[number] else {
            return self.engine.post_read(number, read);
        };
        reads.push(read);
        if reads.len() == MAX_KEPT_READS || !self.lookahead.is_in_batch() {
            self.count_reads_of(number);
        } else if reads.len() == 1 {
            self.unmarked.push(number);
        }
    }

    /// Applies the marks that this core's reads have earned, in `crcw`.
    #[inline(never)]
    pub(super) fn count_own_reads(&mut self) {
        for &number in &self.unmarked {
            self.access[number].prefetch_lock();
        }
        while let Some(number) = self.unmarked.pop() {
            self.count_reads_of(number);
        }
    }

    #[inline(never)]
    fn count_reads_of(&mut self, number: usize) {
        if self.access[number].has_reads() {
            self.hold(number);
        }
    }

    /// Applies the marks that other cores' reads of this core's items have earned, in `crew`.
    #[inline]
    pub(super) fn count_remote_reads(&mut self) {
        let engine = &*self.engine;
        let Some(reads) = engine.remote_reads(self.number) else {
            return;
        };
        for read in (0..reads.len()).map_while(|_| reads.pop()) {
            let access = &mut self.access[read.hash.partition(engine.partitions())];
            let partition = access.own(engine, self.workspace.now);
            let partition = partition.expect("reads are posted to the owner");
            count_read(partition, self.policy, &read);
        }
    }
}

/// Whether a get of a record needs nothing of the partition's holder.
#[inline(always)]
fn is_plain(now: Now, room_bytes: usize) -> impl Fn(&Record) -> bool {
    move |record| {
        !record.deadline.has_passed(now.uptime_seconds) && record.value_bytes as usize <= room_bytes
    }
}
