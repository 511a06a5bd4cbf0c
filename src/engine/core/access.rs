//! Who may touch a partition: its owner alone, or whoever has its lock.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard};

use crossbeam_utils::CachePadded;

use super::Engine;
use crate::engine::clock::Now;
use crate::engine::commands::count_read;
use crate::engine::memory::vector::prefetch_to_write;
use crate::engine::partition::{Partition, Read};

/// The standard lock spins briefly and then parks, which suits more threads than cores. It has its
/// cache line to itself, so that taking it does not take the partition's fields from other cores.
pub type Lock = Arc<CachePadded<Mutex<Box<Partition>>>>;

/// How one core reaches one partition.
pub enum Access {
    Owned(Box<Partition>),
    Locked {
        lock: Lock,
        /// This core's reads, which are counted when it next has the lock.
        reads: Vec<Read>,
    },
    Foreign,
}

impl Access {
    /// The partition, up to date, if it is this core's alone.
    #[inline(always)]
    pub fn own(&mut self, engine: &Engine, now: Now) -> Option<&mut Partition> {
        let Self::Owned(partition) = self else {
            return None;
        };
        partition.synchronize(now, engine.epoch());
        Some(partition)
    }

    /// The partition, up to date, unless only another core may hold it.
    #[inline(always)]
    pub fn hold(&mut self, engine: &Engine, now: Now) -> Option<Held<'_>> {
        let Self::Locked { lock, reads } = self else {
            return self.own(engine, now).map(Held::Owned);
        };
        let mut partition = lock.lock().expect("another worker has panicked");
        partition.synchronize(now, engine.epoch());
        if !reads.is_empty() {
            count_reads(&mut partition, engine, reads);
        }
        Some(Held::Locked(partition))
    }

    pub fn has_reads(&self) -> bool {
        matches!(self, Self::Locked { reads, .. } if !reads.is_empty())
    }

    /// Starts taking the lock's cache line from the core that had it last.
    #[inline(always)]
    pub fn prefetch_lock(&self) {
        if let Self::Locked { lock, .. } = self {
            prefetch_to_write(Arc::as_ptr(lock).addr());
        }
    }

    /// The partition, unless another core can still reach it.
    pub fn give_up(&mut self) -> Option<Partition> {
        let partition = match std::mem::replace(self, Self::Foreign) {
            Self::Owned(partition) => partition,
            Self::Locked { lock, .. } => {
                (CachePadded::into_inner(Arc::into_inner(lock)?).into_inner()).ok()?
            }
            Self::Foreign => return None,
        };
        Some(*partition)
    }
}

#[inline(never)]
fn count_reads(partition: &mut Partition, engine: &Engine, reads: &mut Vec<Read>) {
    for read in reads.iter() {
        count_read(partition, engine.policy.kind(), read);
    }
    reads.clear();
}

pub enum Held<'a> {
    Owned(&'a mut Partition),
    Locked(MutexGuard<'a, Box<Partition>>),
}

impl Deref for Held<'_> {
    type Target = Partition;

    #[inline(always)]
    fn deref(&self) -> &Partition {
        match self {
            Self::Owned(partition) => partition,
            Self::Locked(partition) => partition,
        }
    }
}

impl DerefMut for Held<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Partition {
        match self {
            Self::Owned(partition) => partition,
            Self::Locked(partition) => partition,
        }
    }
}
