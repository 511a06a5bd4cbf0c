//! When to clean, when to evict, and from which queue.

use super::Policy;
use crate::engine::config::Eviction;
use crate::engine::queue::{QUEUES, Queue};

/// Dead space is left alone while there is less than this, or than of live records.
const TOLERATED_DEAD_BYTES: usize = 4 << 20;

/// In a cache that is filling, cleaning starts when there is this many times more dead space than
/// free. Any later, it could not pass a long run of live records in time.
const DEAD_PER_FREE: usize = 3;

/// Items that memcached could hold are cleaned around and not evicted, within these shares of the
/// limit. Each byte freed costs about four bytes of copying at the first, and twelve at the second.
const SAFE_SHARES: (f32, f32) = (0.88, 0.96);

/// Probation is cut short only while it holds more than this share of the items' bytes.
const PROBATION_SHARE: f32 = 0.1;

/// S3-FIFO then evicts from it, unless the main queue's oldest items are this many times older. It
/// would otherwise keep them for ever.
const MAX_AGE_RATIO: u64 = 8;

/// Under `adaptive` the head whose age times its queue's weight is greatest goes next. The written
/// and the main queue weigh one, and probation from one to this.
const MAX_PROBATION_WEIGHT: f32 = 16.0;
const RETAINED_WEIGHT: f32 = 0.25;

/// Retained items stay for good while they hold less than the first share, and go first when they
/// hold more than the second.
const RETAINED_SHARES: (f32, f32) = (1.0 / 16.0, 0.3);

/// Beside a flash tier, stubs and retained items may hold this share together. Past it, whichever
/// hold more give way.
const SETTLED_SHARE: f32 = 0.9;

/// The state of the memory, over all partitions.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub limit_bytes: usize,
    /// The blocks in use, and any write that waits for memory.
    pub used_bytes: usize,
    pub items: u64,
    /// Their records and their share of the index, and any write that waits for memory.
    pub item_bytes: usize,
    pub dead_bytes: usize,
    /// Of the bytes that cleaning would pass where it frees most, the share that is dead. Zero if
    /// it could free no block anywhere.
    pub best_yield: f32,
    pub queues: [QueueState; QUEUES],
}

#[derive(Clone, Copy, Default)]
pub struct QueueState {
    pub live_bytes: usize,
    /// That of its oldest head, plus one. Zero if it is empty.
    pub age: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plan {
    /// Clean where that frees most.
    Clean,
    Evict(Queue),
}

impl Policy {
    /// Eviction needs only enough of a lead for other cores to wake and for used items to be moved.
    #[inline(always)]
    pub fn eviction_threshold_bytes(limit_bytes: usize) -> usize {
        limit_bytes - limit_bytes / 256
    }

    /// What to do next, if anything.
    pub fn plan(&self, usage: &Usage) -> Option<Plan> {
        if self.should_clean(usage) {
            return Some(Plan::Clean);
        }
        if usage.used_bytes <= Self::eviction_threshold_bytes(usage.limit_bytes) {
            return None;
        }
        self.ghosts.set_items(usage.items);
        usage
            .highest(|queue| self.urgency(usage, queue))
            .map(Plan::Evict)
    }

    /// The queue to evict from when there is no time to move anything.
    pub fn queue_to_force(&self, usage: &Usage) -> Option<Queue> {
        usage.highest(|queue| match queue {
            Queue::Probation | Queue::Written if usage.share(queue) > PROBATION_SHARE / 2.0 => {
                (u8::MAX, self.urgency(usage, queue).1)
            }
            _ => self.urgency(usage, queue),
        })
    }

    fn should_clean(&self, usage: &Usage) -> bool {
        let Usage {
            limit_bytes,
            dead_bytes,
            best_yield,
            ..
        } = *usage;
        let is_wasteful = dead_bytes > usage.live_bytes().max(TOLERATED_DEAD_BYTES);
        let free_bytes = limit_bytes.saturating_sub(usage.used_bytes);
        let is_filling = dead_bytes > (DEAD_PER_FREE * free_bytes).max(limit_bytes / 64);
        let safe_share = (self.sizes.slab_density() + 0.01).clamp(SAFE_SHARES.0, SAFE_SHARES.1);
        let fits = (usage.item_bytes as f32) < safe_share * limit_bytes as f32;
        best_yield > 0.0 && (is_wasteful || (is_filling && (fits || best_yield >= 0.5)))
    }

    /// A rank, and a score that decides within it.
    fn urgency(&self, usage: &Usage, queue: Queue) -> (u8, f32) {
        let (age, share) = (usage.queues[queue as usize].age, usage.share(queue));
        let weighted = |weight: f32| (1, age as f32 * weight);
        match (self.kind, queue) {
            (_, Queue::Flash) => usage.settled_urgency(queue),
            (_, Queue::Retained) if self.queues.contains(&Queue::Flash) => {
                usage.settled_urgency(queue)
            }
            (Eviction::S3Fifo, Queue::Probation) => {
                let is_main_stale = usage.queues[Queue::Main as usize].age >= age * MAX_AGE_RATIO;
                (
                    if share > PROBATION_SHARE && !is_main_stale {
                        2
                    } else {
                        0
                    },
                    0.0,
                )
            }
            (_, Queue::Probation) if share > PROBATION_SHARE => {
                weighted(MAX_PROBATION_WEIGHT.powf(self.ghosts.bias()))
            }
            (_, Queue::Probation | Queue::Written | Queue::Main) => weighted(1.0),
            (_, Queue::Retained) if share < RETAINED_SHARES.0 => (0, 0.0),
            (_, Queue::Retained) if share > RETAINED_SHARES.1 => (2, 0.0),
            (_, Queue::Retained) => weighted(RETAINED_WEIGHT),
        }
    }
}

impl Usage {
    fn live_bytes(&self) -> usize {
        self.queues.iter().map(|queue| queue.live_bytes).sum()
    }

    fn share(&self, queue: Queue) -> f32 {
        self.queues[queue as usize].live_bytes as f32 / self.live_bytes().max(1) as f32
    }

    fn settled_urgency(&self, queue: Queue) -> (u8, f32) {
        match self.share(Queue::Retained) + self.share(Queue::Flash) > SETTLED_SHARE {
            true => (u8::MAX, f32::MAX * self.share(queue)),
            false => (0, self.share(queue) - 1.0),
        }
    }

    /// The most urgent of the queues that are not empty.
    fn highest(&self, urgency: impl Fn(Queue) -> (u8, f32)) -> Option<Queue> {
        let queues = Queue::ALL
            .into_iter()
            .filter(|&queue| self.queues[queue as usize].age > 0);
        let ranked = queues.map(|queue| (urgency(queue), queue));
        let best = ranked
            .max_by(|(one, _), (other, _)| one.0.cmp(&other.0).then(one.1.total_cmp(&other.1)));
        best.map(|(_, queue)| queue)
    }
}
