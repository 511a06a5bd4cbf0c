//! IPv4 headers, and the two things that we carry in them: UDP and ICMP echo.

use std::net::Ipv4Addr;

use super::checksum::Sum;
use super::{Checksums, Rejection, field, number, split_header};

pub const HEADER_BYTES: usize = 20;
pub const UDP_HEADER_BYTES: usize = 8;
pub const ECHO_HEADER_BYTES: usize = 4;
pub const ICMP: u8 = 1;
pub const UDP: u8 = 17;

const VERSION_AND_LENGTH: u8 = 0x45;
const DO_NOT_FRAGMENT: u8 = 0x40;
/// The "more fragments" bit and the offset.
const FRAGMENT_MASK: u16 = 0x3fff;
const TIME_TO_LIVE: u8 = 64;
const ECHO_REQUEST: [u8; 2] = [8, 0];

pub struct Ipv4 {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub protocol: u8,
    pub is_fragment: bool,
}

impl Ipv4 {
    /// The header and its payload. Options and the frame's padding are left out.
    #[inline(always)]
    pub fn parse(bytes: &[u8], verified: bool) -> Result<(Self, &[u8]), Rejection> {
        let (header, _) = split_header::<HEADER_BYTES>(bytes)?;
        let header_bytes = usize::from(header[0] & 0x0f) * 4;
        if header[0] >> 4 != 4 || header_bytes < HEADER_BYTES {
            return Err(Rejection::Malformed);
        }
        let total_bytes = usize::from(number(header, 2));
        let payload = bytes.get(header_bytes..total_bytes);
        let payload = payload.ok_or(Rejection::Malformed)?;

        let options = &bytes[HEADER_BYTES..header_bytes];
        if !verified && !Sum::of(header).and(options).is_valid() {
            return Err(Rejection::BadChecksum);
        }
        let parsed = Self {
            source: Ipv4Addr::from_octets(field(header, 12)),
            destination: Ipv4Addr::from_octets(field(header, 16)),
            protocol: header[9],
            is_fragment: number(header, 6) & FRAGMENT_MASK != 0,
        };
        Ok((parsed, payload))
    }

    /// The source port, the destination port and the data of a UDP payload.
    #[inline(always)]
    pub fn parse_udp<'a>(
        &self,
        payload: &'a [u8],
        verified: bool,
    ) -> Result<(u16, u16, &'a [u8]), Rejection> {
        let (header, _) = split_header::<UDP_HEADER_BYTES>(payload)?;
        let length = number(header, 4);
        let data = payload.get(UDP_HEADER_BYTES..length.into());
        let data = data.ok_or(Rejection::Malformed)?;

        // Over IPv4 a sender may leave the checksum out.
        let unchecked = !verified && number(header, 6) != 0;
        if unchecked && !self.pseudo_header(length).and(header).and(data).is_valid() {
            return Err(Rejection::BadChecksum);
        }
        Ok((number(header, 0), number(header, 2), data))
    }

    /// Writes the header of a packet as long as `packet`, and returns the place of its payload.
    #[inline]
    pub fn write<'a>(&self, packet: &'a mut [u8], checksums: Checksums) -> &'a mut [u8] {
        let [high, low] = (packet.len() as u16).to_be_bytes();
        // What may not be fragmented needs no identification (RFC 6864).
        let words = [
            [VERSION_AND_LENGTH, 0, high, low],
            [0, 0, DO_NOT_FRAGMENT, 0],
            [TIME_TO_LIVE, self.protocol, 0, 0],
            self.source.octets(),
            self.destination.octets(),
        ];
        let (header, payload) = packet.split_at_mut(HEADER_BYTES);
        header.copy_from_slice(words.as_flattened());
        if checksums == Checksums::Software {
            header[10..12].copy_from_slice(&Sum::of(words.as_flattened()).finish());
        }
        payload
    }

    #[inline]
    pub fn write_udp(&self, payload: &mut [u8], ports: [u16; 2], data: &[u8], mode: Checksums) {
        let length = payload.len() as u16;
        let mut header = [ports[0], ports[1], length, 0].map(u16::to_be_bytes);
        let pseudo_header = self.pseudo_header(length);
        header[3] = match mode {
            Checksums::Offloaded => pseudo_header.partial(),
            Checksums::Software => {
                match pseudo_header.and(header.as_flattened()).and(data).finish() {
                    // Zero would mean that there is none.
                    [0, 0] => [0xff; 2],
                    checksum => checksum,
                }
            }
        };
        payload[..UDP_HEADER_BYTES].copy_from_slice(header.as_flattened());
        payload[UDP_HEADER_BYTES..].copy_from_slice(data);
    }

    #[inline]
    fn pseudo_header(&self, length: u16) -> Sum {
        let [high, low] = length.to_be_bytes();
        Sum::of(&self.source.octets())
            .and(&self.destination.octets())
            .and(&[0, self.protocol, high, low])
    }
}

/// The identifier, sequence number and data of an echo request, which its reply repeats.
pub fn parse_echo(payload: &[u8]) -> Result<&[u8], Rejection> {
    let (header, _) = split_header::<8>(payload)?;
    if !Sum::of(payload).is_valid() {
        return Err(Rejection::BadChecksum);
    }
    if !header.starts_with(&ECHO_REQUEST) {
        return Err(Rejection::Foreign);
    }
    Ok(&payload[ECHO_HEADER_BYTES..])
}

pub fn write_echo_reply(payload: &mut [u8], body: &[u8]) {
    // A reply's type and code are both zero.
    let [high, low] = Sum::of(body).finish();
    payload[..ECHO_HEADER_BYTES].copy_from_slice(&[0, 0, high, low]);
    payload[ECHO_HEADER_BYTES..].copy_from_slice(body);
}
