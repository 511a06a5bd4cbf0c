//! Request packets. Their extras are `keyhash u64 | limit u32 | options`.

use mica_protocol::binary::REQUEST;
use mica_protocol::control::{Cursor, FlashSetting, StatsGroup};
use mica_protocol::one_sided::Window;
use mica_protocol::{
    Arithmetic, Command, Control, Delete, Direction, Fetch, KeyHash, MAX_KEY_BYTES, Request, Store,
    StoreMode,
};

use super::options::*;
use super::{HEADER_BYTES, Header, Parts, take};

const GET: u8 = 0x00;
const SET: u8 = 0x01;
const ADD: u8 = 0x02;
const REPLACE: u8 = 0x03;
const DELETE: u8 = 0x04;
const INCREMENT: u8 = 0x05;
const DECREMENT: u8 = 0x06;
const FLUSH: u8 = 0x08;
const APPEND: u8 = 0x0e;
const PREPEND: u8 = 0x0f;
const STATS: u8 = 0x10;
const FETCH: u8 = 0x60;
const RESET_STATS: u8 = 0x61;
const DETAIL: u8 = 0x62;
const MEMORY_LIMIT: u8 = 0x63;
const DUMP: u8 = 0x64;
const FLASH_SETTING: u8 = 0x65;

/// A setting's number on the wire is its place here.
const FLASH_SETTINGS: [FlashSetting; 3] = [
    FlashSetting::ItemSize,
    FlashSetting::ItemAge,
    FlashSetting::RecacheRate,
];

/// A group's number on the wire is its place here.
const STATS_GROUPS: [StatsGroup; 9] = [
    StatsGroup::General,
    StatsGroup::Settings,
    StatsGroup::Items,
    StatsGroup::Slabs,
    StatsGroup::Sizes,
    StatsGroup::Connections,
    StatsGroup::Detail,
    StatsGroup::HotKeys,
    StatsGroup::Cores,
];

const FIXED_EXTRAS_BYTES: usize = 12;

/// Appends `request`. A limit beyond 32 bits is sent as unlimited.
#[inline(always)]
pub fn encode_request(request: &Request<'_>, max_value_bytes: usize, out: &mut Vec<u8>) {
    let limit = u32::try_from(max_value_bytes).unwrap_or(u32::MAX);
    let mut fixed = [0; HEADER_BYTES + FIXED_EXTRAS_BYTES];
    fixed[HEADER_BYTES..][..8].copy_from_slice(&request.hash.0.to_be_bytes());
    fixed[HEADER_BYTES + 8..].copy_from_slice(&limit.to_be_bytes());
    let start = out.len();
    out.extend_from_slice(&fixed);

    let (opcode, cas) = match &request.command {
        Command::Get => (GET, 0),
        // A node that knows no tickets ignores a get's CAS.
        Command::Locate(window) => (GET, window.0),
        command => put_options(command, out),
    };
    let extras_bytes = out.len() - start - HEADER_BYTES;
    out.extend_from_slice(request.key);

    let value_start = out.len();
    match &request.command {
        Command::Store(store) => out.extend_from_slice(store.value),
        Command::Control(control) => put_argument(*control, out),
        _ => {}
    }
    let header = Header {
        magic: REQUEST,
        opcode,
        cas,
        ..Header::sized(extras_bytes, request.key.len(), out.len() - value_start)
    };
    out[start..][..HEADER_BYTES].copy_from_slice(&header.to_bytes());
}

/// Reads exactly one packet, as a request and the longest value that it accepts. The keyhash is not verified.
#[inline(always)]
pub fn decode_request(packet: &[u8]) -> Option<(Request<'_>, usize)> {
    let mut parts = Parts::of(packet, REQUEST)?;
    let hash = KeyHash(u64::take(&mut parts.extras)?);
    let max_value_bytes = match u32::take(&mut parts.extras)? {
        u32::MAX => usize::MAX,
        limit => limit as usize,
    };
    let key = parts.key;
    let is_key = (1..=MAX_KEY_BYTES).contains(&key.len());
    // Each arm builds its own request: copying a command that was just written stalls the processor.
    let request = |command| Some((Request { hash, key, command }, max_value_bytes));
    match (parts.header.opcode, parts.header.cas) {
        (GET, _) if !(is_key && parts.extras.is_empty() && parts.value.is_empty()) => None,
        (GET, 0) => request(Command::Get),
        (GET, window) => request(Command::Locate(Window(window))),
        _ => match command_with_options(&parts)? {
            command @ Command::Control(_) if key.is_empty() => request(command),
            Command::Control(_) => None,
            command => request(command).filter(|_| is_key),
        },
    }
}

/// The keyhash of what looks like a request, for prefetching.
#[inline]
pub fn peek_hash(packet: &[u8]) -> Option<KeyHash> {
    let mut extras = packet
        .get(HEADER_BYTES..)
        .filter(|_| packet[0] == REQUEST)?;
    u64::take(&mut extras).map(KeyHash)
}

/// Returns the header's opcode and CAS.
#[inline(never)]
fn put_options(command: &Command<'_>, out: &mut Vec<u8>) -> (u8, u64) {
    let mut options = Writer::new(out);
    let (opcode, cas) = match *command {
        Command::Get | Command::Locate(_) => (GET, None),
        Command::Fetch(fetch) => {
            options.field(TOUCH, fetch.touch);
            options.field(VIVIFY, fetch.vivify);
            options.field(RECACHE, fetch.recache);
            options.field(NEW_CAS, fetch.new_cas);
            options.switch(VALUE, fetch.value);
            options.switch(LEASE, fetch.lease);
            options.switch(PEEK, fetch.peek);
            options.switch(OLD_TTL, fetch.ttl_before_touch);
            options.switch(OLD_RECACHE, fetch.recache_before_touch);
            (FETCH, fetch.unless_cas)
        }
        Command::Store(store) => {
            options.or_default(FLAGS, store.flags);
            options.or_default(EXPIRY, store.expiry);
            options.field(NEW_CAS, store.new_cas);
            options.switch(INVALIDATE, store.invalidate);
            options.switch(CREATE, store.vivify);
            let opcode = match store.mode {
                StoreMode::Set => SET,
                StoreMode::Add => ADD,
                StoreMode::Replace => REPLACE,
                StoreMode::Append => APPEND,
                StoreMode::Prepend => PREPEND,
            };
            (opcode, store.compare_cas)
        }
        Command::Delete(delete) => {
            options.field(FLAGS, delete.empty);
            options.field(EXPIRY, delete.expiry);
            options.field(NEW_CAS, delete.new_cas);
            options.switch(INVALIDATE, delete.invalidate);
            (DELETE, delete.compare_cas)
        }
        Command::Arithmetic(arithmetic) => {
            options.field(TOUCH, arithmetic.touch);
            options.field(VIVIFY, arithmetic.vivify);
            options.field(NEW_CAS, arithmetic.new_cas);
            options.or_default(DELTA, arithmetic.delta);
            options.or_default(INITIAL, arithmetic.initial);
            options.switch(OLD_TTL, arithmetic.ttl_before_touch);
            let opcode = match arithmetic.direction {
                Direction::Increment => INCREMENT,
                Direction::Decrement => DECREMENT,
            };
            (opcode, arithmetic.compare_cas)
        }
        Command::Control(Control::Flush(expiry)) => {
            options.or_default(EXPIRY, expiry);
            (FLUSH, None)
        }
        Command::Control(Control::Stats(_)) => (STATS, None),
        Command::Control(Control::ResetStats) => (RESET_STATS, None),
        Command::Control(Control::Detail(_)) => (DETAIL, None),
        Command::Control(Control::MemoryLimit(_)) => (MEMORY_LIMIT, None),
        Command::Control(Control::Dump(_)) => (DUMP, None),
        Command::Control(Control::Flash(..)) => (FLASH_SETTING, None),
    };
    options.switch(COMPARE, cas.is_some());
    options.finish();
    (opcode, cas.unwrap_or(0))
}

/// A control's argument takes the place of a value.
#[cold]
fn put_argument(control: Control, out: &mut Vec<u8>) {
    match control {
        Control::Flush(_) | Control::ResetStats => {}
        Control::Stats(group) => {
            let number = STATS_GROUPS.iter().position(|&known| known == group);
            out.push(number.expect("every group is listed") as u8);
        }
        Control::Detail(on) => out.push(on.into()),
        Control::MemoryLimit(mebibytes) => mebibytes.put(out),
        Control::Dump(cursor) => out.extend(cursor.to_bytes()),
        Control::Flash(setting, value) => {
            out.push(setting as u8);
            value.put(out);
        }
    }
}

#[inline(never)]
fn command_with_options<'a>(parts: &Parts<'a>) -> Option<Command<'a>> {
    let Header { opcode, cas, .. } = parts.header;
    let mut options = Reader::new(parts.extras);
    let mut value = parts.value;
    let command = match opcode {
        SET | ADD | REPLACE | APPEND | PREPEND => Command::Store(Store {
            mode: match opcode {
                SET => StoreMode::Set,
                ADD => StoreMode::Add,
                REPLACE => StoreMode::Replace,
                APPEND => StoreMode::Append,
                _ => StoreMode::Prepend,
            },
            value: std::mem::take(&mut value),
            flags: options.field(FLAGS).unwrap_or_default(),
            expiry: options.field(EXPIRY).unwrap_or_default(),
            new_cas: options.field(NEW_CAS),
            compare_cas: options.switch(COMPARE).then_some(cas),
            invalidate: options.switch(INVALIDATE),
            vivify: options.switch(CREATE),
        }),
        FETCH => Command::Fetch(Fetch {
            touch: options.field(TOUCH),
            vivify: options.field(VIVIFY),
            recache: options.field(RECACHE),
            new_cas: options.field(NEW_CAS),
            unless_cas: options.switch(COMPARE).then_some(cas),
            value: options.switch(VALUE),
            lease: options.switch(LEASE),
            peek: options.switch(PEEK),
            ttl_before_touch: options.switch(OLD_TTL),
            recache_before_touch: options.switch(OLD_RECACHE),
        }),
        DELETE => Command::Delete(Delete {
            empty: options.field(FLAGS),
            expiry: options.field(EXPIRY),
            new_cas: options.field(NEW_CAS),
            compare_cas: options.switch(COMPARE).then_some(cas),
            invalidate: options.switch(INVALIDATE),
        }),
        INCREMENT | DECREMENT => Command::Arithmetic(Arithmetic {
            direction: match opcode {
                INCREMENT => Direction::Increment,
                _ => Direction::Decrement,
            },
            touch: options.field(TOUCH),
            vivify: options.field(VIVIFY),
            new_cas: options.field(NEW_CAS),
            delta: options.field(DELTA).unwrap_or_default(),
            initial: options.field(INITIAL).unwrap_or_default(),
            ttl_before_touch: options.switch(OLD_TTL),
            compare_cas: options.switch(COMPARE).then_some(cas),
        }),
        _ => Command::Control(control(opcode, &mut options, &mut value)?),
    };
    (options.is_finished() && value.is_empty()).then_some(command)
}

fn control(opcode: u8, options: &mut Reader<'_>, argument: &mut &[u8]) -> Option<Control> {
    Some(match opcode {
        FLUSH => Control::Flush(options.field(EXPIRY).unwrap_or_default()),
        STATS => Control::Stats(*STATS_GROUPS.get(usize::from(take::<1>(argument)?[0]))?),
        RESET_STATS => Control::ResetStats,
        DETAIL => Control::Detail(take(argument)? != [0]),
        MEMORY_LIMIT => Control::MemoryLimit(u32::take(argument)?),
        DUMP => Control::Dump(Cursor::from_bytes(take(argument)?)),
        FLASH_SETTING => {
            let setting = FLASH_SETTINGS.get(usize::from(take::<1>(argument)?[0]))?;
            Control::Flash(*setting, u32::take(argument)?)
        }
        _ => return None,
    })
}
