//! Where each command's outcome is kept until it is collected, and who is woken for it.
//!
//! A waker is the program's own code, so those that leave here are to be woken or dropped only
//! once the queue's lock is released.

use std::task::Waker;
use std::thread::Thread;

use slab::Slab;

use crate::call::Outcome;

/// A slot's number is not used again until it has been filled, and collected or given up.
#[derive(Default)]
pub struct Slots {
    slots: Slab<Slot>,
    /// Those who were woken in this round, and have yet to collect.
    woken_tasks: usize,
    woken_threads: usize,
    round: u64,
}

enum Slot {
    Empty(Option<Waiter>),
    Full(Outcome, Option<Woken>),
    /// Nobody wants the outcome.
    GivenUp,
}

pub enum Waiter {
    Task(Waker),
    Parked(Thread),
    /// The one thread that sleeps on the sockets.
    Listener,
}

struct Woken {
    round: u64,
    is_task: bool,
}

impl Slots {
    pub fn open(&mut self) -> usize {
        self.slots.insert(Slot::Empty(None))
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Whether anyone is expected to collect soon.
    pub fn has_woken(&self) -> bool {
        self.woken_tasks + self.woken_threads > 0
    }

    pub fn has_woken_threads(&self) -> bool {
        self.woken_threads > 0
    }

    /// Stops expecting those who have been woken so far.
    pub fn forget_woken(&mut self) {
        (self.woken_tasks, self.woken_threads) = (0, 0);
        self.round += 1;
    }

    /// Returns the waiter that this one replaces. A full slot takes none.
    pub fn set_waiter(&mut self, number: usize, waiter: Option<Waiter>) -> Option<Waiter> {
        match &mut self.slots[number] {
            Slot::Empty(old) => std::mem::replace(old, waiter),
            _ => waiter,
        }
    }

    /// Returns whom to wake.
    pub fn fill(&mut self, number: usize, outcome: Outcome) -> Option<Waiter> {
        let slot = &mut self.slots[number];
        let Slot::Empty(waiter) = slot else {
            self.slots.remove(number);
            return None;
        };
        let waiter = waiter.take();
        let woken = waiter.as_ref().map(|waiter| Woken {
            round: self.round,
            is_task: matches!(waiter, Waiter::Task(_)),
        });
        match &woken {
            Some(Woken { is_task: true, .. }) => self.woken_tasks += 1,
            Some(_) => self.woken_threads += 1,
            None => {}
        }
        *slot = Slot::Full(outcome, woken);
        waiter
    }

    pub fn is_full(&self, number: usize) -> bool {
        matches!(self.slots[number], Slot::Full(..))
    }

    pub fn is_given_up(&self, number: usize) -> bool {
        matches!(self.slots[number], Slot::GivenUp)
    }

    /// Frees a full slot.
    pub fn collect(&mut self, number: usize) -> Outcome {
        let Slot::Full(outcome, woken) = self.slots.remove(number) else {
            unreachable!("only a full slot is collected");
        };
        match woken.filter(|woken| woken.round == self.round) {
            Some(Woken { is_task: true, .. }) => self.woken_tasks -= 1,
            Some(_) => self.woken_threads -= 1,
            None => {}
        }
        outcome
    }

    /// Has an empty slot freed as soon as it is filled. Returns its waiter.
    pub fn give_up(&mut self, number: usize) -> Option<Waiter> {
        let waiter = self.set_waiter(number, None);
        self.slots[number] = Slot::GivenUp;
        waiter
    }

    pub fn take_waiters(&mut self) -> Vec<Waiter> {
        let waiters = self.slots.iter_mut().filter_map(|(_, slot)| match slot {
            Slot::Empty(waiter) => waiter.take(),
            _ => None,
        });
        waiters.collect()
    }
}
