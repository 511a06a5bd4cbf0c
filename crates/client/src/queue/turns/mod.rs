//! Who takes the driver's next turn. Waking a thread costs more than a turn, so callers take it
//! where they can, and the background thread takes whatever they leave.
//!
//! - A caller sends its own command, unless it is one of a run that nobody has waited for yet.
//! - A thread that blocks sleeps on the sockets, if no other does, and reads its own reply.
//! - In a *crowd*, many commands are open and some callers have been woken but have yet to run.
//!   They will probably call again, so commands leave in groups, and the last of those callers sends
//!   the rest. Nobody sleeps on the sockets meanwhile.
//!
//! None of that is relied on. Whoever changes the state ends with [`Queue::settle`], after which
//! either a thread has the driver and will settle in its turn, or the background thread will wake by
//! [`State::due`] and, outside a crowd, some thread will wake for a datagram.

#[cfg(test)]
mod tests;

use std::os::fd::RawFd;
use std::panic::catch_unwind;
use std::sync::{Arc, MutexGuard};
use std::task::{Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

use mica_native::{LogLine, hold_log_lines};

use super::sleep::{Sleeper, Watch};
use super::slots::Waiter;
use super::{Queue, State};
use crate::call::Outcome;
use crate::driver::Driver;

/// With fewer commands open, none waits for company.
const CROWD: usize = 8;

/// A crowd's commands travel in so many groups, so that the node works on one while callers make
/// the next.
const GROUPS: usize = 4;

/// How long a crowd may go without a turn before the background thread takes over.
const GRACE: Duration = Duration::from_millis(1);

/// With more than this to send, a turn may take too long for an async runtime's thread.
const MAX_CALLERS_BYTES: usize = 1 << 20;

/// More log lines are dropped while so many wait for a logger that is stuck.
const MAX_LOG_LINES: usize = 1024;

pub struct Turns {
    /// Away while a thread takes a turn.
    driver: Option<Box<Driver>>,
    /// Away while a blocked caller sleeps in it.
    listener: Option<Sleeper>,
    /// The background thread's.
    watch: Watch,
    /// When the background thread will next look at the state without being rung.
    alarm: Instant,
    /// A time that has passed.
    at_once: Instant,
    grace_end: Instant,
    /// Sockets that have woken a sleeper since the last turn began.
    readable: Vec<RawFd>,
    /// The driver has not seen all the jobs, those of unfinished batches aside.
    has_unsent: bool,
    /// The same for members, watchers and the queue's closing.
    has_news: bool,
    /// Nobody has asked for an outcome since the last call.
    is_in_run: bool,
    /// Only the background thread calls the program's logger.
    log_lines: Vec<LogLine>,
}

type Locked<'a> = MutexGuard<'a, State>;

/// Abandons the queue when it is dropped, as it is by a panic.
struct Abandon<'a>(&'a Queue);

impl Turns {
    pub fn new(driver: Driver, listener: Sleeper, watch: Watch) -> Self {
        let now = Instant::now();
        Self {
            driver: Some(Box::new(driver)),
            listener: Some(listener),
            watch,
            alarm: now,
            at_once: now,
            grace_end: now,
            readable: Vec::new(),
            has_unsent: false,
            has_news: false,
            is_in_run: false,
            log_lines: Vec::new(),
        }
    }

    fn note_readable(&mut self, sleeper: &Sleeper) {
        for socket in sleeper.readable() {
            if !self.readable.contains(&socket) {
                self.readable.push(socket);
            }
        }
    }
}

impl Queue {
    /// Sees to it that the jobs of a call, or of a batch, are sent. Returns whether this thread
    /// may have taken a turn for that.
    pub(super) fn dispatch<'a>(&'a self, mut state: Locked<'a>) -> bool {
        if state.jobs.is_empty() {
            return false;
        }
        state.turns.has_unsent = true;
        let is_in_run = std::mem::replace(&mut state.turns.is_in_run, true);
        let takes_turn = match state.is_crowded() {
            // A node with nothing to do has gone to sleep, and wakes while the next group is made.
            true => state.has_a_group() || state.is_driver_idle(),
            false => !is_in_run,
        };
        self.settle(state, takes_turn);
        takes_turn
    }

    /// Has the background thread show the driver a change that is not a job.
    pub(super) fn announce<'a>(&'a self, mut state: Locked<'a>) {
        state.turns.has_news = true;
        self.settle(state, false);
    }

    /// Frees the slot if it is ready. `None` says that it will never be filled.
    pub(super) fn poll(&self, slot: usize, waker: &Waker) -> Poll<Option<Outcome>> {
        let mut state = self.lock();
        state.turns.is_in_run = false;
        if state.is_over(slot) {
            return Poll::Ready(self.collect(state, slot));
        }
        let waiter = Waiter::Task(waker.clone());
        let replaced = state.slots.set_waiter(slot, Some(waiter));
        self.settle_to_wait(state);
        drop(replaced);
        Poll::Pending
    }

    /// As [`Self::poll`], but blocks.
    pub(super) fn wait(&self, slot: usize) -> Option<Outcome> {
        loop {
            let mut state = self.lock();
            state.turns.is_in_run = false;
            if state.is_over(slot) {
                return self.collect(state, slot);
            }
            // Woken tasks may need this very thread in order to run.
            let was_crowded = state.is_crowded();
            if !state.slots.has_woken_threads() {
                state.slots.forget_woken();
            }
            let is_crowded = state.is_crowded();
            state.turns.has_unsent |= was_crowded && !is_crowded;
            let listener = state.turns.listener.take_if(|_| !is_crowded);
            let waiter = match listener {
                Some(_) => Waiter::Listener,
                None => Waiter::Parked(thread::current()),
            };
            let replaced = state.slots.set_waiter(slot, Some(waiter));
            self.settle_to_wait(state);
            drop(replaced);
            match listener {
                Some(listener) => self.listen(slot, listener),
                None => thread::park(),
            }
        }
    }

    /// For a slot whose outcome is no longer wanted.
    pub(super) fn give_up(&self, slot: usize) {
        let mut state = self.lock();
        if state.slots.is_full(slot) {
            drop(self.collect(state, slot));
        } else {
            let waiter = state.slots.give_up(slot);
            drop(state);
            drop(waiter);
        }
    }

    /// The background thread. It ends once the queue is closed and every job is answered.
    pub(super) fn run(&self, mut sleeper: Sleeper) {
        let _abandon = Abandon(self);
        while let Some(alarm) = self.tend(&sleeper) {
            sleeper.sleep(Some(alarm.saturating_duration_since(Instant::now())));
        }
    }

    /// What the background thread does between two sleeps. Returns when the next must end.
    fn tend(&self, sleeper: &Sleeper) -> Option<Instant> {
        let (mut state, mut woken) = (self.lock(), Vec::new());
        state.turns.note_readable(sleeper);
        let now = Instant::now();
        if state.due().is_some_and(|due| due <= now) {
            if state.turns.grace_end <= now {
                state.slots.forget_woken();
            }
            state = self.take_turn(state, &mut woken);
        }
        let log_lines = std::mem::take(&mut state.turns.log_lines);
        let goes_on = !(state.abandoned || state.is_finished());
        // Whoever has the driver will ring if this is too late.
        let alarm = state.due().unwrap_or(now + GRACE);
        state.turns.alarm = alarm;
        state.assign_sockets();
        drop(state);
        self.wake(woken);
        log_lines.iter().for_each(LogLine::log);
        goes_on.then_some(alarm)
    }

    fn listen(&self, slot: usize, mut listener: Sleeper) {
        // The background thread keeps the timers.
        listener.sleep(None);
        let (mut state, mut woken) = (self.lock(), Vec::new());
        state.slots.set_waiter(slot, None);
        state.turns.note_readable(&listener);
        if !state.turns.readable.is_empty() {
            state = self.take_turn(state, &mut woken);
        }
        state.turns.listener = Some(listener);
        self.hand_over(state);
        self.wake(woken);
    }

    fn collect<'a>(&'a self, mut state: Locked<'a>, slot: usize) -> Option<Outcome> {
        if !state.slots.is_full(slot) {
            return None;
        }
        let was_crowded = state.is_crowded();
        let outcome = state.slots.collect(slot);
        if was_crowded && !state.is_crowded() {
            self.settle(state, true);
        }
        Some(outcome)
    }

    /// What is waited for must be sent, even from within a batch.
    fn settle_to_wait<'a>(&'a self, mut state: Locked<'a>) {
        state.turns.has_unsent |= !state.jobs.is_empty();
        let takes_turn = state.turns.has_unsent && !state.is_crowded();
        self.settle(state, takes_turn);
    }

    /// A caller takes one turn at the most, so that other callers' work cannot keep it.
    #[inline]
    fn settle<'a>(&'a self, state: Locked<'a>, takes_turn: bool) {
        if !takes_turn || state.unsent_bytes > MAX_CALLERS_BYTES {
            return self.hand_over(state);
        }
        let mut woken = Vec::new();
        self.hand_over(self.take_turn(state, &mut woken));
        self.wake(woken);
    }

    /// Leaves what remains to the background thread.
    fn hand_over(&self, mut state: Locked<'_>) {
        state.assign_sockets();
        if let Some(due) = state.due().filter(|&due| due < state.turns.alarm) {
            state.turns.alarm = due;
            drop(state);
            self.background_bell.ring();
        }
    }

    /// Does nothing if another thread is taking one. The lock is released meanwhile.
    fn take_turn<'a>(&'a self, mut state: Locked<'a>, woken: &mut Vec<Waiter>) -> Locked<'a> {
        let Some(mut driver) = state.turns.driver.take() else {
            return state;
        };
        let State {
            jobs,
            watchers,
            slots,
            turns,
            ..
        } = &mut *state;
        driver.accept(jobs, watchers, turns.readable.drain(..));
        driver.expire_watchers(turns.at_once, |slot| slots.is_given_up(slot));
        (turns.has_unsent, turns.has_news) = (false, false);
        let members = Arc::clone(&state.members);
        drop(state);

        let abandon = Abandon(self);
        let now = Instant::now();
        let log_lines = hold_log_lines(|| driver.turn(now, members));
        std::mem::forget(abandon);

        let mut state = self.lock();
        if state.turns.log_lines.len() < MAX_LOG_LINES {
            state.turns.log_lines.extend(log_lines);
        }
        let results = driver.results();
        if let Some(problems) = results.problems.take() {
            state.problems = problems;
        }
        state.unsent_bytes -= std::mem::take(&mut results.freed_bytes);
        woken.reserve(results.outcomes.len());
        for (slot, outcome) in results.outcomes.drain(..) {
            woken.extend(state.slots.fill(slot, outcome));
        }
        state.turns.grace_end = now + GRACE;
        state.turns.driver = (!state.abandoned).then_some(driver);
        state
    }

    fn wake(&self, waiters: Vec<Waiter>) {
        for waiter in waiters {
            match waiter {
                // The panic has been reported, and is no concern of this thread or of the others.
                Waiter::Task(waker) => drop(catch_unwind(|| waker.wake())),
                Waiter::Parked(thread) => thread.unpark(),
                Waiter::Listener => self.listener_bell.ring(),
            }
        }
    }

    /// Closes the sockets, and tells whoever waits, now or later, that nothing will be answered.
    fn abandon(&self) {
        let mut state = self.lock();
        state.abandoned = true;
        state.jobs.clear();
        let (driver, waiters) = (state.turns.driver.take(), state.slots.take_waiters());
        drop(state);
        drop(driver);
        self.background_bell.ring();
        self.wake(waiters);
    }
}

impl State {
    fn is_crowded(&self) -> bool {
        self.slots.has_woken() && self.slots.len() >= CROWD
    }

    fn is_over(&self, slot: usize) -> bool {
        self.slots.is_full(slot) || self.abandoned
    }

    fn has_a_group(&self) -> bool {
        self.jobs.len() >= (self.slots.len() / GROUPS).max(CROWD)
    }

    fn is_driver_idle(&self) -> bool {
        (self.turns.driver.as_ref()).is_some_and(|driver| !driver.owes_outcomes())
    }

    fn is_finished(&self) -> bool {
        self.closed && self.jobs.is_empty() && self.watchers.is_empty() && self.is_driver_idle()
    }

    /// By when the next turn must be taken. `None` during one.
    fn due(&self) -> Option<Instant> {
        let turns = &self.turns;
        let deadline = turns.driver.as_ref()?.deadline();
        let has_news = turns.has_news || !turns.log_lines.is_empty();
        Some(if has_news || self.is_finished() {
            turns.at_once
        } else if self.is_crowded() {
            deadline.min(turns.grace_end)
        } else if turns.has_unsent || !turns.readable.is_empty() {
            turns.at_once
        } else {
            deadline
        })
    }

    /// Has the background thread watch the sockets unless callers do.
    fn assign_sockets(&mut self) {
        if self.turns.driver.is_some() {
            let is_needed = self.turns.listener.is_some() && !self.is_crowded();
            self.turns.watch.set(is_needed);
        }
    }
}

impl Drop for Abandon<'_> {
    fn drop(&mut self) {
        self.0.abandon();
    }
}
