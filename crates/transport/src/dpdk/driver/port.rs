//! One Ethernet device: its set-up, its queues and its steering rules.
//!
//! DPDK lets one thread at a time use a queue, so each has a lock. A core that has its queues to
//! itself never waits for one, and pays for it once a burst.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;
use mica_dpdk_sys as sys;

use super::buffer::{BURST, Buffer, Mempool};
use super::eal::{self, Eal};
use super::{Error, memif};
use crate::dpdk::PortStatus;
use crate::frame::{Checksums, Host, Mac};

const RING_DESCRIPTORS: u16 = 1024;

/// A device that the EAL has probed. Dropping it closes it.
pub struct Device {
    id: u16,
    pub name: String,
    pub driver: String,
    pub mac: Mac,
    pub numa_node: Option<u32>,
    info: sys::rte_eth_dev_info,
}

// SAFETY: the pointers in `info` are not followed after `Device::open`.
unsafe impl Send for Device {}
// SAFETY: as above.
unsafe impl Sync for Device {}

/// A running device. Dropping it removes its rules and stops it.
pub struct Port {
    pub device: Device,
    pub host: Host,
    pub checksums: Checksums,
    /// Set when our address should be announced on this link.
    pub announce: AtomicBool,
    pub is_memif: bool,
    receive_locks: Vec<CachePadded<Mutex<()>>>,
    send_locks: Vec<CachePadded<Mutex<()>>>,
    /// After `device`, so that it is still there when closing gives the rings' buffers back.
    pub mempool: Arc<Mempool>,
}

impl Device {
    pub fn open_all(eal: &Eal) -> Result<Vec<Self>, Error> {
        eal.port_ids().into_iter().map(Self::open).collect()
    }

    pub fn is_memif(&self) -> bool {
        self.driver == "net_memif"
    }

    pub fn max_queues(&self) -> usize {
        self.info.max_rx_queues.min(self.info.max_tx_queues).into()
    }

    pub fn start(self, host: Host, queues: usize, mempool: Arc<Mempool>) -> Result<Port, Error> {
        let info = &self.info;
        let supported = |wanted: u64, offered: u64| {
            if offered & wanted == wanted {
                wanted
            } else {
                0
            }
        };
        let mut settings = sys::rte_eth_conf::default();
        settings.rxmode.mtu = host.mtu_bytes.into();
        settings.rxmode.offloads = supported(sys::MICA_RX_CHECKSUMS, info.rx_offload_capa);
        settings.txmode.offloads = supported(sys::MICA_TX_CHECKSUMS, info.tx_offload_capa);
        let hashed_fields = sys::MICA_RSS_UDP & info.flow_type_rss_offloads;
        if queues > 1 && hashed_fields != 0 {
            settings.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
            settings.rx_adv_conf.rss_conf.rss_hf = hashed_fields;
        }

        let (id, count) = (self.id, queues as u16);
        let step = format!("take {queues} queues and an MTU of {}", host.mtu_bytes);
        // SAFETY: the port is stopped, and the settings are copied.
        self.check(&step, unsafe {
            sys::rte_eth_dev_configure(id, count, count, &settings)
        })?;

        let (mut receive_ring, mut send_ring) = (RING_DESCRIPTORS, RING_DESCRIPTORS);
        // SAFETY: both pointers are to locals.
        self.check("size its rings", unsafe {
            sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut receive_ring, &mut send_ring)
        })?;
        let (socket, buffers) = (self.numa_node.unwrap_or(u32::MAX), mempool.raw.as_ptr());
        let locks = || (0..queues).map(|_| CachePadded::default()).collect();
        // From here on the rings may hold buffers, so a failure must close before the pool goes.
        let port = Port {
            host,
            checksums: match settings.txmode.offloads {
                0 => Checksums::Software,
                _ => Checksums::Offloaded,
            },
            announce: AtomicBool::new(false),
            is_memif: self.is_memif(),
            receive_locks: locks(),
            send_locks: locks(),
            device: self,
            mempool,
        };
        for queue in 0..count {
            // SAFETY: the port is configured and holds the pool. Null asks for the defaults.
            port.device.check("set up a receive queue", unsafe {
                sys::rte_eth_rx_queue_setup(id, queue, receive_ring, socket, ptr::null(), buffers)
            })?;
            // SAFETY: as above.
            port.device.check("set up a send queue", unsafe {
                sys::rte_eth_tx_queue_setup(id, queue, send_ring, socket, ptr::null())
            })?;
        }
        let step = match port.is_memif {
            true => "start (a memif client needs its server to be running)",
            false => "start",
        };
        // SAFETY: every queue is set up.
        let result = unsafe { sys::rte_eth_dev_start(id) };
        port.device.check(step, result)?;
        Ok(port)
    }

    fn open(id: u16) -> Result<Self, Error> {
        let mut name = [0; sys::RTE_ETH_NAME_MAX_LEN as usize];
        let mut info = sys::rte_eth_dev_info::default();
        let mut address = sys::rte_ether_addr::default();
        // SAFETY: each call fills a local of the size that it expects, and the strings are read
        // only once that has succeeded.
        unsafe {
            if sys::rte_eth_dev_get_name_by_port(id, name.as_mut_ptr()) != 0
                || sys::rte_eth_dev_info_get(id, &mut info) != 0
                || sys::rte_eth_macaddr_get(id, &mut address) != 0
            {
                return Err(Error(format!("DPDK port {id} does not say what it is")));
            }
            Ok(Self {
                id,
                name: eal::text(name.as_ptr()),
                driver: eal::text(info.driver_name),
                mac: Mac(address.addr_bytes),
                numa_node: sys::rte_eth_dev_socket_id(id).try_into().ok(),
                info,
            })
        }
    }

    fn check(&self, step: &str, result: c_int) -> Result<(), Error> {
        if result >= 0 {
            return Ok(());
        }
        let (name, reason) = (&self.name, eal::describe(-result));
        Err(Error(format!("DPDK port {name} cannot {step}: {reason}")))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: the port is stopped, and its number is not used again.
        if let Err(error) = self.check("close", unsafe { sys::rte_eth_dev_close(self.id) }) {
            log::warn!("{error}");
        }
    }
}

impl Port {
    pub fn queues(&self) -> usize {
        self.send_locks.len()
    }

    /// Appends up to a burst of frames to `buffers`.
    #[inline]
    pub fn receive(&self, queue: usize, buffers: &mut Vec<Buffer>) {
        buffers.reserve(BURST);
        let _mapped = self.is_memif.then(memif::hold_mappings);
        let _ours = self.receive_locks[queue].lock();
        // SAFETY: the queue is running and ours. There is room for a burst, and the shim fills as
        // many buffers as it says.
        unsafe {
            let room = buffers.spare_capacity_mut().as_mut_ptr().cast();
            let count = sys::mica_receive(self.device.id, queue as u16, room);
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
        let _ours = self.send_locks[queue].lock();
        // SAFETY: the queue is running and ours. The shim sends or frees every buffer, so they are
        // forgotten here.
        unsafe {
            let (first, count) = (buffers.as_ptr().cast(), buffers.len() as u16);
            let sent = sys::mica_send(self.device.id, queue as u16, first, count, ip_offset);
            buffers.set_len(0);
            sent.into()
        }
    }

    /// Sends each UDP port to its queue, all or none. An error is the driver's reason.
    pub fn steer(&self, rules: &[(u16, usize)]) -> Result<(), String> {
        let attempt = |vlan: u16| {
            for &(udp_port, queue) in rules {
                // SAFETY: the port runs, and the result is null or a string.
                unsafe {
                    let refusal = sys::mica_steer(self.device.id, vlan, udp_port, queue as u16);
                    if !refusal.is_null() {
                        let reason = eal::text(refusal);
                        self.remove_rules();
                        return Err(reason);
                    }
                }
            }
            Ok(())
        };
        match attempt(self.host.vlan) {
            // NICs that cannot match a tag look past it.
            Err(_) if self.host.vlan != 0 => attempt(0),
            result => result,
        }
    }

    /// Only one thread at a time may ask.
    pub fn status(&self) -> PortStatus {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port runs. A driver that keeps no counters leaves them at zero.
        let link_up = unsafe {
            sys::rte_eth_stats_get(self.device.id, &mut stats);
            sys::mica_link_is_up(self.device.id)
        };
        PortStatus {
            name: self.device.name.clone(),
            link_up,
            received: stats.ipackets,
            sent: stats.opackets,
            missed: stats.imissed,
            receive_errors: stats.ierrors,
            send_errors: stats.oerrors,
            no_buffer: stats.rx_nombuf,
        }
    }

    fn remove_rules(&self) {
        // SAFETY: `error` is a local. A driver without rules fails, and has none to remove.
        unsafe { sys::rte_flow_flush(self.device.id, &mut sys::rte_flow_error::default()) };
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.remove_rules();
        // SAFETY: no thread can be using a queue of a port that is being dropped.
        let result = unsafe { sys::rte_eth_dev_stop(self.device.id) };
        if let Err(error) = self.device.check("stop", result) {
            log::warn!("{error}");
        }
    }
}
