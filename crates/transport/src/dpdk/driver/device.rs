//! One Ethernet device, and every control call made on it. Only the control thread has these.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_int};
use std::ptr;
use std::sync::Arc;

use mica_dpdk_sys as sys;

use super::buffer::Mempool;
use super::eal::{self, Eal};
use super::{Error, faults};
use crate::dpdk::PortStatus;
use crate::dpdk::plan::ports::Limits;
use crate::dpdk::plan::recovery::Fault;
use crate::dpdk::plan::rules::Rule;
use crate::frame::{Checksums, Host, Mac};

const RING_DESCRIPTORS: u16 = 1024;

/// How a device is to run: at first, and again after each recovery.
pub struct Setup {
    pub host: Host,
    pub mtu_is_asked: bool,
    pub queues: usize,
    pub checksums: Checksums,
    pub mempool: Arc<Mempool>,
}

/// A device that the EAL has probed. Dropping it removes its rules, stops it and closes it.
pub struct Device {
    number: u16,
    pub limits: Limits,
    pub numa_node: Option<u32>,
    pub origin: Origin,
    info: sys::rte_eth_dev_info,
    is_started: bool,
    /// The pool must still be there when closing gives the rings' buffers back.
    mempool: Option<Arc<Mempool>>,
}

/// What it takes to find a device again.
#[derive(Clone)]
pub struct Origin {
    bus: CString,
    device: CString,
    arguments: CString,
    port: CString,
}

impl Device {
    pub fn open_all(eal: &Eal) -> Result<Vec<Self>, Error> {
        eal.port_ids().into_iter().map(Self::open).collect()
    }

    /// Has the bus probe a device that was unplugged.
    pub fn plug(origin: &Origin) -> Result<Self, Error> {
        let (bus, name, mut number) = (origin.bus.as_ptr(), origin.device.as_ptr(), 0);
        // SAFETY: the EAL runs, and the strings are only read.
        unsafe {
            let probed = sys::rte_eal_hotplug_add(bus, name, origin.arguments.as_ptr());
            if sys::rte_eth_dev_get_port_by_name(origin.port.as_ptr(), &mut number) != 0 {
                let (name, reason) = (origin.port.to_string_lossy(), eal::describe(-probed));
                return Err(Error(format!("DPDK port {name} is not found: {reason}")));
            }
        }
        Self::open(number)
    }

    /// Closes the port, and takes its device off the bus unless that has other ports.
    pub fn unplug(self) {
        let device = self.info.device;
        drop(self);
        // SAFETY: the bus keeps a device until it is removed, and no port of ours is left on it.
        unsafe {
            if u32::from(sys::rte_eth_find_next_of(0, device)) >= sys::RTE_MAX_ETHPORTS {
                sys::rte_dev_remove(device);
            }
        }
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    pub fn mac(&self) -> Result<Mac, Error> {
        let mut address = sys::rte_ether_addr::default();
        // SAFETY: it fills a local.
        let result = unsafe { sys::rte_eth_macaddr_get(self.number, &mut address) };
        self.check("tell its MAC address", result)?;
        Ok(Mac(address.addr_bytes))
    }

    pub fn checksums(&self) -> Checksums {
        match supported(sys::MICA_TX_CHECKSUMS, self.info.tx_offload_capa) {
            0 => Checksums::Software,
            _ => Checksums::Offloaded,
        }
    }

    /// The first half of a start. If it fails, it may be tried again with another setup.
    pub fn configure(&mut self, setup: &Setup) -> Result<(), Error> {
        self.info = read_info(self.number)?;
        let (info, count) = (&self.info, setup.queues as u16);

        let mut settings = sys::rte_eth_conf::default();
        settings.rxmode.mtu = setup.host.mtu_bytes.into();
        settings.rxmode.offloads = supported(sys::MICA_RX_CHECKSUMS, info.rx_offload_capa);
        if self.filters_vlan(setup) {
            settings.rxmode.offloads |= sys::MICA_VLAN_FILTER;
        }
        if setup.checksums == Checksums::Offloaded {
            settings.txmode.offloads = sys::MICA_TX_CHECKSUMS;
        }
        let hashed_fields = sys::MICA_RSS_UDP & info.flow_type_rss_offloads;
        if count > 1 && hashed_fields != 0 {
            settings.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
            settings.rx_adv_conf.rss_conf.rss_hf = hashed_fields;
        }
        // SAFETY: the port is stopped, `info` is its own, and the settings are copied.
        let result = unsafe {
            sys::mica_ask_for_removals(info, &mut settings);
            sys::rte_eth_dev_configure(self.number, count, count, &settings)
        };
        self.check(&format!("take {count} queues"), result)
    }

    /// Starts a configured device.
    pub fn start(&mut self, setup: &Setup) -> Result<(), Error> {
        self.set_addressing(setup)?;
        self.set_up_queues(setup)?;

        let step = match self.limits.is_memif() {
            true => "start (a memif client needs its server to be running)",
            false => "start",
        };
        // SAFETY: every queue is set up.
        self.check(step, unsafe { sys::rte_eth_dev_start(self.number) })?;
        self.is_started = true;

        if self.filters_vlan(setup) {
            let vlan = setup.host.vlan;
            // SAFETY: the port runs.
            let result = unsafe { sys::rte_eth_dev_vlan_filter(self.number, vlan, 1) };
            self.check(&format!("join VLAN {vlan}"), result)?;
        }
        // SAFETY: the port runs. Some drivers' counters outlive a reset, and some do not.
        unsafe { sys::rte_eth_stats_reset(self.number) };
        Ok(())
    }

    /// Leaves the device as it was when probed. No core may be in its queues.
    pub fn reset(&mut self) -> Result<(), Error> {
        let stopped = self.stop();
        // SAFETY: nothing else uses the port.
        let result = unsafe { sys::rte_eth_dev_reset(self.number) };
        // The reset itself may be reported, and has answered whatever else was.
        faults::take(self.number);
        match -result {
            libc::ENOTSUP => stopped,
            _ => self.check("reset", result),
        }
    }

    /// An error is the driver's reason.
    pub fn add_rule(&self, rule: Rule) -> Result<(), String> {
        // SAFETY: the port runs, and the result is null or a string.
        unsafe {
            match sys::mica_steer(self.number, rule.vlan, rule.udp_port, rule.queue as u16) {
                refusal if refusal.is_null() => Ok(()),
                refusal => Err(eal::text(refusal)),
            }
        }
    }

    /// What the driver has reported since the last call.
    pub fn take_fault(&self) -> Option<Fault> {
        faults::take(self.number)
    }

    /// `None` if the device is gone.
    pub fn status(&self) -> Option<PortStatus> {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port runs. A driver that keeps no counters leaves them at zero.
        let link_up = unsafe {
            if sys::rte_eth_dev_is_removed(self.number) != 0 {
                return None;
            }
            sys::rte_eth_stats_get(self.number, &mut stats);
            sys::mica_link_is_up(self.number)
        };
        Some(PortStatus {
            link_up,
            received: stats.ipackets,
            sent: stats.opackets,
            missed: stats.imissed,
            receive_errors: stats.ierrors,
            send_errors: stats.oerrors,
            no_buffer: stats.rx_nombuf,
            ..PortStatus::default()
        })
    }

    fn open(number: u16) -> Result<Self, Error> {
        // What was reported under this number was about an earlier port.
        faults::take(number);
        let info = read_info(number)?;
        let mut name = [0; sys::RTE_ETH_NAME_MAX_LEN as usize];
        // SAFETY: the port exists, so it has a name, a driver, and a device on a bus. Each string
        // is copied at once.
        unsafe {
            sys::rte_eth_dev_get_name_by_port(number, name.as_mut_ptr());
            let arguments = sys::mica_device_arguments(info.device);
            let owned = |text| CStr::from_ptr(text).to_owned();
            let origin = Origin {
                bus: owned(sys::rte_bus_name(sys::rte_dev_bus(info.device))),
                device: owned(sys::rte_dev_name(info.device)),
                arguments: match arguments.is_null() {
                    true => CString::default(),
                    false => owned(arguments),
                },
                port: owned(name.as_ptr()),
            };
            let limits = Limits {
                name: eal::text(name.as_ptr()),
                driver: eal::text(info.driver_name),
                is_named: !arguments.is_null(),
                max_queues: info.max_rx_queues.min(info.max_tx_queues).into(),
                max_mtu_bytes: info.max_mtu,
                max_frame_bytes: info.max_rx_pktlen,
                kernel_mtu_bytes: Some(sys::mica_kernel_mtu(info.if_index)).filter(|&mtu| mtu > 0),
            };
            Ok(Self {
                number,
                limits,
                numa_node: sys::rte_eth_dev_socket_id(number).try_into().ok(),
                origin,
                info,
                is_started: false,
                mempool: None,
            })
        }
    }

    /// Such a NIC may drop every tag that it has not been told of.
    fn filters_vlan(&self, setup: &Setup) -> bool {
        setup.host.vlan != 0 && self.info.rx_offload_capa & sys::MICA_VLAN_FILTER != 0
    }

    fn set_addressing(&self, setup: &Setup) -> Result<(), Error> {
        let Host { mac, mtu_bytes, .. } = setup.host;
        // Several drivers take no notice of the MTU in their settings.
        if self.limits.needs_mtu(mtu_bytes, setup.mtu_is_asked) {
            // SAFETY: the port is configured.
            let result = unsafe { sys::rte_eth_dev_set_mtu(self.number, mtu_bytes) };
            if result != -libc::ENOTSUP {
                self.check(&format!("take an MTU of {mtu_bytes}"), result)?;
            }
        }
        // A virtual function without an address of its own makes up a new one at each reset.
        if self.mac()? != mac {
            let mut address = sys::rte_ether_addr { addr_bytes: mac.0 };
            // SAFETY: the address is copied.
            let result =
                unsafe { sys::rte_eth_dev_default_mac_addr_set(self.number, &mut address) };
            self.check(&format!("keep its address {mac}"), result)?;
        }
        Ok(())
    }

    fn set_up_queues(&mut self, setup: &Setup) -> Result<(), Error> {
        let (mut receive_ring, mut send_ring) = (RING_DESCRIPTORS, RING_DESCRIPTORS);
        // SAFETY: both pointers are to locals.
        self.check("size its rings", unsafe {
            sys::rte_eth_dev_adjust_nb_rx_tx_desc(self.number, &mut receive_ring, &mut send_ring)
        })?;
        let mut receiving = read_info(self.number)?.default_rxconf;
        // Otherwise one core's full queue holds up the NIC's buffer, which all of them share.
        receiving.rx_drop_en |= u8::from(setup.queues > 1);

        self.mempool = Some(Arc::clone(&setup.mempool));
        let (number, buffers) = (self.number, setup.mempool.raw.as_ptr());
        let socket = self.numa_node.unwrap_or(u32::MAX);
        for queue in 0..setup.queues as u16 {
            // SAFETY: the port is configured and holds the pool.
            self.check("set up a receive queue", unsafe {
                sys::rte_eth_rx_queue_setup(
                    number,
                    queue,
                    receive_ring,
                    socket,
                    &receiving,
                    buffers,
                )
            })?;
            // SAFETY: as above. Null asks for the defaults.
            self.check("set up a send queue", unsafe {
                sys::rte_eth_tx_queue_setup(number, queue, send_ring, socket, ptr::null())
            })?;
        }
        Ok(())
    }

    fn stop(&mut self) -> Result<(), Error> {
        if !std::mem::take(&mut self.is_started) {
            return Ok(());
        }
        // SAFETY: no core is in a queue. A driver without rules fails, and has none to remove.
        self.check("stop", unsafe {
            sys::rte_flow_flush(self.number, &mut sys::rte_flow_error::default());
            sys::rte_eth_dev_stop(self.number)
        })
    }

    fn check(&self, step: &str, result: c_int) -> Result<(), Error> {
        if result >= 0 {
            return Ok(());
        }
        let (name, reason) = (&self.limits.name, eal::describe(-result));
        Err(Error(format!("DPDK port {name} cannot {step}: {reason}")))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let stopped = self.stop();
        // SAFETY: the port's number is not used again.
        let closed = self.check("close", unsafe { sys::rte_eth_dev_close(self.number) });
        if let Err(error) = stopped.and(closed) {
            log::warn!("{error}");
        }
    }
}

fn read_info(number: u16) -> Result<sys::rte_eth_dev_info, Error> {
    let mut info = sys::rte_eth_dev_info::default();
    // SAFETY: it fills a local.
    match unsafe { sys::rte_eth_dev_info_get(number, &mut info) } {
        0 => Ok(info),
        _ => Err(Error(format!("DPDK port {number} does not say what it is"))),
    }
}

/// All of `wanted`, or nothing.
fn supported(wanted: u64, offered: u64) -> u64 {
    if offered & wanted == wanted {
        wanted
    } else {
        0
    }
}
