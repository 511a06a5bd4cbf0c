//! One core's executor: the engine, with the server's rules and bookkeeping around it.
//!
//! Every request passes through here once, on the core that runs it, whichever way it came in.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_frontend::connection::{Backend, Ticket, Watchers};
use mica_protocol::{Command, Control, Executor, KeyHash, Reply, Request, Status, Topics};

use super::counters::CoreCounters;
use super::hand_off::HandOff;
use super::hot_keys::Sampler;
use super::shared::Shared;
use crate::engine;

pub struct Service {
    pub engine: engine::Core,
    shared: Arc<Shared>,
    pub counters: Arc<CoreCounters>,
    sampler: Sampler,
    watchers: Arc<Watchers>,
    /// Whether anyone wants to see each request. Decided once a turn.
    observed: bool,
}

impl Service {
    pub fn new(core: usize, engine: engine::Core, shared: Arc<Shared>) -> Self {
        Self {
            engine,
            counters: Arc::clone(&shared.counters[core]),
            sampler: Sampler::new(Arc::clone(&shared.hot_keys[core]), Instant::now()),
            watchers: shared.front.watchers().cloned().unwrap_or_default(),
            observed: false,
            shared,
        }
    }

    #[inline]
    pub fn begin_turn(&mut self, now: Instant) {
        self.engine.set_time(self.shared.clock.at(now));
        self.sampler.set_time(now);

        let topics = self.watchers.topics();
        self.engine
            .report_evictions(topics.contains(Topics::EVICTIONS));
        self.observed = topics != Topics::default() || self.shared.prefixes.is_enabled();
    }

    /// Does a slice of the engine's background work, and returns when more is due.
    #[inline]
    pub fn end_turn(&mut self) -> Option<Duration> {
        let due = self.engine.maintain();
        if self.observed {
            self.engine
                .drain_evictions(|key, item| self.watchers.record_eviction(key, item));
        }
        due
    }

    #[cold]
    fn control(
        &mut self,
        request: &Request<'_>,
        control: Control,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        let shared = &self.shared;
        if let Control::Flush(_) = control {
            self.counters.commands.cmd_flush.increment();
        }
        if !shared.front.permits(control) {
            return answer(&Reply::status(Status::Forbidden));
        }

        let mut payload = Vec::new();
        match control {
            Control::Stats(group) => shared.put_stats(group, &mut payload),
            Control::ResetStats => shared.reset_stats(),
            Control::Detail(enabled) => {
                shared.prefixes.set_enabled(enabled);
                self.observed |= enabled;
            }
            Control::Flush(_) | Control::MemoryLimit(_) | Control::Dump(_) | Control::Flash(..) => {
                return self.engine.execute(request, usize::MAX, answer);
            }
        }
        answer(&Reply::payload(&payload));
    }
}

impl Executor for Service {
    #[inline]
    fn look_ahead(&mut self, hashes: &[KeyHash]) {
        self.engine.look_ahead(hashes);
    }

    #[inline]
    fn end_batch(&mut self) {
        self.engine.end_batch();
    }

    fn prepare(&mut self, request: &Request<'_>) {
        self.engine.prepare(request);
    }

    #[inline]
    fn execute(
        &mut self,
        request: &Request<'_>,
        max_value_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        match request.command {
            Command::Control(control) => return self.control(request, control, answer),
            // A client counts a ticket's lifetime from when it asked, which may be long after the
            // turn began if this thread was held up.
            Command::Locate(_) => self.engine.set_time(self.shared.clock.at(Instant::now())),
            _ => {}
        }

        self.engine.execute(
            request,
            max_value_bytes,
            #[inline(always)]
            |reply| {
                if reply.status.is_final() {
                    self.counters.load.requests.increment();
                    self.counters.commands.record(&request.command, reply);
                    self.sampler.observe(request, reply);
                    if self.observed {
                        self.shared.prefixes.record(request, reply);
                    }
                }
                answer(reply);
            },
        );
    }
}

/// The service as native clients see it. Having no sessions, they are reported to watchers here.
pub struct Watched<'a>(pub &'a mut Service);

impl Executor for Watched<'_> {
    #[inline]
    fn look_ahead(&mut self, hashes: &[KeyHash]) {
        self.0.look_ahead(hashes);
    }

    #[inline]
    fn end_batch(&mut self) {
        self.0.end_batch();
    }

    fn prepare(&mut self, request: &Request<'_>) {
        self.0.prepare(request);
    }

    #[inline]
    fn execute(
        &mut self,
        request: &Request<'_>,
        max_value_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        let watched = self.0.observed && self.0.watchers.is_watched();
        let watchers = watched.then(|| Arc::clone(&self.0.watchers));
        self.0.execute(
            request,
            max_value_bytes,
            #[inline(always)]
            |reply| {
                if let Some(watchers) = watchers
                    && reply.status.is_final()
                {
                    watchers.record(request, reply, None, None);
                }
                answer(reply);
            },
        );
    }
}

/// The service as stock connections see it: what this core may not run goes to the owner.
pub struct Forwarding<'a> {
    pub service: &'a mut Service,
    pub hand_off: &'a mut HandOff,
}

impl Executor for Forwarding<'_> {
    #[inline]
    fn look_ahead(&mut self, hashes: &[KeyHash]) {
        self.service.look_ahead(hashes);
    }

    #[inline]
    fn end_batch(&mut self) {
        self.service.end_batch();
    }

    fn prepare(&mut self, request: &Request<'_>) {
        self.service.prepare(request);
    }

    #[inline]
    fn execute(
        &mut self,
        request: &Request<'_>,
        max_value_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        self.service.execute(request, max_value_bytes, answer);
    }
}

impl Backend for Forwarding<'_> {
    #[inline]
    fn lends(&self) -> bool {
        self.service.engine.engine().can_lend()
    }

    fn forward(&mut self, request: &Request<'_>, max_value_bytes: usize, ticket: Ticket) -> bool {
        let engine = &self.service.shared.engine;
        let owner = engine.owner(request.partition(engine.partitions()));

        let accepted = self.hand_off.push(owner, request, max_value_bytes, ticket);
        self.service.counters.load.handoffs.add(accepted.into());
        accepted
    }
}
