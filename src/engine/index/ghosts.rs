//! The memory of keys that left probation unused, at no cost in space.
//!
//! Such a key's entry dangles, and is its ghost until the slot is needed. Then its fingerprint goes
//! into the bucket's header, which holds the last four. Together these remember about as many keys
//! as the cache holds. A chained index needs its headers for links and has only the entries.

use super::{Address, Entry, Heads, Index};
use crate::engine::config::IndexKind;
use crate::engine::queue::Queue;
use crate::engine::storage::queue_of;

impl Index {
    /// Whether a key with this address seems to have left probation lately.
    #[inline]
    pub fn take_ghost(&mut self, address: Address, heads: &Heads) -> bool {
        let is_ghost =
            |entry: Entry| queue_of(entry.log()) == Queue::Probation && !entry.is_live(heads);
        let dangling = self.candidates(address).find(|&(_, entry)| is_ghost(entry));
        if let Some((slot, _)) = dangling {
            self.remove(slot);
            return true;
        }
        let [first, second] = self.view.probe(self.view.shape(), address).numbers;
        let ghosts = u64::from(self.note(first)) << 32 | u64::from(self.note(second));
        self.view.kind != IndexKind::Chained
            && ghosts.to_le_bytes().contains(&address.fingerprint())
    }

    /// Saves the ghost, if there is one, in a free slot that is about to be filled.
    #[inline]
    pub(super) fn keep_ghost(&mut self, bucket: u32, lane: usize) {
        let entry = self.entry(bucket, lane);
        if entry != Entry::EMPTY && queue_of(entry.log()) == Queue::Probation {
            let fingerprint = entry.address(bucket).fingerprint();
            self.set_note(bucket, self.note(bucket) << 8 | u32::from(fingerprint));
        }
    }
}
