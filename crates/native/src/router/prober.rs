//! Learns a node's directory, and keeps asking for it to tell whether the node lives.
//!
//! A node is down after a number of unanswered probes, not after a time, so a client that was
//! itself stopped for a while does not blame the node.

use std::time::{Duration, Instant};

use super::round_trip::RoundTrip;
use crate::directory::{EMPTY_PAGE_BYTES, Page};
use crate::wire::{self, ToServer};

/// How often a node is probed while it owes an answer.
pub const PROBE_INTERVAL: Duration = Duration::from_millis(100);

/// How often an idle node is probed, so that a restart is known before a request finds it.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(400);

/// How often a node that is down is probed. It is then used within a second of its return.
pub const DOWN_INTERVAL: Duration = Duration::from_millis(600);

/// The same if it holds old values, which other processes can read until they are deleted. It is
/// the least for each node that is down, up to the most, since probes of dead hosts fill the socket.
const MIN_STALE_INTERVAL: Duration = Duration::from_millis(20);
const MAX_STALE_INTERVAL: Duration = Duration::from_millis(200);

/// How long what was last learnt of a node, good or bad, is acted on, besides its time on the way.
const FRESH_FOR: Duration = Duration::from_millis(900);

/// A lookup that wants owners is padded to this, which any IPv6 path carries.
const PADDED_LOOKUP_BYTES: usize = 1200;

pub struct Prober {
    /// A nonce is this plus the nanoseconds since `started`, so its echo says when it was sent.
    nonce_base: u64,
    started: Instant,
    /// Answers count if their probes were sent after `settled` and by `last_probe`.
    settled: Option<Instant>,
    last_probe: Option<Instant>,
    last_heard: Option<Instant>,
    unanswered: u32,
    max_unanswered: u32,
    /// An answer that takes this long is no answer.
    max_delay: Duration,
    /// How long the last two answers took. The lesser is the path's doing: one alone may have lain
    /// in a socket.
    delays: [Duration; 2],
    /// The next probe is due at once.
    urgent: bool,
    /// The pages of a directory that is being read.
    pages: Option<Page>,
}

impl Prober {
    pub fn new(now: Instant, nonce_base: u64, patience: Duration) -> Self {
        Self {
            nonce_base,
            started: now,
            settled: None,
            last_probe: None,
            last_heard: None,
            unanswered: 0,
            max_unanswered: probes_within(patience),
            max_delay: patience.max(FRESH_FOR),
            delays: [Duration::ZERO; 2],
            urgent: false,
            pages: None,
        }
    }

    /// When the next probe is due. `busy` says that requests are waiting on the node, and
    /// `stale` that it holds old values. `nodes_down` counts for the whole pool.
    #[inline]
    pub fn deadline(&self, busy: bool, stale: bool, nodes_down: u32) -> Instant {
        let Some(last_probe) = self.last_probe.filter(|_| !self.urgent) else {
            return self.started;
        };
        if self.unanswered > self.max_unanswered {
            let shared = (MIN_STALE_INTERVAL * nodes_down.max(1)).min(MAX_STALE_INTERVAL);
            return last_probe + if stale { shared } else { DOWN_INTERVAL };
        }
        let quiet = if busy {
            PROBE_INTERVAL
        } else {
            HEARTBEAT_INTERVAL
        };
        let last_heard = self.last_heard.unwrap_or(last_probe);
        (last_probe + PROBE_INTERVAL).max(last_heard + quiet)
    }

    pub fn has_given_up(&self) -> bool {
        self.unanswered >= self.max_unanswered
    }

    /// Whether the last probe that has had time for it was answered.
    pub fn is_answered(&self) -> bool {
        self.unanswered <= self.max_unanswered / 2
    }

    /// The next probe. `searching` says that no directory is known.
    pub fn probe(
        &mut self,
        now: Instant,
        searching: bool,
        max_payload_bytes: usize,
    ) -> ToServer<'static> {
        // Probes of a dead host wait for ARP in the send buffer that live nodes need.
        let padded = searching && !self.has_given_up();
        if !std::mem::take(&mut self.urgent) {
            self.unanswered = self.unanswered.saturating_add(1);
        }
        // Distinct times make distinct nonces.
        let sent = self
            .last_probe
            .map_or(now, |last| now.max(last + Duration::from_nanos(1)));
        self.last_probe = Some(sent);
        ToServer::Lookup {
            nonce: self
                .nonce_base
                .wrapping_add((sent - self.started).as_nanos() as u64),
            first_partition: self
                .pages
                .as_ref()
                .map_or(0, |pages| pages.directory.partitions() as u16),
            padded_bytes: match padded {
                true => PADDED_LOOKUP_BYTES.min(wire::datagram_bytes(max_payload_bytes).into()),
                false => wire::DIRECTORY_HEADER_BYTES + EMPTY_PAGE_BYTES,
            },
        }
    }

    /// Whether `nonce` answers a probe that is later than every one answered so far.
    pub fn accept(&mut self, now: Instant, nonce: u64, round_trip: &mut RoundTrip) -> bool {
        let age = Duration::from_nanos(nonce.wrapping_sub(self.nonce_base));
        let sent = self.started.checked_add(age);
        let Some(sent) = sent.filter(|_| self.settled < sent && sent <= self.last_probe) else {
            return false;
        };
        if now - sent >= self.max_delay {
            return false;
        }
        self.settled = Some(sent);
        self.delays = [self.delays[1], now - sent];
        // The answer may have lain in a socket for long, so it vouches only for when it was asked.
        self.heard(sent);
        if now - sent < FRESH_FOR {
            round_trip.sample(now - sent);
        }
        true
    }

    /// Adds a page to the directory being read, and returns them all once they are whole.
    pub fn read(&mut self, page: Page) -> Option<Page> {
        let known = self
            .pages
            .as_ref()
            .map(|pages| pages.directory.partitions());
        let pages = Page::join(self.pages.take(), page);
        if pages.is_whole() {
            // An answer that is still on its way may be from the epoch before.
            self.settled = self.last_probe;
            return Some(pages);
        }
        self.urgent |= known != Some(pages.directory.partitions());
        self.pages = Some(pages);
        None
    }

    #[inline]
    pub fn heard(&mut self, when: Instant) {
        self.last_heard = self.last_heard.max(Some(when));
        self.unanswered = 0;
    }

    /// Asks for a probe at once, unless one is on its way.
    pub fn hurry(&mut self) {
        self.urgent |= self.settled == self.last_probe;
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        let fresh_for = FRESH_FOR + self.delays[0].min(self.delays[1]);
        self.last_heard.is_some_and(|heard| now - heard < fresh_for)
    }

    /// Whether the pool went unpolled for so long that a node which was down deserves one probe.
    pub fn relents(&mut self, now: Instant) -> bool {
        let relents = self
            .last_probe
            .is_some_and(|probe| now - probe >= FRESH_FOR);
        if relents {
            self.unanswered = self.max_unanswered - 1;
        }
        relents
    }
}

pub fn probes_within(patience: Duration) -> u32 {
    patience.div_duration_f64(PROBE_INTERVAL).ceil().max(1.0) as u32
}
