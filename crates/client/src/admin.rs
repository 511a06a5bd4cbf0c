//! The commands that act on every node of the pool.

use std::net::SocketAddr;
use std::time::Duration;

use mica_native::pool::Member;
use mica_protocol::control::{self, Cursor, DumpPage};
use mica_protocol::{self as protocol, Control};

use super::call::{Answer, Call};
use super::{Client, Error, Expiry, Pending};

/// Which statistics [`Client::stats`] asks for. Each is what `stats` gives a stock client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum StatsGroup {
    /// `stats`: commands, hits, memory and connections.
    #[default]
    General,
    /// `stats settings`: the node's flags.
    Settings,
    /// `stats items`: counts, ages and evictions.
    Items,
    /// `stats slabs`: the store, as one slab class.
    Slabs,
    /// `stats sizes`: items by size.
    Sizes,
    /// `stats conns`: the stock clients' connections.
    Connections,
    /// `stats cores`: the load on each core.
    Cores,
    /// `stats hotkeys`: the keys that are asked for most, percent-encoded, and their rates.
    HotKeys,
}

/// One node's answer to [`Client::stats`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeStats {
    /// The node's `HOST:PORT` as it was given, or its address if a followed name led to it.
    pub server: String,
    /// The node's address, with its `--native-port`. The port is zero if its host has no address.
    pub address: SocketAddr,
    /// Names and values in the node's order, or why this node gave none.
    pub stats: Result<Vec<(String, String)>, Error>,
}

impl NodeStats {
    /// The value of one statistic, if the node gave it.
    pub fn get(&self, name: &str) -> Option<&str> {
        let mut stats = self.stats.iter().flatten();
        stats.find(|stat| stat.0 == name).map(|stat| &*stat.1)
    }
}

impl Client {
    /// Asks every node for statistics. A node that fails has its error in its own entry.
    ///
    /// ```
    /// # let server = mica::server::Server::on_free_ports(&[]).unwrap();
    /// # let client = mica_client::Client::connect(server.native_address().unwrap())?;
    /// client.set("key", "value").wait()?;
    /// let nodes = client.stats(mica_client::StatsGroup::General).wait()?;
    /// assert_eq!(nodes[0].get("curr_items"), Some("1"));
    /// # Ok::<(), mica_client::Error>(())
    /// ```
    pub fn stats(&self, group: StatsGroup) -> Pending<Vec<NodeStats>> {
        let answers = self.ask_every_node(Control::Stats(match group {
            StatsGroup::General => control::StatsGroup::General,
            StatsGroup::Settings => control::StatsGroup::Settings,
            StatsGroup::Items => control::StatsGroup::Items,
            StatsGroup::Slabs => control::StatsGroup::Slabs,
            StatsGroup::Sizes => control::StatsGroup::Sizes,
            StatsGroup::Connections => control::StatsGroup::Connections,
            StatsGroup::Cores => control::StatsGroup::Cores,
            StatsGroup::HotKeys => control::StatsGroup::HotKeys,
        }));
        let lines = |answer: Answer| {
            let stats = control::stats(&answer.value);
            stats
                .map(|(name, value)| (name.into(), value.into()))
                .collect()
        };
        Pending::new(async move {
            let nodes = answers.await?.into_iter();
            let stats = |(node, answer): (Member, Result<_, _>)| NodeStats {
                server: node.server,
                address: node.address,
                stats: answer.map(lines),
            };
            Ok(nodes.map(stats).collect())
        })
    }

    /// Drops every item on every node, at once if `delay` is zero, or else all that is stored by the
    /// time that it has passed. It runs after the commands called before it, and before later ones.
    ///
    /// If only some of the nodes flushed, the result is [`Error::UnknownOutcome`], and
    /// [`nodes`](Self::nodes) says which are down. Those are flushed when they return.
    pub fn flush_all(&self, delay: Duration) -> Pending<()> {
        self.tell_every_node(Control::Flush(match delay {
            Duration::ZERO => protocol::Expiry::Never,
            delay => Expiry::After(delay).to_protocol(),
        }))
    }

    /// Zeroes every node's counters. Fails as [`flush_all`](Self::flush_all) does.
    pub fn reset_stats(&self) -> Pending<()> {
        self.tell_every_node(Control::ResetStats)
    }

    /// Sets each node's `-m`. Fails as [`flush_all`](Self::flush_all) does.
    pub fn set_memory_limit(&self, mebibytes: u32) -> Pending<()> {
        self.tell_every_node(Control::MemoryLimit(mebibytes))
    }

    /// Lists the keys of every node, for debugging: the list is held in memory, and keys that are
    /// written meanwhile may be left out or repeated.
    ///
    /// Unlike other commands, it runs only while it is waited for, a page at a time, and the timeout
    /// applies to each page.
    pub fn keys(&self) -> Pending<Vec<Vec<u8>>> {
        let client = self.clone();
        Pending::new(async move {
            let mut keys = Vec::new();
            for node in client.members()? {
                let mut next = Some(Cursor::default());
                while let Some(cursor) = next {
                    let answer = client.ask(node.address, Control::Dump(cursor)).await?;
                    let page = DumpPage::parse(&answer.value).ok_or(Error::Rejected)?;
                    keys.extend(page.items().map(|(key, _)| key.to_vec()));
                    next = page.next;
                }
            }
            Ok(keys)
        })
    }

    fn tell_every_node(&self, control: Control) -> Pending<()> {
        let answers = self.ask_every_node(control);
        Pending::new(async move {
            let answers = answers.await?;
            let mut errors = answers
                .iter()
                .filter_map(|(_, answer)| answer.as_ref().err());
            let maybe_applied = |(_, answer): &(_, Result<_, _>)| {
                matches!(answer, Ok(_) | Err(Error::UnknownOutcome))
            };
            match errors.next() {
                None => Ok(()),
                Some(_) if answers.iter().any(maybe_applied) => Err(Error::UnknownOutcome),
                Some(error) => Err(error.clone()),
            }
        })
    }

    fn ask_every_node(&self, control: Control) -> Pending<Vec<(Member, Result<Answer, Error>)>> {
        let ask = |node: Member| (self.ask(node.address, control), node);
        let asked = self
            .members()
            .map(|nodes| nodes.into_iter().map(ask).collect::<Vec<_>>());
        Pending::new(async move {
            let mut answers = Vec::new();
            for (answer, node) in asked? {
                answers.push((node, answer.await));
            }
            Ok(answers)
        })
    }

    fn ask(&self, node: SocketAddr, control: Control) -> Pending<Answer> {
        let call = Call::control(node, control);
        Pending::single(self.shared.queue.push(call, self.batching), false, Ok)
    }

    fn members(&self) -> Result<Vec<Member>, Error> {
        let members = self.shared.queue.members();
        if members.is_empty() {
            return Err(Error::Unavailable);
        }
        Ok(members.to_vec())
    }
}
