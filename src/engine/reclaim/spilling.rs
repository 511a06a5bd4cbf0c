//! Sending values to the flash tier: those that reach a head, and those that have long been idle.

use std::sync::Arc;

use super::Reclaimer;
use crate::engine::partition::Partition;
use crate::engine::policy::Policy;
use crate::engine::storage::{KeyBuffer, Location, Record};
use crate::flash::{Flash, Refusal, Stub};

/// A slice of the search for idle items reads this many records, or sends this many bytes.
const SLICE_STEPS: usize = 1024;
const SLICE_BYTES: usize = 256 << 10;

/// One core's way to the flash tier.
#[derive(Clone)]
pub struct Tier {
    pub flash: Arc<Flash>,
    pub core: usize,
}

/// Why a slice of the search for idle items ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sweep {
    Unfinished,
    /// The core will have news when it can go on.
    Waiting,
    Finished,
}

impl Tier {
    #[inline]
    pub fn takes(&self, record: &Record) -> bool {
        (self.flash).takes(record.key_bytes as usize, record.value_bytes as usize)
    }

    /// Whether the record is a stub whose page has been reused.
    #[inline]
    pub fn has_lost(&self, partition: &Partition, at: Location, record: &Record) -> bool {
        (partition.stub(at, record)).is_some_and(|stub| stub.position < self.flash.oldest())
    }

    pub(super) fn append(
        &self,
        partition: &Partition,
        at: Location,
        record: &Record,
    ) -> Result<Stub, Refusal> {
        let (value, mut buffer) = (partition.storage().value(at, record), KeyBuffer::default());
        let key = partition.key(at, record, &mut buffer);
        self.flash.append(key, value.as_value(), self.core)
    }
}

impl Reclaimer {
    /// Runs one slice of a partition's search for items that have been idle this long.
    pub fn spill_idle(
        &mut self,
        partition: &mut Partition,
        policy: &Policy,
        seconds: u32,
    ) -> Sweep {
        let Some(tier) = &self.tier else {
            return Sweep::Finished;
        };
        let mut sent_bytes = 0;
        for _ in 0..SLICE_STEPS {
            let Some(at) = partition.idle_search_place() else {
                return Sweep::Finished;
            };
            let ((record, next), now) = (partition.storage().step(at), partition.now());
            if let Some(record) = record.filter(|record| {
                record.idle_seconds(now) >= seconds
                    && !record.deadline.has_passed(now)
                    && tier.takes(record)
            }) {
                // A stalled disk is no reason to lose what has memory.
                if tier.flash.is_short_of_buffers(tier.core) {
                    return Sweep::Waiting;
                }
                let Ok(stub) = tier.append(partition, at, &record) else {
                    return Sweep::Waiting;
                };
                let found = partition.item_at(partition.hash_at(at, &record), at);
                partition.spill(&found, stub, policy.now(), false);
                sent_bytes += record.bytes();
            }
            partition.pass_in_idle_search(next);
            if sent_bytes >= SLICE_BYTES {
                break;
            }
        }
        Sweep::Unfinished
    }
}
