//! Where a command's record goes, and what a use of an item leaves behind, as the policy says.

use super::call::{Call, OutOfMemory, Workspace};
use crate::engine::config::Eviction;
use crate::engine::partition::{Found, Partition, Read};
use crate::engine::policy::{Policy, Write};
use crate::engine::queue::Queue;
use crate::engine::storage::{Destination, Location, Marks, Record, queue_of};

/// Memory for a value this long is freed before it is written, so that it does not overdraw the pool.
pub const LONG_VALUE_BYTES: usize = 16 << 10;

/// As in memcached, a plain get does not refresh an access time that is younger than this.
pub const ACCESS_TIME_SLACK_SECONDS: u32 = 60;

impl Call<'_> {
    /// Stores the key's new item. One that `may_fill` could be a client's answer to a miss.
    #[inline(always)]
    pub(super) fn write(
        &mut self,
        old: Option<Found>,
        mut record: Record,
        value: &[u8],
        may_fill: bool,
    ) -> Result<Record, OutOfMemory> {
        record.value_bytes = value.len() as u32;
        let kind = self.policy.kind();
        if let Some(old) = &old {
            (record.marks).set_frequency(kind.frequency_after_write(old.record.marks.frequency()));
            if record.words() <= old.record.words()
                && may_overwrite(self.partition, kind, old.at, &old.record)
            {
                self.partition.overwrite(old, &record, self.key, value);
                return Ok(record);
            }
        }
        if value.len() >= LONG_VALUE_BYTES
            && self.asks_for_memory(old.map(|old| old.at), record.bytes())
        {
            return Err(OutOfMemory);
        }

        let write = Write {
            bytes: record.bytes(),
            limit_bytes: self.partition.storage().pool().limit_bytes(),
        };
        let joined = self
            .policy
            .note_write(&mut self.workspace.sampler, write, old.is_none());
        let stored = match old {
            Some(old) => {
                let queue = self.policy.queue_for_rewrite(write, queue_of(old.at.log));
                (self.partition).replace(
                    &old,
                    Destination { queue, joined },
                    &record,
                    self.key,
                    value,
                )
            }
            None => {
                let has_ghost = || self.partition.take_ghost(self.hash);
                let queue = self
                    .policy
                    .queue_for_new(write, self.hash, may_fill, has_ghost);
                let (reports, to) = (
                    &mut self.workspace.reclaimer.reports,
                    Destination { queue, joined },
                );
                (self.partition).insert(reports, self.hash, to, record, self.key, value)
            }
        };
        stored.then_some(record).ok_or(OutOfMemory)
    }

    /// Counts a use of an item, and returns where it is afterwards.
    #[inline(always)]
    pub(super) fn note_use(&mut self, at: Location, record: &mut Record) -> Location {
        count_use(self.policy.kind(), record, self.partition.now());
        self.partition.save_header(at, record);
        match self.policy.kind().moves_on_read() {
            true => move_to_tail(self.partition, self.policy, self.workspace, at),
            false => at,
        }
    }

    /// Whether a long record must wait for memory to be freed, in which case that is now asked for.
    #[inline(never)]
    fn asks_for_memory(&mut self, old: Option<Location>, bytes: usize) -> bool {
        let (storage, workspace) = (self.partition.storage(), &mut *self.workspace);
        let asks = workspace.wanted_bytes.is_none()
            && !storage.is_heap()
            && storage.pool().used_bytes() + bytes > storage.pool().limit_bytes();
        if asks {
            workspace.wanted_bytes = Some(bytes);
            workspace.reclaimer.protected = old.map(|at| (self.partition.number(), at));
        }
        asks
    }
}

/// Whether a plain get has anything to write. For a hot item it has not.
#[inline(always)]
pub fn must_note_read(policy: Eviction, record: &Record, now: u32) -> bool {
    !record.marks.has(Marks::FETCHED)
        | (record.marks.frequency() < policy.max_frequency())
        | (record.idle_seconds(now) >= ACCESS_TIME_SLACK_SECONDS)
        | policy.moves_on_read()
}

/// Gives a record the marks of a plain get that moves nothing. Returns whether any is new.
#[inline(always)]
pub fn mark_read(policy: Eviction, record: &mut Record, now: u32) -> bool {
    let is_new = must_note_read(policy, record, now);
    if is_new {
        record.marks.set(Marks::FETCHED, true);
        count_use(policy, record, now);
    }
    is_new
}

/// Marks the item that a get has read, unless it has been replaced since.
#[inline(always)]
pub fn count_read(partition: &mut Partition, policy: Eviction, read: &Read) {
    let now = partition.now();
    if let Some(mut item) = partition.still_there(read) {
        if mark_read(policy, &mut item.record, now) {
            item.save_use();
        }
    } else if let Some(mut found) = partition.find_again(read)
        && mark_read(policy, &mut found.record, now)
    {
        partition.save_header(found.at, &found.record);
    }
}

#[inline(always)]
fn count_use(policy: Eviction, record: &mut Record, now: u32) {
    (record.marks).set_frequency(policy.frequency_after_read(record.marks.frequency()));
    record.accessed = now;
}

/// Whether a new value may take the place of the record at `at`, and would not leave too soon there.
#[inline(always)]
pub fn may_overwrite(partition: &Partition, policy: Eviction, at: Location, old: &Record) -> bool {
    let storage = partition.storage();
    if at.is_stub() || storage.value(at, old).may_be_lent() {
        return false;
    }
    policy.keeps_overwritten_items()
        || storage.pool().used_bytes() < storage.pool().limit_bytes() / 8 * 7
        || storage.is_heap()
        || {
            let (ahead_words, queue_words) = storage.rank(at);
            !policy.is_endangered(ahead_words, queue_words)
        }
}

#[inline(never)]
fn move_to_tail(
    partition: &mut Partition,
    policy: &Policy,
    workspace: &mut Workspace,
    at: Location,
) -> Location {
    let (storage, record) = (partition.storage(), partition.storage().record(at));
    let (ahead_words, queue_words) = storage.rank(at);
    if at.is_stub()
        || !policy
            .kind()
            .is_endangered(ahead_words + record.words(), queue_words)
    {
        return at;
    }
    let write = Write {
        bytes: record.bytes(),
        limit_bytes: storage.pool().limit_bytes(),
    };
    let to = Destination {
        queue: Queue::Main,
        joined: policy.note_write(&mut workspace.sampler, write, false),
    };
    let found = partition.item_at(partition.hash_at(at, &record), at);
    partition.requeue(&found, to).unwrap_or(at)
}
