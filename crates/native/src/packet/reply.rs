//! Reply packets. Their extras are the shortest of four forms that says it all:
//!
//! ```text
//! (nothing)                                                     no value
//! flags u32                                                     a value follows
//! flags u32 | value bytes u32                                   no value
//! flags u32 | value bytes u32 | ttl u32 | idle u32 | marks u8   as the marks say
//! ```

use mica_protocol::binary::RESPONSE;
use mica_protocol::{Item, Reply, Status, Value};

use super::options::Field;
use super::{HEADER_BYTES, Header, Parts, take};

const HAS_VALUE: u8 = 1 << 0;
const EXPIRES: u8 = 1 << 1;
const FETCHED: u8 = 1 << 2;
const STALE: u8 = 1 << 3;
const LEASED: u8 = 1 << 4;
const WON: u8 = 1 << 5;
const CREATED: u8 = 1 << 6;

/// Appends `reply`.
#[inline(always)]
pub fn encode_reply(reply: &Reply<'_>, out: &mut Vec<u8>) {
    let item = &reply.item;
    let value_bytes = reply.value.map_or(0, |value| value.len());
    let marks = marks(item);
    let plain = marks == 0 && item.idle_seconds == 0;
    let extras_bytes = match reply.value {
        Some(_) if plain && item.value_bytes as usize == value_bytes => 4,
        None if plain && item.flags == 0 && item.value_bytes == 0 => 0,
        None if plain => 8,
        _ => 17,
    };

    let header = Header {
        magic: RESPONSE,
        status: code(reply.status),
        cas: item.cas,
        ..Header::sized(extras_bytes, 0, value_bytes)
    };
    out.reserve(HEADER_BYTES + extras_bytes + value_bytes);
    out.extend_from_slice(&header.to_bytes());
    if extras_bytes >= 4 {
        item.flags.put(out);
    }
    if extras_bytes >= 8 {
        item.value_bytes.put(out);
    }
    if extras_bytes == 17 {
        item.ttl_seconds.unwrap_or(0).put(out);
        item.idle_seconds.put(out);
        out.push(marks | (u8::from(reply.value.is_some()) * HAS_VALUE));
    }
    if let Some(value) = reply.value {
        value.append_to(out);
    }
}

/// Reads exactly one packet.
#[inline(always)]
pub fn decode_reply(packet: &[u8]) -> Option<Reply<'_>> {
    let Parts {
        header,
        mut extras,
        value,
        ..
    } = Parts::of(packet, RESPONSE)?;
    // A later version's status fails its own request, and says nothing of what was done.
    let Some(status) = status(header.status) else {
        return Some(Reply::status(Status::Unknown));
    };
    let mut item = Item {
        cas: header.cas,
        ..Item::default()
    };
    let has_value = match extras.len() {
        0 => false,
        4 => {
            item.flags = u32::take(&mut extras)?;
            item.value_bytes = value.len() as u32;
            true
        }
        length => {
            item.flags = u32::take(&mut extras)?;
            item.value_bytes = u32::take(&mut extras)?;
            length > 8 && take_details(&mut extras, &mut item)?
        }
    };
    (has_value || value.is_empty()).then_some(Reply {
        status,
        item,
        value: has_value.then_some(Value::Whole(value)),
    })
}

#[inline]
fn marks(item: &Item) -> u8 {
    (u8::from(item.ttl_seconds.is_some()) * EXPIRES)
        | (u8::from(item.fetched) * FETCHED)
        | (u8::from(item.stale) * STALE)
        | (u8::from(item.leased) * LEASED)
        | (u8::from(item.won) * WON)
        | (u8::from(item.created) * CREATED)
}

/// Returns whether a value follows. Further bytes and marks are left to later versions.
#[inline(always)]
fn take_details(extras: &mut &[u8], item: &mut Item) -> Option<bool> {
    let ttl_seconds = u32::take(extras)?;
    item.idle_seconds = u32::take(extras)?;
    let [marks] = take(extras)?;
    item.ttl_seconds = (marks & EXPIRES != 0).then_some(ttl_seconds);
    item.fetched = marks & FETCHED != 0;
    item.stale = marks & STALE != 0;
    item.leased = marks & LEASED != 0;
    item.won = marks & WON != 0;
    item.created = marks & CREATED != 0;
    Some(marks & HAS_VALUE != 0)
}

macro_rules! status_codes {
    ($($code:literal $status:ident,)*) => {
        #[inline]
        fn code(status: Status) -> u16 {
            match status {
                $(Status::$status => $code,)*
            }
        }

        #[inline]
        fn status(code: u16) -> Option<Status> {
            match code {
                $($code => Some(Status::$status),)*
                _ => None,
            }
        }
    };
}

// memcached's own codes where it has one.
status_codes! {
    0x0000 Ok,
    0x0001 NotFound,
    0x0002 Exists,
    0x0003 TooLarge,
    0x0004 Invalid,
    0x0005 NotStored,
    0x0006 NotNumeric,
    0x0007 WrongCore,
    0x0082 OutOfMemory,
    0x0085 Busy,
    0x0100 Deferred,
    0x0101 Forbidden,
    0x0102 Unavailable,
    0x0103 Unknown,
}
