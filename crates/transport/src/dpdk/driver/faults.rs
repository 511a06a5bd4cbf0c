//! Notes what drivers report about their ports, on whichever thread they do, for the control thread.

#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_void};
use std::ptr;
use std::sync::Mutex;

use mica_dpdk_sys as sys;

use super::Error;
use super::eal::Eal;
use crate::dpdk::plan::recovery::Fault;

const PORTS: usize = sys::RTE_MAX_ETHPORTS as usize;

const EVENTS: [(sys::rte_eth_event_type, Fault); 5] = [
    (sys::RTE_ETH_EVENT_INTR_RESET, Fault::Reset),
    (sys::RTE_ETH_EVENT_INTR_RMV, Fault::Removed),
    (sys::RTE_ETH_EVENT_ERR_RECOVERING, Fault::Recovering),
    // The driver has brought back the queues, but not the rules.
    (sys::RTE_ETH_EVENT_RECOVERY_SUCCESS, Fault::Reset),
    (sys::RTE_ETH_EVENT_RECOVERY_FAILED, Fault::Removed),
];

static REPORTED: Mutex<[Option<Fault>; PORTS]> = Mutex::new([None; PORTS]);

/// From now on every port is heard, also those that are probed later.
pub fn listen(_: &Eal) -> Result<(), Error> {
    let (all, nothing) = (sys::RTE_ETH_ALL as u16, ptr::null_mut());
    // SAFETY: the EAL runs, and the callbacks use no argument of ours.
    let registered = unsafe {
        let register =
            |event| sys::rte_eth_dev_callback_register(all, event, Some(on_port), nothing);
        EVENTS.iter().all(|&(event, _)| register(event) == 0)
            && sys::rte_dev_event_callback_register(ptr::null(), Some(on_device), nothing) == 0
    };
    let refusal = || Error("DPDK will not report its ports' faults".into());
    registered.then_some(()).ok_or_else(refusal)
}

pub fn take(port: u16) -> Option<Fault> {
    REPORTED.lock().expect("no holder panics")[usize::from(port)].take()
}

fn note(port: u16, fault: Fault) {
    let slot = &mut REPORTED.lock().expect("no holder panics")[usize::from(port)];
    *slot = Some(slot.map_or(fault, |earlier| earlier.then(fault)));
}

extern "C" fn on_port(
    port: u16,
    event: sys::rte_eth_event_type,
    _: *mut c_void,
    _: *mut c_void,
) -> c_int {
    if let Some(&(_, fault)) = EVENTS.iter().find(|known| known.0 == event) {
        note(port, fault);
    }
    0
}

/// This is how the kernel asks for a vfio-pci device back.
unsafe extern "C" fn on_device(
    name: *const c_char,
    event: sys::rte_dev_event_type,
    _: *mut c_void,
) {
    let mut port = 0;
    // SAFETY: the EAL passes a string.
    let is_port = unsafe { sys::rte_eth_dev_get_port_by_name(name, &mut port) } == 0;
    if is_port && event == sys::RTE_DEV_EVENT_REMOVE {
        note(port, Fault::Removed);
    }
}
