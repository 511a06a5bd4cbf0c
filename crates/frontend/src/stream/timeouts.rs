//! Closes connections that are idle, or that sit on large buffers while others need the memory.

use std::time::{Duration, Instant};

use super::Streams;
use super::connection::{Connection, Link};
use crate::connection::{CloseReason, LARGE_BYTES, Pause};

/// While memory is short, a connection with a large buffer must move `LARGE_BYTES` this often.
const STALL_LIMIT: Duration = Duration::from_secs(1);

/// When a connection last moved any bytes, and when it last had moved enough of them.
#[derive(Debug)]
pub struct Activity {
    active_at: Instant,
    progress_at: Instant,
    recent_bytes: usize,
}

impl Activity {
    pub fn new(now: Instant) -> Self {
        Self {
            active_at: now,
            progress_at: now,
            recent_bytes: 0,
        }
    }

    #[inline]
    pub fn moved(&mut self, bytes: usize, now: Instant) {
        if bytes > 0 {
            self.active_at = now;
            self.recent_bytes += bytes;
            if self.recent_bytes >= LARGE_BYTES {
                self.begin_transfer(now);
            }
        }
    }

    #[inline]
    pub fn begin_transfer(&mut self, now: Instant) {
        (self.progress_at, self.recent_bytes) = (now, 0);
    }
}

impl Streams {
    pub(super) fn close_idle(&mut self, limit: Duration, now: Instant) {
        let idle = self.take_where(|connection| {
            now - connection.activity.active_at > limit
                && connection.waits_for_peer()
                && !connection.session.is_watching()
                && !connection.session.owes_replies()
        });
        self.context.counters().idle_kicks.add(idle.len() as u64);
        for mut connection in idle {
            connection.session.close_reason = CloseReason::IdleTimeout;
            self.close(connection);
        }
    }

    pub(super) fn close_stalled(&mut self, now: Instant) {
        let is_slow = |connection: &Connection| {
            connection.session.holds_large_buffers()
                && now - connection.activity.progress_at >= STALL_LIMIT
        };
        let overdrawn_by = self.context.budget.overdrawn_by();
        let mut flooded = false;

        for mut connection in
            self.take_where(|connection| is_slow(connection) && connection.waits_for_peer())
        {
            // A socket signals only once much of it has drained, so a steady reader has to be tried.
            let broken = connection.write_blocked && !self.write(&mut connection, now);
            if broken || (is_slow(&connection) && connection.waits_for_peer()) {
                flooded |= overdrawn_by == Some(connection.session.id());
                self.kick(connection);
            } else {
                self.waiting.turn.push(connection.session.id());
                self.park(connection);
            }
        }

        // Those who wait with long lines cannot be told from the one that has just stalled, and
        // letting them stall one after another would keep the budget spent for minutes.
        if flooded {
            let waits = |connection: &Connection| {
                connection.session.pause == Pause::Memory || connection.waits_for_buffer()
            };
            for connection in self.take_where(|connection| {
                is_slow(connection)
                    && waits(connection)
                    && connection.input.capacity() > LARGE_BYTES
            }) {
                self.kick(connection);
            }
        }
    }

    fn kick(&mut self, connection: Box<Connection>) {
        self.context.counters().stall_kicks.increment();
        self.close(connection);
    }

    #[expect(clippy::vec_box, reason = "clients move between owners in their boxes")]
    fn take_where(&mut self, wanted: impl Fn(&Connection) -> bool) -> Vec<Box<Connection>> {
        let open = |connection: &mut Box<Connection>| {
            matches!(connection.link, Link::Stream(..)) && wanted(connection)
        };
        self.connections
            .iter_mut()
            .filter_map(|(_, place)| place.take_if(open))
            .collect()
    }
}
