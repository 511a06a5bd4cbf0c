//! Taking memory back from one partition: the policy's choices, played out at its logs' heads.
//!
//! A record that reaches a head is dropped, which costs no visit to the index, or is moved.

mod expiry;
mod spilling;

use arrayvec::ArrayVec;
use mica_protocol::KeyHash;

pub use spilling::{Sweep, Tier};

use super::memory::WORD_BYTES;
use super::partition::{EvictionReports, Partition};
use super::policy::{Fate, Goal, Policy};
use super::queue::Queue;
use super::storage::{Destination, Location, Record, queue_of};
use crate::flash::{Refusal, Stub};

/// How many moves have their buckets prefetched together.
const MOVES_PER_BATCH: usize = 16;

/// A batch is copied before the head passes it, so only a single record may be longer than this.
const BATCH_WORDS: u64 = 4 << 10;

/// One core's means of reclaiming.
#[derive(Default)]
pub struct Reclaimer {
    pub reports: EvictionReports,
    pub tier: Option<Tier>,
    /// The partition and place of an item that a waiting write depends on. No head passes it.
    pub protected: Option<(usize, Location)>,
    /// The items' ages are those of another cache, perhaps a far larger one. So an item that earns
    /// another turn gets a whole one.
    pub is_restoring: bool,
    /// How many more evictions go by before one is shown to the policy.
    unsampled_evictions: u32,
}

/// How far a head has advanced.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub scanned_bytes: usize,
    pub moved_bytes: usize,
    pub moves: usize,
}

/// A record that is to be moved once its buckets have arrived.
struct Move {
    offset: u64,
    hash: KeyHash,
    fate: Fate,
    /// Where its value has gone, if to flash.
    stub: Option<Stub>,
}

impl Reclaimer {
    /// Works on a queue for about so many bytes.
    pub fn step(
        &mut self,
        partition: &mut Partition,
        policy: &Policy,
        queue: Queue,
        goal: Goal,
        bytes: usize,
    ) -> Progress {
        let storage = partition.storage();
        let (front, back) = (storage.front(queue), storage.back(queue));
        if storage.extent(front).is_empty() {
            return self.advance(partition, policy, back, goal, bytes);
        }
        if goal != Goal::Clean {
            return self.advance(partition, policy, front, goal, bytes);
        }

        let collected = self.advance(partition, policy, front, Goal::Collect, bytes);
        if collected.scanned_bytes > 0 {
            return collected;
        }
        let usage = partition.storage().usage(queue);
        if partition.storage().extent(back).is_empty() && usage.front.dead_words > 0 {
            partition.swap_logs(queue);
        }
        self.advance(
            partition,
            policy,
            partition.storage().back(queue),
            goal,
            bytes,
        )
    }

    /// Advances a log's head by about so many bytes, but not into what this call moves, nor past
    /// the protected item.
    fn advance(
        &mut self,
        partition: &mut Partition,
        policy: &Policy,
        log: usize,
        goal: Goal,
        bytes: usize,
    ) -> Progress {
        let extent = partition.storage().extent(log);
        let mut end = extent
            .end
            .min(extent.start + bytes.div_ceil(WORD_BYTES) as u64);
        if let Some((number, at)) = self.protected
            && (number, at.log) == (partition.number(), log)
            && at.offset >= extent.start
        {
            end = end.min(at.offset);
        }

        let mut at = Location {
            log,
            offset: extent.start,
        };
        let mut progress = Progress::default();
        while at.offset < end {
            let mut moves = ArrayVec::new();
            if !self.sort_batch(partition, policy, &mut at, end, goal, &mut moves) {
                end = at.offset;
            }
            for Move {
                offset,
                hash,
                fate,
                stub,
            } in moves
            {
                let mut found = partition.item_at(hash, Location { log, offset });
                if let Some(stub) = stub {
                    if !partition.spill(&found, stub, policy.now(), true) {
                        partition.drop_at_head(&mut self.reports, found.at, &found.record);
                    }
                    progress.moves += 1;
                    continue;
                }
                let to = match fate {
                    Fate::Requeue { queue, frequency } => {
                        found.record.marks.set_frequency(frequency);
                        partition.save_header(found.at, &found.record);
                        let joined = match self.is_restoring {
                            true => policy.now(),
                            false => policy.rejoined(partition.storage().joined(found.at)),
                        };
                        Some(Destination { queue, joined })
                    }
                    _ => None,
                };
                if partition.move_from_head(&found, to) {
                    progress.moved_bytes += found.record.bytes();
                    progress.moves += 1;
                } else if goal == Goal::Clean {
                    (at.offset, end) = (offset, offset);
                    break;
                } else {
                    partition.drop_at_head(&mut self.reports, found.at, &found.record);
                }
            }
            if at.offset > extent.start {
                partition.advance_head(&mut self.reports, at);
            }
        }
        progress.scanned_bytes = (at.offset - extent.start) as usize * WORD_BYTES;
        progress
    }

    /// Reads on from `at`, drops what is to go and lists what is to be moved, until the batch is
    /// full. Returns false if it met a record that is to stay where it is.
    #[inline]
    fn sort_batch(
        &mut self,
        partition: &mut Partition,
        policy: &Policy,
        at: &mut Location,
        end: u64,
        goal: Goal,
        moves: &mut ArrayVec<Move, MOVES_PER_BATCH>,
    ) -> bool {
        let (queue, mut batch_words) = (queue_of(at.log), 0);
        while at.offset < end && !moves.is_full() {
            let (record, next) = partition.storage().step(*at);
            match record {
                None => {}
                Some(record) if self.is_gone(partition, *at, &record) => {
                    // The head must pass what is dropped, and cleaning may yet stop at a move.
                    if goal == Goal::Clean && !moves.is_empty() {
                        break;
                    }
                    partition.drop_at_head(&mut self.reports, *at, &record);
                }
                Some(record) => {
                    let frequency = record.marks.frequency();
                    let fate = match &self.tier {
                        None => policy.fate(goal, queue, frequency, record.bytes()),
                        Some(tier) => {
                            policy.fate_beside_flash(goal, queue, frequency, tier.takes(&record))
                        }
                    };
                    let (fate, stub) = match (fate, &self.tier) {
                        (Fate::Stay, _) => return false,
                        (Fate::Keep | Fate::Requeue { .. }, _) => {
                            batch_words += record.words();
                            if batch_words > BATCH_WORDS && !moves.is_empty() {
                                break;
                            }
                            (fate, None)
                        }
                        (Fate::Spill, Some(tier)) => match tier.append(partition, *at, &record) {
                            Ok(stub) => (fate, Some(stub)),
                            Err(Refusal::Full) => return false,
                            Err(Refusal::Stalled) => (Fate::Evict, None),
                        },
                        (Fate::Spill | Fate::Evict, _) => (Fate::Evict, None),
                    };
                    match fate {
                        Fate::Evict => self.evict(partition, policy, *at, &record),
                        _ => {
                            let (offset, hash) = (at.offset, partition.hash_at(*at, &record));
                            partition.prefetch_buckets(hash);
                            moves.push(Move {
                                offset,
                                hash,
                                fate,
                                stub,
                            });
                        }
                    }
                }
            }
            at.offset = next;
        }
        true
    }

    /// Whether an item has expired, or has lost its value on flash.
    #[inline]
    fn is_gone(&self, partition: &Partition, at: Location, record: &Record) -> bool {
        record.deadline.has_passed(partition.now())
            || (self.tier.as_ref()).is_some_and(|tier| tier.has_lost(partition, at, record))
    }

    #[inline]
    fn evict(&mut self, partition: &mut Partition, policy: &Policy, at: Location, record: &Record) {
        if self.unsampled_evictions == 0 {
            self.unsampled_evictions =
                policy.note_eviction(queue_of(at.log), partition.hash_at(at, record));
        }
        self.unsampled_evictions -= 1;
        partition.drop_at_head(&mut self.reports, at, record);
    }
}
