//! Which cores wait for the disk, and which have news from it.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crossbeam_utils::CachePadded;

const WAITS: u8 = 1;
const HAS_NEWS: u8 = 2;

pub struct Waiters {
    cores: Box<[CachePadded<AtomicU8>]>,
    pub wake: OnceLock<Box<dyn Fn(usize) + Send + Sync>>,
}

impl Waiters {
    pub fn new(cores: usize) -> Self {
        Self {
            cores: (0..cores).map(|_| CachePadded::default()).collect(),
            wake: OnceLock::new(),
        }
    }

    /// To be called under the lock of what is waited for, so that no change to it goes unheard.
    pub fn enlist(&self, core: usize) {
        self.cores[core].fetch_or(WAITS, AcqRel);
    }

    pub fn notify(&self) {
        let waiting =
            (0..self.cores.len()).filter(|&core| self.cores[core].load(Acquire) & WAITS != 0);
        waiting.for_each(|core| self.tell(core));
    }

    pub fn notify_all(&self) {
        (0..self.cores.len()).for_each(|core| self.tell(core));
    }

    #[inline]
    pub fn take_news(&self, core: usize) -> bool {
        let state = &self.cores[core];
        state.load(Relaxed) & HAS_NEWS != 0 && state.fetch_and(!HAS_NEWS, AcqRel) & HAS_NEWS != 0
    }

    fn tell(&self, core: usize) {
        self.cores[core].swap(HAS_NEWS, AcqRel);
        self.wake.get().inspect(|wake| wake(core));
    }
}
