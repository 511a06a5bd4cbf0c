//! What each command means. The answers are memcached's.

mod call;
mod flash;
mod locate;
mod placement;
mod shortcuts;

use mica_protocol::{
    Arithmetic, Command, Delete, Direction, Expiry, Fetch, Item, MAX_KEY_BYTES, Status, Store,
    StoreMode, item_fits,
};

pub use call::{Call, OutOfMemory, Workspace};
use call::{Outcome, Source};
pub use flash::prefetch;
pub use locate::Terms;
pub use placement::{LONG_VALUE_BYTES, count_read, must_note_read};
pub use shortcuts::{Hit, get_hinted, is_plain_set, set_hinted};

use super::clock::Deadline;
use super::index::Slot;
use super::partition::Found;
use super::storage::{Location, Marks, Record};

/// memcached takes no longer value for a number, whatever it starts with.
const MAX_NUMBER_BYTES: u32 = 512 << 10;

impl Call<'_> {
    #[inline(always)]
    pub fn run(&mut self, command: &Command<'_>, room_bytes: usize) -> Outcome {
        match command {
            Command::Get => self.get(room_bytes),
            Command::Locate(window) => self.locate(*window, room_bytes),
            Command::Store(store) => self.store(store),
            Command::Fetch(fetch) => self.fetch(fetch, room_bytes),
            Command::Delete(delete) => self.delete(delete),
            Command::Arithmetic(change) => self.arithmetic(change),
            Command::Control(_) => unreachable!("a control has no key"),
        }
    }

    #[inline(never)]
    fn get(&mut self, room_bytes: usize) -> Outcome {
        let Some(Found {
            mut at, mut record, ..
        }) = self.find(true)
        else {
            self.policy.note_miss(self.hash);
            return self.refuse(Status::NotFound);
        };
        if record.value_bytes as usize > room_bytes {
            return self.defer(&record);
        }
        if must_note_read(self.policy.kind(), &record, self.partition.now()) {
            record.marks.set(Marks::FETCHED, true);
            at = self.note_use(at, &mut record);
        }
        self.succeed(record.brief(), Source::Stored(at, record))
    }

    #[inline(never)]
    fn fetch(&mut self, fetch: &Fetch, room_bytes: usize) -> Outcome {
        let Some(mut found) = self.find(true) else {
            if !fetch.peek {
                self.policy.note_miss(self.hash);
            }
            return self.vivify(fetch);
        };
        let with_value = fetch.value && fetch.unless_cas != Some(found.record.cas);
        if with_value && found.record.value_bytes as usize > room_bytes {
            return self.defer(&found.record);
        }

        let record = &mut found.record;
        let old_deadline = record.deadline;
        if let Some(expiry) = fetch.touch {
            record.deadline = self.deadline(expiry);
            self.partition.note_deadline(found.at, record.deadline);
        }
        let deadline = |before_touch| {
            if before_touch {
                old_deadline
            } else {
                record.deadline
            }
        };
        let mut item = record.describe(self.partition.now());
        item.ttl_seconds = deadline(fetch.ttl_before_touch).seconds_left(self.partition.now());
        let judged = deadline(fetch.recache_before_touch);
        let expires_soon = (fetch.recache)
            .is_some_and(|soon| soon != Expiry::Never && judged < self.deadline(soon));
        item.won = fetch.lease && !item.leased && (item.stale || expires_soon);
        record.marks.set(Marks::LEASED, item.leased || item.won);
        if fetch.peek {
            self.partition.save_header(found.at, &found.record);
        } else {
            record.marks.set(Marks::FETCHED, true);
            found.at = self.note_use(found.at, &mut found.record);
        }
        let value = with_value.then_some(Source::Stored(found.at, found.record));
        self.succeed(item, value.unwrap_or(Source::None))
    }

    fn vivify(&mut self, fetch: &Fetch) -> Outcome {
        let Some(expiry) = fetch.vivify else {
            return self.refuse(Status::NotFound);
        };
        if let Some(refusal) = self.refusal(0, 0) {
            return self.refuse(refusal);
        }
        let deadline = self.deadline(expiry);
        let mut record = self.draft(0, deadline, fetch.new_cas);
        let item = Item {
            won: true,
            created: true,
            ..record.describe(self.partition.now())
        };
        record.marks.set(Marks::LEASED, true);
        record.marks.set(Marks::FETCHED, !fetch.peek);
        self.write(None, record, &[], true)?;
        self.workspace.scratch.clear();
        let with_value = fetch.value && fetch.unless_cas != Some(record.cas);
        let value = with_value.then_some(Source::Scratch);
        self.succeed(item, value.unwrap_or(Source::None))
    }

    #[inline(never)]
    fn store(&mut self, store: &Store<'_>) -> Outcome {
        if let Some(refusal) = self.refusal(store.value.len(), store.flags) {
            self.give_up(store);
            return self.refuse(refusal);
        }
        let old = self.find(false);
        let mut deadline = self.deadline(store.expiry);
        let mut marks = Marks::NONE;
        match (store.mode, store.compare_cas, old) {
            (StoreMode::Set, None, _) | (StoreMode::Add, _, None) => {}
            (StoreMode::Replace, None, Some(_)) => {}
            (StoreMode::Replace, None, None) => return self.refuse(Status::NotStored),
            (StoreMode::Add, _, Some(mut old)) => {
                self.note_use(old.at, &mut old.record);
                return self.refuse(Status::NotStored);
            }
            (StoreMode::Append | StoreMode::Prepend, _, Some(old)) => {
                return self.join(store, old.slot, old.at);
            }
            (StoreMode::Append | StoreMode::Prepend, _, None) if store.vivify => {}
            (StoreMode::Append | StoreMode::Prepend, _, None) => {
                return self.refuse(Status::NotStored);
            }
            (_, Some(_), None) => return self.refuse(Status::NotFound),
            (_, Some(0), Some(_)) => return self.refuse(Status::Exists),
            (_, Some(cas), Some(old)) if cas == old.record.cas => {}
            (_, Some(cas), Some(old)) if store.invalidate && cas < old.record.cas => {
                deadline = old.record.deadline;
                marks.set(Marks::STALE, true);
                marks.set(Marks::LEASED, old.record.marks.has(Marks::LEASED));
            }
            (_, Some(_), Some(_)) => return self.refuse(Status::Exists),
        }
        let record = Record {
            marks,
            ..self.draft(store.flags, deadline, store.new_cas)
        };
        let record = self.write(old, record, store.value, store.mode == StoreMode::Set)?;
        self.report(&record)
    }

    /// Ends a store that cannot succeed. After a plain set, the old value would be stale.
    #[cold]
    pub fn give_up(&mut self, store: &Store<'_>) {
        if store.mode == StoreMode::Set
            && store.compare_cas.is_none()
            && let Some(old) = self.find(false)
        {
            self.partition
                .remove(&mut self.workspace.reclaimer.reports, &old);
        }
    }

    #[inline(never)]
    fn join(&mut self, store: &Store<'_>, slot: Slot, at: Location) -> Outcome {
        let old = &self.partition.found(slot, at);
        let cas = store.compare_cas.filter(|&cas| cas != 0);
        if self.partition.has_cas() && cas.is_some_and(|cas| cas != old.record.cas) {
            return self.refuse(Status::Exists);
        }
        let value_bytes = old.record.value_bytes as usize + store.value.len();
        if self.refusal(value_bytes, old.record.flags).is_some() {
            return self.refuse(Status::NotStored);
        }
        match store.mode {
            StoreMode::Prepend => self.load_scratch(store.value, old, &[]),
            _ => self.load_scratch(&[], old, store.value),
        }
        let record = self.draft(old.record.flags, old.record.deadline, store.new_cas);
        let record = self.write_scratch(Some(old), record)?;
        self.report(&record)
    }

    #[inline(never)]
    fn delete(&mut self, delete: &Delete) -> Outcome {
        let Some(old) = self.find(false) else {
            return self.refuse(Status::NotFound);
        };
        if delete.compare_cas.is_some_and(|cas| cas != old.record.cas) {
            return self.refuse(Status::Exists);
        }
        let deadline = delete.expiry.map(|expiry| self.deadline(expiry));
        let mut record = if let Some(flags) = delete.empty {
            self.workspace.scratch.clear();
            let kept_cas = (!delete.invalidate).then_some(old.record.cas);
            let deadline = deadline.unwrap_or(Deadline::NEVER);
            self.draft(flags, deadline, delete.new_cas.or(kept_cas))
        } else if delete.invalidate {
            // The new CAS may need a longer record.
            self.load_scratch(&[], &old, &[]);
            Record {
                cas: self.partition.next_cas(delete.new_cas),
                deadline: deadline.unwrap_or(old.record.deadline),
                ..old.record
            }
        } else {
            self.partition
                .remove(&mut self.workspace.reclaimer.reports, &old);
            return self.report(&old.record);
        };
        record.marks.set(Marks::STALE, delete.invalidate);
        record.marks.set(Marks::LEASED, false);
        let record = self.write_scratch(Some(&old), record)?;
        self.report(&record)
    }

    #[inline(never)]
    fn arithmetic(&mut self, change: &Arithmetic) -> Outcome {
        let old = self.find(false);
        let (number, mut record) = match (&old, change.vivify) {
            (None, None) => return self.refuse(Status::NotFound),
            (None, Some(expiry)) => {
                let deadline = self.deadline(expiry);
                (change.initial, self.draft(0, deadline, change.new_cas))
            }
            (Some(old), _) => match self.count(change, old) {
                Ok(number) => {
                    let cas = self.partition.next_cas(change.new_cas);
                    let accessed = self.partition.now();
                    (
                        number,
                        Record {
                            cas,
                            accessed,
                            ..old.record
                        },
                    )
                }
                Err(status) => return self.refuse(status),
            },
        };
        let old_deadline = record.deadline;
        if let Some(expiry) = change.touch.filter(|_| old.is_some()) {
            record.deadline = self.deadline(expiry);
        }
        self.workspace.scratch.clear();
        (self.workspace.scratch).extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        if let Some(refusal) = self.refusal(self.workspace.scratch.len(), record.flags) {
            return self.refuse(refusal);
        }
        let record = self.write_scratch(old.as_ref(), record)?;
        let mut item = record.describe(self.partition.now());
        item.created = old.is_none();
        if change.ttl_before_touch {
            item.ttl_seconds = old_deadline.seconds_left(self.partition.now());
        }
        self.succeed(item, Source::Scratch)
    }

    /// The counter's next value.
    fn count(&mut self, change: &Arithmetic, old: &Found) -> Result<u64, Status> {
        if !(1..=MAX_NUMBER_BYTES).contains(&old.record.value_bytes) {
            return Err(Status::NotNumeric);
        }
        if (change.compare_cas).is_some_and(|cas| cas != 0 && cas != old.record.cas) {
            return Err(Status::Exists);
        }
        self.load_scratch(&[], old, &[]);
        let number = parse_counter(&self.workspace.scratch).ok_or(Status::NotNumeric)?;
        Ok(match change.direction {
            Direction::Increment => number.wrapping_add(change.delta),
            Direction::Decrement => number.saturating_sub(change.delta),
        })
    }

    /// The key's item. One that has expired is reclaimed instead.
    #[inline(always)]
    fn find(&mut self, is_read: bool) -> Option<Found> {
        let found = self.partition.find(self.hash, self.key, self.hint)?;
        if found.record.deadline.has_passed(self.partition.now()) {
            let reports = &mut self.workspace.reclaimer.reports;
            (self.partition).remove_expired(reports, found.slot, found.at, is_read);
            return None;
        }
        Some(found)
    }

    /// Why no such item can be stored under this key.
    #[inline(always)]
    fn refusal(&self, value_bytes: usize, flags: u32) -> Option<Status> {
        if !(1..=MAX_KEY_BYTES).contains(&self.key.len()) {
            return Some(Status::Invalid);
        }
        let max_item_bytes = self.partition.max_item_bytes();
        (!item_fits(self.key.len(), value_bytes, flags, max_item_bytes)).then_some(Status::TooLarge)
    }

    #[inline(always)]
    fn deadline(&self, expiry: Expiry) -> Deadline {
        self.partition.deadline(expiry, self.workspace.now)
    }

    /// The record of a new item, still without a value.
    #[inline(always)]
    fn draft(&mut self, flags: u32, deadline: Deadline, cas: Option<u64>) -> Record {
        Record {
            key_bytes: self.key.len() as u32,
            marks: Marks::NONE,
            value_bytes: 0,
            flags,
            deadline,
            accessed: self.partition.now(),
            cas: self.partition.next_cas(cas),
        }
    }

    fn write_scratch(
        &mut self,
        old: Option<&Found>,
        record: Record,
    ) -> Result<Record, OutOfMemory> {
        let value = std::mem::take(&mut self.workspace.scratch);
        let written = self.write(old.copied(), record, &value, false);
        self.workspace.scratch = value;
        written
    }

    fn load_scratch(&mut self, before: &[u8], old: &Found, after: &[u8]) {
        let value = self.partition.storage().value(old.at, &old.record);
        let scratch = &mut self.workspace.scratch;
        scratch.clear();
        scratch.reserve_exact(before.len() + value.bytes + after.len());
        scratch.extend_from_slice(before);
        value.as_value().append_to(scratch);
        scratch.extend_from_slice(after);
    }
}

/// Reads a counter as C's `strtoull` does, provided that a space or a NUL ends it and that a minus
/// sign has not made it huge.
fn parse_counter(text: &[u8]) -> Option<u64> {
    let is_space = |byte: &u8| matches!(byte, b' ' | b'\t'..=b'\r');
    let text = &text[text.iter().position(|byte| !is_space(byte))?..];
    let negative = text[0] == b'-';
    let text = &text[usize::from(negative || text[0] == b'+')..];
    let (digits, rest) = text.split_at(text.iter().take_while(|b| b.is_ascii_digit()).count());
    if rest
        .first()
        .is_some_and(|byte| *byte != 0 && !is_space(byte))
    {
        return None;
    }
    let number: u64 = str::from_utf8(digits).ok()?.parse().ok()?;
    match negative {
        true => Some(number.wrapping_neg()).filter(|&negated| negated <= i64::MAX as u64),
        false => Some(number),
    }
}
