//! The bytes of a flash file and of a stub, as `docs/flash.md` describes them. These are stored
//! formats: what one release wrote, every later one must read.

use crc32c::crc32c_append;
use mica_protocol::Value;

pub const MAGIC: [u8; 8] = *b"MICAFLSH";
const VERSION: u32 = 1;

/// What direct I/O needs of offsets, lengths and addresses. A file's header has one to itself.
pub const BLOCK_BYTES: usize = 4096;

const CHECKSUM_BYTES: usize = 4;

/// Which ring a snapshot's stubs point into, and where that ring ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bookmark {
    /// Never zero.
    pub identity: u64,
    pub tail: u64,
}

/// Where a value is. This is all that stays of it in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stub {
    /// How many bytes went into the ring before its record.
    pub position: u64,
    pub value_bytes: u32,
}

impl Stub {
    pub const BYTES: usize = 12;

    pub fn encode(self) -> [u8; Self::BYTES] {
        let number = u128::from(self.position) | u128::from(self.value_bytes) << 64;
        *number.to_le_bytes().first_chunk().expect("it is shorter")
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (position, value_bytes) = bytes.split_first_chunk()?;
        Some(Self {
            position: u64::from_le_bytes(*position),
            value_bytes: u32::from_le_bytes(value_bytes.try_into().ok()?),
        })
    }

    /// The length of its record.
    pub fn record_bytes(self, key_bytes: usize) -> u64 {
        (key_bytes + CHECKSUM_BYTES) as u64 + u64::from(self.value_bytes)
    }
}

/// The start of file number `number` of a ring.
pub fn header(identity: u64, number: usize, ring_bytes: u64, file_bytes: u64) -> Vec<u8> {
    let fields: [&[u8]; _] = [
        &MAGIC,
        &VERSION.to_le_bytes(),
        &(number as u32).to_le_bytes(),
        &identity.to_le_bytes(),
        &ring_bytes.to_le_bytes(),
        &file_bytes.to_le_bytes(),
    ];
    fields.concat()
}

/// A record's checksum, before its place is known.
#[derive(Clone, Copy)]
pub struct Digest(u32);

impl Digest {
    pub fn of(key: &[u8], value: Value<'_>) -> Self {
        Self(value.pieces().fold(crc32c_append(0, key), crc32c_append))
    }

    /// The bytes that end the record. They cover its place, so that no older record there can pass.
    pub fn seal(self, identity: u64, position: u64) -> [u8; CHECKSUM_BYTES] {
        let place = [identity, position].map(u64::to_le_bytes);
        crc32c_append(self.0, place.as_flattened()).to_le_bytes()
    }
}

/// Whether these bytes are the record that was written for this key at this place.
pub fn is_intact(record: &[u8], key: &[u8], identity: u64, position: u64) -> bool {
    let value_and_checksum = record.strip_prefix(key).and_then(<[u8]>::split_last_chunk);
    value_and_checksum.is_some_and(|(value, checksum)| {
        Digest::of(key, Value::Whole(value)).seal(identity, position) == *checksum
    })
}
