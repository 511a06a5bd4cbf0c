//! The ports, pools and rings that the cores share, and which core reads which queue.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::CachePadded;
use ipnet::Ipv4Net;

use super::buffer::{BURST, Buffer, CACHE_BUFFERS, Mempool};
use super::eal::{Cpu, Eal};
use super::port::{Device, Port};
use crate::dpdk::{Args, Error, Status, UdpPort};
use crate::frame::{Checksums, Host, Neighbors};

const DEFAULT_MTU_BYTES: u16 = 1500;
/// Datagrams that may wait for a core after others have received them.
const HAND_OFF_DATAGRAMS: usize = 1024;
/// What a driver may hold for one pair of queues. AF_XDP's two rings of 2,048 are the most.
const QUEUE_BUFFERS: usize = 4096;

pub struct Network {
    /// Each core's ring. First, so that the buffers in them are dropped before the pools are.
    pub hand_offs: Vec<ArrayQueue<Arrival>>,
    pub ports: Vec<Port>,
    pub mempools: Vec<Arc<Mempool>>,
    pub cpus: Vec<Cpu>,
    /// The port and queue pairs that each core reads.
    pub receive_queues: Vec<Vec<(usize, usize)>>,
    /// In order of number.
    pub udp_ports: Vec<UdpPort>,
    pub address: Ipv4Net,
    pub gateway: Option<Ipv4Addr>,
    pub neighbors: CachePadded<Mutex<Neighbors>>,
    /// Moves when the cores have chores to do, which spares them a clock.
    pub tick: CachePadded<AtomicU64>,
    pub status: Arc<Mutex<Status>>,
    pub steered: bool,
    pub summary: Vec<String>,
}

/// A datagram that has passed every check, in the buffer that it came in.
pub struct Arrival {
    pub buffer: Buffer,
    pub payload: Range<u16>,
    pub peer: SocketAddrV4,
    pub udp_port: u16,
    pub link: u64,
}

impl Network {
    pub fn start(
        eal: &Eal,
        args: &Args,
        address: Ipv4Net,
        cores: usize,
        mut udp_ports: Vec<UdpPort>,
    ) -> Result<Self, Error> {
        let mut cpus = eal.cpus();
        if cpus.len() < cores {
            return Err(Error(format!(
                "{cores} cores need a CPU each, and DPDK was given {}: list more with -l in \
                 --dpdk, or run fewer cores",
                cpus.len()
            )));
        }
        cpus.truncate(cores);
        udp_ports.sort_by_key(|port| port.number);
        if let Some(pair) = udp_ports
            .windows(2)
            .find(|pair| pair[0].number == pair[1].number)
        {
            return Err(Error(format!("UDP port {} has two uses", pair[0].number)));
        }

        let devices = Device::open_all(eal)?;
        let queues = count_queues(&devices, args, cores)?;
        let mtu_bytes = args.mtu_bytes.unwrap_or(DEFAULT_MTU_BYTES);
        let mempools = make_pools(eal, &devices, &queues, cores, mtu_bytes)?;
        let ports = devices.into_iter().zip(&queues).map(|(device, &queues)| {
            let host = Host {
                mac: device.mac,
                address,
                vlan: args.vlan.unwrap_or(0),
                mtu_bytes,
            };
            let mempool = Arc::clone(&mempools[&device.numa_node]);
            device.start(host, queues, mempool)
        });
        let ports = ports.collect::<Result<Vec<_>, _>>()?;

        let steering = steer(&ports, &udp_ports, cores);
        if let Err(reason) = &steering
            && args.require_steering
        {
            return Err(Error(format!(
                "--dpdk-require-steering: {reason}; without that flag, cores hand packets off"
            )));
        }
        Ok(Self {
            summary: summarize(eal, &ports, &cpus, &steering),
            steered: steering.is_ok(),
            hand_offs: (0..cores)
                .map(|_| ArrayQueue::new(HAND_OFF_DATAGRAMS))
                .collect(),
            receive_queues: share_queues(&queues, cores),
            mempools: mempools.into_values().collect(),
            gateway: args.gateway,
            neighbors: CachePadded::default(),
            tick: CachePadded::default(),
            status: Arc::default(),
            ports,
            cpus,
            udp_ports,
            address,
        })
    }

    /// How many buffers are free, and how many there are.
    pub fn count_buffers(&self) -> (u64, u64) {
        let sum =
            |count: fn(&Mempool) -> usize| self.mempools.iter().map(|p| count(p) as u64).sum();
        (sum(Mempool::free_buffers), sum(|mempool| mempool.buffers))
    }

    pub fn close(mut self) {
        self.hand_offs.clear();
        self.ports.clear();
        let (free, all) = self.count_buffers();
        log::info!("DPDK stopped, with {free} of {all} buffers back in their pools");
    }
}

fn count_queues(devices: &[Device], args: &Args, cores: usize) -> Result<Vec<usize>, Error> {
    if devices.is_empty() {
        let advice = "DPDK found no port: bind the NIC with `dpdk-devbind.py --bind vfio-pci \
                      ADDRESS` and name it with -a in --dpdk, or add a virtual one with --vdev";
        return Err(Error(advice.into()));
    }
    let count = |device: &Device| match args.queues.map(usize::from) {
        Some(queues) if queues > device.max_queues() => Err(Error(format!(
            "--dpdk-queues {queues} is more than the {} that port {} has",
            device.max_queues(),
            device.name
        ))),
        Some(queues) => Ok(queues),
        // The driver corrupts its rings if the peer has fewer queues, and cannot tell us.
        None if device.is_memif() => Ok(1),
        None => Ok(device.max_queues().min(cores)),
    };
    let offered: usize = devices.iter().map(Device::max_queues).sum();
    if offered < cores && args.queues.is_none() {
        return Err(Error(format!(
            "DPDK's ports have fewer queues ({offered}) than there are cores ({cores}): run \
             fewer cores, give the device more queues, or share them with --dpdk-queues 1"
        )));
    }
    devices.iter().map(count).collect()
}

/// A pool for each NUMA node that has a port, large enough that it cannot run dry.
fn make_pools(
    eal: &Eal,
    devices: &[Device],
    queues: &[usize],
    cores: usize,
    mtu_bytes: u16,
) -> Result<BTreeMap<Option<u32>, Arc<Mempool>>, Error> {
    let in_hand = (devices.len() + 2) * BURST;
    let core_buffers = HAND_OFF_DATAGRAMS + in_hand + 2 * CACHE_BUFFERS;
    let mut sizes = BTreeMap::new();
    for (device, queues) in devices.iter().zip(queues) {
        *sizes
            .entry(device.numa_node)
            .or_insert(cores * core_buffers) += queues * QUEUE_BUFFERS;
    }
    let make = |(node, buffers)| Ok((node, Arc::new(Mempool::new(eal, node, buffers, mtu_bytes)?)));
    sizes.into_iter().map(make).collect()
}

/// Queue N of a port with one for every core goes to core N. Other ports' queues go round in turn.
fn share_queues(queues: &[usize], cores: usize) -> Vec<Vec<(usize, usize)>> {
    let mut shares = vec![Vec::new(); cores];
    let mut turns = (0..cores).cycle();
    for (port, &count) in queues.iter().enumerate() {
        for (queue, turn) in (0..count).zip(&mut turns) {
            shares[if count == cores { queue } else { turn }].push((port, queue));
        }
    }
    shares
}

/// Steers on every port that can. An error says why the first of the others cannot.
fn steer(ports: &[Port], udp_ports: &[UdpPort], cores: usize) -> Result<(), String> {
    let rules = udp_ports
        .iter()
        .filter_map(|port| Some((port.number, port.core?)));
    let rules: Vec<_> = rules.collect();
    if cores == 1 || rules.is_empty() {
        return Ok(());
    }
    let steer_port = |port: &Port| {
        let name = &port.device.name;
        if port.queues() < cores {
            return Err(format!("{name} has fewer queues than there are cores"));
        }
        let refused = |reason| format!("{name} refused an rte_flow rule ({reason})");
        port.steer(&rules).map_err(refused)
    };
    let results: Vec<_> = ports.iter().map(steer_port).collect();
    results.into_iter().collect()
}

fn summarize(
    eal: &Eal,
    ports: &[Port],
    cpus: &[Cpu],
    steering: &Result<(), String>,
) -> Vec<String> {
    let mut lines = Vec::new();
    for port in ports {
        let (device, host, queues) = (&port.device, &port.host, port.queues());
        let vlan = match host.vlan {
            0 => String::new(),
            id => format!(", VLAN {id}"),
        };
        let checksums = match port.checksums {
            Checksums::Offloaded => "offloaded",
            Checksums::Software => "in software",
        };
        lines.push(format!(
            "DPDK port {} ({}): {}, {}{vlan}, MTU {}, queues {queues}, checksums {checksums}",
            device.name, device.driver, host.address, host.mac, host.mtu_bytes
        ));
        if let Some(node) = device.numa_node
            && cpus.iter().any(|cpu| cpu.numa_node != node)
        {
            let name = &device.name;
            lines.push(format!(
                "DPDK port {name} is on NUMA node {node}, and some cores are not"
            ));
        }
    }

    let numbers: Vec<_> = cpus.iter().map(|cpu| cpu.first().to_string()).collect();
    let steering = match steering {
        Ok(()) if cpus.len() == 1 => "one core needs no steering".into(),
        Ok(()) => "steering is on: each datagram arrives on its own core".into(),
        Err(reason) => format!("steering is off, so cores hand packets off: {reason}"),
    };
    lines.push(format!(
        "{} polls on CPU {}; {steering}",
        eal.version(),
        numbers.join(",")
    ));
    lines
}
