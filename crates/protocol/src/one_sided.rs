//! What a node tells a client, so that it can read a value straight from the node's memory.
//!
//! ```text
//! ticket   stamp u64 | lifetime in seconds u32 | the stamp's extent | the value's extents
//! extent   offset u64 | bytes u32 | key u32
//! hello    version u8 | path MTU u8 | reads at once u8 | 0 u8 | queue pair u32 | first packet u32
//!          window u64 | address of the node's memory u64
//! ```

use std::net::SocketAddr;
use std::path::PathBuf;

use super::control::{put_stat, stats};

/// A value in more pieces gets no ticket.
pub const MAX_EXTENTS: usize = 512;

pub const STAMP_BYTES: usize = 8;

/// The node's memory is registered with an RDMA device in chunks of this. No extent spans two.
pub const CHUNK_BYTES: u64 = 64 << 20;

/// Names one node's memory for one run, and a way to read it. It is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window(pub u64);

/// The ways that a node offers, as `stats settings` gives them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    pub socket: Option<(Window, PathBuf)>,
    pub rdma: Option<(Window, SocketAddr)>,
}

/// Where a value lies. Those bytes are the key's current value for as long as the stamp is
/// unchanged and the lifetime lasts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub stamp: u64,
    /// Counted from before the client asked.
    pub lifetime_seconds: u32,
    pub stamp_place: Extent,
    pub extents: Vec<Extent>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub bytes: u32,
    /// The RDMA key that reads it. Zero for shared memory.
    pub key: u32,
}

/// What each end of an RDMA connection tells the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// As verbs count it: 1 is 256 bytes, and 5 is 4,096.
    pub mtu: u8,
    /// Never zero.
    pub reads_at_once: u8,
    /// This and the next have 24 bits.
    pub queue_pair: u32,
    pub first_packet: u32,
    pub window: u64,
    pub address: u64,
}

impl Offer {
    pub fn put(&self, payload: &mut Vec<u8>) {
        if let Some((window, path)) = &self.socket {
            put_stat(payload, "one_sided_socket", path.display());
            put_stat(payload, "one_sided_socket_window", window.0);
        }
        if let Some((window, address)) = &self.rdma {
            put_stat(payload, "rdma", address);
            put_stat(payload, "rdma_window", window.0);
        }
    }

    pub fn read(payload: &[u8]) -> Self {
        fn way<T: std::str::FromStr>(payload: &[u8], name: &str) -> Option<(Window, T)> {
            let find = |wanted: &str| Some(stats(payload).find(|&(name, _)| name == wanted)?.1);
            let window = find(&format!("{name}_window"))?
                .parse()
                .ok()
                .filter(|&id| id != 0)?;
            Some((Window(window), find(name)?.parse().ok()?))
        }
        Self {
            socket: way(payload, "one_sided_socket"),
            rdma: way(payload, "rdma"),
        }
    }
}

impl Ticket {
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.stamp.to_be_bytes());
        out.extend(self.lifetime_seconds.to_be_bytes());
        for extent in [&self.stamp_place].into_iter().chain(&self.extents) {
            out.extend(extent.offset.to_be_bytes());
            out.extend(extent.bytes.to_be_bytes());
            out.extend(extent.key.to_be_bytes());
        }
    }

    /// The ticket for a value of this length, unless the bytes are not one.
    pub fn decode(bytes: &[u8], value_bytes: usize) -> Option<Self> {
        let (stamp, rest) = bytes.split_first_chunk()?;
        let (lifetime, rest) = rest.split_first_chunk()?;
        let (extents, []) = rest.as_chunks() else {
            return None;
        };
        let mut extents = extents.iter().map(|&bytes| {
            let number = u128::from_be_bytes(bytes);
            Extent {
                offset: (number >> 64) as u64,
                bytes: (number >> 32) as u32,
                key: number as u32,
            }
        });
        let stamp_place = extents.next()?;
        let total_bytes: u64 = extents.clone().map(|extent| u64::from(extent.bytes)).sum();
        let is_sound = extents.len() <= MAX_EXTENTS
            && total_bytes == value_bytes as u64
            && stamp_place.bytes as usize == STAMP_BYTES
            && stamp_place.offset.is_multiple_of(STAMP_BYTES as u64);
        is_sound.then(|| Self {
            stamp: u64::from_be_bytes(*stamp),
            lifetime_seconds: u32::from_be_bytes(*lifetime),
            stamp_place,
            extents: extents.collect(),
        })
    }
}

impl Hello {
    pub const BYTES: usize = 28;
    const VERSION: u8 = 1;

    pub fn encode(&self) -> Vec<u8> {
        let fields: [&[u8]; _] = [
            &[Self::VERSION, self.mtu, self.reads_at_once, 0],
            &self.queue_pair.to_be_bytes(),
            &self.first_packet.to_be_bytes(),
            &self.window.to_be_bytes(),
            &self.address.to_be_bytes(),
        ];
        fields.concat()
    }

    pub fn decode(bytes: &[u8; Self::BYTES]) -> Option<Self> {
        let &[Self::VERSION, mtu @ 1..=5, reads_at_once @ 1..=u8::MAX, ..] = bytes else {
            return None;
        };
        let number = |range: std::ops::Range<usize>| {
            (bytes[range].iter()).fold(0, |number, &byte| number << 8 | u64::from(byte))
        };
        Some(Self {
            mtu,
            reads_at_once,
            queue_pair: number(5..8) as u32,
            first_packet: number(9..12) as u32,
            window: number(12..20),
            address: number(20..28),
        })
    }
}
