//! Keeps the memif driver from unmapping a peer's memory while a core reads it.
//!
//! When a peer leaves, the driver unmaps the shared rings on the EAL's interrupt thread, and takes
//! no lock against its own receive and send functions. So that thread is kept waiting inside an
//! alarm of ours, and is given a turn only while no core is inside the driver.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{RwLock, RwLockReadGuard};

use mica_dpdk_sys as sys;

use super::Error;
use super::eal::Eal;

/// Long enough for the interrupt thread to look at its other events before it is held again.
const TURN_MICROSECONDS: u64 = 50;

static MAPPINGS: RwLock<()> = RwLock::new(());

/// Until the guard is dropped, no memif port connects or disconnects.
#[inline]
pub fn hold_mappings() -> RwLockReadGuard<'static, ()> {
    MAPPINGS.read().expect("no holder panics")
}

/// The EAL's interrupt thread, held for as long as this exists.
pub struct HeldInterrupts {
    release: Sender<()>,
    held: Receiver<()>,
}

struct Alarm {
    release: Receiver<()>,
    held: Sender<()>,
}

impl HeldInterrupts {
    pub fn new(_: &Eal) -> Result<Self, Error> {
        let (release, held) = (channel(), channel());
        arm(Box::new(Alarm {
            release: release.1,
            held: held.0,
        }));
        let refused = |_| Error("DPDK cannot set an alarm".into());
        held.1.recv().map_err(refused)?;
        Ok(Self {
            release: release.0,
            held: held.1,
        })
    }

    /// Lets the thread handle what has happened since its last turn.
    pub fn give_turn(&self) {
        let _exclusive = MAPPINGS.write();
        if self.release.send(()).is_ok() && self.held.recv().is_err() {
            log::error!("DPDK cannot set an alarm: a memif peer that leaves may now crash us");
        }
    }
}

fn arm(alarm: Box<Alarm>) {
    let alarm = Box::into_raw(alarm);
    // SAFETY: the box goes to `ring`, which runs once, or comes back here if it never will.
    unsafe {
        if sys::rte_eal_alarm_set(TURN_MICROSECONDS, Some(ring), alarm.cast()) != 0 {
            drop(Box::from_raw(alarm));
        }
    }
}

unsafe extern "C" fn ring(alarm: *mut c_void) {
    // SAFETY: `arm` made the pointer from a box, and gave it up.
    let alarm = unsafe { Box::from_raw(alarm.cast::<Alarm>()) };
    if alarm.held.send(()).is_ok() && alarm.release.recv().is_ok() {
        arm(alarm);
    }
}
