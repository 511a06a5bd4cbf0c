//! MICA's lossless index: a full bucket links a whole spare bucket.
//!
//! The first bucket's version guards its whole chain, so a spare's header has room for that
//! bucket's number instead. This lets the last spare move into the place of one that is freed,
//! which keeps the spares dense and their memory returnable.

use super::{Address, BUCKET_WORDS, Bucket, Heads, Index, Lanes, SPARE, Slot};
use crate::engine::config::IndexKind;

#[inline(always)]
pub fn link(bucket: &Bucket) -> Option<u32> {
    Some(bucket[0].get() as u32).filter(|&link| link != 0)
}

impl Index {
    pub(super) fn chained_vacancy(&mut self, address: Address, heads: &Heads) -> Option<Slot> {
        let home = self.view.shape().bucket_of(address);
        self.shorten_chain(home, heads);
        self.place_in_chain(address, home, heads)
    }

    /// The first free slot of the chain, which is lengthened if it has none.
    pub(super) fn place_in_chain(
        &mut self,
        address: Address,
        home: u32,
        heads: &Heads,
    ) -> Option<Slot> {
        let mut bucket = home;
        loop {
            if let Some(lane) = Lanes::free(self.view.bucket(bucket), heads).next() {
                let slot = Slot::new(address, home, lane);
                return Some(Slot { bucket, ..slot });
            }
            bucket = match self.next_in_chain(bucket) {
                Some(next) => next,
                None => self.lengthen_chain(home, bucket)?,
            };
        }
    }

    pub(super) fn next_in_chain(&self, bucket: u32) -> Option<u32> {
        link(self.view.bucket(bucket)).filter(|_| self.view.kind == IndexKind::Chained)
    }

    /// Makes sure that there is memory for one more spare.
    pub(super) fn reserve_spare(&mut self) -> bool {
        let start = self.view.gauges.spares.get() * BUCKET_WORDS;
        let end = start + BUCKET_WORDS;
        self.spare_words = self.spare_words.max(end);
        end <= self.spares.capacity_words() && self.spares.map(start..end, self.limit)
    }

    fn lengthen_chain(&mut self, home: u32, last: u32) -> Option<u32> {
        if !self.reserve_spare() {
            return None;
        }
        let spare = self.view.gauges.spares.get() as u32 | SPARE;
        self.view.gauges.spares.increment();
        self.clear_bucket(spare, u64::from(home) << 32);
        self.relink(home, last, spare);
        Some(spare)
    }

    /// Frees the spares at the chain's end that hold nothing live.
    pub(super) fn shorten_chain(&mut self, home: u32, heads: &Heads) {
        while let Some((before, last)) = self.links(home).last()
            && Lanes::live(self.view.bucket(last), heads).len() == 0
        {
            self.relink(home, before, 0);
            self.free_spare(last);
        }
    }

    fn free_spare(&mut self, hole: u32) {
        self.view.gauges.spares.subtract(1);
        let moved = self.view.gauges.spares.get() as u32 | SPARE;
        if moved != hole {
            for lane in 0..BUCKET_WORDS as usize {
                self.store(hole, lane, self.view.bucket(moved)[lane].get());
            }
            let home = (self.view.bucket(moved)[0].get() >> 32) as u32;
            let link = self.links(home).find(|&(_, next)| next == moved);
            self.relink(home, link.expect("a spare is in its home's chain").0, hole);
        }
    }

    /// Gives back the blocks that no longer hold a spare.
    pub(super) fn trim_spares(&mut self) {
        let end = self.spare_words.next_multiple_of(self.spares.block_words());
        self.spare_words = self.view.gauges.spares.get() * BUCKET_WORDS;
        self.spares.unmap(self.spare_words..end);
    }

    fn relink(&mut self, home: u32, bucket: u32, next: u32) {
        self.lock_bucket(home);
        self.set_note(bucket, next);
        self.unlock_bucket(home);
    }

    /// Each bucket of the chain that has a next, with that next.
    fn links(&self, home: u32) -> impl Iterator<Item = (u32, u32)> {
        let pair = |bucket| Some((bucket, self.next_in_chain(bucket)?));
        std::iter::successors(pair(home), move |&(_, next)| pair(next))
    }
}
