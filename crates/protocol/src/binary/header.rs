//! The header of a binary packet, which native packets share. Numbers are big-endian.
//!
//! ```text
//! 0      1       2           4       5     6       8            12      16   24
//! magic  opcode  key length  extras  type  status  body length  opaque  CAS  extras, key, value
//! ```

use crate::bytes::field;

pub const HEADER_BYTES: usize = 24;

/// The magic byte of a request.
pub const REQUEST: u8 = 0x80;

/// The magic byte of a response.
pub const RESPONSE: u8 = 0x81;

/// The fields as they were sent: nothing says that the lengths agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub magic: u8,
    pub opcode: u8,
    pub key_bytes: u16,
    pub extras_bytes: u8,
    pub data_type: u8,
    pub status: u16,
    /// The extras, the key and the value together.
    pub body_bytes: u32,
    pub opaque: [u8; 4],
    pub cas: u64,
}

impl Header {
    /// A header with these lengths, and zeros elsewhere.
    #[inline]
    pub fn sized(extras_bytes: usize, key_bytes: usize, value_bytes: usize) -> Self {
        Self {
            key_bytes: key_bytes as u16,
            extras_bytes: extras_bytes as u8,
            body_bytes: (extras_bytes + key_bytes + value_bytes) as u32,
            ..Self::default()
        }
    }

    /// The header that `input` starts with, once all of it is there.
    #[inline(always)]
    pub fn read(input: &[u8]) -> Option<Self> {
        let bytes: &[u8; HEADER_BYTES] = input.first_chunk()?;
        Some(Self {
            magic: bytes[0],
            opcode: bytes[1],
            key_bytes: u16::from_be_bytes(field(bytes, 2)),
            extras_bytes: bytes[4],
            data_type: bytes[5],
            status: u16::from_be_bytes(field(bytes, 6)),
            body_bytes: u32::from_be_bytes(field(bytes, 8)),
            opaque: field(bytes, 12),
            cas: u64::from_be_bytes(field(bytes, 16)),
        })
    }

    #[inline]
    pub fn to_bytes(self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        bytes[0] = self.magic;
        bytes[1] = self.opcode;
        bytes[2..4].copy_from_slice(&self.key_bytes.to_be_bytes());
        bytes[4] = self.extras_bytes;
        bytes[5] = self.data_type;
        bytes[6..8].copy_from_slice(&self.status.to_be_bytes());
        bytes[8..12].copy_from_slice(&self.body_bytes.to_be_bytes());
        bytes[12..16].copy_from_slice(&self.opaque);
        bytes[16..].copy_from_slice(&self.cas.to_be_bytes());
        bytes
    }
}
