//! What runs requests, and the staged pipeline that hides its memory latency.

use arrayvec::ArrayVec;

use super::{KeyHash, Reply, Request};

/// Runs requests to completion on the calling core.
pub trait Executor {
    /// Announces the next run of up to [`RUN_REQUESTS`] keys. The first stage starts loading their
    /// index buckets, and the second the items that the buckets of the run before point to.
    ///
    /// Only speed depends on it: a key need not be announced, nor be asked for once it was.
    #[inline]
    fn look_ahead(&mut self, _hashes: &[KeyHash]) {}

    /// Must follow the requests that were announced, before any of their answers is sent. Until
    /// then, what their reads leave behind may be kept from other cores.
    #[inline]
    fn end_batch(&mut self) {}

    /// Runs the request and calls `answer`, exactly once.
    ///
    /// A read whose value is longer than `max_value_bytes` does nothing and answers
    /// [`Deferred`](super::Status::Deferred). Counters and controls ignore the limit.
    fn execute(
        &mut self,
        request: &Request<'_>,
        max_value_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    );

    /// Announces a request that waits behind a [`Busy`](super::Status::Busy) one, so that their
    /// reads from the disk overlap. Only speed depends on it.
    #[inline]
    fn prepare(&mut self, _request: &Request<'_>) {}
}

/// How many requests a stage takes at a time. Running them covers a trip to memory, and the pages
/// of the runs under way still fit the processor's nearest TLB.
pub const RUN_REQUESTS: usize = 8;

/// Calls `run` on each element of `batch`, in order, with both prefetch stages running ahead of it.
#[inline]
pub fn pipeline<E: Executor, T>(
    executor: &mut E,
    batch: &[T],
    hash_of: impl Fn(&T) -> Option<KeyHash>,
    mut run: impl FnMut(&mut E, &T),
) {
    let mut coming = batch.chunks(RUN_REQUESTS);
    let mut announce = |executor: &mut E| {
        let mut hashes = ArrayVec::<KeyHash, RUN_REQUESTS>::new();
        for element in coming.next().unwrap_or_default() {
            if let Some(hash) = hash_of(element) {
                hashes.push(hash);
            }
        }
        executor.look_ahead(&hashes);
    };

    announce(executor);
    announce(executor);
    for elements in batch.chunks(RUN_REQUESTS) {
        announce(executor);
        for element in elements {
            run(executor, element);
        }
    }
    executor.end_batch();
}
