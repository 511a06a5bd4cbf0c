//! Unanswered requests in order: their packets end to end, and what the pool knows of each.

use std::collections::VecDeque;
use std::ops::Range;

use mica_protocol::Request;

use crate::byte_queue::ByteQueue;
use crate::{Steering, packet, wire};

/// What travels with a request from one queue to another.
pub struct Job<T> {
    pub purpose: Purpose<T>,
    /// How many channels were lost with it sent.
    pub losses: u8,
    pub course: Course,
}

pub enum Purpose<T> {
    Caller(T),
    /// It is the router's own, and is treated as a caller's would be. Nobody waits for it.
    Unasked,
    Repair(Repair),
}

/// A request that keeps old values from being read. It is never repeated on another channel.
#[derive(Clone, Copy)]
pub enum Repair {
    /// A delete, sent at this clock of the node's.
    Forget(u64),
    Flush(u64),
    /// Asks a newcomer for its statistics.
    Inspect,
    /// Asks for a page of keys to sweep.
    List,
    /// Deletes a key that was listed.
    Sweep,
}

impl<T> Job<T> {
    /// A job of the router's own.
    pub fn own(purpose: Purpose<T>) -> Self {
        Self {
            purpose,
            losses: 0,
            course: Course::Owner,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Course {
    /// It goes wherever the steering that it was submitted with says.
    Free(Steering),
    /// It goes to its key's owner.
    Owner,
    /// It is the delete that stands for a set too large to send.
    TooLarge,
}

struct Entry<T> {
    job: Job<T>,
    /// Where its packet ends in the stream.
    end: u64,
    writes: bool,
}

pub struct Requests<T> {
    stream: ByteQueue,
    entries: VecDeque<Entry<T>>,
    /// Where the first entry's packet starts.
    start: u64,
    /// How much of the stream has been cut into datagrams, and how many entries that completes.
    sent: u64,
    sent_entries: usize,
    answered: u64,
}

/// Whether a request of a lost channel can go on another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// It did not run, or is a read that no write has passed.
    Repeatable,
    /// It is a read that a later write may have passed.
    Passed,
    /// It is a write that may have run.
    InDoubt,
}

impl<T> Default for Requests<T> {
    fn default() -> Self {
        Self {
            stream: ByteQueue::default(),
            entries: VecDeque::new(),
            start: 0,
            sent: 0,
            sent_entries: 0,
            answered: 0,
        }
    }
}

impl<T> Requests<T> {
    #[inline]
    pub fn push(&mut self, request: &Request<'_>, max_value_bytes: usize, job: Job<T>) {
        packet::encode_request(request, max_value_bytes, self.stream.tail());
        self.entries.push_back(Entry {
            job,
            end: self.stream.end(),
            writes: request.command.writes(),
        });
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn bytes(&self) -> usize {
        (self.stream.end() - self.start) as usize
    }

    /// The packets of the callers' writes.
    pub fn writes(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = self.start;
        self.entries.iter().filter_map(move |entry| {
            let packet = self.get(std::mem::replace(&mut start, entry.end)..entry.end);
            (entry.writes && matches!(entry.job.purpose, Purpose::Caller(_))).then_some(packet)
        })
    }

    /// Whether the server has the whole of a request that it has yet to answer.
    pub fn awaits_reply(&self) -> bool {
        self.sent_entries > 0
    }

    #[inline]
    pub fn has_unsent(&self) -> bool {
        self.sent < self.stream.end()
    }

    /// Takes the next datagram's worth of the stream, and says how many requests it completes.
    /// Only a packet that is longer than a datagram is split, so that most run where they land.
    #[inline]
    pub fn cut(&mut self, room_bytes: usize, max_requests: usize) -> (Range<u64>, usize) {
        let start = self.sent;
        let limit = start + room_bytes as u64;
        let oldest_end = self.entries.front().map_or(0, |oldest| oldest.end);
        let mut count = 0;
        if limit <= oldest_end + wire::MAX_AHEAD_BYTES as u64 {
            while count < max_requests
                && let Some(entry) = self.entries.get(self.sent_entries + count)
            {
                if entry.end > limit {
                    self.sent = if count == 0 { limit } else { self.sent };
                    break;
                }
                self.sent = entry.end;
                count += 1;
            }
        }
        self.sent_entries += count;
        (start..self.sent, count)
    }

    #[inline]
    pub fn get(&self, range: Range<u64>) -> &[u8] {
        self.stream.get(range)
    }

    /// Takes the oldest request, which has been answered, with its packet.
    #[inline]
    pub fn answer(&mut self) -> Option<(Job<T>, &[u8])> {
        self.sent_entries = self.sent_entries.checked_sub(1)?;
        let entry = self.entries.pop_front()?;
        self.answered += 1;
        let start = std::mem::replace(&mut self.start, entry.end);
        Some((entry.job, self.stream.get(start..entry.end)))
    }

    /// Forgets answered packets, but none from `needed` on.
    #[inline]
    pub fn release(&mut self, needed: Option<u64>) {
        self.stream
            .release(self.start.min(needed.unwrap_or(u64::MAX)));
    }

    /// Whether [`Self::disband`] will find one.
    pub fn has_write_in_doubt(&self, executed: Option<u64>) -> bool {
        self.last_write_in_doubt(executed).is_some()
    }

    fn last_write_in_doubt(&self, executed: Option<u64>) -> Option<usize> {
        let ran = executed.and_then(|executed| executed.checked_sub(self.answered));
        let ran = ran.unwrap_or(u64::MAX).min(self.sent_entries as u64) as usize;
        self.entries
            .iter()
            .take(ran)
            .rposition(|entry| entry.writes)
    }

    /// Hands out every request in order, given how many the channel ran in all, if that is known.
    pub fn disband(self, executed: Option<u64>, mut each: impl FnMut(Job<T>, &[u8], Fate)) {
        let last_write = self.last_write_in_doubt(executed);
        let mut start = self.start;
        for (index, mut entry) in self.entries.into_iter().enumerate() {
            let fate = match last_write {
                Some(last) if index <= last && entry.writes => Fate::InDoubt,
                Some(last) if index <= last => Fate::Passed,
                _ => Fate::Repeatable,
            };
            entry.job.losses += u8::from(start < self.sent);
            each(entry.job, self.stream.get(start..entry.end), fate);
            start = entry.end;
        }
    }

    /// Gives back spare memory.
    pub fn trim(&mut self) {
        self.stream.trim();
        self.entries.shrink_to_fit();
    }
}
