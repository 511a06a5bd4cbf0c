//! The two prefetch stages, which find the cache lines that coming requests will need.
//!
//! A prefetch that misses the TLB holds up the processor until the page walk is over, and walks
//! overlap only if their instructions are close together. So the stages only queue addresses, and
//! every few requests the queue is issued in one tight run.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use super::index::Address;
use super::partition::PartitionView;
use super::vector::{address_of, prefetch};

/// Half the distance between the pipeline's stages, so that a line still has time to arrive.
const REQUESTS_PER_RUN: u32 = 4;

const MAX_LINES: usize = 64;

pub struct Prefetcher {
    lines: [Cell<usize>; MAX_LINES],
    queued: Cell<usize>,
    /// More than one means that a batch is starting, and that its first requests cannot wait.
    buckets_in_a_row: Cell<u32>,
    requests_until_run: Cell<u32>,
}

impl Prefetcher {
    pub fn new() -> Self {
        Self {
            lines: [const { Cell::new(0) }; MAX_LINES],
            queued: Cell::new(0),
            buckets_in_a_row: Cell::new(0),
            requests_until_run: Cell::new(0),
        }
    }

    #[inline(always)]
    pub fn want_buckets(&self, view: &PartitionView, address: Address) {
        self.queue(view.index.lines(address));
        self.buckets_in_a_row.update(|count| count.wrapping_add(1));
    }

    #[inline(always)]
    pub fn want_item(&self, view: &PartitionView, address: Address) {
        if self.buckets_in_a_row.take() > 1 {
            self.issue();
            self.requests_until_run.set(0);
        }
        let probe = view.index.probe(view.index.shape(), address);
        if let Some((_, entry)) = view.index.candidates(&probe, || false).next() {
            // A log's table is a ring, so the low bits of an offset are all that it needs.
            let start = address_of(view.logs[entry.log()].words.word(entry.0));
            let reach_bytes = view.notices.reach_bytes.load(Relaxed) as usize;
            if reach_bytes > 64 {
                self.queue([start + 64]);
            }
            self.queue([start, start + reach_bytes]);
        }
    }

    /// Is called as each request starts.
    #[inline(always)]
    pub fn tick(&self) {
        if self.requests_until_run.get() == 0 {
            self.issue();
            self.requests_until_run.set(REQUESTS_PER_RUN);
        }
        self.requests_until_run.update(|count| count - 1);
    }

    #[inline(always)]
    fn queue<const N: usize>(&self, lines: [usize; N]) {
        if self.queued.get() > MAX_LINES - N {
            self.issue();
        }
        let queued = self.queued.replace(self.queued.get() + N);
        for (place, line) in lines.into_iter().enumerate() {
            self.lines[(queued + place) % MAX_LINES].set(line);
        }
    }

    #[inline]
    fn issue(&self) {
        for line in &self.lines[..self.queued.take()] {
            prefetch(line.get());
        }
    }
}
