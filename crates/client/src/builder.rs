//! A client's settings, and its start.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mica_native::pool::{Follower, HashFunction, Listing, Member, Placement, Source};
use mica_native::{OnReturn, RouterConfig};

use super::driver::Driver;
use super::{Client, Error, OneSided, Queue, Shared};

/// Longer than any caller waits, and short enough to add to an instant.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// The settings of a [`Client`]. The three ways of naming servers may be mixed.
///
/// ```
/// use std::time::Duration;
///
/// use mica_client::{Client, Placement};
///
/// # let servers = [(); 2].map(|()| mica::server::Server::on_free_ports(&[]).unwrap());
/// # let [small, large] = servers.each_ref().map(|server| server.native_address().unwrap());
/// let client = Client::builder()
///     .server(small)
///     .server(format!("{large},weight=3"))
///     .placement(Placement::Rendezvous)
///     .timeout(Duration::from_secs(5))
///     .build()?;
/// client.set("key", "value").wait()?;
/// # Ok::<(), mica_client::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    source: Source,
    /// The first server that was misspelled.
    mistake: Option<String>,
    timeout: Duration,
    node_timeout: Duration,
    on_return: OnReturn,
    report_down_nodes: bool,
    one_sided: bool,
}

impl Builder {
    /// Adds a node: `HOST:N`, where N is its `--native-port` and an IPv6 address is in brackets.
    ///
    /// Options may follow, each after a comma:
    ///
    /// | Option | Meaning |
    /// |---|---|
    /// | `weight=W` | Its share of the keys, relative to the others. The default is 1. |
    /// | `tcp-port=P` | Place keys as do clients that reach it at `HOST:P`. The default is N. |
    /// | `name=NAME` | Place keys as do clients that call it exactly `NAME`. |
    pub fn server(mut self, server: impl ToString) -> Self {
        let entry = self.parse(&server.to_string());
        self.source.servers.extend(entry);
        self
    }

    /// Adds the nodes in a text file, one a line, each written as for [`server`](Self::server).
    /// A `#` begins a comment. A change to it is followed within two seconds, or at once by
    /// [`Client::reload`]. There is one file: a second call replaces the first.
    pub fn server_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.source.file = Some(path.into());
        self
    }

    /// Adds a node for each address of a DNS name, written as `NAME:N` with `weight` or `tcp-port`
    /// if need be. The name is looked up every two seconds; a failed lookup changes nothing.
    pub fn server_dns(mut self, name: impl ToString) -> Self {
        let entry = self.parse(&name.to_string());
        self.source.dns.extend(entry);
        self
    }

    /// How keys are spread over the nodes. The default is [`Placement::Ketama`].
    pub fn placement(mut self, placement: Placement) -> Self {
        self.source.placement = placement;
        self
    }

    /// How keys are hashed, in place of the placement's own way. [`Placement::Rendezvous`] takes none.
    pub fn hash(mut self, hash: HashFunction) -> Self {
        self.source.hash = Some(hash);
        self
    }

    /// Places a key by what it has between the first `open` and the next `close`, if anything, as
    /// twemproxy's `hash_tag` does.
    pub fn hash_tag(mut self, open: u8, close: u8) -> Self {
        self.source.hash_tag = Some([open, close]);
        self
    }

    /// What is done about old values on a node that was away, or whose keys have moved. The default
    /// is [`OnReturn::Replay`]. What is left to do is lost with the client's last clone.
    pub fn on_return(mut self, on_return: OnReturn) -> Self {
        self.on_return = on_return;
        self
    }

    /// How long a command may take, from its call to its result. The default is two seconds.
    /// A command fails sooner if its node is found to be [down](Self::node_timeout).
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.min(MAX_TIMEOUT);
        self
    }

    /// How long a node may be silent before it is down and its commands fail: from 200 ms to a
    /// minute, and one second by default. It must be longer than the round trip. To wait out a
    /// node's pauses, raise both this and the [`timeout`](Self::timeout).
    pub fn node_timeout(mut self, timeout: Duration) -> Self {
        self.node_timeout = timeout;
        self
    }

    /// Whether a read from a node that is down fails with [`Error::Unavailable`]. By default it is
    /// a miss, so that callers fall back on their source of truth.
    pub fn report_down_nodes(mut self, report: bool) -> Self {
        self.report_down_nodes = report;
        self
    }

    /// Whether a key that has been read once is read again straight from its node's memory, where the
    /// node has `--one-sided-socket` on this host or, with the feature `rdma`, `--rdma`. Answers are as
    /// current as any get's, and whatever goes wrong falls back to an ordinary one.
    ///
    /// [`get`](Client::get) does such a read before it returns. Over RDMA that takes a round trip, or
    /// a quarter of a second if the link has died, which is then opened again after ever longer pauses.
    /// See [`Client::one_sided_counts`].
    pub fn one_sided(mut self, on: bool) -> Self {
        self.one_sided = on;
        self
    }

    /// Starts the client. This blocks while it reads the file and looks up names, but waits for no
    /// node: those that are down are used when they come up.
    ///
    /// # Errors
    ///
    /// [`Error::Setup`] if there is no server, one is misspelled or listed twice, no host is known,
    /// the file cannot be read, a timeout is out of range, or the system refuses a socket or a thread.
    /// One unknown host among others is a node that is down until it has an address, and a pool with
    /// a [`server_dns`](Self::server_dns) name starts even if every lookup fails.
    pub fn build(mut self) -> Result<Client, Error> {
        if let Some(mistake) = self.mistake {
            return Err(Error::Setup(mistake));
        }
        if self.timeout.is_zero() {
            return Err(Error::setup("the timeout must be more than zero"));
        }
        if !RouterConfig::PATIENCES.contains(&self.node_timeout) {
            return Err(Error::setup(
                "the node timeout must be from 200 ms to a minute",
            ));
        }
        // The file is read again and again, and the program may change its directory.
        let file = self.source.file.map(std::path::absolute);
        self.source.file = file.transpose().map_err(Error::setup)?;
        let may_start_empty = !self.source.dns.is_empty();
        let scheme = self.source.scheme();
        let (queue, background) =
            Driver::new(scheme, self.on_return, self.timeout, self.node_timeout)
                .and_then(|driver| Queue::new(driver, scheme))
                .map_err(Error::setup)?;
        let changes = Arc::clone(&queue);
        let (follower, members) =
            Follower::start(self.source, move |members| changes.set_members(members))
                .map_err(Error::setup)?;
        if !may_start_empty
            && !members
                .iter()
                .any(|member| Member::is_resolved(member.address))
        {
            return Err(Error::Setup(format!("cannot look up {}", members[0].name)));
        }
        queue.set_members(&members);
        background.spawn().map_err(Error::setup)?;
        let one_sided = self.one_sided.then(|| OneSided::start(&queue)).transpose();
        let one_sided = one_sided
            .inspect_err(|_| queue.close())
            .map_err(Error::setup)?;
        Ok(Client {
            shared: Arc::new(Shared {
                queue,
                follower,
                report_down_nodes: self.report_down_nodes,
                one_sided,
            }),
            batching: false,
        })
    }

    /// For the `mica` tool, whose flags are parsed already. Not part of the promised API.
    #[doc(hidden)]
    pub fn source(mut self, source: Source) -> Self {
        self.source = source;
        self
    }

    fn parse(&mut self, text: &str) -> Option<Listing> {
        let note = |mistake| _ = self.mistake.get_or_insert(mistake);
        text.parse().map_err(note).ok()
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            source: Source::default(),
            mistake: None,
            timeout: Duration::from_secs(2),
            node_timeout: RouterConfig::DEFAULT_PATIENCE,
            on_return: OnReturn::default(),
            report_down_nodes: false,
            one_sided: false,
        }
    }
}
