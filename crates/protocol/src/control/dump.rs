//! The payload that answers [`Control::Dump`](super::Control::Dump).

use crate::{Item, take};

/// Where a key dump goes on. The default is the start; any value is safe to present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    /// The proxy's place in its pool. A server ignores it and answers with zero.
    pub node: u16,
    pub partition: u16,
    /// The engine's place in the partition.
    pub position: [u64; 2],
}

impl Cursor {
    pub const BYTES: usize = 20;

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..2].copy_from_slice(&self.node.to_be_bytes());
        bytes[2..4].copy_from_slice(&self.partition.to_be_bytes());
        bytes[4..12].copy_from_slice(&self.position[0].to_be_bytes());
        bytes[12..].copy_from_slice(&self.position[1].to_be_bytes());
        bytes
    }

    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        Self::take(&mut &bytes[..]).expect("the array has a cursor's length")
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            node: u16::from_be_bytes(take(input)?),
            partition: u16::from_be_bytes(take(input)?),
            position: [
                u64::from_be_bytes(take(input)?),
                u64::from_be_bytes(take(input)?),
            ],
        })
    }
}

/// Some of a server's keys, and where to go on. A page may be empty before the end.
///
/// ```text
/// page:  more u8 | cursor | entry*
/// entry: cas u64 | flags u32 | value bytes u32 | ttl u32 | idle u32 | fetched u8 | key bytes u8 | key
/// ```
///
/// Numbers are big-endian, and a ttl of all ones means never.
#[derive(Clone, Copy, Debug)]
pub struct DumpPage<'a> {
    pub next: Option<Cursor>,
    pub entries: &'a [u8],
}

impl<'a> DumpPage<'a> {
    pub fn parse(mut payload: &'a [u8]) -> Option<Self> {
        let [more] = take(&mut payload)?;
        let cursor = Cursor::take(&mut payload)?;
        Some(Self {
            next: (more != 0).then_some(cursor),
            entries: payload,
        })
    }

    pub fn encode(&self, payload: &mut Vec<u8>) {
        payload.push(self.next.is_some().into());
        payload.extend(self.next.unwrap_or_default().to_bytes());
        payload.extend_from_slice(self.entries);
    }

    pub fn put_entry(entries: &mut Vec<u8>, key: &[u8], item: &Item) {
        let ttl_seconds = item.ttl_seconds.unwrap_or(u32::MAX);
        entries.extend(item.cas.to_be_bytes());
        for number in [item.flags, item.value_bytes, ttl_seconds, item.idle_seconds] {
            entries.extend(number.to_be_bytes());
        }
        entries.extend([item.fetched.into(), key.len() as u8]);
        entries.extend_from_slice(key);
    }

    pub fn items(&self) -> impl Iterator<Item = (&'a [u8], Item)> + use<'a> {
        let mut input = self.entries;
        std::iter::from_fn(move || {
            let item = Item {
                cas: u64::from_be_bytes(take(&mut input)?),
                flags: u32::from_be_bytes(take(&mut input)?),
                value_bytes: u32::from_be_bytes(take(&mut input)?),
                ttl_seconds: Some(u32::from_be_bytes(take(&mut input)?)).filter(|&s| s != u32::MAX),
                idle_seconds: u32::from_be_bytes(take(&mut input)?),
                fetched: take(&mut input)? != [0],
                ..Item::default()
            };
            let [key_bytes] = take(&mut input)?;
            Some((input.split_off(..usize::from(key_bytes))?, item))
        })
    }
}
