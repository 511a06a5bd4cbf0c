//! What all of an engine's cores share.

use std::io;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;
use mica_protocol::Mode;

use super::Core;
use super::access::Access;
use crate::engine::clock::Deadline;
use crate::engine::commands::Terms;
use crate::engine::config::{Config, ConfigError};
use crate::engine::index::{self, MIN_INDEX_BYTES};
use crate::engine::memory::{BlockPool, Exposure, Pages};
use crate::engine::partition::{Partition, PartitionView, Read};
use crate::engine::policy::Policy;
use crate::flash::Flash;

/// How many other cores' reads may wait for an owner to count them. More are not counted.
const MAX_REMOTE_READS: usize = 1024;

pub struct Engine {
    pub(super) config: Config,
    pub(in crate::engine) pool: Arc<BlockPool>,
    pub(super) policy: Policy,
    pub(super) flash: Option<Arc<Flash>>,
    pub(in crate::engine) views: Arc<[PartitionView]>,
    /// The number of flushes so far, and above it the [`Deadline`] of a delayed one.
    flushes: AtomicU64,
    /// The longest write since the pool was last within its limit. Owners get time to absorb it.
    pub(super) long_write_bytes: CachePadded<AtomicUsize>,
    mailboxes: Box<[CachePadded<Mailbox>]>,
    wake: Box<dyn Fn(usize) + Send + Sync>,
}

/// What others leave for one core.
struct Mailbox {
    alerted: AtomicBool,
    reads: Option<ArrayQueue<Read>>,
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
        Self::with_flash(config, None, wake)
    }

    /// The same with a flash tier, if the configuration says that it has one.
    pub fn with_flash(
        config: Config,
        flash: Option<Arc<Flash>>,
        wake: impl Fn(usize) + Send + Sync + 'static,
    ) -> Result<(Arc<Self>, Vec<Core>), ConfigError> {
        Self::with_offset_bits(config, flash, Box::new(wake), index::OFFSET_BITS)
    }

    pub(in crate::engine) fn with_offset_bits(
        config: Config,
        flash: Option<Arc<Flash>>,
        wake: Box<dyn Fn(usize) + Send + Sync>,
        offset_bits: u32,
    ) -> Result<(Arc<Self>, Vec<Core>), ConfigError> {
        config.check()?;
        assert_eq!(config.has_flash, flash.is_some());
        let pool = Arc::new(BlockPool::new(&config).map_err(ConfigError::Reserve)?);
        let partitions: Vec<_> = (0..config.partitions())
            .map(|number| Partition::new(&config, &pool, number, offset_bits))
            .collect::<io::Result<_>>()
            .map_err(ConfigError::Reserve)?;
        let mailbox = |_| Mailbox {
            alerted: false.into(),
            reads: (config.is_concurrent() && config.mode == Mode::Crew)
                .then(|| ArrayQueue::new(MAX_REMOTE_READS)),
        };
        let engine = Arc::new(Self {
            views: partitions.iter().map(Partition::view).collect(),
            mailboxes: (0..config.cores).map(mailbox).map(Into::into).collect(),
            flushes: pack(0, Deadline::NEVER).into(),
            long_write_bytes: CachePadded::default(),
            policy: Policy::new(&config, pool.block_bytes()),
            flash,
            pool,
            config,
            wake,
        });
        if engine.config.store && engine.config.mode != Mode::Crcw {
            engine.lend_against_flushed();
        }
        let cores = engine.deal(partitions);
        Ok((engine, cores))
    }

    /// After a flush, a store's writers cannot wait for other owners to give their blocks back.
    fn lend_against_flushed(self: &Arc<Self>) {
        let engine = Arc::downgrade(self);
        self.pool.lend_against(move || {
            let engine = engine.upgrade().expect("a core keeps its engine alive");
            let held_bytes = |view: &PartitionView| match view.storage.heap_blocks.as_ref()?.get() {
                0 => None,
                blocks => {
                    Some(blocks as usize * engine.pool.block_bytes() + view.index.bytes() as usize)
                }
            };
            let flushed = engine.views.iter().filter(|view| !engine.is_current(view));
            flushed.filter_map(held_bytes).sum()
        });
    }

    fn deal(self: &Arc<Self>, partitions: Vec<Partition>) -> Vec<Core> {
        let mut hands: Vec<Vec<Access>> = (0..self.config.cores).map(|_| Vec::new()).collect();
        for (number, partition) in partitions.into_iter().enumerate() {
            if self.config.is_concurrent() && self.config.mode == Mode::Crcw {
                let lock = Arc::new(Mutex::new(Box::new(partition)).into());
                for hand in &mut hands {
                    let (lock, reads) = (Arc::clone(&lock), Vec::new());
                    hand.push(Access::Locked { lock, reads });
                }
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

    pub fn flash(&self) -> Option<&Arc<Flash>> {
        self.flash.as_ref()
    }

    pub fn exposure(&self) -> Option<&Arc<Exposure>> {
        self.pool.exposure()
    }

    pub fn pages(&self) -> Pages {
        self.pool.pages()
    }

    pub fn memory_limit(&self) -> usize {
        self.pool.limit_bytes()
    }

    /// Whether every large value can be lent. One that comes from flash cannot.
    #[inline]
    pub fn can_lend(&self) -> bool {
        !self.config.store && !self.config.has_flash && self.pool.can_pin()
    }

    /// Changes the limit. A cache that is above it evicts in the background; a store only refuses
    /// to grow.
    pub fn set_memory_limit(&self, bytes: usize) -> Result<(), LimitError> {
        let emptiest_bytes = MIN_INDEX_BYTES + 8 * self.pool.block_bytes();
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
    pub(super) fn epoch(&self) -> u32 {
        self.flushes.load(Acquire) as u32
    }

    /// The epoch, if a partition has caught up with every flush. If not, its items count for nothing.
    #[inline(always)]
    pub(super) fn current_epoch(&self, view: &PartitionView) -> Option<u32> {
        Some(self.epoch()).filter(|&epoch| epoch == view.notices.epoch.load(Acquire))
    }

    pub(super) fn is_current(&self, view: &PartitionView) -> bool {
        self.current_epoch(view).is_some()
    }

    #[inline]
    pub(super) fn flush_due(&self) -> Deadline {
        Deadline((self.flushes.load(Relaxed) >> 32) as u32)
    }

    /// Flushes now, or plans to. Either replaces an earlier plan.
    pub(super) fn flush(&self, due: Option<Deadline>) {
        let flush = || {
            self.flushes.update(AcqRel, Acquire, |flushes| match due {
                Some(due) => pack(flushes as u32, due),
                None => pack((flushes as u32).wrapping_add(1), Deadline::NEVER),
            });
        };
        match self.exposure() {
            Some(exposure) => exposure.stamps.sweep(flush),
            None => flush(),
        }
        self.alert_all();
    }

    /// A delayed flush voids no ticket when it falls due, since none that these allow lasts so long.
    pub(super) fn ticket_terms(&self) -> Option<Terms> {
        let calm = self.exposure()?.stamps.calm()?;
        let flush_due = Deadline((self.flushes.load(Acquire) >> 32) as u32);
        Some(Terms { calm, flush_due })
    }

    #[inline]
    pub(super) fn flush_if_due(&self, now: u32) {
        let flushed = self.flushes.try_update(AcqRel, Acquire, |flushes| {
            let is_due = Deadline((flushes >> 32) as u32).has_passed(now);
            is_due.then(|| pack((flushes as u32).wrapping_add(1), Deadline::NEVER))
        });
        if flushed.is_ok() {
            self.alert_all();
        }
    }

    /// Tells a core to look at its partitions. The core that says so is awake already.
    pub(super) fn alert(&self, core: usize, from: usize) {
        let alerted = &self.mailboxes[core].alerted;
        if core == from {
            alerted.store(true, Relaxed);
        } else if !alerted.swap(true, AcqRel) {
            (self.wake)(core);
        }
    }

    #[cold]
    pub(super) fn alert_all(&self) {
        (0..self.config.cores).for_each(|core| self.alert(core, usize::MAX));
    }

    #[inline]
    pub(super) fn take_alert(&self, core: usize) -> bool {
        let alerted = &self.mailboxes[core].alerted;
        alerted.load(Relaxed) && alerted.swap(false, AcqRel)
    }

    /// The reads that other cores have left for this one, in `crew`.
    #[inline]
    pub(super) fn remote_reads(&self, core: usize) -> Option<&ArrayQueue<Read>> {
        self.mailboxes[core].reads.as_ref()
    }

    #[inline(never)]
    pub(super) fn post_read(&self, partition: usize, read: Read) {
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
