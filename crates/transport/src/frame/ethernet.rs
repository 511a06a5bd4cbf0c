//! Ethernet II headers, with at most one 802.1Q tag.

use std::fmt;

use super::{Rejection, field, number, split_header};

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
const VLAN: u16 = 0x8100;
pub const VLAN_ID_MASK: u16 = 0x0fff;
/// Without the frame check sequence. Some virtual NICs drop shorter frames instead of padding them.
pub const MIN_FRAME_BYTES: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xff; 6]);

    pub fn is_unicast(self) -> bool {
        self.0[0] & 1 == 0
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

pub struct Ethernet {
    pub destination: Mac,
    pub source: Mac,
    /// Zero for none.
    pub vlan: u16,
    pub ether_type: u16,
}

impl Ethernet {
    #[inline]
    pub fn parse(frame: &[u8]) -> Result<(Self, &[u8]), Rejection> {
        let (header, mut payload) = split_header::<14>(frame)?;
        let mut parsed = Self {
            destination: Mac(field(header, 0)),
            source: Mac(field(header, 6)),
            vlan: 0,
            ether_type: number(header, 12),
        };
        if parsed.ether_type == VLAN {
            let tag;
            (tag, payload) = split_header::<4>(payload)?;
            parsed.vlan = number(tag, 0) & VLAN_ID_MASK;
            parsed.ether_type = number(tag, 2);
        }
        Ok((parsed, payload))
    }

    #[inline]
    pub fn header_bytes(vlan: u16) -> usize {
        if vlan == 0 { 14 } else { 18 }
    }

    /// Writes the header, and returns the rest of `frame`.
    #[inline]
    pub fn write<'a>(&self, frame: &'a mut [u8]) -> &'a mut [u8] {
        let (header, payload) = frame.split_at_mut(Self::header_bytes(self.vlan));
        header[..6].copy_from_slice(&self.destination.0);
        header[6..12].copy_from_slice(&self.source.0);
        if self.vlan != 0 {
            header[12..14].copy_from_slice(&VLAN.to_be_bytes());
            header[14..16].copy_from_slice(&self.vlan.to_be_bytes());
        }
        let end = header.len();
        header[end - 2..].copy_from_slice(&self.ether_type.to_be_bytes());
        payload
    }
}
