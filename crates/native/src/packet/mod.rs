//! Requests and replies as memcached binary packets, with extras for what that protocol lacks.
//!
//! The coding is lossless, and decoding checks every length against the bytes that are there.
//! A header's data type and opaque are sent as zeros.

mod options;
mod reply;
mod request;
#[cfg(test)]
mod tests;

pub(crate) use mica_protocol::binary::HEADER_BYTES;
use mica_protocol::binary::Header;
pub(crate) use mica_protocol::take;

pub use reply::{decode_reply, encode_reply};
pub(crate) use request::peek_hash;
pub use request::{decode_request, encode_request};

/// The most that a packet holds besides its value.
pub const MAX_OVERHEAD_BYTES: usize = 512;

/// The length of the packet that `input` starts with, once its header is there.
#[inline]
pub fn announced_bytes(input: &[u8]) -> Option<usize> {
    let body_bytes = Header::read(input)?.body_bytes;
    Some(HEADER_BYTES.saturating_add(body_bytes as usize))
}

/// Takes the first packet off `input`, if all of it is there.
#[inline]
pub fn split<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    input.split_off(..announced_bytes(input)?)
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
        let header = Header::read(packet)?;
        let mut body = &packet[HEADER_BYTES..];
        if header.magic != magic
            || header.data_type != 0
            || header.body_bytes as usize != body.len()
        {
            return None;
        }
        Some(Self {
            header,
            extras: body.split_off(..usize::from(header.extras_bytes))?,
            key: body.split_off(..usize::from(header.key_bytes))?,
            value: body,
        })
    }
}
