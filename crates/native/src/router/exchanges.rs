//! The client's end of an open channel: a window of exchanges, repeated until they are answered,
//! whose replies are put back into one stream.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Instant;

use mica_protocol::datagram::Route;

use super::channel::Link;
use super::requests::Requests;
use super::round_trip::RoundTrip;
use crate::wire::{self, Exchange, MIN_WINDOW, Part, ToServer};

/// A lost part has its whole reply sent again, so replies are kept short.
const MAX_CREDIT: usize = 16;

pub struct Exchanges {
    pub token: u64,
    /// How much of a stream one datagram carries.
    part_bytes: usize,
    /// The number of the first exchange in `flights`.
    acknowledged: u64,
    flights: VecDeque<Flight>,
    /// The sum of the flights' credit.
    owed: usize,
    /// The most that may be owed. It halves on a timeout, and grows back with each reply.
    congestion_window: usize,
    /// The most that the server wants to owe.
    granted_window: usize,
    /// The first flight's next part.
    next_part: u16,
    /// Parts that came ahead of their turn.
    early: BTreeMap<(u64, u16), Box<[u8]>>,
    /// What the server had left to send after the last acknowledged exchange.
    backlog_bytes: usize,
    /// A running mean of replies' lengths, from which credit is guessed.
    usual_reply_bytes: usize,
    /// Unanswered exchanges before this one have been passed, and so are probably lost.
    passed: u64,
    /// The exchange that the server says it lacks.
    missing: Option<u64>,
    /// Exchanges before this one may have waited for a repeat, and do not time the link.
    first_timed: u64,
}

struct Flight {
    bytes: Range<u64>,
    credit: u16,
    sent_at: Instant,
    repeated: bool,
    /// A bit for each part received.
    received: u32,
    /// How many parts the reply has, and the backlog after it. Zero until one arrives.
    parts: u16,
    backlog_bytes: u32,
}

impl Flight {
    fn is_answered(&self) -> bool {
        self.parts > 0 && self.received.count_ones() == u32::from(self.parts)
    }
}

impl Exchanges {
    pub fn new(token: u64, datagram_bytes: u16) -> Self {
        Self {
            token,
            part_bytes: usize::from(datagram_bytes) - wire::STREAM_HEADER_BYTES,
            acknowledged: 0,
            flights: VecDeque::new(),
            owed: 0,
            congestion_window: wire::MAX_WINDOW,
            granted_window: wire::MAX_WINDOW,
            next_part: 0,
            early: BTreeMap::new(),
            backlog_bytes: 0,
            usual_reply_bytes: 128,
            passed: 0,
            missing: None,
            first_timed: 0,
        }
    }

    pub fn datagram_bytes(&self) -> u16 {
        (self.part_bytes + wire::STREAM_HEADER_BYTES) as u16
    }

    pub fn shrink(&mut self, datagram_bytes: u16) {
        let part_bytes = usize::from(datagram_bytes) - wire::STREAM_HEADER_BYTES;
        self.part_bytes = self.part_bytes.min(part_bytes);
    }

    pub fn grant(&mut self, datagrams: u16) {
        self.granted_window = usize::from(datagrams).max(MIN_WINDOW);
    }

    pub fn is_idle(&self) -> bool {
        self.flights.is_empty()
    }

    /// Where the request bytes that may have to be sent again start.
    pub fn oldest_byte(&self) -> Option<u64> {
        self.flights.front().map(|flight| flight.bytes.start)
    }

    /// Whether the server has said that it has nothing more to send.
    pub fn is_drained(&self) -> bool {
        self.flights.is_empty() && self.backlog_bytes == 0
    }

    /// Starts as many exchanges as there is need and window for.
    ///
    /// All but the last of a burst get less credit than their replies will need, and leave the rest
    /// to it. Their parts are then full, so that the server's kernel can send them as one run.
    pub fn start<T>(&mut self, requests: &mut Requests<T>, route: Route, link: &mut Link<'_>) {
        let window = self.window(link).min(self.granted_window);
        let max_credit = (window / 2).clamp(1, MAX_CREDIT);
        let max_requests = if link.config.one_request_per_datagram {
            1
        } else {
            usize::MAX
        };
        let mut carried_bytes = 0;
        while self.owed < window {
            let (bytes, count) = requests.cut(self.part_bytes, max_requests);
            let unclaimed_bytes = self
                .backlog_bytes
                .saturating_sub(self.owed * self.part_bytes);
            if bytes.is_empty() && unclaimed_bytes == 0 {
                break;
            }
            // Too little credit costs a round trip, and too much only narrows the window.
            let likely_bytes = count * self.usual_reply_bytes;
            carried_bytes += likely_bytes * 5 / 4;
            let wanted_bytes = unclaimed_bytes + carried_bytes;
            let credit = match wanted_bytes <= self.part_bytes {
                true => 1,
                false if count > 0 && requests.has_unsent() => {
                    let sure = (unclaimed_bytes + likely_bytes) / self.part_bytes;
                    sure.max((wanted_bytes / self.part_bytes).saturating_sub(max_credit / 2))
                }
                false => wanted_bytes.div_ceil(self.part_bytes),
            };
            let credit = credit.clamp(1, max_credit).min(window - self.owed);
            carried_bytes =
                carried_bytes.min(wanted_bytes.saturating_sub(credit * self.part_bytes));
            self.owed += credit;
            self.flights.push_back(Flight {
                bytes,
                credit: credit as u16,
                sent_at: link.now,
                repeated: false,
                received: 0,
                parts: 0,
                backlog_bytes: 0,
            });
            link.counters.datagrams_sent.increment();
            self.send(self.flights.len() - 1, requests, route, link);
        }
    }

    /// Repeats, without waiting for the timer, the exchanges that later news shows to be lost.
    pub fn repair<T>(&mut self, requests: &Requests<T>, route: Route, link: &mut Link<'_>) {
        let passed = self.passed.saturating_sub(self.acknowledged) as usize;
        let missing = self.missing.take().and_then(|number| self.index_of(number));
        for index in (0..passed).chain(missing) {
            let flight = &self.flights[index];
            let repeat_is_on_its_way =
                flight.repeated && link.now - flight.sent_at <= link.round_trip.usual();
            if !flight.is_answered() && !repeat_is_on_its_way {
                self.repeat(index, requests, route, link);
            }
        }
        self.passed = 0;
    }

    /// Repeats the oldest exchange, and the newest, whose answer will show what else is lost.
    pub fn time_out<T>(&mut self, requests: &Requests<T>, route: Route, link: &mut Link<'_>) {
        self.congestion_window = (self.window(link) / 2).max(MIN_WINDOW);
        self.repeat(0, requests, route, link);
        if self.flights.len() > 1 {
            self.repeat(self.flights.len() - 1, requests, route, link);
        }
    }

    pub fn note_gap(&mut self, exchange: u64) {
        self.missing = Some(exchange);
    }

    #[inline]
    pub fn note_reply(&mut self, bytes: usize) {
        self.usual_reply_bytes = (7 * self.usual_reply_bytes + bytes) / 8;
    }

    /// Records a part. Returns false if it is a duplicate or answers nothing that was asked.
    #[inline]
    pub fn accept(&mut self, now: Instant, part: &Part<'_>, round_trip: &mut RoundTrip) -> bool {
        let Some(index) = self.index_of(part.exchange) else {
            return false;
        };
        let flight = &mut self.flights[index];
        if part.count > flight.credit
            || part.bytes.len() > self.part_bytes
            || (flight.parts != 0 && flight.parts != part.count)
            || flight.received & 1 << part.index != 0
        {
            return false;
        }
        // A burst's exchanges share their times, and one sample of them is enough.
        if flight.received == 0 && part.exchange >= self.first_timed {
            round_trip.sample(now - flight.sent_at);
            self.first_timed = self.acknowledged + self.flights.len() as u64;
        }
        let flight = &mut self.flights[index];
        flight.received |= 1 << part.index;
        (flight.parts, flight.backlog_bytes) = (part.count, part.backlog_bytes);
        self.passed = self
            .passed
            .max(part.exchange + u64::from(part.index + 1 == part.count));
        true
    }

    /// Whether an accepted part is the stream's next, which it then counts as read. If not, it is
    /// kept for [`Self::take_early`].
    #[inline]
    pub fn take_in_turn(&mut self, part: &Part<'_>) -> bool {
        let in_turn = (part.exchange, part.index) == (self.acknowledged, self.next_part);
        if in_turn {
            self.advance();
        } else {
            self.early
                .insert((part.exchange, part.index), part.bytes.into());
        }
        in_turn
    }

    /// The stream's next bytes, if they came early.
    #[inline]
    pub fn take_early(&mut self) -> Option<Box<[u8]>> {
        if self.early.is_empty() {
            return None;
        }
        self.early
            .remove(&(self.acknowledged, self.next_part))
            .inspect(|_| self.advance())
    }

    fn window(&self, link: &Link<'_>) -> usize {
        (link.window.of_size(self.datagram_bytes())).min(self.congestion_window)
    }

    #[inline]
    fn advance(&mut self) {
        self.next_part += 1;
        if let Some(flight) = self
            .flights
            .pop_front_if(|flight| flight.parts == self.next_part)
        {
            self.acknowledged += 1;
            self.next_part = 0;
            self.owed -= usize::from(flight.credit);
            self.backlog_bytes = flight.backlog_bytes as usize;
            self.congestion_window = (self.congestion_window + 1).min(wire::MAX_WINDOW);
        }
    }

    #[inline]
    fn index_of(&self, exchange: u64) -> Option<usize> {
        let index = exchange.wrapping_sub(self.acknowledged);
        (index < self.flights.len() as u64).then_some(index as usize)
    }

    fn repeat<T>(
        &mut self,
        index: usize,
        requests: &Requests<T>,
        route: Route,
        link: &mut Link<'_>,
    ) {
        let flight = &mut self.flights[index];
        (flight.sent_at, flight.repeated) = (link.now, true);
        self.first_timed = self.acknowledged + self.flights.len() as u64;
        link.counters.retransmissions.increment();
        self.send(index, requests, route, link);
    }

    #[inline]
    fn send<T>(&self, index: usize, requests: &Requests<T>, route: Route, link: &mut Link<'_>) {
        let flight = &self.flights[index];
        let exchange = ToServer::Exchange(Exchange {
            token: self.token,
            number: self.acknowledged + index as u64,
            unacknowledged: index as u16,
            credit: flight.credit,
            bytes: requests.get(flight.bytes.clone()),
        });
        link.outbox
            .push(route, |out| exchange.encode(link.tag, out));
    }
}
