//! S3-FIFO's memory of keys that left the small log unused, at no cost in space.
//!
//! Such a key's entry dangles, and is its ghost until the slot is needed. Then its fingerprint goes
//! into the bucket's header, which holds the last four. Together these remember about as many keys
//! as the cache holds. A chained index needs its headers for links and has only the entries.

use super::{Address, Entry, Horizon, Index};
use crate::engine::IndexKind;
use crate::engine::storage::SMALL;

impl Index {
    /// Whether a key with this address seems to have left the small log lately.
    #[inline]
    pub fn take_ghost(&mut self, address: Address, horizon: &Horizon) -> bool {
        let is_ghost = |entry: Entry| entry.log() == SMALL && !horizon.is_live(entry);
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
        if entry != Entry::EMPTY && entry.log() == SMALL {
            let fingerprint = entry.address(bucket).fingerprint();
            self.set_note(bucket, self.note(bucket) << 8 | u32::from(fingerprint));
        }
    }
}
