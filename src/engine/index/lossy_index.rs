//! MICA's lossy index: a key has one bucket, and a full bucket gives up its oldest entry.
//!
//! In cache mode this is also the other kinds' last resort.

use super::{Address, Heads, Index, Lanes, Location, Slot};

impl Index {
    #[inline]
    pub(super) fn free_slot(&self, address: Address, heads: &Heads) -> Option<Slot> {
        let home = self.view.shape().bucket_of(address);
        let lane = Lanes::free(self.view.bucket(home), heads).next()?;
        Some(Slot::new(address, home, lane))
    }

    /// The entry to evict from the address's bucket, which has some: the oldest of the first log.
    pub fn oldest(&self, address: Address, heads: &Heads) -> (Slot, Location) {
        let home = self.view.shape().bucket_of(address);
        let (lane, at) = Lanes::ENTRIES
            .filter_map(|lane| Some((lane, self.entry(home, lane).locate(heads)?)))
            .min_by_key(|(_, at)| (at.log, at.offset))
            .expect("the bucket has a live entry");
        (Slot::new(address, home, lane), at)
    }
}
