//! Requests and replies as memcached binary packets, with extras for what that protocol lacks.
//!
//! The coding is lossless, and decoding checks every length against the bytes that are there.
//!
//! ```text
//! magic u8 | opcode u8 | key bytes u16 | extras bytes u8 | zero u8 | status u16
//! body bytes u32 | zero u32 | cas u64 | extras | key | value
//! ```

mod options;
mod reply;
mod request;
#[cfg(test)]
mod tests;

pub use reply::{decode_reply, encode_reply};
pub use request::{decode_request, encode_request, peek_hash};

pub const HEADER_BYTES: usize = 24;

/// The most that a packet holds besides its value.
pub const MAX_OVERHEAD_BYTES: usize = 512;

/// The length of the packet that `input` starts with, once its header is there.
#[inline]
pub fn announced_bytes(input: &[u8]) -> Option<usize> {
    let header: &[u8; HEADER_BYTES] = input.first_chunk()?;
    let body_bytes = u32::from_be_bytes(field(header, 8));
    Some(HEADER_BYTES.saturating_add(body_bytes as usize))
}

/// Takes the first packet off `input`, if all of it is there.
#[inline]
pub fn split<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    input.split_off(..announced_bytes(input)?)
}

#[derive(Clone, Copy, Default)]
struct Header {
    magic: u8,
    opcode: u8,
    status: u16,
    cas: u64,
}

impl Header {
    #[inline]
    fn to_bytes(self, extras: usize, key: usize, value: usize) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        bytes[0] = self.magic;
        bytes[1] = self.opcode;
        bytes[2..4].copy_from_slice(&(key as u16).to_be_bytes());
        bytes[4] = extras as u8;
        bytes[6..8].copy_from_slice(&self.status.to_be_bytes());
        bytes[8..12].copy_from_slice(&((extras + key + value) as u32).to_be_bytes());
        bytes[16..].copy_from_slice(&self.cas.to_be_bytes());
        bytes
    }
}

/// A packet whose lengths agree with each other.
struct Parts<'a> {
    header: Header,
    extras: &'a [u8],
    key: &'a [u8],
    value: &'a [u8],
}

impl<'a> Parts<'a> {
    #[inline(always)]
    fn of(packet: &'a [u8], magic: u8) -> Option<Self> {
        let (header, mut body) = packet.split_first_chunk::<HEADER_BYTES>()?;
        if header[0] != magic || header[5] != 0 || announced_bytes(packet)? != packet.len() {
            return None;
        }
        Some(Self {
            header: Header {
                magic,
                opcode: header[1],
                status: u16::from_be_bytes(field(header, 6)),
                cas: u64::from_be_bytes(field(header, 16)),
            },
            extras: body.split_off(..usize::from(header[4]))?,
            key: body.split_off(..usize::from(u16::from_be_bytes(field(header, 2))))?,
            value: body,
        })
    }
}

#[inline]
fn field<const N: usize>(header: &[u8; HEADER_BYTES], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| header[offset + index])
}

/// Takes `N` bytes off the front of `input`.
#[inline]
pub(super) fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(*first)
}
