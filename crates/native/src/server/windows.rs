//! Shares a socket's buffer among the channels that keep many datagrams in flight, so that
//! together they do not overflow it. A channel that never nears its share is told nothing.

use std::time::{Duration, Instant};

use crate::wire::{self, Exchange, MIN_WINDOW, USUAL_DATAGRAM_BYTES};

/// Channels are counted anew this often, and one that its share holds back is reminded of it.
const PERIOD: Duration = Duration::from_millis(500);

/// Clients tend to start together, so none is given more until the others can have been counted.
const FIRST_RAISE_AFTER: Duration = Duration::from_millis(10);

/// So many new channels can start at once before any of them has been counted.
const FIRST_SHARES: usize = 16;

/// No window is under [`MIN_WINDOW`], however large its datagrams. The least windows of channels
/// with large ones are kept to this fraction of the buffer.
const LARGE_FRACTION: usize = 4;

pub struct Windows {
    buffer_datagrams: usize,
    period: u64,
    period_end: Option<Instant>,
    /// How many channels were deep in the last period, and so far in this one.
    deep: [usize; 2],
    /// How many usual datagrams each of them gets.
    share: usize,
}

/// What one channel has been told.
pub struct Grant {
    pub datagrams: u16,
    /// Any datagram may be lost, so the client may still go by this.
    least_datagrams: u16,
    /// Before this it is told only of a smaller share.
    next_reminder: Option<Instant>,
    counted_in: u64,
}

impl Windows {
    pub fn new(buffer_datagrams: Option<usize>) -> Self {
        Self {
            buffer_datagrams: buffer_datagrams.unwrap_or(usize::MAX),
            period: 0,
            period_end: None,
            deep: [0; 2],
            share: 0,
        }
    }

    /// The size that a new channel gets if it could have `datagram_bytes`, and `channels` are open.
    pub fn datagram_bytes(&self, datagram_bytes: u16, channels: usize) -> u16 {
        let weight = usize::from(wire::weight(datagram_bytes));
        let least_datagrams = (channels + 1) * MIN_WINDOW * weight;
        match weight > 1 && least_datagrams > self.buffer_datagrams / LARGE_FRACTION {
            true => USUAL_DATAGRAM_BYTES,
            false => datagram_bytes,
        }
    }

    pub fn first_grant(&self, datagram_bytes: u16) -> Grant {
        let (channels, weight) = (self.deep[0].max(self.deep[1]), wire::weight(datagram_bytes));
        let datagrams = window(self.buffer_datagrams / channels.max(FIRST_SHARES), weight);
        Grant {
            datagrams,
            least_datagrams: datagrams,
            next_reminder: None,
            counted_in: 0,
        }
    }

    /// Notes an exchange. Returns a window that its channel is to be told.
    #[inline]
    pub fn note(
        &mut self,
        now: Instant,
        exchange: &Exchange<'_>,
        datagram_bytes: u16,
        grant: &mut Grant,
    ) -> Option<u16> {
        let depth = (usize::from(exchange.unacknowledged) + 1) * usize::from(exchange.credit);
        if depth < MIN_WINDOW {
            return None;
        }
        if self.period_end.is_none_or(|end| now >= end) {
            let follows = self.period_end.is_some_and(|end| now < end + PERIOD);
            self.deep = [if follows { self.deep[1] } else { 0 }, 0];
            (self.period, self.period_end) = (self.period + 1, Some(now + PERIOD));
        }
        if grant.counted_in != self.period {
            grant.counted_in = self.period;
            self.deep[1] += 1;
            self.share = self.buffer_datagrams / self.deep[0].max(self.deep[1]);
        }

        let share = window(self.share, wire::weight(datagram_bytes));
        let least_datagrams = grant.least_datagrams.min(share);
        let is_due = now >= *grant.next_reminder.get_or_insert(now + FIRST_RAISE_AFTER);
        let is_news = share < grant.datagrams || is_due;
        (is_news && 2 * depth >= least_datagrams.into()).then(|| {
            (grant.datagrams, grant.least_datagrams) = (share, least_datagrams);
            grant.next_reminder = Some(now + PERIOD);
            share
        })
    }
}

#[inline]
fn window(usual_datagrams: usize, weight: u16) -> u16 {
    // The usual weight is spared the division.
    let datagrams = match weight {
        1 => usual_datagrams,
        _ => usual_datagrams / usize::from(weight),
    };
    datagrams.clamp(MIN_WINDOW, u16::MAX.into()) as u16
}
