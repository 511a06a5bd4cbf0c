//! One address on one link: which frames are ours, and the frames that we send.

use std::net::{Ipv4Addr, SocketAddrV4};

use ipnet::Ipv4Net;

use super::ethernet::{self, Ethernet, MIN_FRAME_BYTES, VLAN_ID_MASK};
use super::ipv4::{self, ECHO_HEADER_BYTES, Ipv4, UDP_HEADER_BYTES};
use super::{Arp, Mac, Rejection};

/// The `write_` methods take room for [`Host::frame_bytes`] or more, and return the length used.
#[derive(Clone, Copy, Debug)]
pub struct Host {
    pub mac: Mac,
    pub address: Ipv4Net,
    /// Zero for none.
    pub vlan: u16,
    pub mtu_bytes: u16,
}

/// What the NIC has already done to a frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hints {
    pub ip_verified: bool,
    pub udp_verified: bool,
    /// The VLAN tag that it removed, or zero.
    pub stripped_tag: u16,
}

/// Who completes the IP and UDP checksums of a frame that we send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksums {
    Software,
    Offloaded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packet<'a> {
    Udp {
        peer: SocketAddrV4,
        port: u16,
        payload: &'a [u8],
    },
    /// About any address: a neighbour's announcement is of use too.
    Arp(Arp),
    Echo {
        peer: Ipv4Addr,
        body: &'a [u8],
    },
}

impl Host {
    /// What `frame` carries, and where to reply: the MAC address of its sender or last router.
    #[inline]
    pub fn accept<'a>(
        &self,
        frame: &'a [u8],
        hints: Hints,
    ) -> Result<(Mac, Packet<'a>), Rejection> {
        let (header, payload) = Ethernet::parse(frame)?;
        let vlan = match (header.vlan, hints.stripped_tag & VLAN_ID_MASK) {
            (only, 0) | (0, only) => only,
            _ => return Err(Rejection::Foreign),
        };
        let for_us = header.destination == self.mac;
        let packet = match header.ether_type {
            _ if vlan != self.vlan => return Err(Rejection::Foreign),
            _ if !header.source.is_unicast() => return Err(Rejection::Malformed),
            ethernet::IPV4 if for_us => self.accept_ipv4(payload, hints)?,
            ethernet::ARP if for_us || header.destination == Mac::BROADCAST => {
                Packet::Arp(Arp::parse(payload)?)
            }
            _ => return Err(Rejection::Foreign),
        };
        Ok((header.source, packet))
    }

    pub fn max_payload_bytes(&self) -> usize {
        usize::from(self.mtu_bytes) - ipv4::HEADER_BYTES - UDP_HEADER_BYTES
    }

    pub fn link_header_bytes(&self) -> usize {
        Ethernet::header_bytes(self.vlan)
    }

    /// The length of the frame that carries a UDP payload, which no other packet's exceeds.
    #[inline]
    pub fn frame_bytes(&self, payload_bytes: usize) -> usize {
        let headers = self.link_header_bytes() + ipv4::HEADER_BYTES + UDP_HEADER_BYTES;
        (headers + payload_bytes).max(MIN_FRAME_BYTES)
    }

    #[inline]
    pub fn write_udp(
        &self,
        frame: &mut [u8],
        (next_hop, peer): (Mac, SocketAddrV4),
        port: u16,
        payload: &[u8],
        checksums: Checksums,
    ) -> usize {
        let header = self.header_to(*peer.ip(), ipv4::UDP);
        let packet_bytes = ipv4::HEADER_BYTES + UDP_HEADER_BYTES + payload.len();
        let (packet, length) = self.begin(frame, next_hop, ethernet::IPV4, packet_bytes);
        let datagram = header.write(packet, checksums);
        header.write_udp(datagram, [port, peer.port()], payload, checksums);
        length
    }

    pub fn write_echo_reply(&self, frame: &mut [u8], to: (Mac, Ipv4Addr), body: &[u8]) -> usize {
        let packet_bytes = ipv4::HEADER_BYTES + ECHO_HEADER_BYTES + body.len();
        let (packet, length) = self.begin(frame, to.0, ethernet::IPV4, packet_bytes);
        let header = self.header_to(to.1, ipv4::ICMP);
        ipv4::write_echo_reply(header.write(packet, Checksums::Software), body);
        length
    }

    /// Asks who has `target`. To ask for our own address is to announce it (RFC 5227).
    pub fn write_arp_request(&self, frame: &mut [u8], target: Ipv4Addr) -> usize {
        self.write_arp(frame, None, target)
    }

    pub fn write_arp_reply(&self, frame: &mut [u8], request: &Arp) -> usize {
        self.write_arp(frame, Some(request.sender_mac), request.sender_ip)
    }

    #[inline]
    fn accept_ipv4<'a>(&self, bytes: &'a [u8], hints: Hints) -> Result<Packet<'a>, Rejection> {
        let (header, payload) = Ipv4::parse(bytes, hints.ip_verified)?;
        if header.destination != self.address.addr() {
            return Err(Rejection::Foreign);
        }
        if header.is_fragment {
            return Err(Rejection::Fragment);
        }
        let too_long = ipv4::HEADER_BYTES + payload.len() > self.mtu_bytes.into();
        if too_long || !self.can_answer(header.source) {
            return Err(Rejection::Malformed);
        }
        match header.protocol {
            ipv4::UDP => match header.parse_udp(payload, hints.udp_verified)? {
                (0, _, _) => Err(Rejection::Malformed),
                (source_port, port, payload) => Ok(Packet::Udp {
                    peer: SocketAddrV4::new(header.source, source_port),
                    port,
                    payload,
                }),
            },
            ipv4::ICMP => Ok(Packet::Echo {
                peer: header.source,
                body: ipv4::parse_echo(payload)?,
            }),
            _ => Err(Rejection::Foreign),
        }
    }

    /// Whether a reply would reach one other host, rather than many, none, or ourselves.
    #[inline]
    fn can_answer(&self, source: Ipv4Addr) -> bool {
        let has_broadcast = self.address.prefix_len() < 31;
        !(source.is_unspecified()
            || source.is_loopback()
            || source.is_multicast()
            || source.is_broadcast()
            || source == self.address.addr()
            || (has_broadcast && source == self.address.broadcast()))
    }

    #[inline]
    fn header_to(&self, destination: Ipv4Addr, protocol: u8) -> Ipv4 {
        Ipv4 {
            source: self.address.addr(),
            destination,
            protocol,
            is_fragment: false,
        }
    }

    fn write_arp(&self, frame: &mut [u8], asker: Option<Mac>, target_ip: Ipv4Addr) -> usize {
        let destination = asker.unwrap_or(Mac::BROADCAST);
        let (packet, length) = self.begin(frame, destination, ethernet::ARP, Arp::BYTES);
        let arp = Arp {
            is_request: asker.is_none(),
            sender_mac: self.mac,
            sender_ip: self.address.addr(),
            target_mac: asker.unwrap_or(Mac([0; 6])),
            target_ip,
        };
        arp.write(packet);
        length
    }

    /// Writes the link's header and padding. Returns the packet's place and the frame's length.
    #[inline]
    fn begin<'a>(
        &self,
        frame: &'a mut [u8],
        destination: Mac,
        ether_type: u16,
        packet_bytes: usize,
    ) -> (&'a mut [u8], usize) {
        let length = self.link_header_bytes() + packet_bytes;
        if length < MIN_FRAME_BYTES {
            // The buffer last held somebody else's data.
            frame[length..MIN_FRAME_BYTES].fill(0);
        }
        let header = Ethernet {
            destination,
            source: self.mac,
            vlan: self.vlan,
            ether_type,
        };
        let packet = header.write(&mut frame[..length]);
        (packet, length.max(MIN_FRAME_BYTES))
    }
}
