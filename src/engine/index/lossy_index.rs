//! MICA's lossy index: a key has one bucket, and a full bucket gives up its oldest entry.
//!
//! In cache mode this is also the other kinds' last resort.

use super::{Address, Horizon, Index, Lanes, Location, Slot};

impl Index {
    #[inline]
    pub(super) fn free_slot(&self, address: Address, horizon: &Horizon) -> Option<Slot> {
        let home = self.view.shape().bucket_of(address);
        let lane = Lanes::free(self.view.bucket(home), horizon).next()?;
        Some(Slot::new(address, home, lane))
    }

    /// The entry to evict from the address's bucket, which has some: the nearest to its log's head.
    pub fn oldest(&self, address: Address, horizon: &Horizon) -> (Slot, Location) {
        let home = self.view.shape().bucket_of(address);
        let (lane, at) = Lanes::ENTRIES
            .filter_map(|lane| Some((lane, horizon.locate(self.entry(home, lane))?)))
            .min_by_key(|(_, at)| (at.log, at.offset))
            .expect("the bucket has a live entry");
        (Slot::new(address, home, lane), at)
    }
}
