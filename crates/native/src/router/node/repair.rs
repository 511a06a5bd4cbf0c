//! Keeps a node's old values from being read, and removes them.
//!
//! Requests wait while the node is fenced or flushed. After that it is used at once: a request
//! whose key may be old has a delete put in front of it, and the other keys go in the background.
//!
//! A fence is a handshake under an abandoned channel's name, which closes that channel. Any router
//! can make it, so none depends on the one that gave the channel up.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_protocol::control::{self, StatsGroup};
use mica_protocol::datagram::{Outbox, Route};
use mica_protocol::{Command, Control, Delete, Expiry, Request, Status};

use super::Node;
use super::dispatch::{decode, delete_of};
use crate::membership::{Fence, Step, Verdict};
use crate::request_direction::{address_of_core, owner};
use crate::router::Shared;
use crate::router::channel::STALL_PATIENCES;
use crate::router::requests::{Course, Job, Purpose, Repair};
use crate::wire::{self, Opening, ToServer};

/// Fences' generations start here, above those of all channels.
pub const FENCE_GENERATIONS: u64 = 1 << 62;

/// How many deletes of missed keys may be ahead of a caller's request.
const REPLAY_DEPTH: usize = 128;

/// How often requests that wait look whether another router has done what they wait for.
const BLOCKED_INTERVAL: Duration = Duration::from_millis(1);

impl<T> Node<T> {
    /// Returns false if the request must wait. The node must be up.
    #[cold]
    pub(super) fn clear_the_way(&mut self, request: &Request<'_>, course: &mut Course) -> bool {
        match self.stale.verdict(request) {
            Verdict::Wait => return false,
            Verdict::Nothing => {}
            Verdict::Delete { since, clock } => {
                if self
                    .forgetting
                    .get(request.key)
                    .is_none_or(|&sent| sent < since)
                {
                    self.forget(request, clock);
                }
                if let Course::Free(_) = course {
                    *course = Course::Owner;
                }
            }
        }
        true
    }

    /// Does what can be done now for a node that is up. Returns when to come back.
    #[cold]
    pub(super) fn repair(
        &mut self,
        now: Instant,
        shared: &mut Shared<T>,
        outbox: &mut Outbox,
    ) -> Option<Instant> {
        let mut deadline = None;
        match self.stale.next_step(now, self.address) {
            Step::Serve {
                has_missed_keys,
                sweep,
            } => {
                (self.blocked_since, self.fencing) = (None, None);
                let waiting = std::mem::take(&mut self.waiting);
                self.release(now, waiting, shared);
                if has_missed_keys {
                    self.replay(now);
                }
                return sweep
                    .filter(|_| shared.config.leads)
                    .and_then(|sweep| self.sweep(now, sweep, shared));
            }
            Step::Fence(fences) => deadline = Some(self.fence(now, &fences, outbox)),
            Step::Flush { clock, delayed } => {
                let flush = |expiry| Request::control(Control::Flush(expiry));
                self.wake(now);
                self.push(&flush(Expiry::Never), Purpose::Repair(Repair::Flush(clock)));
                if let Some(expiry) = delayed {
                    self.push(&flush(expiry), Purpose::Unasked);
                }
            }
            Step::Inspect => {
                let request = Request::control(Control::Stats(StatsGroup::General));
                self.wake(now);
                self.push(&request, Purpose::Repair(Repair::Inspect));
            }
            Step::Wait => {}
        }
        if self.waiting.is_empty() {
            self.blocked_since = None;
            return deadline;
        }
        if now - *self.blocked_since.get_or_insert(now) >= STALL_PATIENCES * shared.config.patience
        {
            let cause = Arc::from(format!("{} has yet to be rid of old values.", self.server));
            std::mem::take(&mut self.waiting).disband(None, |job, packet, _| {
                self.fail(
                    now,
                    job,
                    &decode(packet).0,
                    Status::Unavailable,
                    &cause,
                    shared,
                );
            });
        }
        Some(now + BLOCKED_INTERVAL)
    }

    /// Puts a delete behind each write in flight whose key has moved away, since a sweep could pass
    /// the key before that write lands.
    pub fn follow_up_moved_writes(
        &mut self,
        now: Instant,
        has_moved: impl Fn(&[u8]) -> bool,
        shared: &mut Shared<T>,
    ) {
        let writes = self.queues().flat_map(|queue| queue.writes());
        let keys = writes.map(|packet| decode(packet).0.key);
        let moved = keys.filter(|key| !key.is_empty() && has_moved(key));
        for key in moved.map(<[u8]>::to_vec).collect::<Vec<_>>() {
            let delete = Request::new(&key, Command::Delete(Delete::default()));
            self.dispatch(now, &delete, 0, Job::own(Purpose::Unasked), shared);
        }
    }

    /// Returns false if the fence is no longer wanted.
    pub(super) fn fence_challenged(&mut self, core: usize, opening: Opening, cookie: u64) -> bool {
        let is_wanted = self.stale.wants_fence(opening.client);
        if is_wanted {
            self.fence_answers.push((core as u16, opening, cookie));
        }
        is_wanted
    }

    #[cold]
    pub(super) fn finish_repair(
        &mut self,
        now: Instant,
        repair: Repair,
        packet: &[u8],
        status: Status,
        payload: Vec<u8>,
    ) {
        let (request, _) = decode(packet);
        match (repair, status) {
            (Repair::Forget(clock), Status::Ok | Status::NotFound) => {
                self.stop_forgetting(request.key, clock);
                let was_missed = self.stale.deleted(self.address, &request, clock);
                self.counters.replayed_keys.add(was_missed.into());
            }
            (Repair::Flush(clock), Status::Ok | Status::Forbidden) => {
                self.counters.flushes.add((status == Status::Ok).into());
                self.stale
                    .flushed(now, self.address, clock, status == Status::Ok);
            }
            (Repair::Inspect, _) => {
                let items = control::stats(&payload).find(|&(name, _)| name == "curr_items");
                self.stale
                    .inspected(items.and_then(|(_, count)| count.parse().ok()).unwrap_or(0));
            }
            (Repair::List, _) => self.take_page(now, status, payload),
            (Repair::Sweep, Status::Ok | Status::NotFound) => {
                self.counters.swept_keys.add((status == Status::Ok).into());
                self.sweeper.deleted(status == Status::Ok);
            }
            _ => self.drop_repair(now, repair, &request),
        }
    }

    /// Leaves a repair that has failed to be made again.
    pub(super) fn drop_repair(&mut self, now: Instant, repair: Repair, request: &Request<'_>) {
        match repair {
            Repair::Forget(clock) => self.stop_forgetting(request.key, clock),
            Repair::Sweep => self.sweeper.deleted(false),
            Repair::Flush(_) | Repair::Inspect => return self.stale.release(),
            Repair::List => return self.take_page(now, Status::Unavailable, Vec::new()),
        }
        self.stale.failed(now, request);
    }

    /// Queues one of the router's own requests, ahead of those that wait.
    pub(super) fn push(&mut self, request: &Request<'_>, purpose: Purpose<T>) {
        let directory = self.directory.as_ref().expect("the node is up");
        let channel = &mut self.channels[owner(directory, request)];
        channel
            .requests
            .push(request, usize::MAX, Job::own(purpose));
    }

    fn forget(&mut self, request: &Request<'_>, clock: u64) {
        self.forgetting.insert(request.key.into(), clock);
        self.push(&delete_of(request), Purpose::Repair(Repair::Forget(clock)));
    }

    fn stop_forgetting(&mut self, key: &[u8], clock: u64) {
        if self.forgetting.get(key) == Some(&clock) {
            self.forgetting.remove(key);
        }
    }

    fn replay(&mut self, now: Instant) {
        if self.forgetting.len() > REPLAY_DEPTH / 2 {
            return;
        }
        self.wake(now);
        for key in self.stale.claim_missed(REPLAY_DEPTH / 2) {
            let request = Request::new(&key, Command::Get);
            if !self.clear_the_way(&request, &mut Course::Owner) {
                self.stale.failed(now, &delete_of(&request));
            }
        }
    }

    /// Returns when to try again.
    fn fence(&mut self, now: Instant, fences: &[Fence], outbox: &mut Outbox) -> Instant {
        let (mut due, mut tries) = self.fencing.unwrap_or((now, 0));
        let mut opens = std::mem::take(&mut self.fence_answers);
        if now >= due {
            (due, tries) = (now + self.round_trip.timeout(tries), tries + 1);
            // Each try outranks the last, whichever router made that.
            let generation = FENCE_GENERATIONS + self.stale.count_fence_try();
            // If the core is gone, any other's answer shows that its process is gone too.
            let cores = self.channels.len() as u16;
            opens.extend(fences.iter().map(|&Fence { core, client, .. }| {
                (core % cores, Opening { client, generation }, 0)
            }));
        }
        for (core, opening, cookie) in opens {
            let open = ToServer::Open {
                opening,
                epoch: self.last_epoch.unwrap_or_default(),
                cookie,
                datagram_bytes: wire::MIN_DATAGRAM_BYTES as u16,
            };
            let route = Route::to(address_of_core(self.address, core));
            outbox.push(route, |out| open.encode(self.tag, out));
        }
        self.fencing = Some((due, tries));
        due
    }
}
