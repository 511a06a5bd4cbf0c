//! The bytes of a snapshot, as `docs/restart.md` describes them. This is a stored format: what one
//! release wrote, every later one must read.

use crc32c::crc32c_append;
use mica_protocol::{Item, Value};

use super::moment::Moment;
use crate::engine::{Legacy, Queue, SavedItem, Standing};
use crate::flash::Bookmark;

pub const MAGIC: [u8; 8] = *b"MICASNAP";
pub const VERSION: u32 = 1;

pub const HEADER_BYTES: usize = 76;
pub const FRAME_HEADER_BYTES: usize = 28;
pub const TRAILER_BYTES: usize = 28;

const NEVER: u32 = u32::MAX;

/// In the order of their codes.
const QUEUES: [Queue; 5] = [
    Queue::Probation,
    Queue::Written,
    Queue::Main,
    Queue::Retained,
    Queue::Flash,
];

const FREQUENCY: u8 = 0b11;
const FETCHED: u8 = 1 << 2;
const STALE: u8 = 1 << 3;
const LEASED: u8 = 1 << 4;

/// No counter gets this far, and one that started above it could overflow.
const MAX_COUNT: u64 = 1 << 62;

/// The header's checksum. Every other starts from it, so no part of an older snapshot can pass.
#[derive(Clone, Copy, Debug)]
pub struct Seed(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// From when the items' times count.
    pub moment: Moment,
    pub legacy: Legacy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    pub payload_bytes: u32,
    pub items: u32,
    pub standing: Standing,
    payload_checksum: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trailer {
    /// Where it starts in the file.
    pub offset: u64,
    pub items: u64,
    /// Those that the save had no time or no space for.
    pub unsaved_items: u64,
}

/// A frame that is being written.
#[derive(Default)]
pub struct FrameBuilder {
    bytes: Vec<u8>,
    items: u32,
}

/// The version of a file that starts as a snapshot does.
pub fn version(start: &[u8]) -> Option<u32> {
    Fields(start.strip_prefix(&MAGIC)?).u32()
}

impl Header {
    pub fn encode(&self) -> (Vec<u8>, Seed) {
        let Self { moment, legacy } = self;
        let flash = legacy
            .flash
            .map_or([0; 2], |ring| [ring.identity, ring.tail]);
        let flash = flash.map(u64::to_le_bytes);
        let fields: [&[u8]; _] = [
            &MAGIC,
            &VERSION.to_le_bytes(),
            &legacy.flush_in_seconds.unwrap_or(NEVER).to_le_bytes(),
            &legacy.highest_cas.to_le_bytes(),
            flash.as_flattened(),
            &moment.boot_id,
            &moment.boot_ms.to_le_bytes(),
            &moment.unix_ms.to_le_bytes(),
        ];
        let seed = Seed(crc32c_append(0, &fields.concat()));
        (seal(Seed(0), &fields), seed)
    }

    pub fn decode(bytes: &[u8; HEADER_BYTES]) -> Option<(Self, Seed)> {
        let mut fields = unseal(Seed(0), bytes)?;
        let seed = Seed(crc32c_append(0, fields.0));
        fields.take(MAGIC.len() + size_of_val(&VERSION))?;
        let legacy = Legacy {
            flush_in_seconds: fields.seconds()?,
            highest_cas: fields.u64().filter(|&cas| cas <= MAX_COUNT)?,
            flash: Some(Bookmark {
                identity: fields.u64()?,
                tail: fields.u64().filter(|&tail| tail <= MAX_COUNT)?,
            })
            .filter(|ring| ring.identity != 0),
        };
        let moment = Moment {
            boot_id: fields.array()?,
            boot_ms: fields.u64()?,
            unix_ms: fields.u64()?,
        };
        Some((Self { moment, legacy }, seed))
    }
}

impl Trailer {
    pub fn encode(&self, seed: Seed) -> Vec<u8> {
        let fields = [self.offset, self.items, self.unsaved_items].map(u64::to_le_bytes);
        seal(seed, &[fields.as_flattened()])
    }

    pub fn decode(seed: Seed, bytes: &[u8; TRAILER_BYTES]) -> Option<Self> {
        let mut fields = unseal(seed, bytes)?;
        Some(Self {
            offset: fields.u64()?,
            items: fields.u64()?,
            unsaved_items: fields.u64()?,
        })
    }
}

impl FrameBuilder {
    pub fn start(&mut self) {
        self.bytes.clear();
        self.bytes.resize(FRAME_HEADER_BYTES, 0);
        self.items = 0;
    }

    pub fn items(&self) -> u32 {
        self.items
    }

    #[inline]
    pub fn push(&mut self, saved: SavedItem<'_, Value<'_>>) {
        let SavedItem {
            key, value, item, ..
        } = saved;
        let marks = saved.frequency
            | (u8::from(item.fetched) * FETCHED)
            | (u8::from(item.stale) * STALE)
            | (u8::from(item.leased) * LEASED);
        let ttl_seconds = item.ttl_seconds.unwrap_or(NEVER);
        let numbers = [
            value.len() as u32,
            item.flags,
            ttl_seconds,
            item.idle_seconds,
        ];
        self.bytes.extend([key.len() as u8, marks]);
        (self.bytes).extend_from_slice(numbers.map(u32::to_le_bytes).as_flattened());
        self.bytes.extend(item.cas.to_le_bytes());
        self.bytes.extend_from_slice(key);
        value.append_to(&mut self.bytes);
        self.items += 1;
    }

    /// The frame's bytes, to which the caller may add.
    pub fn finish(&mut self, seed: Seed, standing: Standing) -> &mut Vec<u8> {
        let (header, payload) = self.bytes.split_at_mut(FRAME_HEADER_BYTES);
        header.copy_from_slice(&FrameHeader::encode(seed, standing, self.items, payload));
        &mut self.bytes
    }
}

impl FrameHeader {
    pub fn encode(seed: Seed, standing: Standing, items: u32, payload: &[u8]) -> Vec<u8> {
        let queue = QUEUES.iter().position(|&queue| queue == standing.queue);
        let numbers = [
            payload.len() as u32,
            items,
            crc32c_append(seed.0, payload),
            queue.expect("every queue has a code") as u32,
        ];
        let numbers = numbers.map(u32::to_le_bytes);
        seal(
            seed,
            &[numbers.as_flattened(), &standing.age_bytes.to_le_bytes()],
        )
    }

    pub fn decode(seed: Seed, bytes: &[u8; FRAME_HEADER_BYTES]) -> Option<Self> {
        let mut fields = unseal(seed, bytes)?;
        Some(Self {
            payload_bytes: fields.u32()?,
            items: fields.u32()?,
            payload_checksum: fields.u32()?,
            standing: Standing {
                queue: *QUEUES.get(fields.u32()? as usize)?,
                age_bytes: fields.u64()?,
            },
        })
    }

    pub fn vouches_for(&self, seed: Seed, payload: &[u8]) -> bool {
        crc32c_append(seed.0, payload) == self.payload_checksum
            && items(payload).count() == self.items as usize
    }
}

/// A payload's items, as far as they are whole.
pub fn items(payload: &[u8]) -> impl Iterator<Item = SavedItem<'_>> {
    let mut fields = Fields(payload);
    std::iter::from_fn(move || {
        let [key_bytes, marks] = fields.array()?;
        let item = Item {
            value_bytes: fields.u32()?,
            flags: fields.u32()?,
            ttl_seconds: fields.seconds()?,
            idle_seconds: fields.u32()?,
            cas: fields.u64()?,
            fetched: marks & FETCHED != 0,
            stale: marks & STALE != 0,
            leased: marks & LEASED != 0,
            ..Item::default()
        };
        Some(SavedItem {
            key: fields.take(key_bytes.into())?,
            value: fields.take(item.value_bytes as usize)?,
            item,
            frequency: marks & FREQUENCY,
        })
    })
    .fuse()
}

/// The fields, and then their checksum.
fn seal(seed: Seed, fields: &[&[u8]]) -> Vec<u8> {
    let mut bytes = fields.concat();
    bytes.extend(crc32c_append(seed.0, &bytes).to_le_bytes());
    bytes
}

fn unseal(seed: Seed, bytes: &[u8]) -> Option<Fields<'_>> {
    let (fields, checksum) = bytes.split_last_chunk()?;
    (crc32c_append(seed.0, fields) == u32::from_le_bytes(*checksum)).then_some(Fields(fields))
}

/// What is still to be read.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    #[inline]
    fn take(&mut self, bytes: usize) -> Option<&'a [u8]> {
        self.0.split_off(..bytes)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    #[inline]
    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline]
    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline]
    fn seconds(&mut self) -> Option<Option<u32>> {
        (self.u32()).map(|seconds| (seconds != NEVER).then_some(seconds))
    }
}
