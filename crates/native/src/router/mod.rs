//! The client's end of the protocol, for any number of nodes.
//!
//! Every ticket comes back exactly once. Requests for one key run in the order of submission, and
//! a write runs at most once; those for different keys may complete in any order. A request that
//! fails for want of a node has the likely cause as its reply's value.
//!
//! A caller's turn is: [`Router::receive`] what has arrived, [`Router::submit`], [`Router::poll`], send
//! the outbox, and sleep until a datagram comes or [`Router::deadline`] passes. A caller with no
//! tickets out may stop taking turns for as long as it likes.

mod channel;
mod config;
mod core_prober;
mod exchanges;
mod handshake;
mod node;
mod prober;
mod requests;
mod round_trip;

use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_protocol::datagram::{Datagram, Outbox};
use mica_protocol::{Command, MAX_KEY_BYTES, Reply, Request, Status};
use slab::Slab;

use channel::Window;
pub use config::{Health, NodeCounters, RouterConfig};
use node::Node;

use super::wire::{MIN_WINDOW, ToClient};
use super::{Directory, Steering, keyed_hash};
use crate::membership::{Membership, OnReturn, Roster};
use crate::pool::Member;

/// How often idle channels give back their memory.
const REST_INTERVAL: Duration = Duration::from_secs(1);

/// Sends requests to a pool of nodes. `T` is the caller's ticket for a request.
pub struct Router<T> {
    /// A node's slot is the tag of its datagrams.
    nodes: Slab<Node<T>>,
    membership: Arc<Membership>,
    /// The members that it goes by.
    roster: Arc<Roster>,
    /// Each member's slot.
    slots: Vec<usize>,
    shared: Shared<T>,
    deadline: Option<Instant>,
    next_rest: Option<Instant>,
}

/// What the nodes have in common.
struct Shared<T> {
    config: RouterConfig,
    /// Only ever grows, so that a later handshake outranks every earlier one.
    generation: u64,
    /// Tickets that the next poll gives back.
    failed: Vec<Failure<T>>,
    /// For the sweeps that can wait, and for the urgent ones.
    next_sweep_steps: [Option<Instant>; 2],
    health_changes: u64,
    /// As the last poll found them.
    nodes_down: u32,
}

struct Failure<T> {
    ticket: T,
    status: Status,
    cause: Arc<str>,
}

/// What a pool knows of one member.
#[derive(Clone, Copy, Debug)]
pub struct NodeView<'a> {
    pub member: &'a Member,
    pub health: Health,
    /// Why it is not up, with its name in front.
    pub problem: Option<&'a str>,
    /// There is one while the node is up.
    pub directory: Option<&'a Directory>,
    pub counters: &'a Arc<NodeCounters>,
}

impl<T> Router<T> {
    pub fn new(now: Instant, config: RouterConfig, membership: Arc<Membership>) -> Self {
        let mut router = Self {
            nodes: Slab::new(),
            roster: membership.roster(),
            membership,
            slots: Vec::new(),
            shared: Shared {
                config,
                generation: 0,
                failed: Vec::new(),
                next_sweep_steps: [None; 2],
                health_changes: 0,
                nodes_down: 0,
            },
            deadline: None,
            next_rest: None,
        };
        router.adopt_members(now);
        router
    }

    #[cfg(test)]
    pub fn membership(&self) -> &Arc<Membership> {
        &self.membership
    }

    /// Catches up with the membership, after which members may have other indexes. Nodes that stay
    /// keep their channels, and those that leave finish the requests that they have.
    ///
    /// [`Self::submit`] and [`Self::poll`] do this, and whoever places a key itself must do so first.
    #[inline]
    pub fn follow_members(&mut self, now: Instant) {
        if self.membership.version() != self.roster.version {
            self.adopt_members(now);
        }
    }

    /// Changes the members of every router that shares this one's membership.
    pub fn set_members(&mut self, now: Instant, members: &[Member]) {
        self.membership.set_members(now, members);
        self.follow_members(now);
    }

    /// Applies to the requests submitted from now on.
    pub fn set_steering(&mut self, steering: Steering) {
        self.shared.config.steering = steering;
    }

    /// The members, in the order that they were given.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeView<'_>> {
        self.roster
            .members
            .iter()
            .zip(&self.slots)
            .map(|(member, &slot)| {
                let node = &self.nodes[slot];
                NodeView {
                    member,
                    health: node.health,
                    problem: (node.health != Health::Up).then_some(&node.problem),
                    directory: node.directory.as_ref(),
                    counters: &node.counters,
                }
            })
    }

    /// Grows whenever [`Self::nodes`] has news.
    pub fn health_changes(&self) -> u64 {
        self.shared.health_changes
    }

    /// The index of the member that holds `key`.
    #[inline]
    pub fn node_of(&self, key: &[u8]) -> usize {
        self.roster.layout.placer.node_of(key)
    }

    /// Queues a request for its key's node. A read of more than `max_value_bytes` is deferred.
    #[inline]
    pub fn submit(
        &mut self,
        now: Instant,
        request: &Request<'_>,
        max_value_bytes: usize,
        ticket: T,
    ) {
        self.follow_members(now);
        self.submit_to(
            now,
            self.node_of(request.key),
            request,
            max_value_bytes,
            ticket,
        );
    }

    /// Queues a request, usually a control, for the member at index `node`.
    #[inline]
    pub fn submit_to(
        &mut self,
        now: Instant,
        node: usize,
        request: &Request<'_>,
        max_value_bytes: usize,
        ticket: T,
    ) {
        self.deadline = Some(now);
        let keyed = !matches!(request.command, Command::Control(_));
        self.membership.note(request);
        let (status, cause) = match self.slots.get(node) {
            _ if keyed && !(1..=MAX_KEY_BYTES).contains(&request.key.len()) => {
                (Status::Invalid, "")
            }
            Some(&slot) => {
                let node = &mut self.nodes[slot];
                return node.submit(now, request, max_value_bytes, ticket, &mut self.shared);
            }
            None => (
                Status::Unavailable,
                "the pool has no such node; has its name an address?",
            ),
        };
        self.shared.failed.push(Failure {
            ticket,
            status,
            cause: cause.into(),
        });
    }

    /// Notes a request for the member at index `node` that the caller gave up on before submitting
    /// it, so that a write leaves no old value behind.
    pub fn abandon(&mut self, now: Instant, node: usize, request: &Request<'_>) {
        self.deadline = Some(now);
        self.membership.note(request);
        if let Some(stale) = self.roster.stale.get(node) {
            stale.failed(now, request);
        }
    }

    /// Takes a datagram, and gives back the tickets that it answers. Returns false if it was
    /// malformed, or for no channel or probe that is current.
    #[inline]
    pub fn receive(
        &mut self,
        now: Instant,
        datagram: &Datagram<'_>,
        mut complete: impl FnMut(T, &Reply<'_>),
    ) -> bool {
        let Ok((tag, message)) = ToClient::parse(datagram.payload) else {
            return false;
        };
        let Some(node) = self.nodes.get_mut(tag.into()) else {
            return false;
        };
        self.deadline = Some(now);
        node.receive(
            now,
            datagram.route.peer.port(),
            message,
            &mut self.shared,
            &mut complete,
        )
    }

    /// Fills `outbox` with what is due, and gives back the tickets that have failed.
    pub fn poll(
        &mut self,
        now: Instant,
        outbox: &mut Outbox,
        mut complete: impl FnMut(T, &Reply<'_>),
    ) {
        self.follow_members(now);
        if self.deadline.is_none_or(|deadline| now < deadline) {
            return;
        }
        if self.next_rest.is_none_or(|rest| now >= rest) {
            self.next_rest = Some(now + REST_INTERVAL);
            self.nodes.iter_mut().for_each(|(_, node)| node.rest(now));
            if self.shared.config.leads {
                self.membership.age(now);
            }
        }
        let busy_channels: usize = self.busy_nodes().map(Node::busy_channels).sum();
        let shared = &mut self.shared;
        let share = |datagrams: usize| datagrams / busy_channels.max(1);
        let window = Window {
            datagrams: share(shared.config.window_datagrams).max(MIN_WINDOW),
            room_datagrams: shared.config.buffer_datagrams.map_or(usize::MAX, share),
        };
        let mut deadline: Option<Instant> = None;
        let mut nodes_down = 0;
        self.nodes.retain(|_, node| {
            let stays = node.is_member || node.busy;
            if stays {
                let due = node.poll(now, window, shared, outbox);
                deadline = Some(deadline.map_or(due, |deadline| deadline.min(due)));
                nodes_down += u32::from(node.health == Health::Down);
            }
            stays
        });
        (self.deadline, shared.nodes_down) = (deadline, nodes_down);
        for Failure {
            ticket,
            status,
            cause,
        } in shared.failed.drain(..)
        {
            complete(ticket, &Reply::failure(status, &cause));
        }
    }

    /// When [`Self::poll`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// How many tickets are out.
    #[cfg(test)]
    pub fn queued_requests(&self) -> usize {
        self.shared.failed.len() + self.busy_nodes().map(|node| node.queued().0).sum::<usize>()
    }

    /// The bytes of the unanswered requests. The pool holds all that it is given, so a caller
    /// stops submitting while this is more than it likes.
    pub fn queued_bytes(&self) -> usize {
        self.busy_nodes().map(|node| node.queued().1).sum()
    }

    /// The unanswered requests of the member at index `node`, and their bytes.
    #[inline]
    pub fn queued_at(&self, node: usize) -> (usize, usize) {
        self.slots
            .get(node)
            .map_or((0, 0), |&slot| self.nodes[slot].queued())
    }

    #[cold]
    fn adopt_members(&mut self, now: Instant) {
        self.roster = self.membership.roster();
        let (roster, shared) = (&self.roster, &mut self.shared);
        self.nodes
            .iter_mut()
            .for_each(|(_, node)| node.is_member = false);
        self.slots.clear();
        for (member, stale) in roster.members.iter().zip(&roster.stale) {
            let known = self.nodes.iter().find(|(_, node)| {
                node.address == member.address && node.stale.number == stale.number
            });
            let slot = known.map(|(slot, _)| slot).unwrap_or_else(|| {
                let tag = self.nodes.vacant_key() as u16;
                self.nodes
                    .insert(Node::new(now, member, Arc::clone(stale), tag, shared))
            });
            self.nodes[slot].is_member = true;
            self.nodes[slot].server.clone_from(&member.server);
            self.slots.push(slot);
        }
        if self.membership.on_return() != OnReturn::Keep {
            // A node that has left is flushed if it returns.
            for (_, node) in self.nodes.iter_mut().filter(|(_, node)| node.is_member) {
                let number = node.stale.number;
                node.follow_up_moved_writes(
                    now,
                    |key| !roster.layout.places_on(number, key),
                    shared,
                );
            }
        }
        shared.health_changes += 1;
        self.deadline = Some(now);
    }

    fn busy_nodes(&self) -> impl Iterator<Item = &Node<T>> {
        self.nodes
            .iter()
            .map(|(_, node)| node)
            .filter(|node| node.busy)
    }
}

impl<T> Shared<T> {
    fn nonce(&mut self) -> u64 {
        self.generation += 1;
        keyed_hash(self.config.secret, ("nonce", self.generation))
    }
}
