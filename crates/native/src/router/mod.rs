//! The client's end of the protocol, for any number of nodes.
//!
//! Every ticket comes back exactly once. Requests for one key run in the order of submission, and
//! a write runs at most once; those for different keys may complete in any order.
//!
//! A caller's turn is: [`Router::receive`] what has arrived, [`Router::submit`], [`Router::poll`], send
//! the outbox, and sleep until a datagram comes or [`Router::deadline`] passes. A caller with no
//! tickets out may stop taking turns for as long as it likes.

mod channel;
mod config;
mod exchanges;
mod node;
mod prober;
mod requests;
mod round_trip;

use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_protocol::datagram::{Datagram, Outbox};
use mica_protocol::{Command, MAX_KEY_BYTES, Reply, Request, Status};
use slab::Slab;

pub use config::{Health, NodeCounters, RouterConfig};
use node::Node;

use super::wire::ToClient;
use super::{Directory, Steering};
use crate::pool::{Member, Placer};

/// How often idle channels give back their memory.
const REST_INTERVAL: Duration = Duration::from_secs(1);

/// Sends requests to a pool of nodes. `T` is the caller's ticket for a request.
pub struct Router<T> {
    /// A node's slot is the tag of its datagrams.
    nodes: Slab<Node<T>>,
    members: Vec<Member>,
    /// Each member's slot.
    slots: Vec<usize>,
    placer: Placer,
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
    failed: Vec<(T, Status)>,
}

/// What a pool knows of one member.
#[derive(Clone, Copy, Debug)]
pub struct NodeView<'a> {
    pub member: &'a Member,
    pub health: Health,
    /// There is one while the node is up.
    pub directory: Option<&'a Directory>,
    pub counters: &'a Arc<NodeCounters>,
}

impl<T> Router<T> {
    /// A pool with no members, whose requests all fail.
    pub fn new(config: RouterConfig) -> Self {
        Self {
            nodes: Slab::new(),
            members: Vec::new(),
            slots: Vec::new(),
            placer: Placer::new(config.placement, &[]),
            shared: Shared {
                config,
                generation: 0,
                failed: Vec::new(),
            },
            deadline: None,
            next_rest: None,
        }
    }

    /// Changes the members. Nodes that stay keep their channels, and those that leave finish the
    /// requests that they have.
    pub fn set_members(&mut self, now: Instant, members: &[Member]) {
        self.nodes
            .iter_mut()
            .for_each(|(_, node)| node.is_member = false);
        self.slots.clear();
        for &Member { address, .. } in members {
            let known = self.nodes.iter().find(|(_, node)| node.address == address);
            let slot = known.map(|(slot, _)| slot).unwrap_or_else(|| {
                let tag = self.nodes.vacant_key() as u16;
                self.nodes
                    .insert(Node::new(now, address, tag, &mut self.shared))
            });
            self.nodes[slot].is_member = true;
            self.slots.push(slot);
        }
        self.placer = Placer::new(self.shared.config.placement, members);
        self.members = members.to_vec();
        self.deadline = Some(now);
    }

    /// Applies to the requests submitted from now on.
    pub fn set_steering(&mut self, steering: Steering) {
        self.shared.config.steering = steering;
    }

    /// The members, in the order that they were given.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeView<'_>> {
        self.members.iter().zip(&self.slots).map(|(member, &slot)| {
            let node = &self.nodes[slot];
            NodeView {
                member,
                health: node.health,
                directory: node.directory.as_ref(),
                counters: &node.counters,
            }
        })
    }

    /// The index of the member that holds `key`.
    #[inline]
    pub fn node_of(&self, key: &[u8]) -> usize {
        self.placer.node_of(key)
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
        match self.slots.get(node) {
            _ if keyed && !(1..=MAX_KEY_BYTES).contains(&request.key.len()) => {
                self.shared.failed.push((ticket, Status::Invalid));
            }
            Some(&slot) => {
                self.nodes[slot].submit(now, request, max_value_bytes, ticket, &mut self.shared)
            }
            None => self.shared.failed.push((ticket, Status::Unavailable)),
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
        if self.deadline.is_none_or(|deadline| now < deadline) {
            return;
        }
        if self.next_rest.is_none_or(|rest| now >= rest) {
            self.next_rest = Some(now + REST_INTERVAL);
            self.nodes.iter_mut().for_each(|(_, node)| node.rest(now));
        }
        let busy_channels: usize = self.busy_nodes().map(Node::busy_channels).sum();
        let shared = &mut self.shared;
        let window = shared.config.window_datagrams / busy_channels.max(1);
        let mut deadline: Option<Instant> = None;
        self.nodes.retain(|_, node| {
            let stays = node.is_member || node.busy;
            if stays {
                let due = node.poll(now, window, shared, outbox);
                deadline = Some(deadline.map_or(due, |deadline| deadline.min(due)));
            }
            stays
        });
        self.deadline = deadline;
        for (ticket, status) in shared.failed.drain(..) {
            complete(ticket, &Reply::status(status));
        }
    }

    /// When [`Self::poll`] next has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// How many tickets are out.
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

    fn busy_nodes(&self) -> impl Iterator<Item = &Node<T>> {
        self.nodes
            .iter()
            .map(|(_, node)| node)
            .filter(|node| node.busy)
    }
}
