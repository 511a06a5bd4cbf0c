//! The usual cases of the usual commands, in as few instructions as they can take.
//!
//! A shortcut does just what [`commands`](super::commands) would have done, or does nothing and
//! leaves the request to it.
//!
//! They are for a log that this core alone writes. There a record stays at its offset until the
//! head passes it, and becomes a filler when it dies. So as long as the index has kept its shape,
//! which a flush changes too, a hint can be checked against the log alone.

use mica_protocol::{Item, Reply, Store, StoreMode, item_fits};

use super::clock::Now;
use super::index::{Hint, Location};
use super::partition::Partition;
use super::record::{Marks, Record, Whole};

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

impl Partition {
    /// A get whose hint is right, and whose item is live, stays where it is and lies in one block.
    #[inline(always)]
    pub fn get_hinted(&mut self, key: &[u8], hint: &Hint, room_bytes: usize) -> Option<Hit<'_>> {
        let (policy, now) = (self.policy, self.now);
        if policy.moves_on_read() {
            return None;
        }
        let (_, mut item) = self.hinted(key, hint)?;
        let record = &mut item.record;
        if record.value_bytes as usize > room_bytes {
            return None;
        }
        let (cas, flags) = (record.cas, record.flags);
        if policy.must_note_read(record, now) {
            record.marks.set(Marks::FETCHED, true);
            policy.count_use(record, now);
            item.save_use();
        }
        let value = item.into_value();
        Some(Hit { cas, flags, value })
    }

    /// A plain set whose hint is right, and whose item can take the old one's place exactly.
    #[inline(always)]
    pub fn set_hinted(
        &mut self,
        key: &[u8],
        hint: &Hint,
        store: &Store<'_>,
        now: Now,
    ) -> Option<Record> {
        let Store {
            mode: StoreMode::Set,
            compare_cas: None,
            new_cas: None,
            flags,
            value,
            ..
        } = *store
        else {
            return None;
        };
        if self.index.is_versioned() {
            return None;
        }
        let (at, Whole { record: old, .. }) = self.hinted(key, hint)?;
        let mut record = Record {
            marks: Marks::NONE,
            value_bytes: value.len() as u32,
            flags,
            deadline: self.deadline(store.expiry, now),
            accessed: self.now,
            cas: self.coming_cas(),
            ..old
        };
        if !item_fits(key.len(), value.len(), flags, self.max_item_bytes)
            || record.words() != old.words()
            || !self.may_update_in_place(at)
        {
            return None;
        }
        self.next_cas(None);
        record
            .marks
            .set_frequency(self.policy.raised(old.marks.frequency()));
        record.write(self.storage.space_mut(at), at.offset, key, value);
        self.note_replaced(&old, &record);
        Some(record)
    }

    #[inline(always)]
    fn hinted(&mut self, key: &[u8], hint: &Hint) -> Option<(Location, Whole<'_>)> {
        if !self.index.view().has_shape_of(hint) || self.storage.is_heap() || key.is_empty() {
            return None;
        }
        let at = self.storage.locate(hint.entry)?;
        let item = Whole::with_key(self.storage.space_mut(at).stretch(at.offset), key)?;
        (!item.record.deadline.has_passed(self.now)).then_some((at, item))
    }
}
