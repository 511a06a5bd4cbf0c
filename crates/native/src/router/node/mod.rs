//! One node as a client sees it: its health, its directory and a channel to each of its cores.

mod dispatch;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_protocol::datagram::{Outbox, Route};
use mica_protocol::{Reply, Request, Status};

use super::channel::{Broken, Channel, Link};
use super::prober::Prober;
use super::requests::{Course, Job, Requests};
use super::round_trip::RoundTrip;
use super::{Health, NodeCounters, Shared};
use crate::directory::Page;
use crate::pool::Member;
use crate::request_direction::{address_of_core, core_of_port};
use crate::wire::{self, Part, ToClient};
use crate::{Directory, keyed_hash};

/// How much longer than the largest item a reply may be: statistics and dumps are not items.
const MAX_CONTROL_REPLY_BYTES: usize = 16 << 20;

pub struct Node<T> {
    pub address: SocketAddr,
    pub health: Health,
    /// There is one, and a channel for each of its cores, just when the node is up.
    pub directory: Option<Directory>,
    pub counters: Arc<NodeCounters>,
    /// False for a node that has left the pool and only finishes its requests.
    pub is_member: bool,
    /// Requests may be outstanding.
    pub busy: bool,
    tag: u16,
    /// What the node knows this client by. It outlasts membership, and so does its fencing.
    client: u64,
    last_epoch: Option<u64>,
    channels: Vec<Channel<T>>,
    /// Requests that wait for the directory.
    waiting: Requests<T>,
    prober: Prober,
    round_trip: RoundTrip,
    next_core: usize,
    next_log: Instant,
}

impl<T> Node<T> {
    pub fn new(now: Instant, address: SocketAddr, tag: u16, shared: &mut Shared<T>) -> Self {
        shared.generation += 1;
        let nonce_base = keyed_hash(shared.config.secret, ("nonce", shared.generation));
        Self {
            address,
            health: match Member::is_resolved(address) {
                true => Health::Searching,
                false => Health::Down,
            },
            directory: None,
            counters: Arc::default(),
            is_member: true,
            busy: false,
            tag,
            client: keyed_hash(shared.config.secret, ("client", address)),
            last_epoch: None,
            channels: Vec::new(),
            waiting: Requests::default(),
            prober: Prober::new(now, nonce_base, shared.config.patience),
            round_trip: RoundTrip::default(),
            next_core: 0,
            next_log: now,
        }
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
        if !self.busy {
            self.wake(now);
        }
        self.dispatch(
            request,
            max_value_bytes,
            Job {
                ticket,
                losses: 0,
                course: Course::Free(shared.config.steering),
            },
            shared,
        );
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
        if let ToClient::Directory { nonce, page } = message {
            return self.read_directory(now, nonce, page, shared);
        }
        let core = core_of_port(self.address.port(), port).unwrap_or(usize::MAX);
        let (Some(channel), Some(directory)) = (self.channels.get_mut(core), &self.directory)
        else {
            return false;
        };
        match message {
            ToClient::Part(part) => self.read_part(now, core, &part, shared, complete),
            ToClient::Challenge {
                opening,
                epoch,
                cookie,
            } if channel.is_opening(opening) => match epoch == directory.epoch {
                true => channel.challenged(cookie),
                false => self.prober.hurry(),
            },
            ToClient::Opened {
                opening,
                token,
                datagram_bytes,
            } if channel.is_opening(opening) => {
                let ours = wire::datagram_bytes(shared.config.max_payload_bytes);
                channel.opened(now, token, datagram_bytes.min(ours));
            }
            ToClient::Gap { token, exchange } if let Some(exchanges) = channel.exchanges(token) => {
                exchanges.note_gap(exchange);
            }
            ToClient::Busy { token } if channel.exchanges(token).is_some() => channel.hold(),
            ToClient::Closed { token, executed } if channel.exchanges(token).is_some() => {
                self.lose_channel(now, core, executed, true, shared);
            }
            _ => return false,
        }
        true
    }

    /// Sends what is due. Returns when to come back.
    #[inline]
    pub fn poll(
        &mut self,
        now: Instant,
        window: usize,
        shared: &mut Shared<T>,
        outbox: &mut Outbox,
    ) -> Instant {
        if now >= self.prober.deadline(self.busy) {
            if !Member::is_resolved(self.address) {
                return now + Duration::from_secs(3600);
            }
            self.probe(now, shared, outbox);
        }
        let timer = self
            .busy
            .then(|| self.transmit(now, window, shared, outbox))
            .flatten();
        let probe = self.prober.deadline(self.busy);
        timer.map_or(probe, |timer| timer.min(probe))
    }

    /// How many requests are unanswered, and their bytes.
    pub fn queued(&self) -> (usize, usize) {
        let queues = self
            .channels
            .iter()
            .map(|channel| &channel.requests)
            .chain([&self.waiting]);
        queues.fold((0, 0), |(count, bytes), queue| {
            (count + queue.len(), bytes + queue.bytes())
        })
    }

    pub fn busy_channels(&self) -> usize {
        self.channels
            .iter()
            .filter(|channel| channel.is_busy())
            .count()
    }

    /// Takes stock after a time without requests, in which the pool may not have been polled.
    fn wake(&mut self, now: Instant) {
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
        let mut misdirected = Vec::new();
        let news = self.channels[core].receive(
            now,
            part,
            &mut self.round_trip,
            max_item_bytes + MAX_CONTROL_REPLY_BYTES,
            &mut |job, packet, reply| match (job.course, reply.status) {
                (Course::Free(_), Status::WrongCore) => misdirected.push((job, packet.to_vec())),
                (Course::TooLarge, _) => complete(job.ticket, &Reply::status(Status::TooLarge)),
                _ => complete(job.ticket, reply),
            },
        );
        match news {
            Ok(true) => self.prober.heard(now),
            Ok(false) => self.counters.duplicates.increment(),
            Err(Broken) => self.lose_channel(now, core, None, false, shared),
        }
        for (job, packet) in misdirected {
            self.redispatch(
                Job {
                    course: Course::Owner,
                    ..job
                },
                &packet,
                shared,
            );
        }
    }

    fn read_directory(
        &mut self,
        now: Instant,
        nonce: u64,
        page: &[u8],
        shared: &mut Shared<T>,
    ) -> bool {
        let Some(page) = Page::parse(page) else {
            return false;
        };
        if !self.prober.accept(now, nonce, &mut self.round_trip) {
            return false;
        }
        self.publish_round_trip();
        let epoch = page.directory.epoch;
        if self
            .directory
            .as_ref()
            .is_some_and(|known| known.epoch == epoch)
        {
            return true;
        }
        if self
            .last_epoch
            .replace(epoch)
            .is_some_and(|last| last != epoch)
        {
            self.counters.restarts.increment();
        }
        self.enter(now, Health::Searching, shared);
        if let Some(Page { directory, .. }) = self.prober.read(page) {
            let routes =
                (0..directory.cores).map(|core| Route::to(address_of_core(self.address, core)));
            self.channels = routes.map(|route| Channel::new(now, route)).collect();
            (self.directory, self.health) = (Some(directory), Health::Up);
            self.counters.up.set(1);
            let waiting = std::mem::take(&mut self.waiting);
            self.salvage(waiting, None, true, shared);
        }
        true
    }

    fn probe(&mut self, now: Instant, shared: &mut Shared<T>, outbox: &mut Outbox) {
        if self.prober.has_given_up() && self.health != Health::Down {
            self.counters.outages.increment();
            self.enter(now, Health::Down, shared);
        }
        let lookup = self.prober.probe(
            now,
            self.directory.is_none(),
            shared.config.max_payload_bytes,
        );
        outbox.push(Route::to(self.address), |out| lookup.encode(self.tag, out));
    }

    fn transmit(
        &mut self,
        now: Instant,
        window: usize,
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
                client: self.client,
                epoch: self.last_epoch.unwrap_or_default(),
                generation: &mut shared.generation,
                window,
                fresh: self.prober.is_fresh(now),
            };
            match self.channels[core].transmit(&mut link) {
                Ok(timer) => deadline = [deadline, timer].into_iter().flatten().min(),
                Err(Broken) => self.lose_channel(now, core, None, false, shared),
            }
        }
        self.busy = busy;
        deadline
    }

    /// Gives back what idle channels hold.
    pub fn rest(&mut self, now: Instant) {
        self.channels
            .iter_mut()
            .for_each(|channel| channel.rest(now));
        self.publish_round_trip();
    }

    fn publish_round_trip(&self) {
        self.counters
            .round_trip_nanoseconds
            .set(self.round_trip.smoothed().as_nanos() as u64);
    }
}
