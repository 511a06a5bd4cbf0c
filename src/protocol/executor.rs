//! What runs requests, and the staged pipeline that hides its memory latency.

use super::{KeyHash, Reply, Request};

/// Runs requests to completion on the calling core.
pub trait Executor {
    /// First stage: starts loading the key's index buckets.
    fn prefetch_bucket(&self, hash: KeyHash);

    /// Second stage: reads the buckets and starts loading the item that they point to.
    fn prefetch_item(&self, hash: KeyHash);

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

/// How many requests one stage runs ahead of the next: enough to cover a trip to memory.
const STAGE_DISTANCE: usize = 8;

/// Calls `run` on each element of `batch`, in order, with both prefetch stages running ahead of it.
#[inline]
pub fn pipeline<E: Executor, T>(
    executor: &mut E,
    batch: &[T],
    hash_of: impl Fn(&T) -> Option<KeyHash>,
    mut run: impl FnMut(&mut E, &T),
) {
    for hash in batch.iter().take(2 * STAGE_DISTANCE).filter_map(&hash_of) {
        executor.prefetch_bucket(hash);
    }
    for hash in batch.iter().take(STAGE_DISTANCE).filter_map(&hash_of) {
        executor.prefetch_item(hash);
    }
    for (index, element) in batch.iter().enumerate() {
        if let Some(hash) = batch.get(index + 2 * STAGE_DISTANCE).and_then(&hash_of) {
            executor.prefetch_bucket(hash);
        }
        if let Some(hash) = batch.get(index + STAGE_DISTANCE).and_then(&hash_of) {
            executor.prefetch_item(hash);
        }
        run(executor, element);
    }
}
