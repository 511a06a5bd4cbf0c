//! The store: keyhash partitions, each an index over circular logs or a heap.
//!
//! An [`Engine`] is what all threads share, and a [`Core`] is one worker's way into it. There are
//! no sockets and no clock here: the caller brings requests and the time. `docs/engine.md`
//! explains the design.

mod access;
mod call;
mod circular_log;
mod clock;
mod commands;
mod config;
mod dump;
mod eviction;
mod executor;
mod expiry;
mod index;
mod maintenance;
mod memory;
mod optimistic;
mod partition;
mod prefetch;
mod record;
mod room;
mod segregated_fits;
mod shortcuts;
mod sizes;
mod stats;
mod storage;
#[cfg(test)]
mod tests;
mod vector;
mod version;

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{self, AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;

use access::Access;
use clock::Deadline;
pub use clock::Now;
pub use config::{Config, ConfigError, Eviction, IndexKind, Mode};
pub use executor::Core;
use executor::RemoteRead;
pub use memory::Pages;
use memory::Pool;
use partition::{Partition, PartitionView};
pub use stats::Stats;

/// How many other cores' reads may wait for an owner to count them. More are not counted.
const MAX_REMOTE_READS: usize = 1024;

pub struct Engine {
    config: Config,
    pool: Arc<Pool>,
    views: Arc<[PartitionView]>,
    /// The number of flushes so far, and above it the [`Deadline`] of a delayed one.
    flushes: AtomicU64,
    /// The longest write since the pool was last within its limit. Owners get time to absorb it.
    excused_bytes: CachePadded<AtomicUsize>,
    mailboxes: Box<[CachePadded<Mailbox>]>,
    wake: Box<dyn Fn(usize) + Send + Sync>,
}

/// What others leave for one core.
struct Mailbox {
    alerted: AtomicBool,
    reads: Option<ArrayQueue<RemoteRead>>,
}

#[derive(Debug, thiserror::Error)]
#[error("the memory limit must be between {} and {} bytes", .0.start(), .0.end())]
pub struct LimitError(RangeInclusive<usize>);

impl Engine {
    /// Makes an engine and its cores. `wake` is called, from any thread, with the number of a core
    /// that should call [`Core::maintain`] soon.
    pub fn new(
        config: Config,
        wake: impl Fn(usize) + Send + Sync + 'static,
    ) -> Result<(Arc<Self>, Vec<Core>), ConfigError> {
        Self::with_offset_bits(config, Box::new(wake), index::OFFSET_BITS)
    }

    fn with_offset_bits(
        config: Config,
        wake: Box<dyn Fn(usize) + Send + Sync>,
        offset_bits: u32,
    ) -> Result<(Arc<Self>, Vec<Core>), ConfigError> {
        config.check()?;
        let pool = Arc::new(Pool::new(&config).map_err(ConfigError::Reserve)?);
        let partitions: Vec<_> = (0..config.partitions())
            .map(|number| Partition::new(&config, &pool, number, offset_bits))
            .collect();
        let mailbox = |_| Mailbox {
            alerted: false.into(),
            reads: (config.is_concurrent() && config.mode == Mode::Crew)
                .then(|| ArrayQueue::new(MAX_REMOTE_READS)),
        };
        let engine = Arc::new(Self {
            views: partitions.iter().map(Partition::view).collect(),
            mailboxes: (0..config.cores).map(mailbox).map(Into::into).collect(),
            flushes: pack(0, Deadline::NEVER).into(),
            excused_bytes: CachePadded::default(),
            pool,
            config,
            wake,
        });
        if engine.config.store && engine.config.mode != Mode::Crcw {
            engine.lend_against_flushed(&partitions);
        }
        let cores = engine.deal(partitions);
        Ok((engine, cores))
    }

    /// After a flush, a store's writers cannot wait for other owners to give their blocks back.
    fn lend_against_flushed(self: &Arc<Self>, partitions: &[Partition]) {
        let heap =
            |partition: &Partition| partition.storage.logs[storage::MAIN].space.mapped_blocks();
        let heaps: Vec<_> = partitions.iter().map(heap).collect();
        let engine = Arc::downgrade(self);
        self.pool.lend_against(move || {
            let engine = engine.upgrade().expect("a core keeps its engine alive");
            (engine.views.iter().zip(&heaps))
                .filter(|(view, _)| view.notices.epoch.load(Acquire) != engine.epoch())
                .map(|(view, blocks)| {
                    blocks.get() as usize * engine.pool.block_bytes()
                        + (view.index.bytes() as usize).saturating_sub(index::MIN_INDEX_BYTES)
                })
                .sum()
        });
    }

    fn deal(self: &Arc<Self>, partitions: Vec<Partition>) -> Vec<Core> {
        let mut hands: Vec<Vec<Access>> = (0..self.config.cores).map(|_| Vec::new()).collect();
        for (number, partition) in partitions.into_iter().enumerate() {
            if self.config.is_concurrent() && self.config.mode == Mode::Crcw {
                let lock = Arc::new(Mutex::new(partition));
                (hands.iter_mut()).for_each(|hand| hand.push(Access::Locked(Arc::clone(&lock))));
            } else {
                hands.iter_mut().for_each(|hand| hand.push(Access::Foreign));
                hands[self.owner(number)][number] = Access::Owned(Box::new(partition));
            }
        }
        let core = |(number, hand): (usize, Vec<_>)| Core::new(self, number, hand.into());
        hands.into_iter().enumerate().map(core).collect()
    }

    /// The configuration at the start. [`memory_limit`](Self::memory_limit) is the limit now.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// With very little memory for each core, some cores own none.
    #[inline]
    pub fn partitions(&self) -> usize {
        self.views.len()
    }

    #[inline]
    pub fn owner(&self, partition: usize) -> usize {
        (partition as u32 % self.config.cores as u32) as usize
    }

    pub fn pages(&self) -> Pages {
        self.pool.pages()
    }

    pub fn memory_limit(&self) -> usize {
        self.pool.limit_bytes()
    }

    /// Changes the limit. A cache that is above it evicts in the background; a store only refuses
    /// to grow.
    pub fn set_memory_limit(&self, bytes: usize) -> Result<(), LimitError> {
        let emptiest_bytes = index::MIN_INDEX_BYTES + 8 * self.pool.block_bytes();
        let least_bytes = (self.partitions() * emptiest_bytes).max(self.config.max_item_bytes);
        let range = (2 * least_bytes).min(self.config.memory_bytes)..=self.pool.max_limit_bytes();
        if !range.contains(&bytes) {
            return Err(LimitError(range));
        }
        self.pool.set_limit(bytes);
        self.alert_all();
        Ok(())
    }

    #[inline(always)]
    fn epoch(&self) -> u32 {
        self.flushes.load(Acquire) as u32
    }

    #[inline]
    fn flush_due(&self) -> Deadline {
        Deadline((self.flushes.load(Relaxed) >> 32) as u32)
    }

    /// Flushes now, or plans to. Either replaces an earlier plan.
    fn flush(&self, due: Option<Deadline>) {
        self.flushes.update(AcqRel, Acquire, |flushes| match due {
            Some(due) => pack(flushes as u32, due),
            None => pack((flushes as u32).wrapping_add(1), Deadline::NEVER),
        });
        self.alert_all();
    }

    #[inline]
    fn flush_if_due(&self, now: u32) {
        let flushed = self.flushes.try_update(AcqRel, Acquire, |flushes| {
            let is_due = Deadline((flushes >> 32) as u32).has_passed(now);
            is_due.then(|| pack((flushes as u32).wrapping_add(1), Deadline::NEVER))
        });
        if flushed.is_ok() {
            self.alert_all();
        }
    }

    /// Tells a core to look at its partitions. The core that says so is awake already.
    fn alert(&self, core: usize, from: usize) {
        let alerted = &self.mailboxes[core].alerted;
        if core == from {
            alerted.store(true, Relaxed);
        } else if !alerted.swap(true, AcqRel) {
            (self.wake)(core);
        }
    }

    #[cold]
    fn alert_all(&self) {
        (0..self.config.cores).for_each(|core| self.alert(core, usize::MAX));
    }

    #[inline]
    fn take_alert(&self, core: usize) -> bool {
        let alerted = &self.mailboxes[core].alerted;
        alerted.load(Relaxed) && alerted.swap(false, AcqRel)
    }

    fn post_read(&self, partition: usize, read: RemoteRead) {
        let owner = self.owner(partition);
        if let Some(reads) = &self.mailboxes[owner].reads
            && reads.push(read).is_ok()
            && reads.len() >= MAX_REMOTE_READS / 2
        {
            self.alert(owner, usize::MAX);
        }
    }
}

fn pack(epoch: u32, due: Deadline) -> u64 {
    u64::from(due.0) << 32 | u64::from(epoch)
}
