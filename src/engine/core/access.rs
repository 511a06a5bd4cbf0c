//! Who may touch a partition: its owner alone, or whoever has its lock.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard};

use super::Engine;
use crate::engine::clock::Now;
use crate::engine::partition::Partition;

/// How one core reaches one partition.
pub enum Access {
    Owned(Box<Partition>),
    /// The standard lock spins briefly and then parks, which suits more threads than cores.
    Locked(Arc<Mutex<Partition>>),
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
        let mut partition = match self {
            Self::Owned(partition) => Held::Owned(partition),
            Self::Locked(lock) => Held::Locked(lock.lock().expect("another worker has panicked")),
            Self::Foreign => return None,
        };
        partition.synchronize(now, engine.epoch());
        Some(partition)
    }

    /// The partition, unless another core can still reach it.
    pub fn give_up(&mut self) -> Option<Partition> {
        match std::mem::replace(self, Self::Foreign) {
            Self::Owned(partition) => Some(*partition),
            Self::Locked(lock) => Arc::into_inner(lock)?.into_inner().ok(),
            Self::Foreign => None,
        }
    }
}

pub enum Held<'a> {
    Owned(&'a mut Partition),
    Locked(MutexGuard<'a, Partition>),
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
