//! Finding the expired items that nobody asks for.
//!
//! A partition keeps a bound on its earliest deadline, and so does each block of its logs. Once the
//! first has passed, a scan reads the blocks whose own has, which also gives the next bounds.

use super::{Found, Partition};
use crate::engine::clock::Deadline;
use crate::engine::storage::{LOGS, Location};

/// After a scan a partition rests a second, and one more for each so many steps that all partitions
/// would waste on unexpired items. That holds fruitless scanning to about a hundredth of one core.
const STEPS_PER_REST_SECOND: u64 = 1 << 19;

pub struct ExpiryScan {
    /// No item expires before this, except those that the scan under way has yet to reach.
    earliest: Deadline,
    /// `earliest` has moved, and the partition's owner may be asleep until later.
    hastened: bool,
    rests_until: u32,
    position: Option<Position>,
}

/// The rest of it is the storage's bookmark.
#[derive(Clone, Copy)]
struct Position {
    log: usize,
    /// Where the log's tail was when the scan came to it.
    log_end: u64,
    /// The records from the bookmark to here are being read.
    run_end: u64,
    wasted_steps: u64,
}

impl Default for ExpiryScan {
    fn default() -> Self {
        Self {
            earliest: Deadline::NEVER,
            hastened: false,
            rests_until: 0,
            position: None,
        }
    }
}

impl ExpiryScan {
    #[inline(always)]
    pub fn expect(&mut self, deadline: Deadline) {
        if deadline < self.earliest {
            self.earliest = deadline;
            self.hastened = true;
        }
    }
}

impl Partition {
    /// Notes that an item's deadline is being changed to this.
    #[inline]
    pub fn note_deadline(&mut self, at: Location, deadline: Deadline) {
        self.void_tickets(at);
        self.storage.note_deadline(at, deadline);
        self.expiry.expect(deadline);
    }

    /// Whether [`Self::scan_due`] has come nearer since this was last asked.
    #[inline(always)]
    pub fn take_expiry_hastened(&mut self) -> bool {
        // A needless store would take the line from the other cores.
        self.expiry.hastened && std::mem::take(&mut self.expiry.hastened)
    }

    /// When the scan should next go on.
    pub fn scan_due(&self) -> Deadline {
        match self.expiry.position {
            Some(_) => Deadline::PAST,
            None => self.expiry.earliest.max(Deadline(self.expiry.rests_until)),
        }
    }

    /// Whether the scan could find anything, rest or no rest.
    pub fn may_hold_expired(&self) -> bool {
        self.expiry.position.is_some() || self.expiry.earliest.has_passed(self.now)
    }

    /// Starts the scan, or goes on with it, as far as the next expired item, which the caller must
    /// remove. It stops sooner if it ends or `steps` runs out.
    pub fn scan_for_expired(&mut self, steps: &mut usize) -> Option<Found> {
        let mut position = self.expiry.position.unwrap_or_else(|| {
            self.expiry.earliest = Deadline::NEVER;
            self.enter_log(0, 0)
        });
        let mut expired = None;
        while *steps > 0 && expired.is_none() {
            let (log, extent) = (position.log, self.storage.extent(position.log));
            let offset = extent.start.max(*self.storage.bookmark());
            let at = Location { log, offset };
            if offset < position.run_end.min(extent.end) {
                expired = self.read_record(at);
            } else if offset < position.log_end.min(extent.end) {
                let (earliest, run) = self.storage.take_due(at, self.now);
                if earliest.has_passed(self.now) {
                    position.run_end = run.end.min(extent.end);
                    *self.storage.bookmark() = run.start;
                } else {
                    self.expiry.earliest = self.expiry.earliest.min(earliest);
                    *self.storage.bookmark() = run.end;
                }
            } else if log + 1 < LOGS {
                position = self.enter_log(log + 1, position.wasted_steps);
            } else {
                let rest = position.wasted_steps * self.partitions as u64 / STEPS_PER_REST_SECOND;
                self.expiry.rests_until = self.now.saturating_add(1 + rest as u32);
                self.expiry.position = None;
                return None;
            }
            position.wasted_steps += u64::from(expired.is_none());
            *steps -= 1;
        }
        self.expiry.position = Some(position);
        expired
    }

    fn enter_log(&mut self, log: usize, wasted_steps: u64) -> Position {
        let extent = self.storage.extent(log);
        *self.storage.bookmark() = extent.start;
        Position {
            log,
            log_end: extent.end,
            run_end: 0,
            wasted_steps,
        }
    }

    /// Moves the bookmark past a record, and returns its item if that has expired.
    #[inline]
    fn read_record(&mut self, at: Location) -> Option<Found> {
        let record;
        (record, *self.storage.bookmark()) = self.storage.step(at);
        let record = record.filter(|record| record.deadline != Deadline::NEVER)?;
        if record.deadline.has_passed(self.now) {
            return Some(self.item_at(self.hash_at(at, &record), at));
        }
        self.storage.note_deadline(at, record.deadline);
        self.expiry.earliest = self.expiry.earliest.min(record.deadline);
        None
    }
}
