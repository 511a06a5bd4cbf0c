//! Whether a node is up, which means that its directory and every one of its cores answer, and if
//! not, the likely cause.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use mica_protocol::datagram::{Outbox, Route};

use super::Node;
use super::dispatch::Loss;
use crate::directory::Page;
use crate::journal::journal;
use crate::request_direction::address_of_core;
use crate::router::channel::Channel;
use crate::router::core_prober::CoreProber;
use crate::router::{Health, Shared};
use crate::wire;

impl<T> Node<T> {
    #[inline]
    pub(super) fn next_probe(&self, shared: &Shared<T>) -> Instant {
        let directory = self.next_directory_probe(shared);
        let cores = self.core_prober.as_ref().map(CoreProber::deadline);
        cores.map_or(directory, |cores| cores.min(directory))
    }

    pub(super) fn probe(&mut self, now: Instant, shared: &mut Shared<T>, outbox: &mut Outbox) {
        let silent = (self.core_prober.as_mut())
            .map(|core_prober| core_prober.probe(now, self.address, self.tag, outbox))
            .unwrap_or_default();
        let is_due = now >= self.next_directory_probe(shared);
        if (is_due && self.prober.has_given_up())
            || !(silent.is_empty() || self.prober.is_answered())
        {
            (self.candidate, self.core_prober) = (None, None);
            self.go_down(now, &no_answer(self.address), shared);
        } else if !silent.is_empty() {
            self.candidate = self.candidate.take().or(self.directory.clone());
            self.go_down(now, &self.describe_silence(&silent), shared);
        }
        if is_due {
            let is_searching = self.core_prober.is_none();
            let lookup = (self.prober).probe(now, is_searching, shared.config.max_payload_bytes);
            outbox.push(Route::to(self.address), |out| lookup.encode(self.tag, out));
        }
    }

    /// Takes the answer to any probe. `core` is the one whose port it came from, if any's.
    pub(super) fn read_directory(
        &mut self,
        now: Instant,
        core: usize,
        nonce: u64,
        page: &[u8],
        shared: &mut Shared<T>,
    ) -> bool {
        let Some(page) = Page::parse(page) else {
            return false;
        };
        let epoch = page.directory.epoch;
        let is_known = self.last_epoch == Some(epoch) && self.core_prober.is_some();
        if let Some(core_prober) = self.core_prober.as_mut().filter(|ours| ours.nonce == nonce) {
            match is_known {
                true => core_prober.heard(core),
                false => self.prober.hurry(),
            }
            if core_prober.all_answer() {
                self.come_up(now, shared);
            }
            return true;
        }
        if !self.prober.accept(now, nonce, &mut self.round_trip) {
            return false;
        }
        self.publish_round_trip();
        if is_known {
            return true;
        }

        if self
            .last_epoch
            .replace(epoch)
            .is_some_and(|last| last != epoch)
        {
            self.counters.restarts.increment();
            self.max_datagram_bytes = wire::datagram_bytes(shared.config.max_payload_bytes);
        }
        if self.health == Health::Up {
            self.problem = format!("{} has restarted", self.server).into();
            self.enter(now, Health::Searching, shared);
        }
        self.candidate = self.prober.read(page).map(|pages| pages.directory);
        self.core_prober = self.candidate.as_ref().map(|directory| {
            CoreProber::new(now, directory.cores, shared.nonce(), shared.config.patience)
        });
        true
    }

    pub(super) fn go_down(&mut self, now: Instant, problem: &str, shared: &mut Shared<T>) {
        let problem = Arc::from(format!("{} {problem}", self.server));
        if self.health == Health::Down && self.problem == problem {
            return;
        }
        if shared.config.leads && self.is_member {
            journal!(Warn, "node {problem} Its keys miss.");
        }
        self.problem = problem;
        if self.health != Health::Down {
            self.counters.outages.increment();
            if self.is_member {
                self.stale.went_down();
            }
        }
        self.enter(now, Health::Down, shared);
    }

    fn come_up(&mut self, now: Instant, shared: &mut Shared<T>) {
        let Some(directory) = self.candidate.take() else {
            return;
        };
        if shared.config.leads && self.is_member {
            journal!(
                Info,
                "node {} is up; cores: {}",
                self.server,
                directory.cores
            );
        }
        self.stale.came_up(now, self.address, directory.epoch);
        let routes =
            (0..directory.cores).map(|core| Route::to(address_of_core(self.address, core)));
        self.channels = routes.map(|route| Channel::new(now, route)).collect();
        (self.directory, self.health) = (Some(directory), Health::Up);
        self.counters.up.set(1);
        shared.health_changes += 1;
    }

    /// Leaves the directory and every channel behind.
    fn enter(&mut self, now: Instant, health: Health, shared: &mut Shared<T>) {
        (self.directory, self.health) = (None, health);
        self.counters.up.set(0);
        shared.health_changes += 1;
        // What waits was submitted after all that is on a channel, and must stay behind it.
        let waiting = std::mem::take(&mut self.waiting);
        let loss = Loss::Closed { executed: None };
        let problem = Arc::clone(&self.problem);
        for core in 0..self.channels.len() {
            self.abandon_channel(now, core, loss, &problem, shared);
        }
        self.channels.clear();
        self.release(now, waiting, shared);
        self.sweeper.start_over();
        (self.blocked_since, self.fencing) = (None, None);
    }

    #[inline]
    fn next_directory_probe(&self, shared: &Shared<T>) -> Instant {
        self.prober
            .deadline(self.busy, self.stale.any(), shared.nodes_down)
    }

    fn describe_silence(&self, silent: &[u16]) -> String {
        let port = |core| address_of_core(self.address, core).port();
        let cores = self
            .candidate
            .as_ref()
            .map_or(1, |directory| directory.cores);
        format!(
            "does not answer on UDP port {}, which is a core's; open UDP ports {} to {} in the \
             firewall, or look for a stuck thread.",
            port(silent[0]),
            self.address.port(),
            port(cores - 1),
        )
    }
}

pub(super) fn no_answer(address: SocketAddr) -> String {
    format!(
        "does not answer on UDP port {}; is micad running with this --native-port, and do the \
         firewall and its --native-allow let this host in?",
        address.port()
    )
}
