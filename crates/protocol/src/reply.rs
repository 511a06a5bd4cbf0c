//! What came of a request.

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

/// A longer value is lent to its reply, not copied into it.
pub const LARGE_BYTES: usize = 32 << 10;

/// The outcome of one [`Request`](super::Request). It borrows its value, usually from the log.
#[derive(Clone, Copy, Debug)]
pub struct Reply<'a> {
    pub status: Status,
    /// The item read or written. Meaningful when the status is [`Status::Ok`].
    pub item: Item,
    /// The item's value, a counter's new digits, a control's payload, or why a node could not
    /// be reached. `None` if not asked for.
    pub value: Option<Value<'a>>,
}

impl<'a> Reply<'a> {
    /// A reply that is only a status.
    #[inline]
    pub fn status(status: Status) -> Self {
        Self {
            status,
            item: Item::default(),
            value: None,
        }
    }

    /// A copy of the value, which is empty if there is none.
    pub fn to_vec(&self) -> Vec<u8> {
        self.value.map(|value| value.to_vec()).unwrap_or_default()
    }

    /// A failure, with its likely cause as the value unless that is empty.
    pub fn failure(status: Status, cause: &'a str) -> Self {
        Self {
            value: (!cause.is_empty()).then_some(Value::Whole(cause.as_bytes())),
            ..Self::status(status)
        }
    }

    /// A successful control's reply.
    pub fn payload(payload: &'a [u8]) -> Self {
        Self {
            value: Some(Value::Whole(payload)),
            ..Self::status(Status::Ok)
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ok,
    /// No such item, for a read, delete, arithmetic or compare-and-swap.
    NotFound,
    /// The item's CAS is not the one given.
    Exists,
    /// The condition of an add, replace, append or prepend does not hold.
    NotStored,
    NotNumeric,
    /// The item would be larger than `-I` allows.
    TooLarge,
    OutOfMemory,
    /// The value is longer than the request allows. Nothing was done; `item.value_bytes` is its size.
    Deferred,
    /// Only the partition's owner can run this. Nothing was done.
    WrongCore,
    /// It must wait for the disk. Nothing was done, and no client is told: its server runs it again.
    Busy,
    /// The request is not valid: a write whose keyhash is not its key's, or an argument out of range.
    Invalid,
    /// The server's flags forbid this command.
    Forbidden,
    /// The key's node is down. The request was not applied.
    Unavailable,
    /// The node stopped answering or restarted. The request may or may not have been applied.
    Unknown,
}

impl Status {
    /// Whether the request has been dealt with, and is not to be run again.
    #[inline]
    pub fn is_final(self) -> bool {
        !matches!(self, Self::Deferred | Self::WrongCore | Self::Busy)
    }
}

/// All that is known of an item besides its key and value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Item {
    pub cas: u64,
    pub flags: u32,
    pub value_bytes: u32,
    /// Seconds until it expires; `None` if it never does.
    pub ttl_seconds: Option<u32>,
    /// Seconds since it was last read or written.
    pub idle_seconds: u32,
    /// It has been read since it was stored.
    pub fetched: bool,
    /// It has been invalidated.
    pub stale: bool,
    /// An earlier request holds its lease.
    pub leased: bool,
    /// This request won its lease.
    pub won: bool,
    /// This request missed and created it.
    pub created: bool,
}

/// A value's bytes, which may lie in several blocks of a log.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    Whole(&'a [u8]),
    Scattered(&'a dyn Scattered),
    /// Stands in for bytes that are sent apart. Appending it only notes where they belong.
    Gap {
        bytes: usize,
        place: &'a Cell<Option<usize>>,
    },
}

/// Bytes that need not be contiguous.
pub trait Scattered {
    fn total_bytes(&self) -> usize;

    /// The contiguous bytes from `offset` on.
    fn piece(&self, offset: usize) -> &[u8];

    /// The same bytes without a copy, if they can be had for longer than this borrow.
    fn lend(&self) -> Option<Loan> {
        None
    }
}

/// A value that stays as it was for as long as this is kept, whatever becomes of its item.
pub type Loan = Arc<dyn Scattered + Send + Sync>;

/// What has been borrowed can be lent on.
impl Scattered for Loan {
    fn total_bytes(&self) -> usize {
        (**self).total_bytes()
    }

    fn piece(&self, offset: usize) -> &[u8] {
        (**self).piece(offset)
    }

    fn lend(&self) -> Option<Loan> {
        Some(Arc::clone(self))
    }
}

impl fmt::Debug for dyn Scattered + Send + Sync {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} lent bytes", self.total_bytes())
    }
}

impl<'a> Value<'a> {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Whole(bytes) => bytes.len(),
            Self::Scattered(pieces) => pieces.total_bytes(),
            Self::Gap { bytes, .. } => *bytes,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn append_to(&self, out: &mut Vec<u8>) {
        match self {
            Self::Whole(bytes) => out.extend_from_slice(bytes),
            Self::Scattered(_) => self.gather(out),
            Self::Gap { place, .. } => place.set(Some(out.len())),
        }
    }

    #[inline]
    pub fn lend(&self) -> Option<Loan> {
        match self {
            Self::Scattered(pieces) => pieces.lend(),
            Self::Whole(_) | Self::Gap { .. } => None,
        }
    }

    pub fn pieces(self) -> impl Iterator<Item = &'a [u8]> {
        self.pieces_from(0)
    }

    pub fn pieces_from(self, mut offset: usize) -> impl Iterator<Item = &'a [u8]> {
        std::iter::from_fn(move || {
            let piece = match self {
                _ if offset == self.len() => return None,
                Self::Whole(bytes) => &bytes[offset..],
                Self::Scattered(pieces) => pieces.piece(offset),
                Self::Gap { .. } => return None,
            };
            offset += piece.len();
            Some(piece)
        })
    }

    #[inline(never)]
    fn gather(self, out: &mut Vec<u8>) {
        out.reserve(self.len());
        self.pieces().for_each(|piece| out.extend_from_slice(piece));
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.append_to(&mut bytes);
        bytes
    }
}

impl fmt::Debug for Value<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "\"{}\"", self.to_vec().escape_ascii())
    }
}
