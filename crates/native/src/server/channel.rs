//! The server's end of one channel: exchanges run once and in order, and each reply is kept until
//! it is acknowledged.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use mica_protocol::datagram::{Outbox, Route};
use mica_protocol::{Command, Executor, KeyHash, Reply, Request, Status};

use super::ServerCounters;
use super::windows::Grant;
use crate::byte_queue::ByteQueue;
use crate::packet;
use crate::wire::{self, Exchange, Opening, Part, ToClient};

/// Requests wait while this much of the reply stream has no credit.
const MAX_BACKLOG_BYTES: u64 = 128 << 10;

/// Credit goes unused while this much is sent and unacknowledged.
const MAX_KEPT_BYTES: u64 = 2 << 20;

/// Early exchanges are dropped past this, counting each as its bytes and `EARLY_ENTRY_BYTES`.
const MAX_EARLY_BYTES: usize = 2 << 20;
const EARLY_ENTRY_BYTES: usize = 64;

/// A value, or a channel's buffers, of more than this is large.
pub const LARGE_BYTES: usize = 16 << 10;

/// How many requests behind one that waits for the disk are looked at.
const MAX_PREPARED: usize = 64;

/// An Open that is repeated this long after it was answered shows that the answer was lost. One
/// that comes sooner may only have waited in the socket.
const OPENED_LOST_AFTER: Duration = Duration::from_millis(10);

pub struct Channel {
    pub token: u64,
    pub opening: Opening,
    pub route: Route,
    pub tag: u16,
    pub last_used: Instant,
    /// When it last took an exchange.
    pub last_progress: Instant,
    pub datagram_bytes: u16,
    pub grant: Grant,
    /// How many requests have run.
    pub executed: u64,
    /// The footprint that the table last added to its total.
    pub accounted_bytes: usize,
    /// How much of that the table counts as a large transfer under way.
    pub moving_bytes: usize,
    /// Memory is short, so no large transfer may start.
    pub tight: bool,
    /// Its next request is large, and waits for memory.
    pub held: bool,
    /// Its next request waits for the disk, and with it the exchange whose credit reaches this far.
    suspended: Option<u64>,
    /// The length of the large request that it has been let upload.
    reserved_bytes: usize,
    /// Request bytes that could not run on arrival.
    input: ByteQueue,
    /// Unacknowledged replies up to `sent`, then the backlog.
    replies: ByteQueue,
    sent: u64,
    /// The number of the first exchange in `kept`.
    acknowledged: u64,
    kept: VecDeque<Kept>,
    /// The credit and bytes of exchanges that wait for an earlier one.
    early: BTreeMap<u64, (u16, Box<[u8]>)>,
    early_bytes: usize,
}

/// What an exchange answered.
struct Kept {
    bytes: Range<u64>,
    backlog_bytes: u32,
}

pub enum Arrival {
    Next,
    /// It has run, and its reply is kept.
    Answered,
    /// It has run, and the client has its reply.
    Acknowledged,
    /// It is kept for its turn, if there is memory to spare.
    Early,
    OutOfWindow,
    /// It is dropped, unless the memory that the channel waits for can be had.
    Held,
    /// It has begun, and waits for the disk.
    Suspended,
}

/// What came of an attempt to run a request.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    Ran,
    WaitsForMemory,
    WaitsForDisk,
}

/// An exchange while it runs.
pub struct Turn<'a> {
    /// What is left of its request bytes.
    bytes: &'a [u8],
    /// How far into the reply stream its credit reaches.
    reach: u64,
}

impl Channel {
    pub fn new(
        now: Instant,
        route: Route,
        tag: u16,
        opening: Opening,
        token: u64,
        datagram_bytes: u16,
        grant: Grant,
    ) -> Self {
        Self {
            token,
            opening,
            route,
            tag,
            last_used: now,
            datagram_bytes,
            grant,
            executed: 0,
            last_progress: now,
            accounted_bytes: 0,
            moving_bytes: 0,
            tight: false,
            held: false,
            suspended: None,
            reserved_bytes: 0,
            input: ByteQueue::default(),
            replies: ByteQueue::default(),
            sent: 0,
            acknowledged: 0,
            kept: VecDeque::new(),
            early: BTreeMap::new(),
            early_bytes: 0,
        }
    }

    /// Answers an Open. The answer is as long as any Part will be, so it tests the way back; while
    /// it keeps being lost, the channel's datagrams get smaller.
    pub fn confirm(&mut self, now: Instant, outbox: &mut Outbox) {
        let has_begun = self.next() > 0 || self.is_suspended();
        if !has_begun && now - self.last_progress >= OPENED_LOST_AFTER {
            let smaller = wire::datagram_sizes(self.datagram_bytes).nth_back(1);
            self.datagram_bytes = smaller.unwrap_or(self.datagram_bytes);
            self.last_progress = now;
        }
        let opened = ToClient::Opened {
            opening: self.opening,
            token: self.token,
            datagram_bytes: self.datagram_bytes,
            window: Some(self.grant.datagrams),
        };
        wire::push_sized(outbox, self.route, self.datagram_bytes, |out| {
            opened.encode(self.tag, out)
        });
    }

    #[inline]
    pub fn heard(&mut self, now: Instant, route: &Route, tag: u16) {
        (self.last_used, self.route, self.tag) = (now, *route, tag);
    }

    /// Takes an exchange's acknowledgement, and says where it stands.
    #[inline]
    pub fn admit(&mut self, exchange: &Exchange<'_>, may_keep_early: bool) -> Arrival {
        let next = self.next();
        let acknowledged = exchange.number.wrapping_sub(exchange.unacknowledged.into());
        if acknowledged > next || usize::from(exchange.unacknowledged) >= wire::MAX_WINDOW {
            return Arrival::OutOfWindow;
        }
        if acknowledged > self.acknowledged {
            let count = (acknowledged - self.acknowledged) as usize;
            self.replies.release(self.kept[count - 1].bytes.end);
            self.kept.drain(..count);
            self.acknowledged = acknowledged;
        }
        match exchange.number {
            number if number == next && self.is_suspended() => Arrival::Suspended,
            number if number >= next && self.is_parked() => Arrival::Held,
            number if number == next => Arrival::Next,
            number if number > next && may_keep_early => self.keep_early(exchange),
            number if number > next => Arrival::Early,
            number if number >= self.acknowledged => Arrival::Answered,
            _ => Arrival::Acknowledged,
        }
    }

    /// Starts the next exchange.
    #[inline]
    pub fn turn<'a>(&self, credit: u16, bytes: &'a [u8]) -> Turn<'a> {
        let reach = self.sent + u64::from(credit) * self.part_bytes() as u64;
        Turn {
            bytes,
            reach: reach.min(self.replies.start() + MAX_KEPT_BYTES),
        }
    }

    /// Runs the turn's next request where it lies, if it is whole and nothing is before it.
    #[inline]
    pub fn run_one(
        &mut self,
        turn: &mut Turn<'_>,
        executor: &mut impl Executor,
        counters: &ServerCounters,
    ) -> bool {
        let mut rest = turn.bytes;
        if self.input.is_empty()
            && !self.tight
            && self.has_room(turn)
            && let Some(packet) = packet::split(&mut rest)
        {
            if execute(packet, false, executor, counters, self.replies.tail()) != Attempt::Ran {
                self.input
                    .tail()
                    .extend_from_slice(std::mem::take(&mut turn.bytes));
                return false;
            }
            turn.bytes = rest;
            self.executed += 1;
            return true;
        }
        false
    }

    /// Runs all that the turn lets run and answers it, unless it is suspended meanwhile.
    #[inline]
    pub fn complete(
        &mut self,
        turn: &mut Turn<'_>,
        executor: &mut impl Executor,
        counters: &ServerCounters,
        outbox: &mut Outbox,
    ) {
        while !turn.bytes.is_empty() && self.run_one(turn, executor, counters) {}
        if !turn.bytes.is_empty() || !self.input.is_empty() {
            self.run_buffered(turn, executor, counters);
            if self.is_suspended() {
                return;
            }
        }
        let end = turn.reach.min(self.replies.end());
        // A backlog makes the client come back for a request that is held.
        let backlog_bytes = (self.replies.end() - end).max(self.held.into());
        let kept = Kept {
            bytes: std::mem::replace(&mut self.sent, end)..end,
            backlog_bytes: u32::try_from(backlog_bytes).unwrap_or(u32::MAX),
        };
        self.send(self.next(), &kept, outbox);
        self.kept.push_back(kept);
    }

    #[inline]
    pub fn is_suspended(&self) -> bool {
        self.suspended.is_some()
    }

    /// The rest of the exchange that was suspended, if one was.
    pub fn resume(&mut self) -> Option<Turn<'static>> {
        let reach = self.suspended.take()?;
        Some(Turn { bytes: &[], reach })
    }

    #[inline]
    pub fn has_early(&self) -> bool {
        self.early_bytes > 0
    }

    /// Runs the early exchanges whose turn has come, and asks for the next that is missing.
    #[cold]
    pub fn catch_up(
        &mut self,
        executor: &mut impl Executor,
        counters: &ServerCounters,
        outbox: &mut Outbox,
    ) {
        while !self.is_parked()
            && !self.is_suspended()
            && let Some((credit, bytes)) = self.early.remove(&self.next())
        {
            self.early_bytes -= bytes.len() + EARLY_ENTRY_BYTES;
            self.complete(&mut self.turn(credit, &bytes), executor, counters, outbox);
        }
        if self.is_parked() {
            (self.early, self.early_bytes) = Default::default();
        } else if self.has_early() && !self.is_suspended() {
            self.report_gap(outbox);
        }
    }

    /// Sends a kept reply again. Returns how many datagrams that took.
    pub fn send_reply(&self, exchange: u64, outbox: &mut Outbox) -> u64 {
        self.send(
            exchange,
            &self.kept[(exchange - self.acknowledged) as usize],
            outbox,
        )
        .into()
    }

    pub fn report_gap(&self, outbox: &mut Outbox) {
        let gap = ToClient::Gap {
            token: self.token,
            exchange: self.next(),
        };
        outbox.push(self.route, |out| gap.encode(self.tag, out));
    }

    /// Whether the client has sent, or announced, more than the protocol lets it.
    #[inline]
    pub fn is_overfed(&self, max_item_bytes: usize) -> bool {
        let input = self.input.live();
        let max_packet_bytes = max_item_bytes + packet::MAX_OVERHEAD_BYTES;
        packet::announced_bytes(input).is_some_and(|bytes| {
            bytes > max_packet_bytes || input.len() > bytes + wire::MAX_AHEAD_BYTES
        })
    }

    #[inline]
    pub fn footprint_bytes(&self) -> usize {
        let kept_bytes = self.kept.capacity() * size_of::<Kept>();
        let input_bytes = self.input.capacity().max(self.reserved_bytes);
        input_bytes + self.replies.capacity() + kept_bytes + self.early_bytes
    }

    /// Whether it is held and has sent all its replies, and so does nothing until there is memory.
    #[inline]
    pub fn is_parked(&self) -> bool {
        self.held && self.sent == self.replies.end()
    }

    /// Whether a trim would give back more than it copies.
    pub fn is_mostly_spare(&self) -> bool {
        let input_bytes = self.input.live().len().max(self.reserved_bytes);
        self.footprint_bytes() > 2 * (input_bytes + self.replies.live().len() + self.early_bytes)
    }

    /// Gives back spare memory.
    pub fn trim(&mut self) {
        self.input.trim();
        self.replies.trim();
        self.kept.shrink_to_fit();
    }

    #[inline]
    fn next(&self) -> u64 {
        self.acknowledged + self.kept.len() as u64
    }

    #[inline]
    fn part_bytes(&self) -> usize {
        usize::from(self.datagram_bytes) - wire::STREAM_HEADER_BYTES
    }

    /// A request that waits therefore leaves a backlog, which makes the client come back.
    #[inline]
    fn has_room(&self, turn: &Turn<'_>) -> bool {
        self.replies.end() < turn.reach + MAX_BACKLOG_BYTES
    }

    #[cold]
    fn keep_early(&mut self, exchange: &Exchange<'_>) -> Arrival {
        let early_bytes = self.early_bytes + exchange.bytes.len() + EARLY_ENTRY_BYTES;
        if early_bytes > MAX_EARLY_BYTES {
            return Arrival::OutOfWindow;
        }
        self.early.entry(exchange.number).or_insert_with(|| {
            self.early_bytes = early_bytes;
            (exchange.credit, exchange.bytes.into())
        });
        Arrival::Early
    }

    fn run_buffered(
        &mut self,
        turn: &Turn<'_>,
        executor: &mut impl Executor,
        counters: &ServerCounters,
    ) {
        self.input.tail().extend_from_slice(turn.bytes);
        let mut rest = self.input.live();
        self.held = false;
        while self.has_room(turn)
            && let Some(bytes) = packet::announced_bytes(rest)
        {
            let Some((packet, after)) = rest.split_at_checked(bytes) else {
                // An upload that has started is counted in full, and so can always finish.
                if bytes > LARGE_BYTES && self.reserved_bytes == 0 {
                    self.held = self.tight;
                    self.reserved_bytes = if self.held { 0 } else { bytes };
                }
                break;
            };
            match execute(packet, self.tight, executor, counters, self.replies.tail()) {
                Attempt::Ran => {}
                Attempt::WaitsForMemory => {
                    self.held = true;
                    break;
                }
                Attempt::WaitsForDisk => {
                    self.suspended = Some(turn.reach);
                    prepare(after, executor);
                    break;
                }
            }
            (rest, self.reserved_bytes) = (after, 0);
            self.executed += 1;
        }
        self.input.release(self.input.end() - rest.len() as u64);
    }

    #[inline]
    fn send(&self, exchange: u64, kept: &Kept, outbox: &mut Outbox) -> u16 {
        let mut rest = self.replies.get(kept.bytes.clone());
        let part_bytes = self.part_bytes();
        // Most replies are one datagram, and are spared the division.
        let count = if rest.len() <= part_bytes {
            1
        } else {
            rest.len().div_ceil(part_bytes) as u16
        };
        for index in 0..count {
            let bytes;
            (bytes, rest) = rest.split_at(rest.len().min(part_bytes));
            let backlog_bytes = kept.backlog_bytes;
            let part = Part {
                token: self.token,
                exchange,
                index,
                count,
                backlog_bytes,
                bytes,
            };
            outbox.push(self.route, |out| ToClient::Part(part).encode(self.tag, out));
        }
        count
    }
}

/// Starts the disk on the requests that these bytes seem to hold.
pub fn prepare(mut bytes: &[u8], executor: &mut impl Executor) {
    let packets = std::iter::from_fn(|| packet::split(&mut bytes)).take(MAX_PREPARED);
    for (request, _) in packets.map_while(packet::decode_request) {
        executor.prepare(&request);
    }
}

/// A large read waits while memory is `tight`.
#[inline]
fn execute(
    packet: &[u8],
    tight: bool,
    executor: &mut impl Executor,
    counters: &ServerCounters,
    out: &mut Vec<u8>,
) -> Attempt {
    // A write under another key's hash would plant a copy that no delete reaches.
    let is_valid = |request: &Request<'_>| {
        !request.command.writes()
            || request.key.is_empty()
            || request.hash == KeyHash::of(request.key)
    };
    let decoded = packet::decode_request(packet);
    let Some(&(ref request, max_value_bytes)) =
        decoded.as_ref().filter(|(request, _)| is_valid(request))
    else {
        counters.invalid_requests.increment();
        counters.requests.increment();
        packet::encode_reply(&Reply::status(Status::Invalid), out);
        return Attempt::Ran;
    };
    let cramped = tight
        && max_value_bytes > LARGE_BYTES
        && matches!(
            request.command,
            Command::Get | Command::Locate(_) | Command::Fetch(_)
        );
    let mut attempt = Attempt::Ran;
    executor.execute(
        request,
        if cramped {
            LARGE_BYTES
        } else {
            max_value_bytes
        },
        #[inline(always)]
        |reply| {
            if cramped
                && reply.status == Status::Deferred
                && reply.item.value_bytes as usize <= max_value_bytes
            {
                attempt = Attempt::WaitsForMemory;
            } else if reply.status == Status::Busy {
                attempt = Attempt::WaitsForDisk;
            } else {
                packet::encode_reply(reply, out);
            }
        },
    );
    counters.requests.add((attempt == Attempt::Ran).into());
    attempt
}
