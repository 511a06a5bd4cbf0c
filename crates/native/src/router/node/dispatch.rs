//! Which channel a request goes on, the first time and after one is lost.
//!
//! Only what certainly did not run, and reads that no write can have passed, go on to another
//! channel. The rest fail, and say whether they may have been applied.

use std::time::{Duration, Instant};

use mica_protocol::{Command, Delete, Request, Status, StoreMode};

use super::Node;
use crate::packet;
use crate::request_direction::owner;
use crate::router::requests::{Course, Fate, Job, Requests};
use crate::router::{Health, Shared};

/// A request fails once this many channels were lost with it.
const MAX_LOSSES: u8 = 8;

/// A node's lost channels are logged at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

impl<T> Node<T> {
    #[inline]
    pub(super) fn dispatch(
        &mut self,
        request: &Request<'_>,
        max_value_bytes: usize,
        mut job: Job<T>,
        shared: &mut Shared<T>,
    ) {
        let Some(directory) = &self.directory else {
            return match self.health {
                Health::Down => self.fail(job, Status::Unavailable, shared),
                _ => self.waiting.push(request, max_value_bytes, job),
            };
        };
        if let Command::Store(store) = request.command
            && store.value.len() > directory.max_item_bytes
        {
            // As in memcached, a set that is too large leaves no old value to be read.
            if store.mode != StoreMode::Set || store.compare_cas.is_some() {
                return self.fail(job, Status::TooLarge, shared);
            }
            let delete = Request {
                command: Command::Delete(Delete::default()),
                ..*request
            };
            job.course = Course::TooLarge;
            return self.channels[owner(directory, request)].requests.push(
                &delete,
                max_value_bytes,
                job,
            );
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

    pub(super) fn redispatch(&mut self, job: Job<T>, packet: &[u8], shared: &mut Shared<T>) {
        match packet::decode_request(packet) {
            Some((request, max_value_bytes)) => {
                self.dispatch(&request, max_value_bytes, job, shared)
            }
            None => self.fail(job, Status::Invalid, shared),
        }
    }

    fn fail(&self, job: Job<T>, status: Status, shared: &mut Shared<T>) {
        match status {
            Status::Unavailable => self.counters.unavailable.increment(),
            Status::Unknown => self.counters.unknown_outcomes.increment(),
            _ => {}
        }
        shared.failed.push((job.ticket, status));
    }

    /// Leaves the directory and every channel behind.
    pub(super) fn enter(&mut self, now: Instant, health: Health, shared: &mut Shared<T>) {
        (self.directory, self.health) = (None, health);
        self.counters.up.set(0);
        let mut queues = vec![std::mem::take(&mut self.waiting)];
        queues.extend(
            self.channels
                .drain(..)
                .map(|mut channel| channel.reset(now)),
        );
        for requests in queues {
            self.salvage(requests, None, true, shared);
        }
    }

    /// `executed` is what the node said of the channel. Without `repeat`, all its requests fail.
    pub(super) fn lose_channel(
        &mut self,
        now: Instant,
        core: usize,
        executed: Option<u64>,
        repeat: bool,
        shared: &mut Shared<T>,
    ) {
        self.counters.channels_lost.increment();
        let requests = self.channels[core].reset(now);
        if now >= self.next_log {
            self.next_log = now + LOG_INTERVAL;
            let cause = match repeat {
                true => "the node closed it",
                false => "it stalled, or its replies made no sense",
            };
            log::warn!(
                "lost the channel to core {core} of node {}: {cause}; requests that may fail: {}; channels lost so far: {}",
                self.address,
                requests.len(),
                self.counters.channels_lost.get(),
            );
        }
        self.salvage(requests, executed, repeat, shared);
    }

    pub(super) fn salvage(
        &mut self,
        requests: Requests<T>,
        executed: Option<u64>,
        repeat: bool,
        shared: &mut Shared<T>,
    ) {
        requests.disband(executed, |job, packet, fate| match fate {
            Fate::Repeatable if repeat && job.losses < MAX_LOSSES => {
                self.redispatch(job, packet, shared)
            }
            Fate::Repeatable | Fate::Passed => self.fail(job, Status::Unavailable, shared),
            Fate::InDoubt => self.fail(job, Status::Unknown, shared),
        });
    }
}
