//! Which channel a request goes on, the first time and after one is lost.
//!
//! Only what certainly did not run, and reads that no write can have passed, go on to another
//! channel. The rest fail, and say whether they may have been applied.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_protocol::{Command, Delete, Request, Status, StoreMode};

use super::Node;
use crate::journal::journal;
use crate::membership::Fence;
use crate::request_direction::owner;
use crate::router::requests::{Course, Fate, Job, Purpose, Requests};
use crate::router::{Failure, Health, Shared};
use crate::{packet, wire};

/// A request fails once this many channels were lost with it.
const MAX_LOSSES: u8 = 8;

/// A node's lost channels are logged at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// How a channel was lost.
#[derive(Clone, Copy)]
pub enum Loss {
    /// `executed` is what the node said of it. Only then are requests tried again.
    Closed {
        executed: Option<u64>,
    },
    Stalled,
    Garbled,
}

impl<T> Node<T> {
    #[inline]
    pub(super) fn dispatch(
        &mut self,
        now: Instant,
        request: &Request<'_>,
        max_value_bytes: usize,
        mut job: Job<T>,
        shared: &mut Shared<T>,
    ) {
        let value_bytes = match request.command {
            Command::Store(store) => store.value.len(),
            _ => 0,
        };
        let may_go = self.health == Health::Up
            && self.waiting.is_empty()
            && (!self.stale.any() || self.clear_the_way(request, &mut job.course));
        let Some(directory) = self.directory.as_ref().filter(|_| may_go) else {
            return match self.health {
                Health::Down => {
                    let problem = Arc::clone(&self.problem);
                    self.fail(now, job, request, Status::Unavailable, &problem, shared);
                }
                // No node takes it, and no packet can say its length.
                _ if value_bytes > u32::MAX as usize - packet::MAX_OVERHEAD_BYTES => {
                    self.fail(now, job, request, Status::TooLarge, &Arc::default(), shared);
                }
                _ => self.waiting.push(request, max_value_bytes, job),
            };
        };
        if let Command::Store(store) = request.command
            && value_bytes > directory.max_item_bytes
        {
            // As in memcached, a set that is too large leaves no old value to be read.
            if store.mode != StoreMode::Set || store.compare_cas.is_some() {
                return self.fail(now, job, request, Status::TooLarge, &Arc::default(), shared);
            }
            job.course = Course::TooLarge;
            let channel = &mut self.channels[owner(directory, request)];
            return channel
                .requests
                .push(&delete_of(request), max_value_bytes, job);
        }
        let core = match job.course {
            Course::Free(steering) if steering.spreads(directory.mode, &request.command) => {
                self.next_core = (self.next_core + 1) % self.channels.len();
                self.next_core
            }
            Course::Free(_) => {
                job.course = Course::Owner;
                owner(directory, request)
            }
            _ => owner(directory, request),
        };
        self.channels[core]
            .requests
            .push(request, max_value_bytes, job);
    }

    pub(super) fn redispatch(
        &mut self,
        now: Instant,
        job: Job<T>,
        packet: &[u8],
        shared: &mut Shared<T>,
    ) {
        let (request, max_value_bytes) = decode(packet);
        self.dispatch(now, &request, max_value_bytes, job, shared);
    }

    /// Dispatches requests that have waited, and were never sent.
    pub(super) fn release(&mut self, now: Instant, waiting: Requests<T>, shared: &mut Shared<T>) {
        waiting.disband(None, |job, packet, _| {
            self.redispatch(now, job, packet, shared)
        });
    }

    pub(super) fn fail(
        &mut self,
        now: Instant,
        job: Job<T>,
        request: &Request<'_>,
        status: Status,
        cause: &Arc<str>,
        shared: &mut Shared<T>,
    ) {
        let ticket = match job.purpose {
            Purpose::Repair(repair) => return self.drop_repair(now, repair, request),
            Purpose::Unasked => return self.stale.failed(now, request),
            Purpose::Caller(ticket) => ticket,
        };
        if status != Status::TooLarge {
            self.stale.failed(now, request);
            match status {
                Status::Unknown => self.counters.unknown_outcomes.increment(),
                _ => self.counters.unavailable.increment(),
            }
        }
        shared.failed.push(Failure {
            ticket,
            status,
            cause: Arc::clone(cause),
        });
    }

    pub(super) fn lose_channel(
        &mut self,
        now: Instant,
        core: usize,
        loss: Loss,
        shared: &mut Shared<T>,
    ) {
        self.counters.channels_lost.increment();
        let cause = match loss {
            Loss::Closed { .. } => "closed a channel; has it restarted, or is it short of memory?",
            Loss::Stalled => {
                "answers probes but not requests; is it overloaded, or has the path's MTU fallen?"
            }
            Loss::Garbled => "sent replies that made no sense.",
        };
        let cause = Arc::from(format!("{} {cause}", self.server));
        if now >= self.next_log {
            self.next_log = now + LOG_INTERVAL;
            journal!(
                Warn,
                "lost the channel to core {core}: node {cause} Requests that may fail: {}; channels lost so far: {}",
                self.channels[core].requests.len(),
                self.counters.channels_lost.get(),
            );
        }
        if let (Loss::Stalled, Some(_)) = (loss, self.channels[core].datagram_bytes()) {
            self.measure_path_again(now);
        }
        let waiting = std::mem::take(&mut self.waiting);
        self.abandon_channel(now, core, loss, &cause, shared);
        self.release(now, waiting, shared);
    }

    pub(super) fn abandon_channel(
        &mut self,
        now: Instant,
        core: usize,
        loss: Loss,
        cause: &Arc<str>,
        shared: &mut Shared<T>,
    ) {
        let (executed, repeat) = match loss {
            Loss::Closed { executed } => (executed, true),
            Loss::Stalled | Loss::Garbled => (None, false),
        };
        let requests = self.channels[core].reset(now);
        if requests.has_write_in_doubt(executed)
            && let Some(client) = self.channels[core].client.take()
        {
            self.stale.want_fence(Fence {
                address: self.address,
                core: core as u16,
                client,
            });
        }
        requests.disband(executed, |job, packet, fate| {
            let repeat =
                repeat && job.losses < MAX_LOSSES && !matches!(job.purpose, Purpose::Repair(_));
            let status = match fate {
                Fate::Repeatable if repeat => return self.redispatch(now, job, packet, shared),
                Fate::Repeatable | Fate::Passed => Status::Unavailable,
                Fate::InDoubt => Status::Unknown,
            };
            self.fail(now, job, &decode(packet).0, status, cause, shared);
        });
    }

    /// After a stall, which is what a path that has narrowed looks like.
    fn measure_path_again(&mut self, now: Instant) {
        if !self.tests_way_back {
            self.max_datagram_bytes = self.max_datagram_bytes.min(wire::SAFE_DATAGRAM_BYTES);
        }
        for channel in self
            .channels
            .iter_mut()
            .filter(|channel| !channel.is_busy())
        {
            channel.reset(now);
        }
    }
}

pub(super) fn delete_of<'a>(request: &Request<'a>) -> Request<'a> {
    Request {
        command: Command::Delete(Delete::default()),
        ..*request
    }
}

/// One of the router's own packets, as its request and the longest value that it takes.
pub(super) fn decode(packet: &[u8]) -> (Request<'_>, usize) {
    packet::decode_request(packet).expect("the coding of requests is lossless")
}
