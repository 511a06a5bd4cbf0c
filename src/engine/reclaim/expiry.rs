//! Taking back the memory of expired items, a slice at a time.

use super::Reclaimer;
use crate::engine::partition::Partition;
use crate::engine::policy::{Goal, Policy};
use crate::engine::storage::LOGS;

/// A slice reads about this many records, or passes this many bytes at a head.
const SLICE_STEPS: usize = 1024;
const SLICE_BYTES: usize = 32 << 10;

/// What taking an item out of the index costs, in steps.
const REMOVAL_STEPS: usize = 4;

impl Reclaimer {
    /// Runs one slice of a partition's scan for expired items.
    pub fn reap(&mut self, partition: &mut Partition, policy: &Policy) {
        // What expires at a head needs no visit to the index, and frees whole blocks.
        let has_heads = !partition.storage().is_heap();
        let collects = |log| {
            (self.advance(partition, policy, log, Goal::Collect, SLICE_BYTES)).scanned_bytes > 0
        };
        if has_heads && (0..LOGS).any(collects) {
            return;
        }
        let mut steps = SLICE_STEPS;
        while let Some(found) = partition.scan_for_expired(&mut steps) {
            partition.remove_expired(&mut self.reports, found.slot, found.at, false);
            steps = steps.saturating_sub(REMOVAL_STEPS);
        }
    }
}
