//! Which nodes form a pool, and which of them holds a key. The proxy and the client share this, so
//! they agree with each other and with clients that shard by themselves.

mod follower;
mod hashes;
mod listing;
mod placement;
mod source;

use std::net::{Ipv4Addr, SocketAddr};

pub use follower::Follower;
pub use hashes::HashFunction;
pub use listing::Listing;
pub use placement::{Placement, Placer, Scheme};
pub(crate) use source::MAX_MEMBERS;
pub use source::{Source, SourceError};

/// One node of a pool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// What placement hashes. A node that keeps its name keeps its keys.
    pub name: String,
    /// `HOST:PORT` as the user wrote it, or the address if it was found by a name's lookup.
    pub server: String,
    /// The node's directory port, or a stand-in while its host has no address.
    pub address: SocketAddr,
    /// At least one.
    pub weight: u32,
}

impl Member {
    /// Whether `address` is a real one. A member with a stand-in keeps its keys, and is down.
    pub fn is_resolved(address: SocketAddr) -> bool {
        address.port() != 0
    }

    /// No server can be given port zero, and the index keeps stand-ins apart.
    fn stand_in(index: usize) -> SocketAddr {
        (Ipv4Addr::from(index as u32), 0).into()
    }
}

impl From<SocketAddr> for Member {
    fn from(address: SocketAddr) -> Self {
        Self {
            name: address.to_string(),
            server: address.to_string(),
            address,
            weight: 1,
        }
    }
}

#[cfg(test)]
mod tests;
