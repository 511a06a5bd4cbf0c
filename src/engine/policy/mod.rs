//! What to keep, and which queue gives way next. Plain numbers go in and a choice comes out: the
//! policy never sees an item, so it can be run over a trace on plain queues.
//!
//! Its clock counts the bytes that requests have written, and an item's age is the time since it
//! joined its queue. One policy serves all partitions, whose queues of a kind act as one.
//!
//! The default, `adaptive`, keeps whatever a client could not make again at least as long as
//! memcached would, and gains its hit ratio on the rest:
//!
//! - An item that answers a miss is on [probation](Queue::Probation). That starts as long as any
//!   other item's life, and [`ghosts`] shorten it while the traffic rewards that.
//! - Any other is [written](Queue::Written), and always has about a turnover of the cache.
//! - An item that has been used goes to the [main](Queue::Main) queue, which is a CLOCK.
//! - One that is due to leave is [retained](Queue::Retained) if its [size](sizes) is small or rare.
//!
//! Beside a flash tier, under any policy, an item that is due to leave goes there or, if it is too
//! small for that, is retained. Stubs and retained items share the memory evenly.

mod ghosts;
mod misses;
mod plan;
mod sizes;
#[cfg(test)]
mod tests;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use mica_protocol::KeyHash;

use ghosts::Ghosts;
use misses::RecentMisses;
pub use plan::{Plan, Usage};
use sizes::Sizes;

use super::config::{Config, Eviction};
use super::queue::Queue;

pub struct Policy {
    kind: Eviction,
    queues: &'static [Queue],
    /// How many bytes a core writes before it moves the clock.
    tick_bytes: usize,
    clock: CachePadded<AtomicU64>,
    misses: RecentMisses,
    ghosts: Ghosts,
    sizes: Sizes,
}

/// A record that a request appends.
#[derive(Clone, Copy)]
pub struct Write {
    pub bytes: usize,
    /// The cache's memory limit.
    pub limit_bytes: usize,
}

/// The bytes that one core has written and the policy has not been told of.
#[derive(Default)]
pub struct WriteSampler(usize);

/// What is to become of the live records at a head. Dead and expired ones always go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// Stop at the first.
    Collect,
    /// Keep them all, in their order, and get at the dead space behind them.
    Clean,
    /// Evict those that do not deserve another turn.
    Evict,
    /// Evict them all: moving has taken too long.
    Force,
}

/// What becomes of one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The head stops at it.
    Stay,
    /// It is moved, and keeps its turn.
    Keep,
    /// It goes to a queue's tail.
    Requeue {
        queue: Queue,
        frequency: u8,
    },
    /// Its value goes to flash.
    Spill,
    Evict,
}

/// The uses that take an item out of the written queue. Its first read only matches the miss that
/// an item on probation has had.
const WRITTEN_USES: u8 = 2;

/// Restored items joined their queues before the clock started.
const FIRST_TIME: u64 = 1 << 56;

impl Policy {
    pub fn new(config: &Config, tick_bytes: usize) -> Self {
        Self {
            kind: config.policy(),
            queues: config.queues(),
            tick_bytes,
            clock: AtomicU64::new(FIRST_TIME).into(),
            misses: RecentMisses::new(),
            ghosts: Ghosts::new(),
            sizes: Sizes::new(),
        }
    }

    #[inline(always)]
    pub fn kind(&self) -> Eviction {
        self.kind
    }

    #[inline(always)]
    pub fn queues(&self) -> &'static [Queue] {
        self.queues
    }

    #[inline(always)]
    pub fn now(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    /// Notes a read that found nothing.
    #[inline(never)]
    pub fn note_miss(&self, hash: KeyHash) {
        if self.kind == Eviction::Adaptive {
            self.misses.add(hash);
            self.ghosts.note_miss(hash);
        }
    }

    /// Notes a write, and returns its time. `is_new` says that its key was absent.
    #[inline(always)]
    pub fn note_write(&self, sampler: &mut WriteSampler, write: Write, is_new: bool) -> u64 {
        if let Some(ticked_bytes) = sampler.add(write.bytes, self.tick_bytes) {
            self.clock.fetch_add(ticked_bytes as u64, Relaxed);
            if is_new {
                self.sizes.add(write, ticked_bytes);
            }
        }
        self.now()
    }

    /// Notes the size of an item that an earlier engine held. No time passes.
    pub fn note_restored(&self, sampler: &mut WriteSampler, write: Write) {
        if let Some(ticked_bytes) = sampler.add(write.bytes, self.tick_bytes) {
            self.sizes.add(write, ticked_bytes);
        }
    }

    /// The time from which an item's age counts when it goes from a head to a tail: halfway through
    /// its last turn, which is the best guess at its last use. That makes the queues act much like
    /// one in the order of use, and keeps a burst of moves from making a queue look young.
    #[inline]
    pub fn rejoined(&self, joined: u64) -> u64 {
        joined.midpoint(self.now())
    }

    /// Notes an eviction, and returns how many may go by until the next that must be noted.
    pub fn note_eviction(&self, queue: Queue, hash: KeyHash) -> u32 {
        match self.kind {
            Eviction::Adaptive => self.ghosts.add(queue, hash),
            _ => u32::MAX,
        }
    }

    /// The queue for an item whose key is absent. One that `may_fill` could be a client's answer to
    /// a miss, and `has_ghost` says whether the key left probation lately.
    #[inline]
    pub fn queue_for_new(
        &self,
        write: Write,
        hash: KeyHash,
        may_fill: bool,
        has_ghost: impl FnOnce() -> bool,
    ) -> Queue {
        match self.kind {
            Eviction::Adaptive if !(may_fill && self.misses.take(hash)) || write.is_huge() => {
                Queue::Written
            }
            Eviction::Adaptive | Eviction::S3Fifo => match write.is_huge() || has_ghost() {
                true => Queue::Main,
                false => Queue::Probation,
            },
            _ => Queue::Main,
        }
    }

    /// The queue for an item whose new value cannot take the place of the old, which is in `from`.
    #[inline]
    pub fn queue_for_rewrite(&self, write: Write, from: Queue) -> Queue {
        match (self.kind, from) {
            (Eviction::S3Fifo, Queue::Probation) if !write.is_huge() => from,
            (_, Queue::Retained) => from,
            _ => Queue::Main,
        }
    }

    /// The queue for an item that was in `from` under an earlier engine's policy.
    pub fn queue_for_restored(&self, from: Queue) -> Queue {
        match self.queues.contains(&from) {
            true => from,
            false => Queue::Main,
        }
    }

    /// What becomes of a live record of so many bytes at the head of `queue`.
    #[inline]
    pub fn fate(&self, goal: Goal, queue: Queue, frequency: u8, bytes: usize) -> Fate {
        let requeue = |queue, frequency| Fate::Requeue { queue, frequency };
        match (goal, queue) {
            (Goal::Collect, _) => Fate::Stay,
            (Goal::Clean, _) => Fate::Keep,
            (Goal::Force, _) => Fate::Evict,
            (_, Queue::Probation) if frequency > 0 => requeue(Queue::Main, 0),
            (_, Queue::Written) if frequency >= WRITTEN_USES => {
                requeue(Queue::Main, frequency - WRITTEN_USES)
            }
            (_, Queue::Main | Queue::Retained) if frequency > 0 => requeue(queue, frequency - 1),
            (_, Queue::Retained | Queue::Flash) => Fate::Evict,
            _ if self.kind == Eviction::Adaptive && self.sizes.is_cheap(bytes) => {
                requeue(Queue::Retained, 0)
            }
            _ => Fate::Evict,
        }
    }

    /// The same beside a flash tier, which may take the record's value.
    #[inline]
    pub fn fate_beside_flash(
        &self,
        goal: Goal,
        queue: Queue,
        frequency: u8,
        is_taken: bool,
    ) -> Fate {
        let retained = Fate::Requeue {
            queue: Queue::Retained,
            frequency: 0,
        };
        let fate = self.fate(goal, queue, frequency, 0);
        let is_due = fate == Fate::Evict || (fate == retained && queue != Queue::Retained);
        match queue {
            _ if !is_due => fate,
            Queue::Flash => Fate::Evict,
            _ if is_taken => Fate::Spill,
            Queue::Retained => Fate::Evict,
            _ => retained,
        }
    }
}

impl WriteSampler {
    /// Whichever write fills a tick stands for all of it, so sizes are drawn by their bytes.
    #[inline(always)]
    fn add(&mut self, bytes: usize, tick_bytes: usize) -> Option<usize> {
        self.0 += bytes;
        (self.0 >= tick_bytes).then(|| {
            let ticked_bytes = self.0 / tick_bytes * tick_bytes;
            self.0 -= ticked_bytes;
            ticked_bytes
        })
    }
}

impl Write {
    /// An item that would fill much of probation by itself would get no trial there.
    #[inline(always)]
    fn is_huge(self) -> bool {
        self.bytes > self.limit_bytes / 64
    }
}

/// The rules that the paths of a hit need, which depend on nothing but the policy's name.
impl Eviction {
    #[inline(always)]
    pub(super) fn max_frequency(self) -> u8 {
        match self {
            Self::Fifo | Self::Lru | Self::ApproxLru => 0,
            Self::Clock => 1,
            Self::S3Fifo | Self::Adaptive => 3,
        }
    }

    #[inline(always)]
    pub(super) fn frequency_after_read(self, frequency: u8) -> u8 {
        (frequency + 1).min(self.max_frequency())
    }

    #[inline(always)]
    pub(super) fn frequency_after_write(self, frequency: u8) -> u8 {
        match self.keeps_overwritten_items() {
            true => self.frequency_after_read(frequency).max(WRITTEN_USES),
            false => self.frequency_after_read(frequency),
        }
    }

    /// Whether a new value earns another turn by itself, wherever its record is.
    #[inline(always)]
    pub(super) fn keeps_overwritten_items(self) -> bool {
        self == Self::Adaptive
    }

    /// Whether an item with so much of its queue ahead of it should go to the tail when it is
    /// overwritten, or is read under a policy whose reads move items.
    #[inline]
    pub(super) fn is_endangered(self, ahead: u64, whole: u64) -> bool {
        match self {
            Self::Lru => ahead < whole,
            Self::ApproxLru => ahead < whole / 2,
            _ => ahead < whole / 8,
        }
    }
}
