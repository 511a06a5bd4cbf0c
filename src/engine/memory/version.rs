//! The protocol that lets readers run beside the one writer without writing anything themselves.
//!
//! A versioned word keeps a counter in its high half, which is odd while the data that it guards
//! is being changed. Its low half is the owner's to use. A version cannot tell that a log has
//! reused a record's memory, so a reader checks the log's head too.
//!
//! The tests compile this file a second time over loom's atomics.

use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release};

use super::atomic::{AtomicU64, fence};

const STEP: u64 = 1 << 32;

/// A word that may be loaded while another thread stores to it.
pub trait Load {
    fn load_with(&self, ordering: Ordering) -> u64;
}

impl Load for AtomicU64 {
    #[inline(always)]
    fn load_with(&self, ordering: Ordering) -> u64 {
        self.load(ordering)
    }
}

#[inline(always)]
pub fn begin_write(word: &AtomicU64) {
    word.store(word.load(Relaxed).wrapping_add(STEP), Relaxed);
    fence(Release);
}

#[inline(always)]
pub fn end_write(word: &AtomicU64) {
    word.store(word.load(Relaxed).wrapping_add(STEP), Release);
}

/// The word to present to [`is_unchanged`], or `None` while a write is under way.
#[inline(always)]
pub fn begin_read(word: &impl Load) -> Option<u64> {
    let seen = word.load_with(Acquire);
    (seen & STEP == 0).then_some(seen)
}

/// Whether all that was loaded since [`begin_read`] belongs to one version.
#[inline(always)]
pub fn is_unchanged(word: &impl Load, seen: u64) -> bool {
    fence(Acquire);
    word.load_with(Relaxed) == seen
}

/// Gives up the records before `offset`. Their memory may be reused afterwards.
#[inline(always)]
pub fn retire(head: &AtomicU64, offset: u64) {
    head.store(offset, Release);
    fence(Release);
}

/// Whether what was loaded from the record at `offset` was still that record's.
#[inline(always)]
pub fn is_unretired(head: &AtomicU64, offset: u64) -> bool {
    fence(Acquire);
    head.load(Relaxed) <= offset
}
