//! The usual cases of the usual commands, in as few instructions as they can take.
//!
//! A shortcut does just what the [command](super) would have done, or does nothing and
//! leaves the request to it.

use mica_protocol::{Item, LARGE_BYTES, Reply, Store, StoreMode, item_fits};

use super::placement::{mark_read, may_overwrite};
use crate::engine::clock::Now;
use crate::engine::config::Eviction;
use crate::engine::index::{Entry, Hint};
use crate::engine::partition::Partition;
use crate::engine::storage::{Marks, Record, Whole};

/// What a plain get answers with.
pub struct Hit<'a> {
    pub cas: u64,
    pub flags: u32,
    pub value: &'a [u8],
}

impl<'a> Hit<'a> {
    #[inline(always)]
    pub fn reply(self) -> Reply<'a> {
        let item = Item {
            cas: self.cas,
            flags: self.flags,
            value_bytes: self.value.len() as u32,
            ..Item::default()
        };
        Reply {
            item,
            ..Reply::payload(self.value)
        }
    }
}

/// A get whose hint is right, and whose item is live, stays where it is, lies in one block and is
/// too small to be lent.
#[inline(always)]
pub fn get_hinted<'a>(
    partition: &'a mut Partition,
    policy: Eviction,
    key: &[u8],
    hint: &Hint,
    room_bytes: usize,
) -> Option<Hit<'a>> {
    if policy.moves_on_read() {
        return None;
    }
    let now = partition.now();
    let (_, mut item) = partition.hinted(key, hint)?;
    let record = &mut item.record;
    if record.value_bytes as usize > room_bytes.min(LARGE_BYTES) {
        return None;
    }
    let (cas, flags) = (record.cas, record.flags);
    if mark_read(policy, record, now) {
        item.save_use();
    }
    let value = item.into_value();
    Some(Hit { cas, flags, value })
}

/// Whether [`set_hinted`] may be able to run a store. It takes no lock to tell.
#[inline(always)]
pub fn is_plain_set(store: &Store<'_>, hint: &Hint) -> bool {
    let is_plain = store.compare_cas.is_none() && store.new_cas.is_none();
    store.mode == StoreMode::Set && is_plain && hint.entry != Entry::EMPTY
}

/// A [plain set](is_plain_set) whose hint is right, and whose item can take the old one's place exactly.
#[inline(always)]
pub fn set_hinted(
    partition: &mut Partition,
    policy: Eviction,
    key: &[u8],
    hint: &Hint,
    store: &Store<'_>,
    now: Now,
) -> Option<Record> {
    debug_assert!(is_plain_set(store, hint));
    let Store { flags, value, .. } = *store;
    let (at, Whole { record: old, .. }) = partition.hinted(key, hint)?;
    let mut record = Record {
        marks: Marks::NONE,
        value_bytes: value.len() as u32,
        flags,
        deadline: partition.deadline(store.expiry, now),
        accessed: partition.now(),
        cas: partition.coming_cas(),
        ..old
    };
    if !item_fits(key.len(), value.len(), flags, partition.max_item_bytes())
        || record.words() != old.words()
        || !may_overwrite(partition, policy, at, &old)
    {
        return None;
    }
    (record.marks).set_frequency(policy.frequency_after_write(old.marks.frequency()));
    if !partition.overwrite_hinted(hint, (at, &old), &record, key, value) {
        return None;
    }
    partition.next_cas(None);
    Some(record)
}
