//! Lists a node's keys, and deletes those that may be old.
//!
//! It goes in steps so short that no request notices one, at a pace that all of a router's nodes
//! share. Urgent sweeps share a second one, so that a small new node never waits for the large old
//! ones. A node that restarts or was down is listed from the start again.

use std::time::{Duration, Instant};

use mica_protocol::control::{Cursor, DumpPage};
use mica_protocol::{Command, Control, Delete, MAX_KEY_BYTES, Request, Status};

use super::Node;
use crate::journal::journal;
use crate::membership::DueSweep;
use crate::router::Shared;
use crate::router::requests::{Purpose, Repair};

const STEP_INTERVAL: Duration = Duration::from_millis(1);
const STEP_KEYS: usize = 64;

/// It waits for the node while this many deletes are unanswered.
const MAX_DELETES: usize = 4 * STEP_KEYS;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Sweeper {
    pass: Option<Pass>,
    is_listing: bool,
    deletes_in_flight: usize,
    retry_at: Option<Instant>,
}

/// One listing of all of a node's keys.
struct Pass {
    /// The sweeps up to this stamp were due when it began.
    stamp: u64,
    next: Option<Cursor>,
    /// The entries of the last page, and how many of them have been looked at.
    entries: Vec<u8>,
    done: usize,
    listed: u64,
    deleted: u64,
}

impl Sweeper {
    /// Nothing of the pass may be in flight.
    pub fn start_over(&mut self) {
        self.pass = None;
    }

    pub fn deleted(&mut self, was_found: bool) {
        self.deletes_in_flight -= 1;
        if let Some(pass) = &mut self.pass {
            pass.deleted += u64::from(was_found);
        }
    }
}

impl<T> Node<T> {
    /// Takes a step, if it is time for one. Returns when the next is due, unless an answer is awaited.
    pub(super) fn sweep(
        &mut self,
        now: Instant,
        DueSweep { stamp, is_urgent }: DueSweep,
        shared: &mut Shared<T>,
    ) -> Option<Instant> {
        if self.sweeper.is_listing || self.sweeper.deletes_in_flight >= MAX_DELETES {
            return None;
        }
        let next_step = &mut shared.next_sweep_steps[usize::from(is_urgent)];
        let due = (*next_step).max(self.sweeper.retry_at);
        if due.is_some_and(|due| now < due) {
            return due;
        }
        *next_step = Some(now + STEP_INTERVAL);
        self.wake(now);
        let mut pass = self.sweeper.pass.take().unwrap_or(Pass {
            stamp,
            next: Some(Cursor::default()),
            entries: Vec::new(),
            done: 0,
            listed: 0,
            deleted: 0,
        });

        let page = DumpPage {
            next: None,
            entries: &pass.entries,
        };
        let mut count = 0;
        for (key, _) in page.items().skip(pass.done).take(STEP_KEYS) {
            count += 1;
            let delete = Request::new(key, Command::Delete(Delete::default()));
            if self.stale.is_to_be_swept(key, delete.hash) {
                self.push(&delete, Purpose::Repair(Repair::Sweep));
                self.sweeper.deletes_in_flight += 1;
            }
        }
        pass.done += count;
        pass.listed += count as u64;

        match pass.next {
            _ if count == STEP_KEYS => {}
            Some(cursor) => {
                self.push(
                    &Request::control(Control::Dump(cursor)),
                    Purpose::Repair(Repair::List),
                );
                self.sweeper.is_listing = true;
            }
            None if self.sweeper.deletes_in_flight > 0 => {}
            None => {
                let Pass {
                    listed, deleted, ..
                } = pass;
                journal!(
                    Info,
                    "swept node {}: deleted {deleted} of {listed} keys",
                    self.server
                );
                self.stale.swept(self.address, pass.stamp);
                return *next_step;
            }
        }
        self.sweeper.pass = Some(pass);
        *next_step
    }

    pub(super) fn take_page(&mut self, now: Instant, status: Status, payload: Vec<u8>) {
        self.sweeper.is_listing = false;
        let is_sound = |page: &DumpPage<'_>| {
            page.items()
                .all(|(key, _)| (1..=MAX_KEY_BYTES).contains(&key.len()))
        };
        match (
            status,
            DumpPage::parse(&payload).filter(is_sound),
            &mut self.sweeper.pass,
        ) {
            (Status::Ok, Some(page), Some(pass)) => {
                (pass.next, pass.entries, pass.done) = (page.next, page.entries.to_vec(), 0);
            }
            _ => self.sweeper.retry_at = Some(now + RETRY_INTERVAL),
        }
        if status == Status::Forbidden {
            self.stale.listing_refused();
        }
    }
}
