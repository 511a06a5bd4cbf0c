//! Both ends of the native UDP protocol, which docs/protocol.md specifies. No sockets, no clock.
//!
//! A client reads a node's [`Directory`] and opens a channel to each core that it needs. A channel
//! is two byte streams of [`packet`]s, requests one way and their replies the other, moved by
//! numbered exchanges that the client alone times and repeats.

mod byte_queue;
mod directory;
mod journal;
mod membership;
pub mod packet;
pub mod pool;
mod request_direction;
mod router;
mod server;
#[cfg(test)]
mod tests;
mod wire;

use std::hash::{Hash, Hasher};

pub use directory::Directory;
pub use journal::{LogLine, hold_log_lines};
pub use membership::{Membership, OnReturn, StaleCopies};
pub use request_direction::Steering;
pub use router::{Health, NodeCounters, NodeView, Router, RouterConfig};
pub use server::{Server, ServerConfig, ServerCounters, is_allowed};

/// A hash that nobody without `secret` can predict.
fn keyed_hash(secret: [u64; 2], value: impl Hash) -> u64 {
    let mut hasher = siphasher::sip::SipHasher24::new_with_keys(secret[0], secret[1]);
    value.hash(&mut hasher);
    hasher.finish()
}

fn random() -> u64 {
    getrandom::u64().expect("the system has a source of randomness")
}

fn random_secret() -> [u64; 2] {
    [random(), random()]
}
