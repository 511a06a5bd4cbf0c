//! Enough of Ethernet, ARP, IPv4, ICMP and UDP to be a host on a LAN. No I/O and no clock.
//!
//! [`Host::accept`] checks every length and checksum of a frame once, and what it returns holds
//! only plain values and slices. No input makes it panic.

mod arp;
mod checksum;
mod ethernet;
mod host;
mod ipv4;
mod neighbors;
#[cfg(test)]
mod tests;

pub use arp::Arp;
pub use ethernet::Mac;
pub use host::{Checksums, Hints, Host, Packet};
pub use neighbors::{Lookup, MAX_NEIGHBORS, Neighbors, NextHop};

/// Why a frame was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// A length, a version or a source address cannot be right.
    Malformed,
    BadChecksum,
    /// Part of a larger IP packet. mica's own datagrams fit the MTU, so none are reassembled.
    Fragment,
    /// For another host, VLAN or protocol.
    Foreign,
}

/// A header of `N` bytes, and what follows it.
#[inline]
fn split_header<const N: usize>(bytes: &[u8]) -> Result<(&[u8; N], &[u8]), Rejection> {
    bytes.split_first_chunk().ok_or(Rejection::Malformed)
}

/// The `N` bytes at `offset` of a header.
#[inline]
fn field<const N: usize, const HEADER: usize>(header: &[u8; HEADER], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| header[offset + index])
}

#[inline]
fn number<const HEADER: usize>(header: &[u8; HEADER], offset: usize) -> u16 {
    u16::from_be_bytes(field(header, offset))
}
