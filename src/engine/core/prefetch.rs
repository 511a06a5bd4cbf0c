//! The two prefetch stages, which find the cache lines that coming requests will need.
//!
//! A prefetch that misses the TLB holds up the processor until the page walk is over, and walks
//! overlap only if their instructions are close together. So a stage first works out all of its
//! addresses, and then issues them in one tight run. Each stage leaves what it found to the next,
//! and the second leaves a [`Hint`] to the request itself.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use mica_protocol::{KeyHash, RUN_REQUESTS};

use crate::engine::index::{Address, Hint, Lookup, Secret};
use crate::engine::memory::vector::prefetch;
use crate::engine::partition::PartitionView;

const LINE_BYTES: usize = 64;

/// Holds the three runs that are under way.
const RING_KEYS: usize = (3 * RUN_REQUESTS).next_power_of_two();

/// One core's coming keys, numbered in their order.
pub struct Lookahead {
    ring: [Coming; RING_KEYS],
    /// The keys that have passed both stages and have yet to be asked for.
    hinted: Range<usize>,
    /// Those from there to here have passed the first.
    end: usize,
    /// Where that was when the last batch ended.
    batch_start: usize,
}

#[derive(Clone, Copy, Default)]
struct Coming {
    hash: KeyHash,
    partition: usize,
    lookup: Lookup,
    hint: Hint,
}

impl Lookahead {
    pub fn new() -> Box<Self> {
        Box::new(Self {
            ring: [Coming::default(); RING_KEYS],
            hinted: 0..0,
            end: 0,
            batch_start: 0,
        })
    }

    /// Runs the first stage for a run of keys, and the second for the run before.
    #[inline(never)]
    pub fn advance(&mut self, views: &[PartitionView], secret: Secret, hashes: &[KeyHash]) {
        // A longer run would put new keys beside the hints of old ones.
        assert!(hashes.len() <= RUN_REQUESTS);
        let before = self.hinted.end..self.end;
        self.prefetch_buckets(views, secret, hashes);
        self.prefetch_records(views, before.clone());
        let oldest = before.start.saturating_sub(RUN_REQUESTS);
        self.hinted = self.hinted.start.max(oldest)..before.end;
    }

    /// Whether keys have been announced since [`Self::end_batch`].
    #[inline(always)]
    pub fn is_in_batch(&self) -> bool {
        self.end != self.batch_start
    }

    #[inline(always)]
    pub fn end_batch(&mut self) {
        self.batch_start = self.end;
    }

    /// The hint for a key, if it was announced. Keys that were announced before it are given up.
    #[inline(always)]
    pub fn take(&mut self, hash: KeyHash) -> Hint {
        for number in self.hinted.clone() {
            let coming = &self.ring[number % RING_KEYS];
            if coming.hash == hash {
                self.hinted.start = number + 1;
                return coming.hint;
            }
            std::hint::cold_path();
        }
        Hint::default()
    }

    #[inline(always)]
    fn prefetch_buckets(&mut self, views: &[PartitionView], secret: Secret, hashes: &[KeyHash]) {
        let numbers = self.end..self.end + hashes.len();
        for (number, &hash) in numbers.clone().zip(hashes) {
            let coming = &mut self.ring[number % RING_KEYS];
            (coming.hash, coming.partition) = (hash, hash.partition(views.len()));
            coming.lookup =
                (views[coming.partition].index).begin_lookup(Address::new(hash, secret));
        }
        self.end = numbers.end;

        for number in numbers {
            let [first, second] = self.ring[number % RING_KEYS].lookup.places;
            prefetch(first.address());
            prefetch(second.address());
        }
    }

    #[inline(always)]
    fn prefetch_records(&mut self, views: &[PartitionView], numbers: Range<usize>) {
        for number in numbers.clone() {
            let coming = &mut self.ring[number % RING_KEYS];
            coming.hint = views[coming.partition].index.follow(&coming.lookup);
        }

        let mut records = [(0, 0); RUN_REQUESTS];
        for (number, record) in numbers.clone().zip(&mut records) {
            let coming = &self.ring[number % RING_KEYS];
            let (view, entry) = (&views[coming.partition], coming.hint.entry);
            // A log's table is a ring, so the low bits of an offset are all that it needs.
            let start = view.storage.logs[entry.log()]
                .words
                .place(entry.0)
                .address();
            *record = (start, view.notices.reach_bytes.load(Relaxed) as usize);
        }

        for &(start, reach_bytes) in records.iter().take(numbers.len()) {
            prefetch(start);
            if reach_bytes > LINE_BYTES {
                prefetch(start + LINE_BYTES);
            }
            prefetch(start + reach_bytes);
        }
    }
}
