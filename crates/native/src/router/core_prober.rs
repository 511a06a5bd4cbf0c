//! Tells whether each of a node's cores can be reached, which its directory's port does not show.
//!
//! A core is probed before the node is first used, whenever its channel is overdue, and otherwise in
//! its turn. That also keeps the channel's flow alive in any NAT on the way.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mica_protocol::datagram::{Outbox, Route};

use super::prober::{DOWN_INTERVAL, HEARTBEAT_INTERVAL, PROBE_INTERVAL, probes_within};
use crate::request_direction::address_of_core;
use crate::wire::ToServer;

/// Every core has its turn within this many heartbeats.
const ROUND_HEARTBEATS: usize = 6;

pub struct CoreProber {
    pub nonce: u64,
    /// For each core that is suspected, how many probes it has been sent since.
    unanswered: Vec<Option<u32>>,
    suspects: usize,
    max_unanswered: u32,
    next_probe: Instant,
    next_heartbeat: Instant,
    next_turn: usize,
}

impl CoreProber {
    /// Every core is suspected at first.
    pub fn new(now: Instant, cores: u16, nonce: u64, patience: Duration) -> Self {
        Self {
            nonce,
            unanswered: vec![Some(0); cores.into()],
            suspects: cores.into(),
            max_unanswered: probes_within(patience),
            next_probe: now,
            next_heartbeat: now + HEARTBEAT_INTERVAL,
            next_turn: 0,
        }
    }

    pub fn all_answer(&self) -> bool {
        self.suspects == 0
    }

    pub fn suspect(&mut self, core: usize) {
        if let Some(unanswered @ None) = self.unanswered.get_mut(core) {
            *unanswered = Some(0);
            self.suspects += 1;
        }
    }

    #[inline]
    pub fn heard(&mut self, core: usize) {
        if self.suspects > 0
            && self
                .unanswered
                .get_mut(core)
                .and_then(Option::take)
                .is_some()
        {
            self.suspects -= 1;
        }
    }

    #[inline]
    pub fn deadline(&self) -> Instant {
        match self.suspects {
            0 => self.next_heartbeat,
            _ => self.next_probe.min(self.next_heartbeat),
        }
    }

    /// Sends the probes that are due. Returns the cores that have left too many unanswered.
    pub fn probe(
        &mut self,
        now: Instant,
        node: SocketAddr,
        tag: u16,
        outbox: &mut Outbox,
    ) -> Vec<u16> {
        let cores = self.unanswered.len();
        if now >= self.next_heartbeat {
            self.next_heartbeat = now + HEARTBEAT_INTERVAL;
            for _ in 0..cores.div_ceil(ROUND_HEARTBEATS) {
                self.next_turn = (self.next_turn + 1) % cores;
                self.suspect(self.next_turn);
            }
        }
        let mut silent = Vec::new();
        if now < self.next_probe || self.suspects == 0 {
            return silent;
        }
        for (core, unanswered) in (0..).zip(&mut self.unanswered) {
            let Some(count) = unanswered else {
                continue;
            };
            if *count >= self.max_unanswered {
                silent.push(core);
            }
            *count = count.saturating_add(1);
            let lookup = ToServer::short_lookup(self.nonce);
            outbox.push(Route::to(address_of_core(node, core)), |out| {
                lookup.encode(tag, out)
            });
        }
        self.next_probe = now
            + if silent.is_empty() {
                PROBE_INTERVAL
            } else {
                DOWN_INTERVAL
            };
        silent
    }
}
