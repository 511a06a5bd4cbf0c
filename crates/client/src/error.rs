//! Why a command or a start failed.

use mica_protocol::Status;

/// Why a command or a start failed. A miss, or a condition that does not hold, is not an error.
///
/// After any error but [`UnknownOutcome`](Self::UnknownOutcome), the command was not applied. But as
/// in memcached, a `set` refused as [`TooLarge`](Self::TooLarge) or for
/// [`OutOfMemory`](Self::OutOfMemory) deletes the key's old value, so that it is not read as current.
/// So does a write that fails for want of its node, once that [returns](crate::OnReturn).
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The settings are wrong, or the system refused something. The text says what.
    #[error("{0}")]
    Setup(String),
    /// The key is empty or longer than 250 bytes.
    #[error("a key must have 1 to 250 bytes")]
    InvalidKey,
    /// The item is larger than the node's `-I` allows.
    #[error("the item is larger than the node's -I allows")]
    TooLarge,
    /// The node is full, and was told with `-M` not to evict.
    #[error("the node is out of memory")]
    OutOfMemory,
    /// The value to increment or decrement is not a decimal number below 2^64.
    #[error("the value is not a number")]
    NotNumeric,
    /// The node's flags forbid this command, as `-F` does flushes and `-X` does key lists.
    #[error("the node's flags forbid this command")]
    Forbidden,
    /// The node found an argument out of range, or its answer made no sense.
    #[error("the node rejected the command as invalid")]
    Rejected,
    /// The node is down, or the pool is empty. [`Client::node_of`](crate::Client::node_of) says
    /// which it is, and the likely cause.
    #[error("the node is down or cannot be reached")]
    Unavailable,
    /// [`Client::wait_until_up`](crate::Client::wait_until_up) ran out of time. The text names the
    /// nodes and the likely causes.
    #[error("no node is up: {0}")]
    NoNodeUp(String),
    /// 512 MiB of earlier commands have yet to be sent. Wait for some of them.
    #[error("too many commands are waiting to be sent")]
    Backlog,
    /// The timeout passed before a read was answered, or before a write was sent.
    #[error("no answer came in time")]
    Timeout,
    /// A write was sent, and then the timeout passed or the node failed. It may have been applied,
    /// or may yet be, at most once. Repeat it only if applying it twice is harmless.
    #[error("no answer came, so the write may or may not have been applied")]
    UnknownOutcome,
}

impl Error {
    pub(super) fn setup(cause: impl ToString) -> Self {
        Self::Setup(cause.to_string())
    }

    /// What a status means to a caller. Those that describe an item are not errors.
    pub(super) fn check(status: Status, writes: bool) -> Result<(), Self> {
        Err(match status {
            Status::Ok | Status::NotFound | Status::Exists | Status::NotStored => return Ok(()),
            Status::NotNumeric => Self::NotNumeric,
            Status::TooLarge => Self::TooLarge,
            Status::OutOfMemory => Self::OutOfMemory,
            Status::Forbidden => Self::Forbidden,
            Status::Invalid | Status::Deferred | Status::WrongCore | Status::Busy => Self::Rejected,
            Status::Unknown if writes => Self::UnknownOutcome,
            Status::Unknown | Status::Unavailable => Self::Unavailable,
        })
    }
}
