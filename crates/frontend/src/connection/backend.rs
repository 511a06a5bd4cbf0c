//! Where a connection's requests go.

use mica_protocol::{Executor, Request};

/// An executor that can pass on what it cannot run itself.
///
/// A request that [`Executor::execute`] answers with
/// [`WrongCore`](mica_protocol::Status::WrongCore) is forwarded: by `micad` to the core that owns
/// its partition, and by the proxy, which runs nothing itself, to a node.
pub trait Backend: Executor {
    /// Whether a large value that [`Executor::execute`] answers with can usually be borrowed, and so
    /// needs no room.
    #[inline]
    fn lends(&self) -> bool {
        false
    }

    /// Starts a request, or returns `false` if too much is in flight already.
    ///
    /// Every accepted ticket must be completed exactly once, later. Requests for one key must be
    /// run in the order of these calls.
    fn forward(&mut self, request: &Request<'_>, max_value_bytes: usize, ticket: Ticket) -> bool;
}

/// Names a forwarded request to the core that forwarded it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(pub u32);
