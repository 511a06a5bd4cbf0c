//! Verbs READs on a reliable connection, over RoCE v2.
//!
//! The two ends meet over TCP, on the addresses that their RDMA devices have. Each takes the other's
//! GID from that connection, so a list of allowed addresses holds for both, and a queue pair lasts as
//! long as its connection.

#![allow(unsafe_code)]

mod client;
mod server;

use std::error::Error;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv6Addr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use mica_protocol::one_sided::Hello;
use sideway::ibverbs::AccessFlags;
use sideway::ibverbs::address::{AddressHandleAttribute, Gid, GidType};
use sideway::ibverbs::completion::{BasicCompletionQueue, GenericCompletionQueue};
use sideway::ibverbs::device::DeviceList;
use sideway::ibverbs::device_context::{DeviceContext, Mtu};
use sideway::ibverbs::protection_domain::ProtectionDomain;
use sideway::ibverbs::queue_pair::{BasicQueuePair, QueuePair, QueuePairAttribute, QueuePairState};

pub use client::Connection;
pub use server::{Memory, Server};

const PATIENCE: Duration = Duration::from_secs(5);
const MAX_READS_AT_ONCE: i32 = 16;

/// The port of a device that has some address.
struct Port {
    context: Arc<DeviceContext>,
    domain: Arc<ProtectionDomain>,
    number: u8,
    gid_index: u8,
}

impl Port {
    fn with_address(address: IpAddr) -> io::Result<Self> {
        let missing = || io::Error::other(format!("no RoCE v2 device has the address {address}"));
        let devices = DeviceList::new().map_err(|_| missing())?;
        for context in devices.iter().filter_map(|device| device.open().ok()) {
            let entries = context.query_gid_table().unwrap_or_default();
            let mut entries = entries
                .iter()
                .filter(|entry| entry.gid_type() == GidType::RoceV2);
            if let Some(entry) =
                entries.find(|entry| Ipv6Addr::from(entry.gid()) == mapped(address))
            {
                return Ok(Self {
                    domain: context.alloc_pd().map_err(explain)?,
                    context,
                    number: entry.port_num() as u8,
                    gid_index: entry.gid_index() as u8,
                });
            }
        }
        Err(missing())
    }

    /// A queue pair that can have so many requests posted, and what to tell its peer.
    fn queue_pair(
        &self,
        requests: u32,
        access: AccessFlags,
    ) -> io::Result<(BasicQueuePair, Arc<BasicCompletionQueue>, Hello)> {
        let completions = self
            .context
            .create_cq_builder()
            .setup_cqe(requests + 1)
            .build();
        let completions = completions.map_err(explain)?;
        let handle = GenericCompletionQueue::from(Arc::clone(&completions));
        let mut pair = (self.domain.create_qp_builder())
            .setup_send_cq(handle.clone())
            .setup_recv_cq(handle)
            .setup_max_send_wr(requests)
            .setup_max_recv_wr(1)
            .setup_max_inline_data(0)
            .build()
            .map_err(explain)?;
        let mut first = QueuePairAttribute::new();
        (first.setup_state(QueuePairState::Init).setup_pkey_index(0))
            .setup_port(self.number)
            .setup_access_flags(access);
        pair.modify(&first).map_err(explain)?;

        let device = self.context.query_device().map_err(explain)?;
        let reads_at_once = device.max_qp_rd_atom().min(device.max_qp_init_rd_atom());
        let hello = Hello {
            mtu: self
                .context
                .query_port(self.number)
                .map_err(explain)?
                .active_mtu() as u8,
            reads_at_once: reads_at_once.clamp(1, MAX_READS_AT_ONCE) as u8,
            queue_pair: pair.qp_number(),
            first_packet: fastrand::u32(..1 << 24),
            window: 0,
            address: 0,
        };
        Ok((pair, completions, hello))
    }

    fn connect(
        &self,
        pair: &mut BasicQueuePair,
        peer: IpAddr,
        ours: &Hello,
        theirs: &Hello,
    ) -> io::Result<()> {
        let reads_at_once = ours.reads_at_once.min(theirs.reads_at_once);
        let mut path = AddressHandleAttribute::new();
        (path
            .setup_port(self.number)
            .setup_grh_src_gid_index(self.gid_index))
        .setup_grh_dest_gid(&Gid::from(mapped(peer)))
        .setup_grh_hop_limit(64);
        let mut receiving = QueuePairAttribute::new();
        (receiving.setup_state(QueuePairState::ReadyToReceive))
            .setup_path_mtu(Mtu::from(u32::from(ours.mtu.min(theirs.mtu))))
            .setup_dest_qp_num(theirs.queue_pair)
            .setup_rq_psn(theirs.first_packet)
            .setup_max_dest_read_atomic(reads_at_once)
            .setup_min_rnr_timer(12)
            .setup_address_vector(&path);
        pair.modify(&receiving).map_err(explain)?;

        // A lost packet is sent again after 4.096 µs times 2 to this power, which is 17 ms.
        let mut sending = QueuePairAttribute::new();
        (sending
            .setup_state(QueuePairState::ReadyToSend)
            .setup_timeout(12))
        .setup_sq_psn(ours.first_packet)
        .setup_retry_cnt(7)
        .setup_rnr_retry(0)
        .setup_max_read_atomic(reads_at_once);
        pair.modify(&sending).map_err(explain)
    }
}

fn send_hello(mut stream: &TcpStream, hello: &Hello) -> io::Result<()> {
    stream.write_all(&hello.encode())
}

fn receive_hello(mut stream: &TcpStream) -> io::Result<Hello> {
    let mut bytes = [0; Hello::BYTES];
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.read_exact(&mut bytes)?;
    Hello::decode(&bytes).ok_or_else(|| io::Error::other("the peer is not mica's RDMA"))
}

fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// The library's errors keep the system's as their cause.
fn explain(error: impl Error) -> io::Error {
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    io::Error::other(
        causes
            .last()
            .map_or(error.to_string(), |cause| format!("{error}: {cause}")),
    )
}
