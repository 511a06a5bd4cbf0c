//! What the cores see of a port: its address, and its queues while they run.
//!
//! DPDK lets one thread at a time use a queue, so each has a lock. A core that has its queues to
//! itself never waits for one, and pays for it once a burst. The lock also holds the port's
//! number, which is taken away while the device is being recovered.

#![allow(unsafe_code)]

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;
use mica_dpdk_sys as sys;

use super::buffer::{BURST, Buffer, Mempool};
use super::device::{Device, Setup};
use super::memif;
use crate::frame::{Checksums, Host};

type QueueLock = CachePadded<Mutex<Option<u16>>>;

pub struct Port {
    pub host: Host,
    pub checksums: Checksums,
    /// Set when our address should be announced on this link.
    pub announce: AtomicBool,
    pub is_memif: bool,
    pub mempool: Arc<Mempool>,
    receive_locks: Vec<QueueLock>,
    send_locks: Vec<QueueLock>,
}

impl Port {
    /// It moves nothing until [`Self::open`].
    pub fn new(setup: &Setup, is_memif: bool) -> Self {
        let locks = || (0..setup.queues).map(|_| CachePadded::default()).collect();
        Self {
            host: setup.host,
            checksums: setup.checksums,
            announce: AtomicBool::new(false),
            is_memif,
            mempool: Arc::clone(&setup.mempool),
            receive_locks: locks(),
            send_locks: locks(),
        }
    }

    pub fn queues(&self) -> usize {
        self.send_locks.len()
    }

    /// Lets the cores use the device's queues.
    ///
    /// # Safety
    /// The device must run with this port's setup, and stay so until [`Self::shut`].
    pub unsafe fn open(&self, device: &Device) {
        self.set_number(Some(device.number()));
    }

    /// Returns once no core is in the driver. None enters it again.
    pub fn shut(&self) {
        self.set_number(None);
    }

    /// Appends up to a burst of frames to `buffers`.
    #[inline]
    pub fn receive(&self, queue: usize, buffers: &mut Vec<Buffer>) {
        buffers.reserve(BURST);
        let _mapped = self.is_memif.then(memif::hold_mappings);
        let ours = self.receive_locks[queue].lock().expect("no holder panics");
        let Some(number) = *ours else {
            return;
        };
        // SAFETY: the queue is running and ours. There is room for a burst, and the shim fills as
        // many buffers as it says.
        unsafe {
            let room = buffers.spare_capacity_mut().as_mut_ptr().cast();
            let count = sys::mica_receive(number, queue as u16, room);
            buffers.set_len(buffers.len() + usize::from(count));
        }
    }

    /// Empties `buffers`, at most a burst, and returns how many the queue took.
    #[inline]
    pub fn send(&self, queue: usize, buffers: &mut Vec<Buffer>, checksums: Checksums) -> usize {
        assert!(buffers.len() <= BURST);
        let ip_offset = match checksums {
            Checksums::Offloaded => self.host.link_header_bytes() as u8,
            Checksums::Software => 0,
        };
        let _mapped = self.is_memif.then(memif::hold_mappings);
        let ours = self.send_locks[queue].lock().expect("no holder panics");
        let Some(number) = *ours else {
            buffers.clear();
            return 0;
        };
        // SAFETY: the queue is running and ours. The shim sends or frees every buffer, so they are
        // forgotten here.
        unsafe {
            let (first, count) = (buffers.as_ptr().cast(), buffers.len() as u16);
            let sent = sys::mica_send(number, queue as u16, first, count, ip_offset);
            buffers.set_len(0);
            sent.into()
        }
    }

    fn set_number(&self, number: Option<u16>) {
        for lock in self.receive_locks.iter().chain(&self.send_locks) {
            *lock.lock().expect("no holder panics") = number;
        }
    }
}
