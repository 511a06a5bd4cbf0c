//! One [`Request`] and one [`Reply`], and the codecs that spell them. Nothing here does I/O.

pub mod binary;
mod bytes;
pub mod control;
pub mod datagram;
mod decoder;
pub mod escape;
mod executor;
pub mod hot_keys;
mod key;
mod message;
mod meta;
mod mode;
pub mod one_sided;
mod reply;
mod request;
#[cfg(test)]
mod tests;
pub mod text;
pub mod udp;

pub use bytes::take;
pub use control::Control;
pub use decoder::{Decoder, Dialect, KeyBuffer, Step};
pub use executor::{Executor, RUN_REQUESTS, pipeline};
pub use key::{KeyHash, MAX_KEY_BYTES};
pub use message::{Action, Message, Phrase, Sasl, Style, Topics};
pub use mode::Mode;
pub use reply::{Item, LARGE_BYTES, Loan, Reply, Scattered, Status, Value};
pub use request::{
    Arithmetic, Command, Delete, Direction, Expiry, Fetch, Request, Store, StoreMode,
};

/// The memcached release whose behaviour mica matches, and the answer to `version`.
pub const MEMCACHED_VERSION: &str = "1.6.45";

/// The longest user name and password, together, that a client may present.
pub const MAX_LOGIN_BYTES: usize = 16 << 10;

/// Whether an item is within the `-I` limit, which counts memcached's own overhead so that the
/// same values fit in both servers.
pub fn item_fits(key_bytes: usize, value_bytes: usize, flags: u32, max_item_bytes: usize) -> bool {
    let overhead_bytes = if flags == 0 { 59 } else { 63 };
    key_bytes + value_bytes + overhead_bytes <= max_item_bytes
}
