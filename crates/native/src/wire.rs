//! The datagrams: memcached's 8-byte UDP frame, then the fields of one kind of message.
//!
//! ```text
//! tag u16 | part u16 | parts u16 | version u8 | kind u8
//! ```
//!
//! The tag is the client's to choose, and the server echoes it. Numbers are big-endian.

use std::time::Duration;

use mica_protocol::datagram::{Outbox, Route};

use super::directory::EMPTY_PAGE_BYTES;
use super::packet::take;

pub const VERSION: u8 = 1;

/// The range in which a channel's two ends agree on a datagram size.
pub const MIN_DATAGRAM_BYTES: usize = 128;
pub const MAX_DATAGRAM_BYTES: usize = 9000;

/// What crosses any path with IPv6's least MTU, and what memcached takes a path to carry.
pub const SAFE_DATAGRAM_BYTES: u16 = 1232;
pub const USUAL_DATAGRAM_BYTES: u16 = 1400;

/// What comes before the stream's bytes, in either direction.
pub const STREAM_HEADER_BYTES: usize = 28;

/// How many exchanges may be unacknowledged.
pub const MAX_WINDOW: usize = 1024;

/// How many reply datagrams a channel may always be owed.
pub const MIN_WINDOW: usize = 4;

/// How many datagrams one reply may have.
pub const MAX_CREDIT: u16 = 64;

/// How far a client may send past the end of its oldest unanswered request.
pub const MAX_AHEAD_BYTES: usize = 256 << 10;

/// How long a server keeps an unused channel, unless it needs the room.
pub const CHANNEL_LIFETIME: Duration = Duration::from_secs(60);

const LOOKUP: u8 = 1;
const DIRECTORY: u8 = 2;
const OPEN: u8 = 3;
const CHALLENGE: u8 = 4;
const OPENED: u8 = 5;
const EXCHANGE: u8 = 6;
const PART: u8 = 7;
const GAP: u8 = 8;
const CLOSED: u8 = 9;
const BUSY: u8 = 10;
const WINDOW: u8 = 11;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ToServer<'a> {
    /// Asks for a page of the directory, which will be no longer than this datagram.
    Lookup {
        nonce: u64,
        first_partition: u16,
        padded_bytes: usize,
    },
    Open {
        opening: Opening,
        epoch: u64,
        cookie: u64,
        datagram_bytes: u16,
    },
    Exchange(Exchange<'a>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ToClient<'a> {
    Directory {
        nonce: u64,
        page: &'a [u8],
    },
    /// Nothing was opened: ask again with this cookie.
    Challenge {
        opening: Opening,
        epoch: u64,
        cookie: u64,
    },
    Opened {
        opening: Opening,
        token: u64,
        datagram_bytes: u16,
        /// The first [`Self::Window`]. Servers that give none do not pad this datagram either.
        window: Option<u16>,
    },
    /// The channel is to be owed no more than this many datagrams at once.
    Window {
        token: u64,
        datagrams: u16,
    },
    Part(Part<'a>),
    /// A later exchange is waiting for this one.
    Gap {
        token: u64,
        exchange: u64,
    },
    /// An exchange was dropped, because the channel's next request waits for memory.
    Busy {
        token: u64,
    },
    /// There is no such channel. It had run this many requests, if the server remembers.
    Closed {
        token: u64,
        executed: Option<u64>,
    },
}

/// Names one attempt to open a channel. A client's later generation closes its earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Opening {
    pub client: u64,
    pub generation: u64,
}

/// The next bytes of the request stream, and leave to send the next of the reply stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exchange<'a> {
    pub token: u64,
    pub number: u64,
    /// How many exchanges before this one the client may still ask for again.
    pub unacknowledged: u16,
    /// How many datagrams the reply may have.
    pub credit: u16,
    pub bytes: &'a [u8],
}

/// One datagram of an exchange's reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part<'a> {
    pub token: u64,
    pub exchange: u64,
    pub index: u16,
    pub count: u16,
    /// What the reply stream holds beyond this exchange.
    pub backlog_bytes: u32,
    pub bytes: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    Malformed,
    OtherVersion,
}

impl<'a> ToServer<'a> {
    /// The shortest Lookup that is answered.
    pub fn short_lookup(nonce: u64) -> Self {
        Self::Lookup {
            nonce,
            first_partition: 0,
            padded_bytes: DIRECTORY_HEADER_BYTES + EMPTY_PAGE_BYTES,
        }
    }

    /// Reads a datagram as its tag and message.
    #[inline(always)]
    pub fn parse(datagram: &'a [u8]) -> Result<(u16, Self), Unreadable> {
        parse(datagram, |frame, input| {
            Some(match frame.kind {
                _ if (frame.part, frame.parts) != (0, 1) => return None,
                EXCHANGE => Self::Exchange(Exchange {
                    token: long(input)?,
                    number: long(input)?,
                    unacknowledged: short(input)?,
                    credit: short(input).filter(|credit| (1..=MAX_CREDIT).contains(credit))?,
                    bytes: input,
                }),
                LOOKUP => Self::Lookup {
                    nonce: long(input)?,
                    first_partition: short(input)?,
                    padded_bytes: datagram.len(),
                },
                OPEN => Self::Open {
                    opening: Opening::take(input)?,
                    epoch: long(input)?,
                    cookie: long(input)?,
                    datagram_bytes: short(input).filter(is_datagram_size)?,
                },
                _ => return None,
            })
        })
    }

    #[inline(always)]
    pub fn encode(&self, tag: u16, out: &mut Vec<u8>) {
        match *self {
            Self::Lookup {
                nonce,
                first_partition,
                padded_bytes,
            } => {
                let end = out.len() + padded_bytes;
                put(Frame::single(tag, LOOKUP), [nonce], out);
                out.extend(first_partition.to_be_bytes());
                out.resize(end.max(out.len()), 0);
            }
            Self::Open {
                opening,
                epoch,
                cookie,
                datagram_bytes,
            } => {
                let fields = [opening.client, opening.generation, epoch, cookie];
                put(Frame::single(tag, OPEN), fields, out);
                out.extend(datagram_bytes.to_be_bytes());
            }
            Self::Exchange(exchange) => {
                let last = u32::from(exchange.unacknowledged) << 16 | u32::from(exchange.credit);
                let frame = Frame::single(tag, EXCHANGE);
                put_stream(
                    frame,
                    exchange.token,
                    exchange.number,
                    last,
                    exchange.bytes,
                    out,
                );
            }
        }
    }
}

impl<'a> ToClient<'a> {
    /// Reads a datagram as its tag and message.
    #[inline(always)]
    pub fn parse(datagram: &'a [u8]) -> Result<(u16, Self), Unreadable> {
        parse(datagram, |frame, input| {
            Some(match frame.kind {
                PART if frame.part < frame.parts => Self::Part(Part {
                    token: long(input)?,
                    exchange: long(input)?,
                    index: frame.part,
                    count: frame.parts,
                    backlog_bytes: u32::from_be_bytes(take(input)?),
                    bytes: input,
                }),
                DIRECTORY => Self::Directory {
                    nonce: long(input)?,
                    page: input,
                },
                CHALLENGE => Self::Challenge {
                    opening: Opening::take(input)?,
                    epoch: long(input)?,
                    cookie: long(input)?,
                },
                OPENED => Self::Opened {
                    opening: Opening::take(input)?,
                    token: long(input)?,
                    datagram_bytes: short(input).filter(is_datagram_size)?,
                    window: short(input),
                },
                WINDOW => Self::Window {
                    token: long(input)?,
                    datagrams: short(input)?,
                },
                GAP => Self::Gap {
                    token: long(input)?,
                    exchange: long(input)?,
                },
                BUSY => Self::Busy {
                    token: long(input)?,
                },
                CLOSED => Self::Closed {
                    token: long(input)?,
                    executed: Some(long(input)?).filter(|&count| count != u64::MAX),
                },
                _ => return None,
            })
        })
    }

    #[inline(always)]
    pub fn encode(&self, tag: u16, out: &mut Vec<u8>) {
        match *self {
            Self::Part(part) => {
                let frame = Frame {
                    tag,
                    part: part.index,
                    parts: part.count,
                    kind: PART,
                };
                put_stream(
                    frame,
                    part.token,
                    part.exchange,
                    part.backlog_bytes,
                    part.bytes,
                    out,
                );
            }
            Self::Directory { nonce, page } => {
                put(Frame::single(tag, DIRECTORY), [nonce], out);
                out.extend_from_slice(page);
            }
            Self::Challenge {
                opening,
                epoch,
                cookie,
            } => {
                let fields = [opening.client, opening.generation, epoch, cookie];
                put(Frame::single(tag, CHALLENGE), fields, out);
            }
            Self::Opened {
                opening,
                token,
                datagram_bytes,
                window,
            } => {
                put(
                    Frame::single(tag, OPENED),
                    [opening.client, opening.generation, token],
                    out,
                );
                out.extend(datagram_bytes.to_be_bytes());
                out.extend(window.into_iter().flat_map(u16::to_be_bytes));
            }
            Self::Window { token, datagrams } => {
                put(Frame::single(tag, WINDOW), [token], out);
                out.extend(datagrams.to_be_bytes());
            }
            Self::Gap { token, exchange } => put(Frame::single(tag, GAP), [token, exchange], out),
            Self::Busy { token } => put(Frame::single(tag, BUSY), [token], out),
            Self::Closed { token, executed } => {
                put(
                    Frame::single(tag, CLOSED),
                    [token, executed.unwrap_or(u64::MAX)],
                    out,
                );
            }
        }
    }
}

/// What comes before the page in a directory datagram.
pub const DIRECTORY_HEADER_BYTES: usize = 16;

/// The datagram size to offer over a link that carries `max_payload_bytes`.
pub fn datagram_bytes(max_payload_bytes: usize) -> u16 {
    max_payload_bytes.clamp(MIN_DATAGRAM_BYTES, MAX_DATAGRAM_BYTES) as u16
}

/// How many usual datagrams one of this size counts for in a socket's buffer.
#[inline]
pub fn weight(datagram_bytes: u16) -> u16 {
    (datagram_bytes / USUAL_DATAGRAM_BYTES).max(1)
}

/// The sizes worth trying on a path, smallest first, by an end whose largest is `most`.
pub fn datagram_sizes(most: u16) -> impl DoubleEndedIterator<Item = u16> {
    let lesser = [SAFE_DATAGRAM_BYTES, USUAL_DATAGRAM_BYTES].into_iter();
    lesser.filter(move |&bytes| bytes < most).chain([most])
}

/// Adds a handshake's datagram that arrives only if the path carries `datagram_bytes`.
pub fn push_sized(
    outbox: &mut Outbox,
    route: Route,
    datagram_bytes: u16,
    write: impl FnOnce(&mut Vec<u8>),
) {
    if datagram_bytes <= SAFE_DATAGRAM_BYTES {
        return outbox.push(route, write);
    }
    outbox.push_probe(route, |out| {
        let end = out.len() + usize::from(datagram_bytes);
        write(out);
        out.resize(end, 0);
    });
}

impl Opening {
    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            client: long(input)?,
            generation: long(input)?,
        })
    }
}

#[derive(Clone, Copy)]
struct Frame {
    tag: u16,
    part: u16,
    parts: u16,
    kind: u8,
}

impl Frame {
    #[inline]
    fn single(tag: u16, kind: u8) -> Self {
        Self {
            tag,
            part: 0,
            parts: 1,
            kind,
        }
    }

    #[inline]
    fn to_bytes(self) -> [u8; 8] {
        let fields = [
            self.tag,
            self.part,
            self.parts,
            u16::from_be_bytes([VERSION, self.kind]),
        ];
        fields
            .iter()
            .fold(0, |word, &field| word << 16 | u64::from(field))
            .to_be_bytes()
    }
}

#[inline(always)]
fn parse<'a, M>(
    mut input: &'a [u8],
    message: impl FnOnce(Frame, &mut &'a [u8]) -> Option<M>,
) -> Result<(u16, M), Unreadable> {
    let word = long(&mut input).ok_or(Unreadable::Malformed)?;
    if (word >> 8) as u8 != VERSION {
        return Err(Unreadable::OtherVersion);
    }
    let frame = Frame {
        tag: (word >> 48) as u16,
        part: (word >> 32) as u16,
        parts: (word >> 16) as u16,
        kind: word as u8,
    };
    Ok((
        frame.tag,
        message(frame, &mut input).ok_or(Unreadable::Malformed)?,
    ))
}

fn put<const N: usize>(frame: Frame, fields: [u64; N], out: &mut Vec<u8>) {
    out.extend(frame.to_bytes());
    out.extend(fields.map(u64::to_be_bytes).as_flattened());
}

#[inline(always)]
fn put_stream(frame: Frame, token: u64, exchange: u64, last: u32, bytes: &[u8], out: &mut Vec<u8>) {
    let mut header = [0; STREAM_HEADER_BYTES];
    header[..8].copy_from_slice(&frame.to_bytes());
    header[8..16].copy_from_slice(&token.to_be_bytes());
    header[16..24].copy_from_slice(&exchange.to_be_bytes());
    header[24..].copy_from_slice(&last.to_be_bytes());
    out.extend_from_slice(&header);
    out.extend_from_slice(bytes);
}

#[inline]
pub(super) fn short(input: &mut &[u8]) -> Option<u16> {
    take(input).map(u16::from_be_bytes)
}

#[inline]
pub(super) fn long(input: &mut &[u8]) -> Option<u64> {
    take(input).map(u64::from_be_bytes)
}

fn is_datagram_size(bytes: &u16) -> bool {
    usize::from(*bytes) >= MIN_DATAGRAM_BYTES
}
