//! Which nodes are up, and why the others are not.

use std::net::SocketAddr;
use std::time::Duration;

use super::builder::MAX_TIMEOUT;
use super::{Client, Pending};

/// What a [`Client`] knows of one node.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeHealth {
    /// The node's `HOST:PORT` as it was given, or its address if a followed name led to it.
    pub server: String,
    /// The node's address, with its `--native-port`. The port is zero if its host has no address.
    pub address: SocketAddr,
    /// Unless the node is up, a sentence for people that names it and the likely cause.
    pub problem: Option<String>,
}

impl NodeHealth {
    /// Whether the node and all its cores answer.
    pub fn is_up(&self) -> bool {
        self.problem.is_none()
    }
}

impl Client {
    /// Every node, as the client last found it. It probes them all the time, so this sends nothing.
    /// Each change is also logged, through the `log` crate.
    pub fn nodes(&self) -> Vec<NodeHealth> {
        self.shared.queue.nodes()
    }

    /// The node that holds `key`, unless the pool is empty. This tells a miss from an outage, and
    /// says what is behind an [`Error::Unavailable`](crate::Error::Unavailable).
    pub fn node_of(&self, key: impl AsRef<[u8]>) -> Option<NodeHealth> {
        self.shared.queue.node_of(key.as_ref())
    }

    /// Waits until some node is up.
    ///
    /// ```
    /// # let server = mica::server::Server::on_free_ports(&[]).unwrap();
    /// # let address = server.native_address().unwrap();
    /// let client = mica_client::Client::connect(address)?;
    /// client.wait_until_up(std::time::Duration::from_secs(30)).wait()?;
    /// assert!(client.nodes()[0].is_up());
    /// # Ok::<(), mica_client::Error>(())
    /// ```
    ///
    /// After `timeout` the result is [`Error::NoNodeUp`](crate::Error::NoNodeUp).
    pub fn wait_until_up(&self, timeout: Duration) -> Pending<()> {
        let up = self.shared.queue.watch(timeout.min(MAX_TIMEOUT));
        Pending::single(up, false, |_| Ok(()))
    }
}
