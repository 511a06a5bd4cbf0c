//! The memory that one core's connections may hold in large buffers, and the line for it.
//!
//! A transfer that does not fit waits its turn. Those in front may have stalled, or may be waiting
//! for more themselves, so the newest may also go ahead of the line, one at a time. If that one has
//! not finished within a second, a yet newer one may: a crowd that stalls is passed by all who
//! come after it.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use mica_protocol::{KeyHash, LARGE_BYTES, Loan, Scattered, Value};

/// How long one who has gone ahead keeps the next from doing so.
const HEAD_START: Duration = Duration::from_secs(1);

/// Nobody more goes ahead while those who have hold this much, or two largest items.
const AHEAD_BYTES: usize = 8 << 20;

#[derive(Debug)]
pub struct Room {
    limit_bytes: usize,
    max_ahead_bytes: usize,
    /// The sum of the accounts.
    charged_bytes: usize,
    /// The sum of the copies, which belong to no one account.
    copied_bytes: Arc<AtomicUsize>,
    copies: Vec<(KeyHash, Weak<ValueCopy>)>,
    /// How many bytes each wants.
    line: BTreeMap<Place, usize>,
    /// Oldest first.
    ahead: Vec<Ahead>,
    now: Instant,
}

/// One connection's part.
#[derive(Debug)]
pub(super) struct Account {
    pub connection: usize,
    /// When its client last sent or took any bytes.
    pub active_at: Instant,
    buffer_bytes: usize,
    /// For a large reply that is on its way.
    promised_bytes: usize,
    /// While it is in the line, or ahead of it.
    place: Option<Place>,
    /// It was told to wait in this turn.
    waits: bool,
}

/// The line is in the order of what the clients did. A stalled client's forwarded read may learn
/// its size long after, and must not pass for a newcomer then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    active_at: Instant,
    connection: usize,
}

/// One who passed the line. It is refused nothing until it has given everything back.
#[derive(Debug)]
struct Ahead {
    place: Place,
    since: Instant,
    bytes: usize,
}

impl Room {
    pub fn new(limit_bytes: usize, max_item_bytes: usize) -> Self {
        Self {
            limit_bytes,
            max_ahead_bytes: AHEAD_BYTES.max(2 * max_item_bytes),
            charged_bytes: 0,
            copied_bytes: Arc::default(),
            copies: Vec::new(),
            line: BTreeMap::new(),
            ahead: Vec::new(),
            now: Instant::now(),
        }
    }

    #[inline]
    pub fn set_time(&mut self, now: Instant) {
        self.now = now;
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.charged_bytes + self.copied_bytes.load(Relaxed)
    }

    /// Whether small replies, which never wait, should pile up no further.
    #[inline]
    pub fn is_short(&self) -> bool {
        self.held_bytes() > self.limit_bytes / 2
    }

    /// Whether a read that will probably be lent must ask for room all the same, in case it is not.
    pub(super) fn is_full_of_copies(&self) -> bool {
        self.copied_bytes.load(Relaxed) > self.limit_bytes
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        !self.line.is_empty()
    }

    /// A waiting connection that would be admitted if it asked again.
    #[inline]
    pub fn next(&self) -> Option<usize> {
        if !self.has_waiters() {
            return None;
        }
        let place = (self.first_if_it_fits()).or_else(|| self.last_if_it_may_pass());
        Some(place?.connection)
    }

    /// Whether the connection may take so many more bytes. If not, it keeps its place in the line
    /// for as long as it asks in each of its turns.
    pub(super) fn admits(&mut self, account: &mut Account, bytes: usize) -> bool {
        if self.ahead_of(account).is_some() || (!self.has_waiters() && self.fits(bytes)) {
            return true;
        }
        let place = *account.place.get_or_insert(Place {
            active_at: account.active_at,
            connection: account.connection,
        });
        self.line.insert(place, bytes);

        if self.first_if_it_fits() == Some(place) {
            account.place = None;
        } else if self.last_if_it_may_pass() == Some(place) {
            self.ahead.push(Ahead {
                place,
                since: self.now,
                bytes,
            });
        } else {
            account.waits = true;
            return false;
        }
        self.line.remove(&place);
        true
    }

    /// Charges an account for buffers of these sizes, in place of those that it held before.
    #[inline]
    pub(super) fn charge(&mut self, account: &mut Account, buffers: [usize; 3]) {
        let large = buffers.into_iter().filter(|&bytes| bytes > LARGE_BYTES);
        self.replace(&mut account.buffer_bytes, large.sum());
    }

    /// Sets room aside for a reply, or with zero gives it back.
    #[inline]
    pub(super) fn promise(&mut self, account: &mut Account, bytes: usize) {
        self.replace(&mut account.promised_bytes, bytes);
    }

    /// A copy of a value that cannot be lent. All who are sending the same value share one.
    pub(super) fn copy(&mut self, hash: KeyHash, value: Value<'_>) -> Loan {
        self.copies.retain(|(_, copy)| copy.strong_count() > 0);
        let same_key = self.copies.iter().filter(|(other, _)| *other == hash);
        let mut same_key = same_key.filter_map(|(_, copy)| copy.upgrade());
        same_key.find(|copy| copy.equals(value)).unwrap_or_else(|| {
            self.copied_bytes.fetch_add(value.len(), Relaxed);
            let copy = Arc::new(ValueCopy {
                bytes: value.to_vec(),
                copied_bytes: Arc::clone(&self.copied_bytes),
            });
            self.copies.push((hash, Arc::downgrade(&copy)));
            copy
        })
    }

    /// Takes a connection out of the line unless it has asked in this turn, and ends its lead once
    /// it holds nothing. `copied_bytes` says how much of the copies it keeps alive.
    #[inline]
    pub(super) fn end_turn(&mut self, account: &mut Account, copied_bytes: impl FnOnce() -> usize) {
        let waits = std::mem::take(&mut account.waits);
        let Some(place) = account.place else { return };

        if let Some(index) = self.ahead_of(account) {
            self.ahead[index].bytes = account.bytes() + copied_bytes();
            if self.ahead[index].bytes == 0 {
                self.ahead.remove(index);
                account.place = None;
            }
        } else if !waits {
            self.line.remove(&place);
            account.place = None;
        }
    }

    /// A value of any size fits a room that is half empty.
    fn fits(&self, bytes: usize) -> bool {
        let held_bytes = self.held_bytes().saturating_sub(self.ahead_bytes());
        held_bytes + bytes.min(self.limit_bytes / 2) <= self.limit_bytes
    }

    fn first_if_it_fits(&self) -> Option<Place> {
        let (&place, &bytes) = self.line.first_key_value()?;
        self.fits(bytes).then_some(place)
    }

    fn last_if_it_may_pass(&self) -> Option<Place> {
        let (&place, _) = self.line.last_key_value()?;
        let may_follow = |last: &Ahead| {
            place > last.place
                && self.now >= last.since + HEAD_START
                && self.ahead_bytes() < self.max_ahead_bytes
        };
        self.ahead.last().is_none_or(may_follow).then_some(place)
    }

    fn ahead_of(&self, account: &Account) -> Option<usize> {
        (self.ahead.iter()).position(|ahead| Some(ahead.place) == account.place)
    }

    fn ahead_bytes(&self) -> usize {
        self.ahead.iter().map(|ahead| ahead.bytes).sum()
    }

    #[inline]
    fn replace(&mut self, charged_bytes: &mut usize, bytes: usize) {
        self.charged_bytes = self.charged_bytes - std::mem::replace(charged_bytes, bytes) + bytes;
    }
}

impl Account {
    pub fn new(connection: usize, room: &Room) -> Self {
        Self {
            connection,
            active_at: room.now,
            buffer_bytes: 0,
            promised_bytes: 0,
            place: None,
            waits: false,
        }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.buffer_bytes + self.promised_bytes
    }

    /// Whether it was told to wait in this turn.
    #[inline]
    pub fn waits(&self) -> bool {
        self.waits
    }

    pub fn stop_waiting(&mut self) {
        self.waits = false;
    }
}

struct ValueCopy {
    bytes: Vec<u8>,
    copied_bytes: Arc<AtomicUsize>,
}

impl ValueCopy {
    fn equals(&self, value: Value<'_>) -> bool {
        let mut pieces = value.pieces();
        self.bytes.len() == value.len()
            && (pieces.try_fold(&self.bytes[..], |rest, piece| rest.strip_prefix(piece))).is_some()
    }
}

impl Scattered for ValueCopy {
    fn total_bytes(&self) -> usize {
        self.bytes.len()
    }

    fn piece(&self, offset: usize) -> &[u8] {
        &self.bytes[offset..]
    }
}

impl Drop for ValueCopy {
    fn drop(&mut self) {
        self.copied_bytes.fetch_sub(self.bytes.len(), Relaxed);
    }
}
