//! What runs requests, and the staged pipeline that hides its memory latency.

use arrayvec::ArrayVec;

use super::{KeyHash, Reply, Request};

/// Runs requests to completion on the calling core.
pub trait Executor {
    /// First stage: starts loading the index buckets of up to [`RUN_REQUESTS`] keys.
    #[inline]
    fn prefetch_buckets(&self, _hashes: &[KeyHash]) {}

    /// Second stage: reads their buckets and starts loading the items that those point to.
    #[inline]
    fn prefetch_items(&self, _hashes: &[KeyHash]) {}

    /// Last stage: runs the request and calls `answer`, exactly once.
    ///
    /// A read whose value is longer than `room_bytes` does nothing and answers
    /// [`Deferred`](super::Status::Deferred). Counters and controls ignore the limit.
    fn execute(
        &mut self,
        request: &Request<'_>,
        room_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    );
}

/// How many requests a stage takes at a time. Running them covers a trip to memory.
pub const RUN_REQUESTS: usize = 16;

/// Calls `run` on each element of `batch`, in order, with both prefetch stages running ahead of it.
#[inline]
pub fn pipeline<E: Executor, T>(
    executor: &mut E,
    batch: &[T],
    hash_of: impl Fn(&T) -> Option<KeyHash>,
    mut run: impl FnMut(&mut E, &T),
) {
    let hashes = |run: usize| -> ArrayVec<KeyHash, RUN_REQUESTS> {
        let elements = batch.chunks(RUN_REQUESTS).nth(run).unwrap_or_default();
        elements.iter().filter_map(&hash_of).collect()
    };

    let (first, mut next) = (hashes(0), hashes(1));
    executor.prefetch_buckets(&first);
    executor.prefetch_buckets(&next);
    executor.prefetch_items(&first);

    for (index, elements) in batch.chunks(RUN_REQUESTS).enumerate() {
        executor.prefetch_items(&next);
        next = hashes(index + 2);
        executor.prefetch_buckets(&next);
        for element in elements {
            run(executor, element);
        }
    }
}
