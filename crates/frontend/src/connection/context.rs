//! What connections share: across the process, and within one core.

use std::fmt;
use std::sync::Arc;

use mica_base::counters;

use super::reply_queue::Slots;
use super::watch::Watchers;
use super::{Room, Ticket};
use crate::logins::Logins;

/// Something that a client may ask of the process itself.
pub type Hook = Box<dyn Fn() -> Result<(), String> + Send + Sync>;

/// The rules for every connection of the process.
pub struct Policy {
    /// Who may log in. With none, nobody needs to.
    pub logins: Option<Logins>,
    pub max_item_bytes: usize,
    /// How many commands one connection runs before the others get their turn.
    pub commands_per_turn: usize,
    /// How much the connections of one core may hold in large buffers before others have to wait.
    pub room_bytes: usize,
    /// `None` if `watch` is not allowed.
    pub watchers: Option<Arc<Watchers>>,
    pub set_verbosity: fn(u32),
    pub shut_down: Option<Hook>,
    pub refresh_certificates: Option<Hook>,
}

impl Policy {
    /// `None` unless somebody is watching.
    #[inline]
    pub(super) fn request_watchers(&self) -> Option<&Watchers> {
        self.watchers.as_deref().filter(|all| all.is_watched())
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            logins: None,
            max_item_bytes: 1 << 20,
            commands_per_turn: 1024,
            room_bytes: 32 << 20,
            watchers: None,
            set_verbosity: |_| {},
            shut_down: None,
            refresh_certificates: None,
        }
    }
}

impl fmt::Debug for Policy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Policy").finish_non_exhaustive()
    }
}

counters! {
    /// One core's stock connections. The names are those of `stats`.
    pub struct Counters {
        /// Connections accepted.
        total_connections,
        /// Connections refused for the connection limit or for want of descriptors.
        rejected_connections,
        /// Times that a connection gave up its turn with commands left.
        conn_yields,
        /// Connections closed for being idle.
        idle_kicks,
        /// Connections closed for stalling on a large buffer that others were waiting for.
        stall_kicks,
        /// Bytes read from stock clients.
        bytes_read,
        /// Bytes written to stock clients.
        bytes_written,
        /// Meta commands received.
        cmd_meta,
        /// Values refused for their size.
        store_too_large,
        /// Logins tried.
        auth_cmds,
        /// Logins refused.
        auth_errors,
        /// TLS handshakes that failed.
        ssl_handshake_errors,
        /// TLS connections that broke the protocol after their handshakes.
        ssl_proto_errors,
        /// TLS handshakes that made a session rather than resumed one.
        ssl_new_sessions,
        /// Stock UDP datagrams dropped as malformed.
        udp_malformed,
        /// Stock UDP requests dropped as too many at once.
        udp_sessions_full,
    }
}

/// One core's share of the state.
#[derive(Debug)]
pub struct Context {
    pub(super) policy: Arc<Policy>,
    pub(super) counters: Arc<Counters>,
    pub(super) slots: Slots,
    pub room: Room,
}

impl Context {
    pub fn new(policy: Arc<Policy>, counters: Arc<Counters>) -> Self {
        Self {
            room: Room::new(policy.room_bytes, policy.max_item_bytes),
            policy,
            counters,
            slots: Slots::default(),
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// The id of the session that waits for `ticket`.
    #[inline]
    pub fn connection_of(&mut self, ticket: Ticket) -> usize {
        self.slots.get(ticket).connection
    }
}
