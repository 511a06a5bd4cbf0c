//! MemC3's optimistic cuckoo hashing: a key has two buckets, and entries move to make room.
//!
//! The path to a free slot is searched first, breadth-first, and then walked from its far end.
//! Each entry is copied before its old slot is cleared, so it is always in one of its buckets, and
//! a reader who holds both buckets' versions cannot miss it.

use super::{Address, ENTRIES, Heads, Index, Lanes, Slot};
use crate::engine::memory::vector::prefetch;

/// How many buckets one search may visit.
pub const MAX_STEPS: usize = 2048;

const ROOTS: usize = 2;

/// A bucket that the search has reached, and how.
#[derive(Clone, Copy)]
pub struct Step {
    bucket: u32,
    /// The step whose bucket has an entry that could move here.
    parent: u16,
    /// That entry's lane.
    lane: u8,
}

impl Index {
    #[inline]
    pub(super) fn cuckoo_vacancy(&mut self, address: Address, heads: &Heads) -> Option<Slot> {
        let probe = self.view.probe(self.view.shape(), address);
        let (addresses, numbers) = (probe.addresses, probe.numbers);
        let mut free = probe.buckets.map(|bucket| Lanes::free(bucket, heads));
        // Filling the emptier bucket makes moves rare.
        let side = usize::from(free[1].len() > free[0].len());
        let (side, lane) = match free[side].next() {
            Some(lane) => (side, lane),
            None => self.displace(numbers, [Lanes::ENTRIES; ROOTS], heads)?,
        };
        Some(Slot::new(addresses[side], numbers[side], lane))
    }

    /// Moves one of the `live` entries out of the two buckets. Returns which of them it left, and its lane.
    pub(super) fn displace(
        &mut self,
        roots: [u32; ROOTS],
        live: [Lanes; ROOTS],
        heads: &Heads,
    ) -> Option<(usize, usize)> {
        let (mut at, mut free_lane) = self.find_path(roots, live, heads)?;
        self.keep_ghost(self.search[at].bucket, free_lane);
        while at >= ROOTS {
            let step = self.search[at];
            let (source, lane) = (
                self.search[usize::from(step.parent)].bucket,
                step.lane.into(),
            );
            let entry = self.entry(source, lane);
            let address = entry.address(source);
            let target = Slot::new(address.other(), step.bucket, free_lane);
            self.set_entry(target, entry.with_address(address.other()));
            self.remove(Slot::new(address, source, lane));
            (at, free_lane) = (step.parent.into(), lane);
        }
        Some((at, free_lane))
    }

    /// The nearest step with a free lane, and that lane. A shortest path visits no bucket twice.
    fn find_path(
        &mut self,
        roots: [u32; ROOTS],
        live: [Lanes; ROOTS],
        heads: &Heads,
    ) -> Option<(usize, usize)> {
        let (view, search) = (&self.view, &mut self.search);
        let shape = view.shape();
        search.clear();
        search.extend(roots.map(|bucket| Step {
            bucket,
            parent: 0,
            lane: 0,
        }));
        let mut parent = 0;
        while parent < search.len() && search.len() + ENTRIES <= MAX_STEPS {
            let (source, first_child) = (search[parent].bucket, search.len());
            let entries = view.bucket(source);
            // Any other bucket had no free lane, or the search would have ended there.
            for lane in live.get(parent).copied().unwrap_or(Lanes::ENTRIES) {
                let address = super::Entry(entries[lane].get()).address(source);
                let bucket = shape.bucket_of(address.other());
                if !roots.contains(&bucket) {
                    prefetch(view.place(bucket).address());
                    search.push(Step {
                        bucket,
                        parent: parent as u16,
                        lane: lane as u8,
                    });
                }
            }
            for (at, step) in search.iter().enumerate().skip(first_child) {
                if let Some(lane) = Lanes::free(view.bucket(step.bucket), heads).next() {
                    return Some((at, lane));
                }
            }
            parent += 1;
        }
        None
    }
}
