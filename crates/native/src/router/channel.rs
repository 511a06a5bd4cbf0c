//! The client's way to one core: its requests, the handshake, the timer and the reply stream.

use std::time::{Duration, Instant};

use mica_protocol::Reply;
use mica_protocol::datagram::{Outbox, Route};

use super::exchanges::Exchanges;
use super::handshake::Handshake;
use super::requests::{Job, Requests};
use super::round_trip::RoundTrip;
use super::{NodeCounters, RouterConfig};
use crate::wire::{self, Part, USUAL_DATAGRAM_BYTES};
use crate::{keyed_hash, packet};

/// A channel that gets nowhere for this many times the patience is lost, though its node lives.
pub const STALL_PATIENCES: u32 = 3;

/// A channel that the server holds back waits this many times as long before it is lost.
const HELD_STALLS: u32 = 10;

/// Its timer backs off only this often, so that those who have waited long are not passed over.
const HELD_TIMEOUTS: u32 = 2;

/// An idle channel is let go before the server, or a NAT's 30 seconds, can have forgotten it.
const MAX_IDLE: Duration = Duration::from_secs(20);

/// A channel with small datagrams is opened anew after this, in case its path has widened.
const RESIZE_AFTER: Duration = Duration::from_secs(60);

/// What a channel needs of its node and pool in order to send.
pub struct Link<'a> {
    pub now: Instant,
    pub config: &'a RouterConfig,
    pub counters: &'a NodeCounters,
    pub round_trip: RoundTrip,
    pub outbox: &'a mut Outbox,
    pub tag: u16,
    pub max_datagram_bytes: u16,
    pub epoch: u64,
    /// The pool's count of handshakes.
    pub generation: &'a mut u64,
    pub window: Window,
    /// The node was heard from lately, so requests that are sent will probably not end in doubt.
    pub fresh: bool,
}

/// A busy channel's share of the pool's window, and of the usual datagrams that its socket holds.
#[derive(Clone, Copy)]
pub struct Window {
    pub datagrams: usize,
    pub room_datagrams: usize,
}

impl Window {
    /// How many datagrams of this size the channel may be owed.
    pub fn of_size(self, datagram_bytes: u16) -> usize {
        let room = self.room_datagrams / usize::from(wire::weight(datagram_bytes));
        self.datagrams.min(room.max(1))
    }
}

/// The channel cannot go on.
pub struct Broken;

pub struct Channel<T> {
    pub requests: Requests<T>,
    /// What the core knows it by. Each handshake under this name closes the one before.
    pub client: Option<u64>,
    route: Route,
    /// When to try for larger datagrams.
    resize_at: Option<Instant>,
    state: State,
    /// The start of a reply that continues in the next datagram.
    partial: Vec<u8>,
    /// When the channel last got further, or last sent because it had not.
    timer_start: Instant,
    /// The timeouts since it last got further, and their sum. Unlike the time that has passed,
    /// this does not grow while the client itself is stopped.
    timeouts: u32,
    waited: Duration,
    /// The server has answered Busy since the last timeout.
    held: bool,
}

enum State {
    Closed,
    Opening(Handshake),
    Open(Exchanges),
}

impl<T> Channel<T> {
    pub fn new(now: Instant, route: Route) -> Self {
        Self {
            requests: Requests::default(),
            client: None,
            route,
            resize_at: None,
            state: State::Closed,
            partial: Vec::new(),
            timer_start: now,
            timeouts: 0,
            waited: Duration::ZERO,
            held: false,
        }
    }

    #[inline]
    pub fn is_busy(&self) -> bool {
        !self.requests.is_empty() || matches!(&self.state, State::Open(open) if !open.is_idle())
    }

    /// Whether the core owes an answer that is late.
    pub fn is_overdue(&self) -> bool {
        self.timeouts > 0
    }

    /// The size of its datagrams, if it is open.
    pub fn datagram_bytes(&self) -> Option<u16> {
        match &self.state {
            State::Open(exchanges) => Some(exchanges.datagram_bytes()),
            _ => None,
        }
    }

    /// Makes the channel as new but for its name, and returns the requests that it had.
    pub fn reset(&mut self, now: Instant) -> Requests<T> {
        let old = std::mem::replace(self, Self::new(now, self.route));
        self.client = old.client;
        old.requests
    }

    /// Gives back spare memory, and lets go of a channel that the server may soon forget.
    pub fn rest(&mut self, now: Instant) {
        if self.is_busy() {
            return;
        }
        if now - self.timer_start >= MAX_IDLE || self.resize_at.is_some_and(|time| now >= time) {
            self.reset(now);
        } else if now - self.timer_start >= Duration::from_secs(1) {
            self.requests.trim();
            self.partial.shrink_to_fit();
        }
    }

    /// Sends what is due on a busy channel. Returns when its timer runs out, if one is running.
    pub fn transmit(&mut self, link: &mut Link<'_>) -> Result<Option<Instant>, Broken> {
        let timeout = link.round_trip.timeout(self.timeouts);
        let timed_out = self.is_waiting() && link.now >= self.timer_start + timeout;
        if timed_out {
            (self.timer_start, self.timeouts) = (link.now, self.timeouts + 1);
            self.waited += match std::mem::take(&mut self.held) {
                true => timeout / HELD_STALLS,
                false => timeout,
            };
            if self.waited / STALL_PATIENCES >= link.config.patience {
                return Err(Broken);
            }
        } else if !self.is_waiting() {
            self.timer_start = link.now;
        }

        if let State::Closed = self.state {
            let name = || keyed_hash(link.config.secret, ("client", *link.generation));
            let client = *self.client.get_or_insert_with(name);
            self.state = State::Opening(Handshake::new(client, link));
        }
        match &mut self.state {
            State::Opening(handshake) => handshake.transmit(timed_out, self.route, link),
            State::Open(exchanges) => {
                if timed_out {
                    exchanges.time_out(&self.requests, self.route, link);
                }
                exchanges.repair(&self.requests, self.route, link);
                self.requests.release(exchanges.oldest_byte());
                if link.fresh {
                    exchanges.start(&mut self.requests, self.route, link);
                }
            }
            State::Closed => {}
        }
        let deadline = self.timer_start + link.round_trip.timeout(self.timeouts);
        Ok(self.is_waiting().then_some(deadline))
    }

    pub fn handshake(&mut self) -> Option<&mut Handshake> {
        match &mut self.state {
            State::Opening(handshake) => Some(handshake),
            _ => None,
        }
    }

    /// The server has no room for now. The timer will ask again.
    pub fn hold(&mut self) {
        (self.held, self.timeouts) = (true, self.timeouts.min(HELD_TIMEOUTS));
    }

    pub fn opened(&mut self, now: Instant, exchanges: Exchanges, max_datagram_bytes: u16) {
        let is_small = exchanges.datagram_bytes() < max_datagram_bytes.min(USUAL_DATAGRAM_BYTES);
        self.resize_at = is_small.then(|| now + RESIZE_AFTER);
        self.state = State::Open(exchanges);
        self.progress(now);
    }

    /// The channel's exchanges, if it is open under this token.
    #[inline]
    pub fn exchanges(&mut self, token: u64) -> Option<&mut Exchanges> {
        match &mut self.state {
            State::Open(exchanges) if exchanges.token == token => Some(exchanges),
            _ => None,
        }
    }

    /// Takes a part, and calls `answered` with each request that it completes, that request's
    /// packet and its reply. Returns whether the part was news.
    #[inline]
    pub fn receive(
        &mut self,
        now: Instant,
        part: &Part<'_>,
        round_trip: &mut RoundTrip,
        max_reply_bytes: usize,
        answered: &mut impl FnMut(Job<T>, &[u8], &Reply<'_>),
    ) -> Result<bool, Broken> {
        let State::Open(exchanges) = &mut self.state else {
            return Ok(false);
        };
        if exchanges.token != part.token || !exchanges.accept(now, part, round_trip) {
            return Ok(false);
        }
        if !exchanges.take_in_turn(part) {
            return Ok(true);
        }
        let mut early;
        let mut bytes = part.bytes;
        loop {
            reassemble(&mut self.partial, bytes, max_reply_bytes, |packet| {
                // It stays where it was decoded, because moving it would stall the processor.
                let Some(reply) = &packet::decode_reply(packet) else {
                    return Err(Broken);
                };
                let (job, request) = self.requests.answer().ok_or(Broken)?;
                exchanges.note_reply(packet.len());
                answered(job, request, reply);
                Ok(())
            })?;
            let Some(next) = exchanges.take_early() else {
                break;
            };
            early = next;
            bytes = &early;
        }
        if exchanges.is_idle() {
            if exchanges.is_drained() && self.requests.awaits_reply() {
                return Err(Broken);
            }
            self.requests.release(None);
        }
        self.progress(now);
        Ok(true)
    }

    #[inline]
    fn progress(&mut self, now: Instant) {
        (self.timer_start, self.timeouts, self.waited) = (now, 0, Duration::ZERO);
    }

    /// Whether something that was sent is unanswered.
    fn is_waiting(&self) -> bool {
        match &self.state {
            State::Closed => false,
            State::Opening(_) => true,
            State::Open(exchanges) => !exchanges.is_idle(),
        }
    }
}

/// Calls `each` with every packet that `bytes` completes, copying only one that spans datagrams.
#[inline]
fn reassemble(
    partial: &mut Vec<u8>,
    mut bytes: &[u8],
    max_packet_bytes: usize,
    mut each: impl FnMut(&[u8]) -> Result<(), Broken>,
) -> Result<(), Broken> {
    while !bytes.is_empty() {
        if partial.is_empty()
            && let Some(packet) = packet::split(&mut bytes)
        {
            each(packet)?;
            continue;
        }
        let goal = packet::announced_bytes(partial).unwrap_or(packet::HEADER_BYTES);
        if goal > max_packet_bytes {
            return Err(Broken);
        }
        let piece;
        (piece, bytes) = bytes.split_at(bytes.len().min(goal - partial.len()));
        partial.extend_from_slice(piece);
        if packet::announced_bytes(partial) == Some(partial.len()) {
            each(partial)?;
            partial.clear();
        }
    }
    Ok(())
}
