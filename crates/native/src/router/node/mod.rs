//! One node as a client sees it: its health, its directory and a channel to each of its cores.

mod dispatch;
mod health;
mod repair;
mod sweep;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_protocol::datagram::Outbox;
use mica_protocol::{Reply, Request, Status};

use super::channel::{Broken, Channel, Link, Window};
use super::core_prober::CoreProber;
use super::exchanges::Exchanges;
use super::prober::Prober;
use super::requests::{Course, Job, Purpose, Requests};
use super::round_trip::RoundTrip;
use super::{Health, NodeCounters, Shared};
use crate::Directory;
use crate::membership::StaleCopies;
use crate::pool::Member;
use crate::request_direction::core_of_port;
use crate::wire::{self, Opening, Part, ToClient};
use dispatch::Loss;
use repair::FENCE_GENERATIONS;
use sweep::Sweeper;

/// How much longer than the largest item a reply may be: statistics and dumps are not items.
const MAX_CONTROL_REPLY_BYTES: usize = 16 << 20;

pub struct Node<T> {
    pub address: SocketAddr,
    /// What messages call it.
    pub server: String,
    pub health: Health,
    /// Why it is not up, or last was not, with its name in front.
    pub problem: Arc<str>,
    /// There is one, and a channel for each of its cores, just when the node is up.
    pub directory: Option<Directory>,
    pub counters: Arc<NodeCounters>,
    pub stale: Arc<StaleCopies>,
    /// False for a node that has left the pool and only finishes its requests.
    pub is_member: bool,
    /// Requests may be outstanding.
    pub busy: bool,
    tag: u16,
    last_epoch: Option<u64>,
    /// A directory that is not used until all its cores answer.
    candidate: Option<Directory>,
    channels: Vec<Channel<T>>,
    /// Requests that wait for the directory, a fence or a flush.
    waiting: Requests<T>,
    prober: Prober,
    /// There is one with a directory or a candidate.
    core_prober: Option<CoreProber>,
    round_trip: RoundTrip,
    max_datagram_bytes: u16,
    /// Whether the node's handshakes show that large datagrams can come back.
    tests_way_back: bool,
    /// The keys that are being deleted as old, and the clock at which the last delete was sent.
    forgetting: HashMap<Box<[u8]>, u64>,
    /// Since when requests have waited for a fence or a flush.
    blocked_since: Option<Instant>,
    /// When to send the fences again, and how often that has been done.
    fencing: Option<(Instant, u32)>,
    /// The fences that have been challenged since the last poll: core, opening and cookie.
    fence_answers: Vec<(u16, Opening, u64)>,
    sweeper: Sweeper,
    next_core: usize,
    next_log: Instant,
}

impl<T> Node<T> {
    pub fn new(
        now: Instant,
        member: &Member,
        stale: Arc<StaleCopies>,
        tag: u16,
        shared: &mut Shared<T>,
    ) -> Self {
        let nonce_base = shared.nonce();
        let mut node = Self {
            address: member.address,
            server: member.server.clone(),
            health: Health::Searching,
            problem: format!("{} {}", member.server, health::no_answer(member.address)).into(),
            directory: None,
            counters: Arc::default(),
            stale,
            is_member: true,
            busy: false,
            tag,
            last_epoch: None,
            candidate: None,
            channels: Vec::new(),
            waiting: Requests::default(),
            prober: Prober::new(now, nonce_base, shared.config.patience),
            core_prober: None,
            round_trip: RoundTrip::default(),
            max_datagram_bytes: wire::datagram_bytes(shared.config.max_payload_bytes),
            tests_way_back: true,
            forgetting: HashMap::new(),
            blocked_since: None,
            fencing: None,
            fence_answers: Vec::new(),
            sweeper: Sweeper::default(),
            next_core: 0,
            next_log: now,
        };
        if !Member::is_resolved(member.address) {
            node.go_down(now, "has no address; check its name and the DNS.", shared);
        }
        node
    }

    #[inline]
    pub fn submit(
        &mut self,
        now: Instant,
        request: &Request<'_>,
        max_value_bytes: usize,
        ticket: T,
        shared: &mut Shared<T>,
    ) {
        self.counters.requests.increment();
        self.wake(now);
        let job = Job {
            purpose: Purpose::Caller(ticket),
            losses: 0,
            course: Course::Free(shared.config.steering),
        };
        self.dispatch(now, request, max_value_bytes, job, shared);
    }

    /// Returns false if the message was of no use.
    #[inline]
    pub fn receive(
        &mut self,
        now: Instant,
        port: u16,
        message: ToClient<'_>,
        shared: &mut Shared<T>,
        complete: &mut impl FnMut(T, &Reply<'_>),
    ) -> bool {
        let core = core_of_port(self.address.port(), port).unwrap_or(usize::MAX);
        if let ToClient::Directory { nonce, page } = message {
            return self.read_directory(now, core, nonce, page, shared);
        }
        let Some(channel) = self.channels.get_mut(core) else {
            return false;
        };
        match message {
            ToClient::Part(part) => self.read_part(now, core, &part, shared, complete),
            ToClient::Challenge { epoch, .. } if Some(epoch) != self.last_epoch => {
                self.prober.hurry()
            }
            ToClient::Challenge {
                opening, cookie, ..
            } if opening.generation >= FENCE_GENERATIONS => {
                return self.fence_challenged(core, opening, cookie);
            }
            ToClient::Opened { opening, .. } if opening.generation >= FENCE_GENERATIONS => {
                self.stale.fenced(opening.client);
            }
            ToClient::Challenge {
                opening, cookie, ..
            } if let Some(handshake) = channel.handshake()
                && handshake.has_offered(opening) =>
            {
                handshake.challenged(opening, cookie);
            }
            ToClient::Opened {
                opening,
                token,
                datagram_bytes,
                window,
            } if let Some(offered) = channel.handshake().and_then(|ours| ours.size_of(opening)) => {
                let mut exchanges = Exchanges::new(token, datagram_bytes.min(offered));
                exchanges.grant(window.unwrap_or(u16::MAX));
                self.tests_way_back = window.is_some();
                self.counters
                    .datagram_bytes
                    .set(exchanges.datagram_bytes().into());
                channel.opened(now, exchanges, self.max_datagram_bytes);
            }
            // A repeated Open has made the server doubt the way back.
            ToClient::Opened {
                token,
                datagram_bytes,
                ..
            } if let Some(exchanges) = channel.exchanges(token) => {
                exchanges.shrink(datagram_bytes);
                (self.counters.datagram_bytes).set(exchanges.datagram_bytes().into());
            }
            ToClient::Gap { token, exchange } if let Some(exchanges) = channel.exchanges(token) => {
                exchanges.note_gap(exchange);
            }
            ToClient::Window { token, datagrams }
                if let Some(exchanges) = channel.exchanges(token) =>
            {
                exchanges.grant(datagrams);
            }
            ToClient::Busy { token } if channel.exchanges(token).is_some() => channel.hold(),
            ToClient::Closed { token, executed } if channel.exchanges(token).is_some() => {
                self.lose_channel(now, core, Loss::Closed { executed }, shared);
            }
            _ => return false,
        }
        if let Some(core_prober) = &mut self.core_prober {
            core_prober.heard(core);
        }
        true
    }

    /// Sends what is due. Returns when to come back.
    #[inline]
    pub fn poll(
        &mut self,
        now: Instant,
        window: Window,
        shared: &mut Shared<T>,
        outbox: &mut Outbox,
    ) -> Instant {
        if now >= self.next_probe(shared) {
            if !Member::is_resolved(self.address) {
                return now + Duration::from_secs(3600);
            }
            self.probe(now, shared, outbox);
        }
        let needs_repair =
            self.health == Health::Up && (self.stale.any() || !self.waiting.is_empty());
        let repair = needs_repair.then(|| self.repair(now, shared, outbox));
        let timer = self
            .busy
            .then(|| self.transmit(now, window, shared, outbox));
        let timers = [repair.flatten(), timer.flatten()].into_iter().flatten();
        timers.fold(self.next_probe(shared), Instant::min)
    }

    /// How many requests are unanswered, and their bytes.
    pub fn queued(&self) -> (usize, usize) {
        self.queues().fold((0, 0), |(count, bytes), queue| {
            (count + queue.len(), bytes + queue.bytes())
        })
    }

    pub fn busy_channels(&self) -> usize {
        self.channels
            .iter()
            .filter(|channel| channel.is_busy())
            .count()
    }

    /// Gives back what idle channels hold.
    pub fn rest(&mut self, now: Instant) {
        self.channels
            .iter_mut()
            .for_each(|channel| channel.rest(now));
        self.publish_round_trip();
    }

    fn queues(&self) -> impl Iterator<Item = &Requests<T>> {
        let channels = self.channels.iter();
        channels
            .map(|channel| &channel.requests)
            .chain([&self.waiting])
    }

    /// Takes stock after a time without requests, in which the router may not have been polled.
    #[inline]
    fn wake(&mut self, now: Instant) {
        if self.busy {
            return;
        }
        if self.health == Health::Down && self.prober.relents(now) {
            self.health = Health::Searching;
        }
        if self.health == Health::Up && !self.prober.is_fresh(now) {
            self.rest(now);
        }
        self.busy = self.health != Health::Down;
    }

    #[inline]
    fn read_part(
        &mut self,
        now: Instant,
        core: usize,
        part: &Part<'_>,
        shared: &mut Shared<T>,
        complete: &mut impl FnMut(T, &Reply<'_>),
    ) {
        let max_item_bytes = self
            .directory
            .as_ref()
            .map_or(0, |directory| directory.max_item_bytes);
        let (mut misdirected, mut repairs) = (Vec::new(), Vec::new());
        let news = self.channels[core].receive(
            now,
            part,
            &mut self.round_trip,
            max_item_bytes + MAX_CONTROL_REPLY_BYTES,
            &mut |job, packet, reply| match (job.course, reply.status, job.purpose) {
                (Course::Free(_), Status::WrongCore, purpose) => {
                    misdirected.push((Job::own(purpose), packet.to_vec()));
                }
                (Course::TooLarge, _, Purpose::Caller(ticket)) => {
                    complete(ticket, &Reply::status(Status::TooLarge));
                }
                (_, _, Purpose::Caller(ticket)) => complete(ticket, reply),
                (_, _, Purpose::Unasked) => {}
                (_, status, Purpose::Repair(repair)) => {
                    repairs.push((repair, packet.to_vec(), status, reply.to_vec()));
                }
            },
        );
        for (repair, packet, status, payload) in repairs {
            self.finish_repair(now, repair, &packet, status, payload);
        }
        match news {
            Ok(true) => self.prober.heard(now),
            Ok(false) => self.counters.duplicates.increment(),
            Err(Broken) => self.lose_channel(now, core, Loss::Garbled, shared),
        }
        for (job, packet) in misdirected {
            self.redispatch(now, job, &packet, shared);
        }
    }

    fn transmit(
        &mut self,
        now: Instant,
        window: Window,
        shared: &mut Shared<T>,
        outbox: &mut Outbox,
    ) -> Option<Instant> {
        let mut deadline = None;
        let mut busy = !self.waiting.is_empty();
        for core in 0..self.channels.len() {
            if !self.channels[core].is_busy() {
                continue;
            }
            busy = true;
            let mut link = Link {
                now,
                config: &shared.config,
                counters: &self.counters,
                round_trip: self.round_trip,
                outbox,
                tag: self.tag,
                max_datagram_bytes: self.max_datagram_bytes,
                epoch: self.last_epoch.unwrap_or_default(),
                generation: &mut shared.generation,
                window,
                fresh: self.prober.is_fresh(now),
            };
            let timer = self.channels[core]
                .transmit(&mut link)
                .unwrap_or_else(|Broken| {
                    self.lose_channel(now, core, Loss::Stalled, shared);
                    Some(now)
                });
            deadline = [deadline, timer].into_iter().flatten().min();
            if self.channels[core].is_overdue()
                && let Some(core_prober) = &mut self.core_prober
            {
                core_prober.suspect(core);
            }
        }
        self.busy = busy;
        deadline
    }

    fn publish_round_trip(&self) {
        self.counters
            .round_trip_nanoseconds
            .set(self.round_trip.smoothed().as_nanos() as u64);
    }
}
