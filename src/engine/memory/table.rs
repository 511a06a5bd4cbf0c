//! A space's block table: a ring of block numbers, of which only the part in use is resident.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::mapping::{Advice, Mapping, PAGE_BYTES};

/// Block zero is never lent, and reads as zeros.
pub const UNMAPPED: u32 = 0;

/// Clones share the slots.
#[derive(Clone)]
pub struct Table {
    first: *const AtomicU32,
    /// One less than the number of slots, which is a power of two.
    mask: usize,
    mapping: Arc<Mapping>,
}

// SAFETY: `first` points into `mapping`, and only atomics are reached.
unsafe impl Send for Table {}
// SAFETY: as above.
unsafe impl Sync for Table {}

impl Table {
    pub fn new(least_slots: usize) -> io::Result<Self> {
        let slots = least_slots.next_power_of_two();
        let (bytes, access) = (slots * size_of::<u32>(), libc::PROT_READ | libc::PROT_WRITE);
        let mapping = Mapping::new(bytes, access, libc::MAP_NORESERVE)?;
        mapping.advise(0..bytes, Advice::NoHugePages);
        Ok(Self {
            first: mapping.start().cast(),
            mask: slots - 1,
            mapping: Arc::new(mapping),
        })
    }

    #[inline(always)]
    pub fn slots(&self) -> usize {
        self.mask + 1
    }

    #[inline(always)]
    pub fn slot(&self, block: u64) -> &AtomicU32 {
        // SAFETY: the masked index is within the mapping, where zeros are valid atomics.
        unsafe { &*self.first.add(block as usize & self.mask) }
    }

    /// Gives back the table's pages that end among these blocks, if they map nothing any more. For
    /// the space's holder, who alone fills slots.
    pub fn release_pages(&self, blocks: Range<u64>) {
        let page_slots = (*PAGE_BYTES / size_of::<u32>()) as u64;
        for page in blocks.start / page_slots..blocks.end / page_slots {
            let mut slots = page * page_slots..(page + 1) * page_slots;
            let start = (slots.start as usize & self.mask) * size_of::<u32>();
            if self.slots() as u64 > page_slots
                && slots.all(|block| self.slot(block).load(Relaxed) == UNMAPPED)
            {
                // SAFETY: the page holds only zeros, and is reached only through atomics.
                unsafe { self.mapping.discard(start..start + *PAGE_BYTES) };
            }
        }
    }
}
