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
use super::device::{Device, Setup};
use super::eal::{Cpu, Eal};
use super::keeper::Keeper;
use super::port::Port;
use crate::dpdk::plan::cpus::{first_siblings, physical_core};
use crate::dpdk::plan::ports::{self, Limits};
use crate::dpdk::{Args, Error, Status, UdpPort};
use crate::frame::{Checksums, Host, Neighbors};

/// Datagrams that may wait for a core after others have received them.
const HAND_OFF_DATAGRAMS: usize = 1024;
/// What a driver may hold for one pair of queues. AF_XDP's two rings of 2,048 are the most.
const QUEUE_BUFFERS: usize = 4096;

pub struct Network {
    /// Each core's ring. First, so that the buffers in them are dropped before the pools are.
    pub hand_offs: Vec<ArrayQueue<Arrival>>,
    pub ports: Vec<Arc<Port>>,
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
    /// Also returns each port's keeper, which must be dropped before the network is closed.
    pub fn start(
        eal: &Eal,
        args: &Args,
        address: Ipv4Net,
        cores: usize,
        mut udp_ports: Vec<UdpPort>,
    ) -> Result<(Self, Vec<Keeper>), Error> {
        let cpus = eal.cpus_for(cores)?;
        udp_ports.sort_by_key(|port| port.number);
        if let Some(pair) = udp_ports
            .windows(2)
            .find(|pair| pair[0].number == pair[1].number)
        {
            return Err(Error(format!("UDP port {} has two uses", pair[0].number)));
        }

        let mut summary = Vec::new();
        let devices = find_devices(eal, &mut summary)?;
        let limits: Vec<Limits> = devices.iter().map(|d| d.limits.clone()).collect();
        let offers = ports::queue_counts(&limits, args.queues, cores)?;
        let mtu_bytes = ports::mtu_bytes(&limits, args.mtu_bytes)?;
        let mempools = make_pools(eal, &devices, &offers, cores, mtu_bytes)?;

        let mut keepers = Vec::new();
        for (device, offers) in devices.into_iter().zip(&offers) {
            let setup = Setup {
                host: Host {
                    mac: device.mac()?,
                    address,
                    vlan: args.vlan.unwrap_or(0),
                    mtu_bytes,
                },
                mtu_is_asked: args.mtu_bytes.is_some(),
                queues: offers[0],
                checksums: device.checksums(),
                mempool: Arc::clone(&mempools[&device.numa_node]),
            };
            let (limits, numa_node) = (device.limits.clone(), device.numa_node);
            let keeper = Keeper::start(device, setup, offers)?;
            summary.extend(describe_port(&limits, numa_node, &keeper.port, &cpus));
            keepers.push(keeper);
        }

        let queues: Vec<_> = keepers.iter().map(|keeper| keeper.port.queues()).collect();
        let receive_queues = ports::share_queues(&queues, cores);
        let gap = steer(&mut keepers, &udp_ports, &receive_queues);
        if let Some(gap) = gap.as_ref().filter(|_| args.require_steering) {
            return Err(Error(format!(
                "--dpdk-require-steering: {gap}; without that flag, cores hand packets off"
            )));
        }
        summary.extend(describe_cores(eal, &cpus, &keepers, gap.as_deref()));

        let network = Self {
            summary,
            steered: gap.is_none(),
            hand_offs: (0..cores)
                .map(|_| ArrayQueue::new(HAND_OFF_DATAGRAMS))
                .collect(),
            receive_queues,
            mempools: mempools.into_values().collect(),
            gateway: args.gateway,
            neighbors: CachePadded::default(),
            tick: CachePadded::default(),
            status: Arc::default(),
            ports: keepers.iter().map(|k| Arc::clone(&k.port)).collect(),
            cpus,
            udp_ports,
            address,
        };
        Ok((network, keepers))
    }

    /// How many buffers are free, and how many there are.
    pub fn count_buffers(&self) -> (u64, u64) {
        let sum =
            |count: fn(&Mempool) -> usize| self.mempools.iter().map(|p| count(p) as u64).sum();
        (sum(Mempool::free_buffers), sum(|mempool| mempool.buffers))
    }

    pub fn close(mut self) {
        self.hand_offs.clear();
        let (free, all) = self.count_buffers();
        log::info!("DPDK stopped, with {free} of {all} buffers back in their pools");
    }
}

fn find_devices(eal: &Eal, summary: &mut Vec<String>) -> Result<Vec<Device>, Error> {
    let found = Device::open_all(eal)?.into_iter();
    let (ours, others): (Vec<_>, Vec<_>) = found.partition(|device| device.limits.is_ours());
    let mut left = others.iter().map(|Device { limits, .. }| {
        let (name, driver) = (&limits.name, &limits.driver);
        format!("DPDK port {name} ({driver}) is left to the kernel, unless -a in --dpdk names it")
    });
    if ours.is_empty() {
        let advice = "DPDK found no port: bind the NIC with `dpdk-devbind.py --bind vfio-pci \
                      ADDRESS`, install its driver (librte-meta-net has them all) and name it \
                      with -a in --dpdk, or add a virtual one with --vdev";
        return Err(Error(left.next().unwrap_or(advice.into())));
    }
    summary.extend(left);
    Ok(ours)
}

/// A pool for each NUMA node that has a port, large enough that it cannot run dry.
fn make_pools(
    eal: &Eal,
    devices: &[Device],
    offers: &[Vec<usize>],
    cores: usize,
    mtu_bytes: u16,
) -> Result<BTreeMap<Option<u32>, Arc<Mempool>>, Error> {
    let in_hand = (devices.len() + 2) * BURST;
    let core_buffers = HAND_OFF_DATAGRAMS + in_hand + 2 * CACHE_BUFFERS;
    let mut sizes = BTreeMap::new();
    for (device, offers) in devices.iter().zip(offers) {
        *sizes
            .entry(device.numa_node)
            .or_insert(cores * core_buffers) += offers[0] * QUEUE_BUFFERS;
    }
    let make = |(node, buffers)| Ok((node, Arc::new(Mempool::new(eal, node, buffers, mtu_bytes)?)));
    sizes.into_iter().map(make).collect()
}

/// Steers as far as each port can. Returns the first reason why a datagram may miss its core.
fn steer(
    keepers: &mut [Keeper],
    udp_ports: &[UdpPort],
    receive_queues: &[Vec<(usize, usize)>],
) -> Option<String> {
    let mut first_gap = None;
    for (port, keeper) in keepers.iter_mut().enumerate() {
        let queue_of = |core: usize| {
            let mut pairs = receive_queues[core].iter();
            pairs.find(|pair| pair.0 == port).map(|pair| pair.1)
        };
        first_gap = first_gap.or(keeper.steer(udp_ports, queue_of));
    }
    first_gap
}

fn describe_port(
    limits: &Limits,
    numa_node: Option<u32>,
    port: &Port,
    cpus: &[Cpu],
) -> Vec<String> {
    let (Limits { name, driver, .. }, host, queues) = (limits, &port.host, port.queues());
    let vlan = match host.vlan {
        0 => String::new(),
        id => format!(", VLAN {id}"),
    };
    let checksums = match port.checksums {
        Checksums::Offloaded => "offloaded",
        Checksums::Software => "in software",
    };
    let mut lines = vec![format!(
        "DPDK port {name} ({driver}): {}, {}{vlan}, MTU {}, queues {queues}, checksums {checksums}",
        host.address, host.mac, host.mtu_bytes
    )];
    if let Some(node) = numa_node
        && cpus.iter().any(|cpu| cpu.numa_node != node)
    {
        lines.push(format!(
            "DPDK port {name} is on NUMA node {node}, and some cores are not"
        ));
    }
    lines
}

fn describe_cores(eal: &Eal, cpus: &[Cpu], keepers: &[Keeper], gap: Option<&str>) -> Vec<String> {
    let steering = match gap {
        None if cpus.len() == 1 => "one core needs no steering".into(),
        None => "steering is on: each datagram arrives on its own core".into(),
        Some(gap) if keepers.iter().any(Keeper::has_rules) => {
            format!("steering is partly on, so cores hand some packets off: {gap}")
        }
        Some(gap) => format!("steering is off, so cores hand packets off: {gap}"),
    };
    let numbers: Vec<_> = cpus.iter().map(Cpu::first).collect();
    let list: Vec<_> = numbers.iter().map(usize::to_string).collect();
    let (version, list) = (eal.version(), list.join(","));

    let mut lines = vec![format!("{version} polls on CPU {list}; {steering}")];
    if let Some([one, other]) = first_siblings(&numbers, physical_core) {
        lines.push(format!(
            "CPUs {one} and {other} are one physical core, and will slow each other"
        ));
    }
    lines
}
