//! One core's end of the protocol.
//!
//! It sends only in answer to a datagram, and to an unproven address never more than it received.
//! All the requests of a burst share one prefetch pipeline, and a steady stream allocates nothing.

mod channel;
mod channels;
mod config;
mod windows;

use std::sync::Arc;
use std::time::Instant;

use mica_protocol::datagram::{Datagram, Outbox, Route};
use mica_protocol::{Executor, KeyHash, pipeline};

use channel::{Arrival, Turn};
use channels::Channels;
pub use config::{ServerConfig, ServerCounters, is_allowed};

use super::packet;
use super::wire::{self, Exchange, Opening, ToClient, ToServer, Unreadable};

/// A cookie is good for the period in which it was made, and the next.
const COOKIE_PERIOD_SECONDS: u64 = 16;

/// Once a burst has had this many datagrams sent again, its other repeats are dropped.
const MAX_BURST_RESENDS: u64 = 512;

pub struct Server {
    config: ServerConfig,
    counters: Arc<ServerCounters>,
    channels: Channels,
    /// What cookies' periods count from.
    first_handshake: Option<Instant>,
    /// Kept for its memory.
    steps: Vec<Step>,
    burst_resends: u64,
    /// The tokens of the channels that wait for the disk.
    suspended: Vec<u64>,
    /// Collects what deduplication held back, so that a test can show the harm of running it.
    #[cfg(test)]
    pub(super) duplicates: Option<Vec<Vec<u8>>>,
}

/// One stop of the pipeline: a datagram has one for each request that it seems to hold. That is
/// only a guess, on which nothing but the prefetches depends.
struct Step {
    hash: Option<KeyHash>,
    datagram: u32,
    first: bool,
    last: bool,
}

impl Server {
    pub fn new(config: ServerConfig) -> Self {
        let counters = Arc::<ServerCounters>::default();
        Self {
            channels: Channels::new(&config, Arc::clone(&counters)),
            config,
            counters,
            first_handshake: None,
            steps: Vec::new(),
            burst_resends: 0,
            suspended: Vec::new(),
            #[cfg(test)]
            duplicates: None,
        }
    }

    pub fn counters(&self) -> &Arc<ServerCounters> {
        &self.counters
    }

    /// Answers a burst of datagrams, each for the directory's port or for this core's.
    pub fn serve(
        &mut self,
        now: Instant,
        datagrams: &[Datagram<'_>],
        executor: &mut impl Executor,
        outbox: &mut Outbox,
    ) {
        self.counters.datagrams_received.add(datagrams.len() as u64);
        self.burst_resends = 0;
        let mut steps = std::mem::take(&mut self.steps);
        plan(datagrams, &mut steps);

        let mut running = None;
        pipeline(
            executor,
            &steps,
            |step| step.hash,
            |executor, step| {
                let datagram = &datagrams[step.datagram as usize];
                if step.first {
                    running = self.receive(now, datagram, executor, outbox);
                }
                match &mut running {
                    Some((slot, turn)) if step.last => self.finish(*slot, turn, executor, outbox),
                    Some((slot, turn)) => {
                        _ = self.channels[*slot].run_one(turn, executor, &self.counters)
                    }
                    None => {}
                }
            },
        );
        self.steps = steps;
    }

    /// Goes on with the channels whose requests were answered [`Busy`](mica_protocol::Status::Busy).
    pub fn resume(&mut self, now: Instant, executor: &mut impl Executor, outbox: &mut Outbox) {
        for token in std::mem::take(&mut self.suspended) {
            if let Some(slot) = self.channels.slot_of(token)
                && let Some(mut turn) = self.channels[slot].resume()
            {
                self.channels[slot].last_progress = now;
                self.finish(slot, &mut turn, executor, outbox);
            }
        }
    }

    /// Drops idle channels and spare buffers when it is time. Returns when to call again.
    pub fn expire(&mut self, now: Instant) -> Option<Instant> {
        self.channels.expire(now)
    }

    /// Deals with all but a channel's next exchange, which it returns with the channel's slot.
    #[inline]
    fn receive<'a>(
        &mut self,
        now: Instant,
        &Datagram { ref route, payload }: &Datagram<'a>,
        executor: &mut impl Executor,
        outbox: &mut Outbox,
    ) -> Option<(usize, Turn<'a>)> {
        if !is_allowed(&self.config.allow, route.peer.ip()) {
            self.counters.dropped_not_allowed.increment();
            return None;
        }
        let for_core = route.local.port() != self.config.port;
        match ToServer::parse(payload) {
            Ok((tag, ToServer::Exchange(exchange))) if for_core => {
                return self.admit(now, route, tag, exchange, executor, outbox);
            }
            Ok((
                tag,
                ToServer::Open {
                    opening,
                    epoch,
                    cookie,
                    datagram_bytes,
                },
            )) if for_core => match self.challenge(now, route, opening, epoch, cookie) {
                Some(challenge) => outbox.push(*route, |out| challenge.encode(tag, out)),
                None => self
                    .channels
                    .open(now, *route, tag, opening, datagram_bytes, outbox),
            },
            Ok((
                tag,
                ToServer::Lookup {
                    nonce,
                    first_partition,
                    padded_bytes,
                },
            )) => {
                let room_bytes = padded_bytes.min(self.config.max_payload_bytes);
                let room_bytes = room_bytes.saturating_sub(wire::DIRECTORY_HEADER_BYTES);
                match &self.config.directory.page(first_partition, room_bytes) {
                    Some(page) => {
                        outbox.push(*route, |out| {
                            ToClient::Directory { nonce, page }.encode(tag, out)
                        });
                    }
                    None => self.counters.dropped_malformed.increment(),
                }
            }
            Ok(_) | Err(Unreadable::Malformed) => self.counters.dropped_malformed.increment(),
            Err(Unreadable::OtherVersion) => self.counters.dropped_other_version.increment(),
        }
        None
    }

    /// The answer to a client that has yet to prove its address, or to learn of this epoch.
    fn challenge(
        &mut self,
        now: Instant,
        route: &Route,
        opening: Opening,
        their_epoch: u64,
        their_cookie: u64,
    ) -> Option<ToClient<'static>> {
        let epoch = self.config.directory.epoch;
        let period =
            (now - *self.first_handshake.get_or_insert(now)).as_secs() / COOKIE_PERIOD_SECONDS;
        let [cookie, previous] = [period, period.wrapping_sub(1)].map(|period| {
            super::keyed_hash(
                self.config.secret,
                ("cookie", epoch, period, route.peer, opening),
            )
        });
        let proven = their_epoch == epoch && (their_cookie == cookie || their_cookie == previous);
        (!proven).then_some(ToClient::Challenge {
            opening,
            epoch,
            cookie,
        })
    }

    #[inline]
    fn admit<'a>(
        &mut self,
        now: Instant,
        route: &Route,
        tag: u16,
        exchange: Exchange<'a>,
        executor: &mut impl Executor,
        outbox: &mut Outbox,
    ) -> Option<(usize, Turn<'a>)> {
        let Some(slot) = self.channels.find(exchange.token, route) else {
            self.counters.dropped_unknown_channel.increment();
            let closed = self.channels.obituary(exchange.token);
            outbox.push(*route, |out| closed.encode(tag, out));
            return None;
        };
        self.channels.pace(now, slot, &exchange, outbox);
        let may_keep_early = self.channels.may_keep_early();
        let channel = &mut self.channels[slot];
        channel.heard(now, route, tag);
        let mut arrival = channel.admit(&exchange, may_keep_early);
        if matches!(arrival, Arrival::Held) && self.channels.find_room(now, outbox) {
            self.channels[slot].held = false;
            arrival = self.channels[slot].admit(&exchange, may_keep_early);
        }
        let tight = self.channels.is_tight();
        let channel = &mut self.channels[slot];
        #[cfg(test)]
        if let (Arrival::Answered, Some(duplicates)) = (&arrival, &mut self.duplicates) {
            duplicates.push(exchange.bytes.to_vec());
        }
        match arrival {
            Arrival::Next => {
                (channel.last_progress, channel.tight) = (now, tight);
                return Some((slot, channel.turn(exchange.credit, exchange.bytes)));
            }
            Arrival::Held | Arrival::Suspended => {
                let busy = ToClient::Busy {
                    token: exchange.token,
                };
                outbox.push(*route, |out| busy.encode(tag, out));
            }
            Arrival::Answered if self.burst_resends >= MAX_BURST_RESENDS => {
                self.counters.duplicates.increment()
            }
            Arrival::Answered => {
                self.counters.duplicates.increment();
                let resends = channel.send_reply(exchange.number, outbox);
                self.burst_resends += resends;
                self.counters.retransmissions.add(resends);
            }
            Arrival::Acknowledged => self.counters.duplicates.increment(),
            Arrival::Early if channel.is_suspended() => {
                channel::prepare(exchange.bytes, executor);
                self.channels.account(slot, outbox);
            }
            Arrival::Early => {
                self.counters.reordered.increment();
                channel.report_gap(outbox);
                self.channels.account(slot, outbox);
            }
            Arrival::OutOfWindow => self.counters.dropped_out_of_window.increment(),
        }
        None
    }

    /// Completes an exchange, and then those that were waiting for it.
    #[inline]
    fn finish(
        &mut self,
        slot: usize,
        turn: &mut Turn<'_>,
        executor: &mut impl Executor,
        outbox: &mut Outbox,
    ) {
        let channel = &mut self.channels[slot];
        channel.complete(turn, executor, &self.counters, outbox);
        if channel.has_early() {
            channel.catch_up(executor, &self.counters, outbox);
        }
        if channel.is_suspended() {
            self.suspended.push(channel.token);
        }
        if channel.is_overfed(self.config.directory.max_item_bytes) {
            self.counters.channels_overfed.increment();
            self.channels.close(slot, Some(outbox));
        } else {
            self.channels.account(slot, outbox);
        }
    }
}

fn plan(datagrams: &[Datagram<'_>], steps: &mut Vec<Step>) {
    steps.clear();
    for (datagram, Datagram { payload, .. }) in (0..).zip(datagrams) {
        let mut bytes = payload.get(wire::STREAM_HEADER_BYTES..).unwrap_or_default();
        let mut first = true;
        loop {
            let hash = packet::split(&mut bytes).and_then(packet::peek_hash);
            let last = hash.is_none() || bytes.is_empty();
            steps.push(Step {
                hash,
                datagram,
                first,
                last,
            });
            if last {
                break;
            }
            first = false;
        }
    }
}
