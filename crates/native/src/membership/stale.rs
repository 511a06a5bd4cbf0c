//! What one node may hold that is out of date, as all of a process's threads know it.
//!
//! Any thread may note a reason, and any that can reach the node may remove it. Each reason has a
//! stamp from the node's logical clock, and a delete or flush removes only those that were stamped
//! before it was sent. None is sent while a fence is wanted, so no late write can follow it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

use mica_protocol::{Command, Control, Expiry, KeyHash, Request, StoreMode};

use super::OnReturn;
use super::key_map::Allowance;
use super::missed::MissedKeys;
use super::sightings::{Sighting, Sightings};
use super::sweep::{DueSweep, Scope, Sweeps};
use crate::journal::journal;
use crate::pool::Member;

/// Only fences for addresses that the node has left can pile up.
const MAX_FENCES: usize = 1 << 16;

pub struct StaleCopies {
    /// Names the node for as long as the process runs.
    pub number: u64,
    on_return: OnReturn,
    /// Whether there is any reason at all. Until there is, requests look no further.
    any: AtomicBool,
    state: RwLock<State>,
}

struct State {
    server: String,
    /// The last real address. What is done at any other counts for nothing.
    address: SocketAddr,
    is_member: bool,
    sightings: Sightings,
    clock: u64,
    fences: VecDeque<Fence>,
    flush: Option<Flush>,
    /// A missed `flush_all` with a delay, and when it was missed.
    delayed_flush: Option<(Expiry, Instant)>,
    /// It has joined a running pool, and has yet to be asked whether it is empty.
    is_newcomer: bool,
    /// A thread is flushing it, or asking that.
    is_claimed: bool,
    missed: MissedKeys,
    sweeps: Sweeps,
}

/// A channel that was given up with writes in doubt, which may run for as long as it is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fence {
    pub address: SocketAddr,
    pub core: u16,
    pub client: u64,
}

struct Flush {
    stamp: u64,
    /// Why safety demands it. Without one it is only a missed `flush_all`, which `-F` may refuse.
    reason: Option<&'static str>,
}

/// What must come before a request.
pub enum Verdict {
    Nothing,
    /// A fence or a flush, and so it must wait.
    Wait,
    /// A delete of its key, sent at `since` or later.
    Delete {
        since: u64,
        clock: u64,
    },
}

/// What a thread that has reached the node is to do for it.
pub enum Step {
    Fence(Vec<Fence>),
    /// It must tell [`StaleCopies::flushed`] or [`StaleCopies::release`] how that went.
    Flush {
        clock: u64,
        delayed: Option<Expiry>,
    },
    /// It must tell [`StaleCopies::inspected`].
    Inspect,
    /// Another thread is doing one of the last two.
    Wait,
    Serve {
        has_missed_keys: bool,
        sweep: Option<DueSweep>,
    },
}

/// Whether its sender means the command to replace or remove the key's value, if there is one.
#[inline]
pub fn outdates(command: &Command<'_>) -> bool {
    match command {
        Command::Store(store) => store.mode != StoreMode::Add,
        Command::Delete(_) | Command::Arithmetic(_) => true,
        Command::Fetch(fetch) => fetch.touch == Some(Expiry::EXPIRED),
        Command::Get | Command::Locate(_) | Command::Control(_) => false,
    }
}

impl StaleCopies {
    pub(super) fn new(
        number: u64,
        member: &Member,
        on_return: OnReturn,
        [missed, renewed]: [Allowance; 2],
    ) -> Self {
        Self {
            number,
            on_return,
            any: AtomicBool::new(false),
            state: RwLock::new(State {
                server: member.server.clone(),
                address: member.address,
                is_member: true,
                sightings: Sightings::default(),
                clock: 0,
                fences: VecDeque::new(),
                flush: None,
                delayed_flush: None,
                is_newcomer: false,
                is_claimed: false,
                missed: MissedKeys::new(missed),
                sweeps: Sweeps::new(number, renewed),
            }),
        }
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(Acquire)
    }

    /// How many keys wait to be deleted because their writes failed.
    pub fn missed_keys(&self) -> usize {
        self.read().missed.len()
    }

    pub fn pending_sweeps(&self) -> usize {
        self.read().sweeps.len()
    }

    /// Whether the node would be left with old values if the process ended now.
    pub fn needs_repair(&self) -> bool {
        let state = self.read();
        state.flush.is_some() || state.has_old_keys()
    }

    pub(crate) fn verdict(&self, request: &Request<'_>) -> Verdict {
        let state = self.read();
        if state.is_blocked() {
            return Verdict::Wait;
        }
        if request.key.is_empty() {
            return Verdict::Nothing;
        }
        let missed = state.missed.stamp_of(request.key);
        let swept = state.sweeps.stamp_of(request.key, request.hash);
        missed
            .max(swept)
            .map_or(Verdict::Nothing, |since| Verdict::Delete {
                since,
                clock: state.clock,
            })
    }

    /// For a thread that has reached the node at `address`.
    pub(crate) fn next_step(&self, now: Instant, address: SocketAddr) -> Step {
        let state = self.read();
        let is_here = address == state.address;
        if !state.is_blocked() {
            return Step::Serve {
                has_missed_keys: is_here && state.missed.has_unclaimed(),
                sweep: state.sweeps.due(now).filter(|_| is_here),
            };
        }
        if !is_here {
            return Step::Wait;
        }
        drop(state);
        self.update(|state| {
            if state.current_fences().next().is_some() {
                return Step::Fence(state.current_fences().collect());
            }
            if !state.is_blocked() || std::mem::replace(&mut state.is_claimed, true) {
                return Step::Wait;
            }
            if state.flush.is_none() {
                return Step::Inspect;
            }
            let delayed = state.delayed_flush.map(|(expiry, missed)| match expiry {
                Expiry::After(seconds) => {
                    let passed = now.saturating_duration_since(missed).as_secs() as u32;
                    Expiry::After(seconds.saturating_sub(passed))
                }
                _ => expiry,
            });
            Step::Flush {
                clock: state.clock,
                delayed: delayed.filter(|&expiry| expiry != Expiry::EXPIRED),
            }
        })
    }

    /// Notes a request that failed, or whose outcome is unknown.
    pub(crate) fn failed(&self, now: Instant, request: &Request<'_>) {
        match request.command {
            _ if self.on_return == OnReturn::Keep => {}
            Command::Control(Control::Flush(expiry)) => self.update(|state| {
                state.delayed_flush = (expiry != Expiry::Never).then_some((expiry, now));
                state.want_flush(None);
            }),
            command if outdates(&command) => self.update(|state| state.miss(now, request)),
            _ => {}
        }
    }

    pub(crate) fn want_fence(&self, fence: Fence) {
        self.update(|state| {
            if state.fences.len() == MAX_FENCES {
                state.fences.pop_front();
            }
            state.fences.push_back(fence);
        });
    }

    pub(crate) fn wants_fence(&self, client: u64) -> bool {
        self.read()
            .current_fences()
            .any(|fence| fence.client == client)
    }

    pub(crate) fn fenced(&self, client: u64) {
        self.update(|state| state.fences.retain(|fence| fence.client != client));
    }

    pub(crate) fn count_fence_try(&self) -> u64 {
        self.update(State::tick)
    }

    /// Takes up to `count` missed keys, which the caller must delete or report as failed.
    pub(crate) fn claim_missed(&self, count: usize) -> Vec<Arc<[u8]>> {
        self.update(|state| state.missed.claim(count))
    }

    /// Notes a delete that was sent at `clock`. Returns whether it made up for a failed write.
    pub(crate) fn deleted(&self, address: SocketAddr, request: &Request<'_>, clock: u64) -> bool {
        let Request { key, hash, .. } = *request;
        self.update(|state| {
            if address != state.address {
                state.missed.unclaim(key);
                return false;
            }
            if !state.sweeps.renew(key, hash, clock) {
                state.want_flush(Some(
                    "too many of its keys have moved, and it cannot be swept",
                ));
            }
            let was_missed = state.missed.remove(key, clock);
            if was_missed && state.missed.len() == 0 {
                let server = &state.server;
                journal!(
                    Info,
                    "node {server} has dropped the keys whose writes it missed"
                );
            }
            was_missed
        })
    }

    /// Notes the answer to a flush that was sent at `clock`.
    pub(crate) fn flushed(&self, now: Instant, address: SocketAddr, clock: u64, obeyed: bool) {
        self.update(|state| {
            state.is_claimed = false;
            let covered = |flush: &mut Flush| flush.stamp <= clock && address == state.address;
            let Some(Flush { reason, .. }) = state.flush.take_if(covered) else {
                return;
            };
            state.delayed_flush = None;
            let server = &state.server;
            match (obeyed, reason) {
                (true, _) => {
                    let reason = reason.unwrap_or("it missed a flush_all");
                    journal!(Warn, "flushed node {server}: {reason}");
                    state.is_newcomer = false;
                    state.missed.remove_up_to(clock);
                    state.sweeps.end(clock);
                }
                (false, Some(reason)) => {
                    journal!(
                        Warn,
                        "node {server} refuses a flush, so all its keys are swept: {reason}"
                    );
                    state.sweeps.end(u64::MAX);
                    state.want_sweep(now, Scope::Everything);
                }
                (false, None) => {}
            }
        });
    }

    /// Leaves a flush that got no answer to whichever thread comes next.
    pub(crate) fn release(&self) {
        self.update(|state| state.is_claimed = false);
    }

    pub(crate) fn inspected(&self, items: u64) {
        self.update(|state| {
            (state.is_claimed, state.is_newcomer) = (false, false);
            if items > 0 {
                journal!(
                    Warn,
                    "node {} has joined the pool with {items} items; unless other proxies have just \
                     stored them, they may be old: flush it",
                    state.server
                );
            }
        });
    }

    /// Whether a key that a listing found is to be deleted.
    pub(crate) fn is_to_be_swept(&self, key: &[u8], hash: KeyHash) -> bool {
        self.read().sweeps.stamp_of(key, hash).is_some()
    }

    /// Notes that all keys were listed after the sweeps up to `stamp` fell due.
    pub(crate) fn swept(&self, address: SocketAddr, stamp: u64) {
        self.update(|state| {
            if address == state.address {
                state.sweeps.are_refused = false;
                state.sweeps.end(stamp);
            }
        });
    }

    pub(crate) fn listing_refused(&self) {
        self.update(|state| {
            if !std::mem::replace(&mut state.sweeps.are_refused, true) {
                journal!(
                    Warn,
                    "node {} cannot be swept, since its -X forbids listing keys; this process hides \
                     its old values, but one that starts later will not: flush it",
                    state.server
                );
            }
        });
    }

    pub(crate) fn came_up(&self, now: Instant, address: SocketAddr, epoch: u64) {
        self.update(|state| {
            if address != state.address || self.on_return == OnReturn::Keep {
                return;
            }
            match state.sightings.note(now, address, epoch) {
                Sighting::AfterAnother => {
                    state.want_flush(Some("another server may have had its name meanwhile"));
                }
                Sighting::Restarted if self.on_return == OnReturn::Flush => {
                    state.want_flush(Some("it has restarted"));
                }
                Sighting::Restarted | Sighting::Same => {}
            }
        });
    }

    pub(crate) fn went_down(&self) {
        self.update(|state| {
            if state.sightings.any() && self.on_return == OnReturn::Flush {
                state.want_flush(Some("it was down"));
            }
        });
    }

    /// Notes that the node is, still or again, `member`.
    pub(super) fn stays(&self, member: &Member) {
        self.update(|state| {
            state.server.clone_from(&member.server);
            state.is_member = true;
            if Member::is_resolved(member.address) {
                state.address = member.address;
            }
        });
    }

    /// If it returns it is flushed, so only its fences still matter.
    pub(super) fn leaves(&self) {
        self.update(|state| {
            (state.is_member, state.is_newcomer) = (false, false);
            (state.flush, state.delayed_flush) = (None, None);
            state.forget_keys();
        });
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.read().address
    }

    pub(super) fn want_inspection(&self) {
        self.update(|state| state.is_newcomer = true);
    }

    pub(super) fn want_flush(&self, reason: &'static str) {
        self.update(|state| state.want_flush(Some(reason)));
    }

    pub(super) fn want_sweep(&self, now: Instant, delay: Duration, scope: Scope) {
        self.update(|state| state.want_sweep(now + delay, scope));
    }

    fn read(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().expect("nothing panics under this lock")
    }

    fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state.write().expect("nothing panics under this lock");
        let result = change(&mut state);
        let any = state.is_blocked() || state.has_old_keys();
        self.any.store(any, Release);
        result
    }
}

impl State {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn current_fences(&self) -> impl Iterator<Item = Fence> {
        let fences = self.fences.iter().copied();
        fences.filter(|fence| fence.address == self.address)
    }

    fn is_blocked(&self) -> bool {
        self.flush.is_some() || self.is_newcomer || self.current_fences().next().is_some()
    }

    /// Whether a flush that has yet to be sent will cover whatever is noted now.
    fn is_doomed(&self) -> bool {
        let awaits_flush = self
            .flush
            .as_ref()
            .is_some_and(|flush| flush.reason.is_some());
        !self.is_member || (awaits_flush && !self.is_claimed)
    }

    fn has_old_keys(&self) -> bool {
        self.missed.len() > 0 || self.sweeps.len() > 0
    }

    fn miss(&mut self, now: Instant, request: &Request<'_>) {
        let is_unseen = !self.sightings.any();
        if self.is_doomed() || (is_unseen && self.sweeps.mark(request.hash)) {
            return;
        }
        let stamp = self.tick();
        if self.missed.insert(request.key, stamp) {
            return;
        }
        if !is_unseen {
            return self.want_flush(Some("it missed more writes than can be remembered"));
        }
        // A node that was never seen is not flushed, or a late DNS answer could empty a fleet. It
        // gives up its list all the same, or the next write that another node missed would flush that.
        let keys = self.missed.to_filter();
        keys.insert(request.hash);
        self.missed.remove_up_to(stamp);
        self.want_sweep(now, Scope::Marked(keys));
    }

    fn want_flush(&mut self, reason: Option<&'static str>) {
        if !self.is_member {
            return;
        }
        let reason = self.flush.take().and_then(|flush| flush.reason).or(reason);
        let stamp = self.tick();
        self.flush = Some(Flush { stamp, reason });
        if reason.is_some() {
            self.forget_keys();
        }
    }

    fn want_sweep(&mut self, due: Instant, scope: Scope) {
        if self.sweeps.is_full() {
            self.want_flush(Some("the members changed faster than it could be swept"));
        } else if !self.is_doomed() {
            let stamp = self.tick();
            self.sweeps.push(stamp, due, scope);
        }
    }

    fn forget_keys(&mut self) {
        self.missed.remove_up_to(u64::MAX);
        self.sweeps.end(u64::MAX);
    }
}
