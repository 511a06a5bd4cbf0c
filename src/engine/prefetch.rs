//! The two prefetch stages, which find the cache lines that coming requests will need.
//!
//! A prefetch that misses the TLB holds up the processor until the page walk is over, and walks
//! overlap only if their instructions are close together. So a stage first works out all of its
//! addresses, and then issues them in one tight run.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;

use super::index::{Address, Location, Secret};
use super::partition::PartitionView;
use super::vector::{address_of, prefetch};
use crate::protocol::{KeyHash, RUN_REQUESTS};

const LINE_BYTES: usize = 64;

/// Where the second stage found recent keys, which spares a get its own visit to the index.
///
/// A hint is good only in a log that this core alone writes. There a record stays at its offset
/// until the head passes it and becomes a filler when it dies, so a hint of any age can be checked
/// against the log alone.
pub struct Hints([Cell<Option<Hint>>; 256]);

#[derive(Clone, Copy)]
pub struct Hint {
    hash: KeyHash,
    pub at: Location,
    /// A flush starts the offsets again.
    pub epoch: u32,
}

impl Hints {
    pub fn new() -> Box<Self> {
        Box::new(Self([const { Cell::new(None) }; 256]))
    }

    #[inline(always)]
    pub fn get(&self, hash: KeyHash) -> Option<Hint> {
        self.place(hash).get().filter(|hint| hint.hash == hash)
    }

    #[inline(always)]
    fn place(&self, hash: KeyHash) -> &Cell<Option<Hint>> {
        &self.0[usize::from(hash.0 as u8)]
    }
}

#[inline]
pub fn buckets(views: &[PartitionView], secret: Secret, hashes: &[KeyHash]) {
    let mut lines = ArrayVec::<_, RUN_REQUESTS>::new();
    for &hash in hashes {
        let view = &views[hash.partition(views.len())];
        lines.push(view.index.lines(Address::new(hash, secret)));
    }

    for &[first, second] in &lines {
        prefetch(first);
        prefetch(second);
    }
}

#[inline]
pub fn items(views: &[PartitionView], secret: Secret, hashes: &[KeyHash], hints: Option<&Hints>) {
    let mut records = ArrayVec::<_, RUN_REQUESTS>::new();
    for &hash in hashes {
        let view = &views[hash.partition(views.len())];
        let probe = view
            .index
            .probe(view.index.shape(), Address::new(hash, secret));
        if let Some((_, entry)) = view.index.candidates(&probe, || false).next() {
            if let Some(hints) = hints
                && let Some(at) = view.horizon().locate(entry)
            {
                let epoch = view.notices.epoch.load(Relaxed);
                hints.place(hash).set(Some(Hint { hash, at, epoch }));
            }
            // A log's table is a ring, so the low bits of an offset are all that it needs.
            let start = address_of(view.logs[entry.log()].words.word(entry.0));
            records.push((start, view.notices.reach_bytes.load(Relaxed) as usize));
        }
    }

    for &(start, reach_bytes) in &records {
        prefetch(start);
        if reach_bytes > LINE_BYTES {
            prefetch(start + LINE_BYTES);
        }
        prefetch(start + reach_bytes);
    }
}
