//! Gets that read a node's memory on the caller's thread, and fall back to asking the node.

mod links;
mod tickets;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use mica_protocol::one_sided::Ticket;
use mica_protocol::{Command, KeyHash};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::commands::found;
use super::queue::Queue;
use super::{Client, Item, Pending};
use links::Links;
use tickets::Held;
pub use tickets::Tickets;

pub struct OneSided {
    tickets: Arc<Tickets>,
    links: Arc<Links>,
    /// Whoever stores a value cannot know this, and so cannot choose its hash.
    seed: u64,
    issued: AtomicU64,
}

/// What has come of a client's [one-sided](crate::Builder::one_sided) gets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct OneSidedCounts {
    /// Tickets that nodes have given.
    pub tickets: u64,
    /// Gets that were answered from a node's memory. The node has not counted them.
    pub hits: u64,
    /// Gets that had a ticket, and had to ask the node all the same.
    pub fallbacks: u64,
}

impl OneSided {
    pub fn start(queue: &Arc<Queue>) -> std::io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            tickets: Arc::clone(queue.keep_tickets()),
            links: Links::start(queue)?,
            seed: getrandom::u64().map_err(|error| std::io::Error::other(error.to_string()))?,
            issued: 0.into(),
        }))
    }

    /// The item, if it has a ticket that still holds.
    fn read(&self, key: &[u8], hash: KeyHash) -> Option<Item> {
        let held = self.tickets.find(key, hash)?;
        let mut value = Vec::with_capacity(held.value_bytes + 8);
        let stamp = held.link.read(&held.ticket, &mut value);
        // The stamp shows that the value is current, and the hash that these bytes are that value.
        let is_hit = stamp == Some(held.ticket.stamp)
            && Instant::now() < held.expires
            && xxh3_64_with_seed(&value, self.seed) == held.value_hash;
        self.tickets.note(hash, is_hit);
        is_hit.then(|| Item {
            value,
            flags: held.flags,
            cas: held.cas,
        })
    }
}

impl Client {
    /// All zeros unless [`Builder::one_sided`](crate::Builder::one_sided) is on. Clones share them.
    pub fn one_sided_counts(&self) -> OneSidedCounts {
        let counts = self.shared.one_sided.as_ref().map(|one_sided| {
            let (hits, fallbacks) = one_sided.tickets.counts();
            OneSidedCounts {
                tickets: one_sided.issued.load(Relaxed),
                hits,
                fallbacks,
            }
        });
        counts.unwrap_or_default()
    }

    pub(super) fn get_one_sided(
        &self,
        one_sided: &Arc<OneSided>,
        key: &[u8],
    ) -> Pending<Option<Item>> {
        let hash = KeyHash::of(key);
        if let Some(item) = one_sided.read(key, hash) {
            return Pending::new(std::future::ready(Ok(Some(item))));
        }
        let (version, asked) = (one_sided.tickets.version(hash), Instant::now());
        let node = self.shared.queue.address_of(key);
        let Some(link) = node.and_then(|node| one_sided.links.to(node)) else {
            return self.read(key, Command::Get, found);
        };

        let (one_sided, own_key) = (Arc::clone(one_sided), Box::from(key));
        let located = self.read(key, Command::Locate(link.window), |answer| {
            Ok(answer.is_ok().then_some(answer))
        });
        Pending::new(async move {
            let Some(mut answer) = located.await? else {
                return Ok(None);
            };
            let value_bytes = answer.value.len().min(answer.item.value_bytes as usize);
            let (value, rest) = answer.value.split_at(value_bytes);
            if let Some(ticket) = Ticket::decode(rest, value_bytes) {
                one_sided.issued.fetch_add(1, Relaxed);
                let held = Held {
                    key: own_key,
                    link,
                    expires: asked + Duration::from_secs(ticket.lifetime_seconds.into()),
                    ticket,
                    value_bytes,
                    value_hash: xxh3_64_with_seed(value, one_sided.seed),
                    flags: answer.item.flags,
                    cas: answer.item.cas,
                };
                one_sided.tickets.keep(hash, version, held);
            }
            answer.value.truncate(value_bytes);
            Ok(Some(answer.into_item()))
        })
    }
}
