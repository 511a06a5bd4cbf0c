//! What commands take and give. These are apart from the protocol's own types, which may change.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mica_protocol as protocol;

/// What was read under a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// The bytes that were stored.
    pub value: Vec<u8>,
    /// The flags that were stored with them.
    pub flags: u32,
    /// This version's number, for [`compare_and_swap`](crate::Client::compare_and_swap).
    pub cas: u64,
}

/// What to store. Bytes and text, owned or borrowed, convert into one with no flags that never
/// expires.
///
/// ```
/// use std::time::Duration;
///
/// # let server = mica::server::Server::on_free_ports(&[]).unwrap();
/// # let client = mica_client::Client::connect(server.native_address().unwrap())?;
/// let session = mica_client::Value::new("alice").flags(7).expiry(Duration::from_secs(600));
/// client.set("session:1", session).wait()?;
/// assert_eq!(client.get("session:1").wait()?.unwrap().flags, 7);
/// # Ok::<(), mica_client::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Value {
    pub(super) bytes: Vec<u8>,
    pub(super) flags: u32,
    pub(super) expiry: Expiry,
}

impl Value {
    /// Converts bytes or text, so that flags or an expiry can be added.
    pub fn new(bytes: impl Into<Self>) -> Self {
        bytes.into()
    }

    /// Stores 32 bits of the caller's own with the value. Stock clients note its encoding there.
    pub fn flags(mut self, flags: u32) -> Self {
        self.flags = flags;
        self
    }

    /// Makes the item expire after a [`Duration`] or at a [`SystemTime`].
    pub fn expiry(mut self, expiry: impl Into<Expiry>) -> Self {
        self.expiry = expiry.into();
        self
    }
}

impl From<Vec<u8>> for Value {
    fn from(bytes: Vec<u8>) -> Self {
        Self {
            bytes,
            flags: 0,
            expiry: Expiry::Never,
        }
    }
}

impl<T: AsRef<[u8]> + ?Sized> From<&T> for Value {
    fn from(bytes: &T) -> Self {
        bytes.as_ref().to_vec().into()
    }
}

impl<const N: usize> From<[u8; N]> for Value {
    fn from(bytes: [u8; N]) -> Self {
        Vec::from(bytes).into()
    }
}

impl From<Box<[u8]>> for Value {
    fn from(bytes: Box<[u8]>) -> Self {
        bytes.into_vec().into()
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

/// When an item expires. Nodes count whole seconds, so it may go up to a second early or late.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// It stays until it is evicted.
    #[default]
    Never,
    /// This long after the command runs, also beyond memcached's 30 days. Zero means at once.
    After(Duration),
    /// At this time by the node's clock.
    At(SystemTime),
}

impl Expiry {
    pub(super) fn to_protocol(self) -> protocol::Expiry {
        let seconds = |time: Duration| {
            let rounded_up = time.as_nanos().div_ceil(1_000_000_000);
            u32::try_from(rounded_up).unwrap_or(u32::MAX)
        };
        match self {
            Self::Never => protocol::Expiry::Never,
            Self::After(time) => protocol::Expiry::After(seconds(time)),
            Self::At(time) => match time.duration_since(UNIX_EPOCH) {
                Ok(since) if !since.is_zero() => protocol::Expiry::At(seconds(since)),
                _ => protocol::Expiry::EXPIRED,
            },
        }
    }
}

impl From<Duration> for Expiry {
    fn from(time: Duration) -> Self {
        Self::After(time)
    }
}

impl From<SystemTime> for Expiry {
    fn from(time: SystemTime) -> Self {
        Self::At(time)
    }
}

/// What came of a [`compare_and_swap`](crate::Client::compare_and_swap).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CasOutcome {
    /// The item was as it had been read, and is replaced.
    Stored,
    /// Someone has written it since.
    Changed,
    /// It is gone.
    NotFound,
}

/// What a node knows of an item, from [`metadata`](crate::Client::metadata).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The length of its value.
    pub value_bytes: usize,
    /// The flags that were stored with it.
    pub flags: u32,
    /// This version's number.
    pub cas: u64,
    /// How long until it expires; `None` if it never does.
    pub time_to_live: Option<Duration>,
    /// How long since it was last read or written.
    pub idle: Duration,
    /// Whether it has been read since it was stored.
    pub fetched: bool,
}

/// What came of a [`get_or_lease`](crate::Client::get_or_lease).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lease {
    /// The item is there and up to date.
    Fresh(Item),
    /// This caller alone should compute the value and store it.
    #[non_exhaustive]
    Won {
        /// Store with this, so that a value invalidated in the meantime is refused.
        cas: u64,
        /// The invalidated item, if there is one.
        stale: Option<Item>,
    },
    /// Another caller is computing the value.
    #[non_exhaustive]
    Taken {
        /// The invalidated item, if there is one, to use in the meantime.
        stale: Option<Item>,
    },
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn owned_and_borrowed_bytes_and_text_are_values() {
        let (bytes, text) = (b"v".to_vec(), String::from("v"));
        let borrowed: [Value; 4] = [(&bytes).into(), (&text).into(), "v".into(), b"v".into()];
        let owned: [Value; 3] = [bytes.into(), text.into(), (*b"v").into()];
        assert!(
            borrowed
                .iter()
                .chain(&owned)
                .all(|value| value.bytes == b"v")
        );
    }
}
