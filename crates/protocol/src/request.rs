//! What a client can ask, in terms that no one protocol owns.

use super::one_sided::Window;
use super::{Control, KeyHash};

/// A command and the key that it acts on. A [`Control`] has an empty key and a zero hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub hash: KeyHash,
    pub key: &'a [u8],
    pub command: Command<'a>,
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(key: &'a [u8], command: Command<'a>) -> Self {
        Self {
            hash: KeyHash::of(key),
            key,
            command,
        }
    }

    pub fn control(control: Control) -> Self {
        Self {
            hash: KeyHash(0),
            key: &[],
            command: Command::Control(control),
        }
    }

    /// Which of `partitions` the request is for. Only its owner is sure to be able to run it.
    #[inline]
    pub fn partition(&self, partitions: usize) -> usize {
        match self.command {
            Command::Control(Control::Dump(cursor)) => {
                usize::from(cursor.partition).min(partitions - 1)
            }
            _ => self.hash.partition(partitions),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command<'a> {
    /// Reads an item's value, flags and CAS. The reply's other [`Item`](super::Item) fields are
    /// left empty.
    Get,
    /// A get whose value may be followed by a [`Ticket`](super::one_sided::Ticket) for this window.
    /// `item.value_bytes` says where the value ends.
    Locate(Window),
    Fetch(Fetch),
    Store(Store<'a>),
    Delete(Delete),
    Arithmetic(Arithmetic),
    Control(Control),
}

impl Command<'_> {
    /// Whether running this can change what a later command answers, access marks aside.
    #[inline]
    pub fn writes(&self) -> bool {
        match self {
            Self::Get | Self::Locate(_) | Self::Control(Control::Stats(_) | Control::Dump(_)) => {
                false
            }
            Self::Fetch(fetch) => fetch.touch.is_some() || fetch.vivify.is_some() || fetch.lease,
            _ => true,
        }
    }
}

/// A read with options: `gat`, `touch`, `mg` and `me`. The reply describes the item in full, with
/// its access marks as they were before this command and its expiry as it is after.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fetch {
    /// Return the value too.
    pub value: bool,
    /// Leave the value out if the item has this CAS.
    pub unless_cas: Option<u64>,
    /// Give the item this expiry.
    pub touch: Option<Expiry>,
    /// On a miss, create an empty item with this expiry, not `touch`'s, and win its lease.
    pub vivify: Option<Expiry>,
    /// Win the lease if the item expires before this and nobody holds it. Needs `lease`.
    pub recache: Option<Expiry>,
    /// The CAS of an item that `vivify` creates.
    pub new_cas: Option<u64>,
    /// Take part in leases: the first such reader of a stale item wins.
    pub lease: bool,
    /// Do not count this as an access.
    pub peek: bool,
    /// Report the time to live from before `touch`. An item just created reports `vivify`'s.
    pub ttl_before_touch: bool,
    /// Judge `recache` by the expiry from before `touch`.
    pub recache_before_touch: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Store<'a> {
    pub mode: StoreMode,
    pub value: &'a [u8],
    pub flags: u32,
    pub expiry: Expiry,
    /// Store only over an item with this CAS. [`StoreMode::Add`] ignores it, and so do appends
    /// when it is zero.
    pub compare_cas: Option<u64>,
    /// The stored item's CAS, in place of the next from the counter.
    pub new_cas: Option<u64>,
    /// When `compare_cas` is older than the item's, store anyway and mark the item stale, keeping
    /// its expiry and lease.
    pub invalidate: bool,
    /// When an append or prepend misses, create the item with `flags` and `expiry`.
    pub vivify: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StoreMode {
    #[default]
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delete {
    /// Act only on an item with this CAS.
    pub compare_cas: Option<u64>,
    /// The CAS of an item that stays.
    pub new_cas: Option<u64>,
    /// Keep the item, marked stale, with a new CAS and its lease free.
    pub invalidate: bool,
    /// Keep the item, with an empty value and these flags.
    pub empty: Option<u32>,
    /// The expiry of an item that stays. Without it an emptied item never expires, and one that is
    /// only invalidated keeps its own.
    pub expiry: Option<Expiry>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arithmetic {
    pub direction: Direction,
    pub delta: u64,
    /// On a miss, create the counter as `initial` with this expiry, not `touch`'s.
    pub vivify: Option<Expiry>,
    pub initial: u64,
    /// Give the item this expiry.
    pub touch: Option<Expiry>,
    /// Act only on an item with this CAS.
    pub compare_cas: Option<u64>,
    /// The item's CAS afterwards, in place of the next from the counter.
    pub new_cas: Option<u64>,
    /// Report the time to live from before `touch`. A counter just created reports `vivify`'s.
    pub ttl_before_touch: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Direction {
    /// Wraps at 2^64.
    #[default]
    Increment,
    /// Stops at zero.
    Decrement,
}

/// When an item expires, as the client said it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Expiry {
    #[default]
    Never,
    /// This many seconds after the command runs. Zero has expired already.
    After(u32),
    /// At this Unix time.
    At(u32),
}

impl Expiry {
    pub const EXPIRED: Self = Self::After(0);

    const MAX_RELATIVE_SECONDS: u32 = 30 * 24 * 60 * 60;

    /// Reads memcached's `exptime`: zero is never, up to 30 days is relative, more is absolute.
    pub fn from_exptime(exptime: u32) -> Self {
        match exptime {
            0 => Self::Never,
            1..=Self::MAX_RELATIVE_SECONDS => Self::After(exptime),
            _ => Self::At(exptime),
        }
    }

    /// Reads the text protocols' `exptime`, where any negative number has expired already.
    pub fn from_signed_exptime(exptime: i64) -> Self {
        if exptime < 0 {
            Self::EXPIRED
        } else {
            Self::from_exptime(u32::try_from(exptime).unwrap_or(u32::MAX))
        }
    }
}
