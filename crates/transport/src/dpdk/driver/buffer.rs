//! Packet buffers and their pools. A buffer has one owner, and dropping it gives it back.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::slice;

use mica_dpdk_sys as sys;

use super::Error;
use super::eal::{self, Eal};
use crate::frame::Hints;

pub const BURST: usize = sys::MICA_BURST as usize;
/// Buffers that each thread keeps to itself. A cache holds up to half as many again.
pub const CACHE_BUFFERS: usize = 256;

/// The buffers of one NUMA node. It must outlive them, and the ports that receive into it.
pub struct Mempool {
    pub(super) raw: NonNull<sys::rte_mempool>,
    pub buffers: usize,
}

// SAFETY: a pool made with the default flags may be used by many threads at once.
unsafe impl Send for Mempool {}
// SAFETY: as above.
unsafe impl Sync for Mempool {}

impl Mempool {
    pub fn new(
        eal: &Eal,
        node: Option<u32>,
        buffers: usize,
        mtu_bytes: u16,
    ) -> Result<Self, Error> {
        // Every frame fits one buffer. Intel's drivers round a buffer's size down to whole KiB, and
        // want room for the Ethernet header, two tags and the frame check sequence.
        let frame_bytes = (mtu_bytes + 26).next_multiple_of(1024);
        let data_bytes = frame_bytes + sys::RTE_PKTMBUF_HEADROOM as u16;
        let socket = node.map_or(-1, |node| node as i32);
        let name = CString::new(format!("mica{socket}")).expect("a number has no zero byte");

        let (count, cache) = (buffers as u32, CACHE_BUFFERS as u32);
        // SAFETY: the EAL runs, and it copies the name.
        let raw = unsafe {
            sys::rte_pktmbuf_pool_create(name.as_ptr(), count, cache, 0, data_bytes, socket)
        };
        let raw = NonNull::new(raw).ok_or_else(|| {
            Error(format!(
                "DPDK cannot take {} MiB for packet buffers on NUMA node {} ({}): {}",
                (buffers * usize::from(data_bytes)).div_ceil(1 << 20),
                node.unwrap_or(0),
                eal::describe(eal::last_error()),
                eal.memory_advice(),
            ))
        })?;
        Ok(Self { raw, buffers })
    }

    #[inline]
    pub fn allocate(&self) -> Option<Buffer> {
        let mut raw = MaybeUninit::uninit();
        // SAFETY: the pool is live, and the shim fills `raw` if it returns true.
        unsafe {
            sys::mica_allocate(self.raw.as_ptr(), raw.as_mut_ptr())
                .then(|| Buffer(raw.assume_init()))
        }
    }

    /// Counts those in the threads' caches too. Exact only while no buffer moves.
    pub fn free_buffers(&self) -> usize {
        // SAFETY: the pool is live.
        unsafe { sys::rte_mempool_avail_count(self.raw.as_ptr()) as usize }
    }
}

impl Drop for Mempool {
    fn drop(&mut self) {
        // SAFETY: the pool is live, and its users are gone.
        unsafe { sys::rte_mempool_free(self.raw.as_ptr()) };
    }
}

/// One frame's memory. A run of these is a run of the shim's structures.
#[repr(transparent)]
pub struct Buffer(sys::mica_buffer);

// SAFETY: nothing else refers to the mbuf, and any thread may free it.
unsafe impl Send for Buffer {}

impl Buffer {
    #[inline]
    pub fn frame(&self) -> &[u8] {
        // SAFETY: the mbuf is ours, and has `length` bytes at `data`.
        unsafe { slice::from_raw_parts(self.0.data, self.0.length.into()) }
    }

    #[inline]
    pub fn hints(&self) -> Hints {
        Hints {
            ip_verified: self.0.ip_verified,
            udp_verified: self.0.udp_verified,
            stripped_tag: self.0.stripped_tag,
        }
    }

    /// The longest frame that can be written here.
    #[inline]
    pub fn room_bytes(&self) -> usize {
        self.0.room.into()
    }

    /// Replaces the frame with the one that `write` makes. It returns the length.
    #[inline]
    pub fn fill(&mut self, write: impl FnOnce(&mut [u8]) -> usize) {
        // SAFETY: the shim found `room` bytes at `data` to be ours alone. They are mapped memory,
        // so never uninitialised.
        let length = write(unsafe { slice::from_raw_parts_mut(self.0.data, self.room_bytes()) });
        assert!(length <= self.room_bytes());
        self.0.length = length as u16;
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the mbuf is ours, and is not used again.
        unsafe { sys::mica_free(&self.0) };
    }
}
