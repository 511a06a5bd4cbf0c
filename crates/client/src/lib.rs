//! The native client of mica, a replacement for memcached: start at [`Client`].
//!
//! Callers queue commands for one driver, which has the sockets and the protocol's state, and run it
//! themselves where they can; one background thread does the rest. So every command is written
//! once, and no call but [`Pending::wait`] and the two that read files and DNS ever blocks, unless
//! [`Builder::one_sided`] is on.

#![warn(missing_docs)]

mod admin;
mod builder;
mod call;
mod commands;
mod driver;
mod error;
mod health;
mod one_sided;
mod order;
mod pending;
mod queue;
mod types;

use std::fmt;
use std::sync::Arc;

use mica_native::pool::Follower;
#[doc(inline)]
pub use mica_native::pool::{HashFunction, Placement};

pub use admin::{NodeStats, StatsGroup};
pub use builder::Builder;
pub use error::Error;
pub use health::NodeHealth;
#[doc(inline)]
pub use mica_native::OnReturn;
use one_sided::OneSided;
pub use one_sided::OneSidedCounts;
pub use pending::Pending;
use queue::Queue;
pub use types::{CasOutcome, Expiry, Item, Lease, Metadata, Value};

/// A client of one `micad`, or of a pool of them, over the native protocol.
///
/// A command is sent as soon as it is called, and returns a [`Pending`] result. Call
/// [`wait`](Pending::wait) on that in a thread, or `.await` it under any async runtime. Nothing
/// waits for a command when the program ends, so wait for those that matter.
///
/// Under load, commands share datagrams: while eight or more are open and some of their callers
/// have been woken but have yet to run, a new one waits for those, for up to about 2 ms.
///
/// ```
/// # let server = mica::server::Server::on_free_ports(&[]).unwrap();
/// # let address = server.native_address().unwrap();
/// let client = mica_client::Client::connect(address)?;
///
/// client.set("greeting", "hello").wait()?;
/// let item = client.get("greeting").wait()?.expect("it was just stored");
/// assert_eq!(item.value, b"hello");
/// # Ok::<(), mica_client::Error>(())
/// ```
///
/// A key is any 1 to 250 bytes. Clones are cheap and share one socket and one background thread,
/// so make one client and clone it.
///
/// # Guarantees
///
/// Whatever the network loses, repeats or reorders:
///
/// - Commands on one key run in the order in which they were called on a client and its clones,
///   whether or not the earlier ones were waited for. Two reads may swap.
/// - A write is applied at most once. If it cannot be known whether it was, the result is
///   [`Error::UnknownOutcome`].
/// - A node that is down keeps its keys. They miss at once and writes to them fail at once, until
///   it is back; the other nodes' keys are unaffected, except that a [flush](Self::flush_all)
///   waits for every node, and that all of them share the limit of [`Error::Backlog`].
///   [`nodes`](Self::nodes) says which are down, and why.
/// - While the client lives, a value that it has replaced or deleted, or failed to, does not come
///   back when a node returns or the members change. See [`Builder::on_return`].
pub struct Client {
    shared: Arc<Shared>,
    /// Whether this is the client of a [`batch`](Self::batch), whose commands wake nobody.
    batching: bool,
}

struct Shared {
    queue: Arc<Queue>,
    follower: Follower,
    report_down_nodes: bool,
    one_sided: Option<Arc<OneSided>>,
}

impl Client {
    /// A client of one node, with default settings. `server` is written as for
    /// [`Builder::server`]: the node's host and `--native-port`, as in `"10.0.0.1:11211"`.
    ///
    /// # Errors
    ///
    /// As [`Builder::build`]. The node need not be up yet: see [`wait_until_up`](Self::wait_until_up).
    pub fn connect(server: impl ToString) -> Result<Self, Error> {
        Self::builder().server(server).build()
    }

    /// Starts to describe a client of a pool, or one with other settings.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Sends together the commands that `commands` calls, so that they share datagrams and system
    /// calls. Returns what `commands` returns.
    ///
    /// A batch is not a transaction: each command has its own result, and other clients' commands
    /// may run in between. Under `--mode crew` and `crcw`, its reads are spread over all of a
    /// node's cores, unless this client has a write to send at the same time.
    ///
    /// ```
    /// # let server = mica::server::Server::on_free_ports(&[]).unwrap();
    /// # let client = mica_client::Client::connect(server.native_address().unwrap())?;
    /// let (stored, visits) = client.batch(|batch| {
    ///     (batch.set("visits", "41"), batch.increment("visits", 1))
    /// });
    /// stored.wait()?;
    /// assert_eq!(visits.wait()?, Some(42));
    /// # Ok::<(), mica_client::Error>(())
    /// ```
    pub fn batch<T>(&self, commands: impl FnOnce(&Self) -> T) -> T {
        commands(&Self {
            shared: Arc::clone(&self.shared),
            batching: true,
        })
    }

    /// Reads the [server file](Builder::server_file) again and looks up every name, without
    /// waiting for the client to do so by itself. Commands called afterwards
    /// go to the new pool. This blocks while it reads.
    ///
    /// # Errors
    ///
    /// [`Error::Setup`] names the line at fault, and the pool stays as it was. A failed lookup is
    /// no error: that host keeps its last address, and is down if it has none.
    pub fn reload(&self) -> Result<(), Error> {
        self.shared.follower.reload().map_err(Error::setup)
    }
}

impl Clone for Client {
    fn clone(&self) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
            batching: false,
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if self.batching {
            self.shared.queue.end_batch();
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.queue.close();
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let members = self.shared.queue.members();
        let servers: Vec<_> = members.iter().map(|member| member.address).collect();
        let mut fields = formatter.debug_struct("Client");
        fields.field("servers", &servers).finish_non_exhaustive()
    }
}
