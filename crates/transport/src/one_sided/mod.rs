//! Reading a node's memory without its CPU: by a mapping on the same host, or by RDMA.

#[cfg(feature = "rdma")]
pub mod rdma;
pub mod shared;

use std::io;

use mica_protocol::one_sided::Ticket;

/// A client's way into one node's memory.
pub trait Reader: Send + Sync {
    /// Appends the bytes of the ticket's extents, and returns its stamp as it was after them.
    /// They are whatever is there now. After an error, this reader is of no more use.
    fn read(&self, ticket: &Ticket, out: &mut Vec<u8>) -> io::Result<u64>;

    /// Whether the node has gone, as far as can be told without reading.
    fn is_broken(&self) -> bool;
}
