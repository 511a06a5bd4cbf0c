//! What each command means. The answers are memcached's.

use super::clock::{Deadline, Now};
use super::index::{Address, Location, Slot};
use super::partition::{Context, Found, Partition};
use super::prefetch::Hint;
use super::record::{Marks, Record};
use super::room::LONG_VALUE_BYTES;
use crate::protocol::{
    Arithmetic, Delete, Direction, Expiry, Fetch, Item, MAX_KEY_BYTES, Reply, Request, Status,
    Store, StoreMode, Value, item_fits,
};

/// memcached takes no longer value for a number, whatever it starts with.
const MAX_NUMBER_BYTES: u32 = 512 << 10;

/// One keyed request, and all that it may use.
pub struct Call<'a> {
    partition: &'a mut Partition,
    context: &'a mut Context,
    address: Address,
    key: &'a [u8],
}

/// A write found no memory, or wants room made first, and changed nothing.
pub struct OutOfMemory;

/// What came of a command, for [`Call::answer`] to send.
pub struct Outcome {
    status: Status,
    item: Item,
    value: Source,
}

enum Source {
    None,
    Stored(Location, Record),
    Scratch,
}

impl From<Status> for Outcome {
    #[inline(always)]
    fn from(status: Status) -> Self {
        Self {
            status,
            item: Item::default(),
            value: Source::None,
        }
    }
}

impl Outcome {
    #[inline(always)]
    fn ok(item: Item, value: Source) -> Self {
        let status = Status::Ok;
        Self {
            status,
            item,
            value,
        }
    }

    fn deferred(record: &Record) -> Self {
        Self {
            item: record.brief(),
            ..Status::Deferred.into()
        }
    }
}

impl<'a> Call<'a> {
    #[inline(always)]
    pub fn new(
        partition: &'a mut Partition,
        context: &'a mut Context,
        request: &Request<'a>,
    ) -> Self {
        Self {
            address: partition.address(request.hash),
            key: request.key,
            partition,
            context,
        }
    }

    #[inline(always)]
    pub fn answer(&self, outcome: Outcome, answer: impl FnOnce(&Reply<'_>)) {
        let stored;
        let value = match outcome.value {
            Source::None => None,
            Source::Scratch => Some(Value::Whole(&self.context.scratch)),
            Source::Stored(at, record) => {
                stored = self.partition.storage.value(at, &record);
                Some(stored.as_value())
            }
        };
        let Outcome { status, item, .. } = outcome;
        answer(&Reply {
            status,
            item,
            value,
        });
    }

    #[inline(always)]
    pub fn get(&mut self, hint: Option<Hint>, room_bytes: usize, answer: impl FnOnce(&Reply<'_>)) {
        let found =
            match hint.and_then(|hint| Some((hint.at, self.partition.confirm(hint, self.key)?))) {
                None => self.find(true).map(|found| (found.at, found.record)),
                hinted => hinted,
            };

        // The reply is built in place: an `Outcome` would be written in parts and then copied whole,
        // which stalls the processor.
        let stored;
        let reply = match found {
            None => Reply::status(Status::NotFound),
            Some((_, record)) if record.value_bytes as usize > room_bytes => Reply {
                item: record.brief(),
                ..Reply::status(Status::Deferred)
            },
            Some((mut at, mut record)) => {
                if (self.partition.policy).must_note_read(&record, self.partition.now) {
                    record.marks.set(Marks::FETCHED, true);
                    at = self.partition.note_use(at, &mut record);
                }
                stored = self.partition.storage.value(at, &record);
                Reply {
                    status: Status::Ok,
                    item: record.brief(),
                    value: Some(stored.as_value()),
                }
            }
        };
        answer(&reply);
    }

    pub fn fetch(&mut self, fetch: &Fetch, room_bytes: usize) -> Result<Outcome, OutOfMemory> {
        let Some(mut found) = self.find(true) else {
            return self.vivify(fetch);
        };
        let with_value = fetch.value && fetch.unless_cas != Some(found.record.cas);
        if with_value && found.record.value_bytes as usize > room_bytes {
            return Ok(Outcome::deferred(&found.record));
        }

        let record = &mut found.record;
        let old_deadline = record.deadline;
        if let Some(expiry) = fetch.touch {
            record.deadline = self.deadline(expiry);
            self.partition.reaper.expect(record.deadline);
        }
        let deadline = |before_touch| {
            if before_touch {
                old_deadline
            } else {
                record.deadline
            }
        };
        let mut item = record.describe(self.partition.now);
        item.ttl_seconds = deadline(fetch.ttl_before_touch).seconds_left(self.partition.now);
        let judged = deadline(fetch.recache_before_touch);
        let expires_soon = (fetch.recache)
            .is_some_and(|soon| soon != Expiry::Never && judged < self.deadline(soon));
        item.won = fetch.lease && !item.leased && (item.stale || expires_soon);
        record.marks.set(Marks::LEASED, item.leased || item.won);
        if fetch.peek {
            self.partition.save_header(&found);
        } else {
            record.marks.set(Marks::FETCHED, true);
            found.at = self.partition.note_use(found.at, &mut found.record);
        }
        let value = with_value.then_some(Source::Stored(found.at, found.record));
        Ok(Outcome::ok(item, value.unwrap_or(Source::None)))
    }

    fn vivify(&mut self, fetch: &Fetch) -> Result<Outcome, OutOfMemory> {
        let Some(expiry) = fetch.vivify else {
            return Ok(Status::NotFound.into());
        };
        if let Some(refusal) = self.refusal(0, 0) {
            return Ok(refusal.into());
        }
        let deadline = self.deadline(expiry);
        let mut record = self.draft(0, deadline, fetch.new_cas);
        let item = Item {
            won: true,
            created: true,
            ..record.describe(self.partition.now)
        };
        record.marks.set(Marks::LEASED, true);
        record.marks.set(Marks::FETCHED, !fetch.peek);
        self.write(None, record, &[])?;
        self.context.scratch.clear();
        let with_value = fetch.value && fetch.unless_cas != Some(record.cas);
        Ok(Outcome::ok(
            item,
            if with_value {
                Source::Scratch
            } else {
                Source::None
            },
        ))
    }

    #[inline(always)]
    pub fn store(&mut self, store: &Store<'_>) -> Result<Outcome, OutOfMemory> {
        if let Some(refusal) = self.refusal(store.value.len(), store.flags) {
            self.give_up(store);
            return Ok(refusal.into());
        }
        let old = self.find(false);
        let mut deadline = self.deadline(store.expiry);
        let mut marks = Marks::NONE;
        match (store.mode, store.compare_cas, old) {
            (StoreMode::Set, None, _) | (StoreMode::Add, _, None) => {}
            (StoreMode::Replace, None, Some(_)) => {}
            (StoreMode::Replace, None, None) => return Ok(Status::NotStored.into()),
            (StoreMode::Add, _, Some(mut old)) => {
                self.partition.note_use(old.at, &mut old.record);
                return Ok(Status::NotStored.into());
            }
            (StoreMode::Append | StoreMode::Prepend, _, Some(old)) => {
                return self.join(store, old.slot, old.at);
            }
            (StoreMode::Append | StoreMode::Prepend, _, None) if store.vivify => {}
            (StoreMode::Append | StoreMode::Prepend, _, None) => {
                return Ok(Status::NotStored.into());
            }
            (_, Some(_), None) => return Ok(Status::NotFound.into()),
            (_, Some(0), Some(_)) => return Ok(Status::Exists.into()),
            (_, Some(cas), Some(old)) if cas == old.record.cas => {}
            (_, Some(cas), Some(old)) if store.invalidate && cas < old.record.cas => {
                deadline = old.record.deadline;
                marks.set(Marks::STALE, true);
                marks.set(Marks::LEASED, old.record.marks.has(Marks::LEASED));
            }
            (_, Some(_), Some(_)) => return Ok(Status::Exists.into()),
        }
        let record = Record {
            marks,
            ..self.draft(store.flags, deadline, store.new_cas)
        };
        let item = self.write(old, record, store.value)?;
        Ok(Outcome::ok(item, Source::None))
    }

    /// Ends a store that cannot succeed. After a plain set, the old value would be stale.
    #[cold]
    pub fn give_up(&mut self, store: &Store<'_>) {
        if store.mode == StoreMode::Set
            && store.compare_cas.is_none()
            && let Some(old) = self.find(false)
        {
            self.partition.remove(self.context, &old);
        }
    }

    #[inline(never)]
    fn join(
        &mut self,
        store: &Store<'_>,
        slot: Slot,
        at: Location,
    ) -> Result<Outcome, OutOfMemory> {
        let old = &self.partition.found(slot, at);
        let cas = store.compare_cas.filter(|&cas| cas != 0);
        if self.partition.has_cas() && cas.is_some_and(|cas| cas != old.record.cas) {
            return Ok(Status::Exists.into());
        }
        let value_bytes = old.record.value_bytes as usize + store.value.len();
        if self.refusal(value_bytes, old.record.flags).is_some() {
            return Ok(Status::NotStored.into());
        }
        match store.mode {
            StoreMode::Prepend => self.load_scratch(store.value, old, &[]),
            _ => self.load_scratch(&[], old, store.value),
        }
        let record = self.draft(old.record.flags, old.record.deadline, store.new_cas);
        Ok(Outcome::ok(
            self.write_scratch(Some(old), record)?,
            Source::None,
        ))
    }

    pub fn delete(&mut self, delete: &Delete) -> Result<Outcome, OutOfMemory> {
        let Some(old) = self.find(false) else {
            return Ok(Status::NotFound.into());
        };
        if delete.compare_cas.is_some_and(|cas| cas != old.record.cas) {
            return Ok(Status::Exists.into());
        }
        let deadline = delete.expiry.map(|expiry| self.deadline(expiry));
        let mut record = if let Some(flags) = delete.empty {
            self.context.scratch.clear();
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
            self.partition.remove(self.context, &old);
            let item = old.record.describe(self.partition.now);
            return Ok(Outcome::ok(item, Source::None));
        };
        record.marks.set(Marks::STALE, delete.invalidate);
        record.marks.set(Marks::LEASED, false);
        Ok(Outcome::ok(
            self.write_scratch(Some(&old), record)?,
            Source::None,
        ))
    }

    pub fn arithmetic(&mut self, change: &Arithmetic) -> Result<Outcome, OutOfMemory> {
        let old = self.find(false);
        let (number, mut record) = match (&old, change.vivify) {
            (None, None) => return Ok(Status::NotFound.into()),
            (None, Some(expiry)) => {
                let deadline = self.deadline(expiry);
                (change.initial, self.draft(0, deadline, change.new_cas))
            }
            (Some(old), _) => match self.count(change, old) {
                Ok(number) => {
                    let cas = self.partition.next_cas(change.new_cas);
                    let accessed = self.partition.now;
                    (
                        number,
                        Record {
                            cas,
                            accessed,
                            ..old.record
                        },
                    )
                }
                Err(status) => return Ok(status.into()),
            },
        };
        let old_deadline = record.deadline;
        if let Some(expiry) = change.touch.filter(|_| old.is_some()) {
            record.deadline = self.deadline(expiry);
        }
        self.context.scratch.clear();
        (self.context.scratch).extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        if let Some(refusal) = self.refusal(self.context.scratch.len(), record.flags) {
            return Ok(refusal.into());
        }
        let mut item = self.write_scratch(old.as_ref(), record)?;
        item.created = old.is_none();
        if change.ttl_before_touch {
            item.ttl_seconds = old_deadline.seconds_left(self.partition.now);
        }
        Ok(Outcome::ok(item, Source::Scratch))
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
        let number = parse_counter(&self.context.scratch).ok_or(Status::NotNumeric)?;
        Ok(match change.direction {
            Direction::Increment => number.wrapping_add(change.delta),
            Direction::Decrement => number.saturating_sub(change.delta),
        })
    }

    /// The key's item. One that has expired is reclaimed instead.
    #[inline(always)]
    fn find(&mut self, is_read: bool) -> Option<Found> {
        let found = self.partition.find(self.address, self.key)?;
        if found.record.deadline.has_passed(self.partition.now) {
            self.partition.counters.get_expired.add(is_read.into());
            self.partition
                .remove_expired(self.context, found.slot, found.at);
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
        let max_item_bytes = self.partition.max_item_bytes;
        (!item_fits(self.key.len(), value_bytes, flags, max_item_bytes)).then_some(Status::TooLarge)
    }

    #[inline(always)]
    fn deadline(&self, expiry: Expiry) -> Deadline {
        let uptime_seconds = self.partition.now;
        Deadline::new(
            expiry,
            Now {
                uptime_seconds,
                ..self.context.now
            },
        )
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
            accessed: self.partition.now,
            cas: self.partition.next_cas(cas),
        }
    }

    #[inline(always)]
    fn write(
        &mut self,
        old: Option<Found>,
        mut record: Record,
        value: &[u8],
    ) -> Result<Item, OutOfMemory> {
        record.value_bytes = value.len() as u32;
        if value.len() >= LONG_VALUE_BYTES
            && (self.partition).claims_room(self.context, old.map(|old| old.at), record.words())
        {
            return Err(OutOfMemory);
        }
        let stored = match old {
            Some(old) => {
                let frequency = self.partition.policy.raised(old.record.marks.frequency());
                record.marks.set_frequency(frequency);
                self.partition.replace(&old, &record, self.key, value)
            }
            None => (self.partition).insert(self.context, self.address, record, self.key, value),
        };
        stored
            .then(|| record.describe(self.partition.now))
            .ok_or(OutOfMemory)
    }

    fn write_scratch(&mut self, old: Option<&Found>, record: Record) -> Result<Item, OutOfMemory> {
        let value = std::mem::take(&mut self.context.scratch);
        let written = self.write(old.copied(), record, &value);
        self.context.scratch = value;
        written
    }

    fn load_scratch(&mut self, before: &[u8], old: &Found, after: &[u8]) {
        let value = self.partition.storage.value(old.at, &old.record);
        let scratch = &mut self.context.scratch;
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
