//! Wakes a core, with a system call only if it sleeps.

use std::sync::atomic::{AtomicU8, Ordering::AcqRel};

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const RUNG: u8 = 2;

/// Work that is queued before [`Self::ring`] is seen by the core after its next wait.
#[derive(Debug)]
#[repr(align(64))]
pub struct Doorbell {
    state: AtomicU8,
    waker: mio::Waker,
}

impl Doorbell {
    pub(super) fn new(waker: mio::Waker) -> Self {
        Self {
            state: AtomicU8::new(AWAKE),
            waker,
        }
    }

    pub fn ring(&self) {
        if self.state.swap(RUNG, AcqRel) == ASLEEP {
            self.waker.wake().expect("an eventfd takes every write");
        }
    }

    /// Returns whether the core may sleep: nobody has rung since it last woke.
    pub(super) fn fall_asleep(&self) -> bool {
        self.state.swap(ASLEEP, AcqRel) != RUNG
    }

    pub(super) fn wake_up(&self) {
        self.state.swap(AWAKE, AcqRel);
    }
}
