//! Replies that are owed, kept in request order while other cores or nodes work on them.

use std::collections::VecDeque;

use mica_protocol::{Command, KeyHash, Request, Store, Style};
use slab::Slab;

use super::Ticket;

/// The most requests that one core has forwarded at a time.
pub const MAX_IN_FLIGHT: usize = 2048;

const SEEN_WORDS: usize = 4;

/// The slots of all of one core's connections.
#[derive(Debug, Default)]
pub struct Slots {
    slots: Slab<Slot>,
    spare_bytes: Vec<Vec<u8>>,
    pub in_flight: usize,
}

/// One owed reply.
#[derive(Debug)]
pub struct Slot {
    pub connection: usize,
    /// Its place in its connection's order.
    pub sequence: u32,
    /// `None` if the client is not to hear the outcome.
    pub style: Option<Style>,
    pub hash: KeyHash,
    /// The command, less any value.
    pub command: Command<'static>,
    /// The key until the slot is answered, and then the answer.
    pub bytes: Vec<u8>,
    /// The size of the value, if the read was deferred.
    pub deferred_bytes: usize,
}

impl Slot {
    pub fn request(&self) -> Request<'_> {
        Request {
            hash: self.hash,
            key: &self.bytes,
            command: self.command,
        }
    }
}

impl Slots {
    pub fn has_vacancy(&self) -> bool {
        self.in_flight < MAX_IN_FLIGHT
    }

    /// The ticket that the next slot will have.
    pub fn next_ticket(&self) -> Ticket {
        Ticket(self.slots.vacant_key() as u32)
    }

    pub fn buffer(&mut self) -> Vec<u8> {
        self.spare_bytes.pop().unwrap_or_default()
    }

    pub fn recycle(&mut self, mut bytes: Vec<u8>) {
        if bytes.capacity() <= 1024 && self.spare_bytes.len() < MAX_IN_FLIGHT {
            bytes.clear();
            self.spare_bytes.push(bytes);
        }
    }

    pub fn get(&mut self, ticket: Ticket) -> &mut Slot {
        &mut self.slots[ticket.0 as usize]
    }

    fn remove(&mut self, ticket: Ticket) {
        let slot = self.slots.remove(ticket.0 as usize);
        self.recycle(slot.bytes);
    }
}

/// One connection's owed replies, oldest first. The oldest is never an answered one.
#[derive(Debug, Default)]
pub struct ReplyQueue {
    entries: VecDeque<Entry>,
    /// A bit for each fingerprint since the queue was last empty, which spares most keys a search.
    seen: [u64; SEEN_WORDS],
    first_sequence: u32,
    /// How many entries are deferred, or are being tried again.
    deferrals: u32,
    /// The size of the answers that wait behind an unanswered slot.
    pub answered_bytes: usize,
}

/// What ordering needs to know of a slot, small enough to scan.
#[derive(Clone, Copy, Debug)]
struct Entry {
    ticket: Ticket,
    fingerprint: u16,
    state: State,
    writes: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Forwarded, and sure to run in its turn.
    Sent,
    /// Forwarded, but it reads a value, so it may be deferred and run later.
    Reading,
    /// A control, which nothing may pass.
    Barrier,
    Deferred,
    /// Deferred, and forwarded again.
    Retrying,
    Answered,
}

/// How a new request must go so that it passes no earlier one for its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Order {
    Free,
    /// It must take the same way as an earlier request, even if it could run here.
    Follow,
    Wait,
}

impl ReplyQueue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn order(&self, request: &Request<'_>) -> Order {
        let barred = self
            .entries
            .front()
            .is_some_and(|entry| entry.state == State::Barrier);
        if barred || matches!(request.command, Command::Control(_)) {
            return Order::Wait;
        }
        let fingerprint = request.hash.0 as u16;
        if self.seen[usize::from(fingerprint) / 64 % SEEN_WORDS] >> (fingerprint % 64) & 1 == 0 {
            return Order::Free;
        }
        let writes = request.command.writes();

        let same_key = (self.entries.iter()).filter(|entry| entry.fingerprint == fingerprint);
        same_key.fold(Order::Free, |order, entry| match entry.state {
            State::Answered => order,
            State::Reading | State::Deferred | State::Retrying if writes || entry.writes => {
                Order::Wait
            }
            _ => order.max(Order::Follow),
        })
    }

    /// Notes a request that was forwarded with [`Slots::next_ticket`].
    #[inline]
    pub fn push_forwarded(
        &mut self,
        slots: &mut Slots,
        connection: usize,
        request: &Request<'_>,
        style: Option<Style>,
    ) {
        let (command, state) = match request.command {
            Command::Get => (Command::Get, State::Reading),
            Command::Locate(window) => (Command::Locate(window), State::Reading),
            Command::Fetch(fetch) => (Command::Fetch(fetch), State::Reading),
            Command::Store(store) => (
                Command::Store(Store {
                    value: &[],
                    ..store
                }),
                State::Sent,
            ),
            Command::Delete(delete) => (Command::Delete(delete), State::Sent),
            Command::Arithmetic(arithmetic) => (Command::Arithmetic(arithmetic), State::Sent),
            Command::Control(control) => (Command::Control(control), State::Barrier),
        };
        let mut bytes = slots.buffer();
        bytes.extend_from_slice(request.key);

        let (sequence, hash) = (self.next_sequence(), request.hash);
        let slot = Slot {
            connection,
            sequence,
            style,
            hash,
            command,
            bytes,
            deferred_bytes: 0,
        };
        self.push(slots, slot, state);
        slots.in_flight += 1;
    }

    /// Queues an answer behind those that are owed.
    pub fn push_answer(&mut self, slots: &mut Slots, connection: usize, bytes: Vec<u8>) {
        if bytes.is_empty() {
            return slots.recycle(bytes);
        }
        self.answered_bytes += bytes.len();

        let (sequence, hash, command) = (self.next_sequence(), KeyHash(0), Command::Get);
        let slot = Slot {
            connection,
            sequence,
            style: None,
            hash,
            command,
            bytes,
            deferred_bytes: 0,
        };
        self.push(slots, slot, State::Answered);
    }

    /// Lets `write` spell a slot's answer, straight into `output` if it is the oldest, and moves
    /// there every answer whose turn has come.
    #[inline]
    pub fn answer(
        &mut self,
        slots: &mut Slots,
        ticket: Ticket,
        output: &mut Vec<u8>,
        write: impl FnOnce(&Slot, &mut Vec<u8>),
    ) {
        let entry = self.entry(slots.get(ticket));
        let before = std::mem::replace(&mut entry.state, State::Answered);
        self.deferrals -= u32::from(before == State::Retrying);

        if self.entries[0].ticket != ticket {
            let mut bytes = slots.buffer();
            write(slots.get(ticket), &mut bytes);
            self.answered_bytes += bytes.len();
            let key = std::mem::replace(&mut slots.get(ticket).bytes, bytes);
            return slots.recycle(key);
        }

        write(slots.get(ticket), output);
        self.pop(slots);
        while let Some(next) = self
            .entries
            .front()
            .filter(|entry| entry.state == State::Answered)
        {
            let bytes = &slots.get(next.ticket).bytes;
            output.extend_from_slice(bytes);
            self.answered_bytes -= bytes.len();
            self.pop(slots);
        }
    }

    #[inline]
    pub fn is_oldest(&self, ticket: Ticket) -> bool {
        self.entries[0].ticket == ticket
    }

    /// Whether an earlier read of the slot's key was deferred, and so may see a later value. The
    /// two change nothing, or the second would have waited, so the second can be repeated too.
    #[inline]
    pub fn has_passed_a_read(&self, slot: &Slot) -> bool {
        self.deferrals > 0
            && self.entries.range(..self.place(slot)).any(|entry| {
                entry.fingerprint == slot.hash.0 as u16
                    && matches!(entry.state, State::Deferred | State::Retrying)
            })
    }

    pub fn defer(&mut self, slot: &Slot) {
        let before = std::mem::replace(&mut self.entry(slot).state, State::Deferred);
        self.deferrals += u32::from(before != State::Retrying);
    }

    pub fn note_retry(&mut self, slot: &Slot) {
        self.entry(slot).state = State::Retrying;
    }

    /// The oldest slot, if it waits to be tried again with more room.
    #[inline]
    pub fn deferred(&self) -> Option<Ticket> {
        self.entries
            .front()
            .filter(|entry| entry.state == State::Deferred)
            .map(|entry| entry.ticket)
    }

    /// Whether a forwarded request has yet to be completed.
    pub fn in_flight(&self) -> bool {
        self.entries
            .iter()
            .any(|entry| !matches!(entry.state, State::Deferred | State::Answered))
    }

    /// Forgets every reply. Nothing may be in flight.
    pub fn clear(&mut self, slots: &mut Slots) {
        while !self.is_empty() {
            self.pop(slots);
        }
    }

    fn next_sequence(&self) -> u32 {
        self.first_sequence.wrapping_add(self.entries.len() as u32)
    }

    fn entry(&mut self, slot: &Slot) -> &mut Entry {
        let place = self.place(slot);
        &mut self.entries[place]
    }

    fn place(&self, slot: &Slot) -> usize {
        slot.sequence.wrapping_sub(self.first_sequence) as usize
    }

    #[inline]
    fn push(&mut self, slots: &mut Slots, slot: Slot, state: State) {
        let (fingerprint, writes) = (slot.hash.0 as u16, slot.command.writes());
        if self.entries.is_empty() {
            self.seen = [0; SEEN_WORDS];
        }
        self.seen[usize::from(fingerprint) / 64 % SEEN_WORDS] |= 1 << (fingerprint % 64);
        let ticket = Ticket(slots.slots.insert(slot) as u32);
        self.entries.push_back(Entry {
            ticket,
            fingerprint,
            state,
            writes,
        });
    }

    fn pop(&mut self, slots: &mut Slots) {
        if let Some(entry) = self.entries.pop_front() {
            slots.remove(entry.ticket);
            self.first_sequence = self.first_sequence.wrapping_add(1);
        }
    }
}
