//! What a program can learn about its DPDK ports and cores. Reading it never calls a driver.

use std::sync::{Arc, Mutex};

mica_base::counters! {
    /// What one core has moved and lost over DPDK.
    pub struct Counters {
        /// Frames taken from the core's receive queues.
        frames_received,
        /// Frames that a send queue accepted.
        frames_sent,
        /// Calls to the driver that brought at least one frame.
        polls,
        /// Datagrams that arrived on another core's behalf and were passed on.
        handoffs,
        /// Frames with an impossible length, version or source.
        dropped_malformed,
        /// Frames with a wrong IP, UDP or ICMP checksum.
        dropped_bad_checksum,
        /// IP fragments, which are not reassembled.
        dropped_fragment,
        /// Frames for another host, VLAN, protocol or UDP port.
        dropped_foreign,
        /// Datagrams lost because the core that they were for had fallen behind.
        dropped_handoff_full,
        /// Frames not sent because a send queue was full or its link was down.
        dropped_send_full,
        /// Frames not sent because the pool had no buffer.
        dropped_no_buffer,
        /// Datagrams not sent because they exceed the MTU.
        dropped_too_long,
        /// Datagrams not sent because there is no way to their peer, or it did not answer ARP.
        dropped_unroutable,
    }
}

/// The running ports. They stop when this is stopped or dropped and every transport is dropped.
pub struct Dpdk {
    /// What was started, for the log: a line a port, and one about steering.
    pub summary: Vec<String>,
    pub cores: Vec<Core>,
    /// Whether every datagram arrives on its own core, so that none needs handing off.
    pub steered: bool,
    pub(super) status: Arc<Mutex<Status>>,
    pub(super) running: Mutex<Option<Arc<dyn Send + Sync>>>,
}

pub struct Core {
    pub numa_node: Option<u32>,
    pub counters: Arc<Counters>,
}

#[derive(Clone, Debug, Default)]
pub struct Status {
    pub ports: Vec<PortStatus>,
    /// Packet buffers in all pools.
    pub buffers: u64,
    /// Those that neither a NIC's rings nor a core holds.
    pub free_buffers: u64,
}

/// A port's link, and the NIC's own counters.
#[derive(Clone, Debug, Default)]
pub struct PortStatus {
    /// A PCI address, or a virtual device's name.
    pub name: String,
    pub link_up: bool,
    /// Times that the port was brought back after a reset or a removal.
    pub recoveries: u64,
    pub received: u64,
    pub sent: u64,
    /// Frames that the NIC dropped because a receive queue was full.
    pub missed: u64,
    pub receive_errors: u64,
    pub send_errors: u64,
    /// Times that the driver found the pool empty.
    pub no_buffer: u64,
}

impl Dpdk {
    /// The state of the ports, a tenth of a second old unless their driver is slow to answer.
    pub fn status(&self) -> Status {
        self.status.lock().expect("no holder panics").clone()
    }

    /// Removes the steering rules and closes the ports: now if every transport has been dropped,
    /// and otherwise when the last one is.
    pub fn stop(&self) {
        self.running.lock().expect("no holder panics").take();
    }
}
