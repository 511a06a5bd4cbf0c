//! ARP packets for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use super::{Mac, Rejection, field, number, split_header};

/// The hardware type, the protocol type, and the lengths of their addresses.
const PREAMBLE: [u8; 6] = [0, 1, 8, 0, 6, 4];
const REQUEST: u16 = 1;
const REPLY: u16 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arp {
    pub is_request: bool,
    pub sender_mac: Mac,
    pub sender_ip: Ipv4Addr,
    pub target_mac: Mac,
    pub target_ip: Ipv4Addr,
}

impl Arp {
    pub(super) const BYTES: usize = 28;

    pub(super) fn parse(bytes: &[u8]) -> Result<Self, Rejection> {
        let (packet, _padding) = split_header::<{ Self::BYTES }>(bytes)?;
        let operation = number(packet, 6);
        if !packet.starts_with(&PREAMBLE) || !matches!(operation, REQUEST | REPLY) {
            return Err(Rejection::Foreign);
        }
        let sender_mac = Mac(field(packet, 8));
        if !sender_mac.is_unicast() {
            return Err(Rejection::Malformed);
        }
        Ok(Self {
            is_request: operation == REQUEST,
            sender_mac,
            sender_ip: Ipv4Addr::from_octets(field(packet, 14)),
            target_mac: Mac(field(packet, 18)),
            target_ip: Ipv4Addr::from_octets(field(packet, 24)),
        })
    }

    pub(super) fn write(&self, packet: &mut [u8]) {
        let operation = if self.is_request { REQUEST } else { REPLY };
        packet[..6].copy_from_slice(&PREAMBLE);
        packet[6..8].copy_from_slice(&operation.to_be_bytes());
        packet[8..14].copy_from_slice(&self.sender_mac.0);
        packet[14..18].copy_from_slice(&self.sender_ip.octets());
        packet[18..24].copy_from_slice(&self.target_mac.0);
        packet[24..28].copy_from_slice(&self.target_ip.octets());
    }
}
