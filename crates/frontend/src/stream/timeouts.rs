//! Closes connections that are idle, or that sit on room while others wait for it.

use std::time::{Duration, Instant};

use mica_protocol::LARGE_BYTES;

use super::Streams;
use super::connection::{Connection, Link};
use crate::connection::CloseReason;

/// While others wait for room, a connection that holds some must move `LARGE_BYTES` this often.
const STALL_LIMIT: Duration = Duration::from_secs(30);

/// When a connection last had moved enough bytes not to count as stalled.
#[derive(Debug)]
pub struct Progress {
    at: Instant,
    recent_bytes: usize,
}

impl Progress {
    #[inline]
    pub fn new(now: Instant) -> Self {
        Self {
            at: now,
            recent_bytes: 0,
        }
    }

    #[inline]
    pub fn add(&mut self, bytes: usize, now: Instant) {
        self.recent_bytes += bytes;
        if self.recent_bytes >= LARGE_BYTES {
            *self = Self::new(now);
        }
    }
}

impl Streams {
    pub(super) fn close_idle(&mut self, limit: Duration, now: Instant) {
        let idle = self.take_where(|connection| {
            now - connection.session.active_at() > limit
                && connection.waits_for_peer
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
        let stalled = self.take_where(|connection| {
            now - connection.progress.at >= STALL_LIMIT
                && connection.waits_for_peer
                && connection.session.holds_room()
        });
        for connection in stalled {
            crate::log_limited!(
                Warn,
                "closed a connection that stalled on a large transfer for {} s while others waited",
                STALL_LIMIT.as_secs()
            );
            self.context.counters().stall_kicks.increment();
            self.close(connection);
        }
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
