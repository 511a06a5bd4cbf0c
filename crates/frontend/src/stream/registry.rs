//! The open connections, as `-c`, `stats conns` and `watch connevents` know them.

use std::fmt::Display;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Instant;

use crossbeam_utils::atomic::AtomicCell;
use mica_protocol::Topics;
use mica_protocol::control::put_stat;

use super::Front;
use crate::connection::CloseReason;
use crate::listen::Address;

/// What `stats conns` shows of a connection.
#[derive(Debug)]
pub(super) struct Open {
    descriptor: RawFd,
    peer: Address,
    listener: Address,
    state: AtomicCell<State>,
    /// When it last sent anything, counted from the start of the process.
    active_seconds: AtomicU32,
}

/// What a connection is doing.
#[derive(Clone, Copy, Debug)]
pub(super) enum State {
    /// Waiting for its turn.
    Ready,
    Running,
    AwaitingCommand,
    AwaitingValue,
    AwaitingBackend,
    Writing,
    Watching,
    Closing,
}

/// A connection's place among the open ones, given up when this is dropped.
#[derive(Debug)]
pub(super) struct Registration {
    pub close_reason: CloseReason,
    front: Weak<Front>,
    started: Instant,
    key: usize,
    open: Arc<Open>,
}

impl Front {
    /// `stats conns`.
    pub fn put_connections(&self, payload: &mut Vec<u8>) {
        let all: Vec<_> = self.open().iter().map(|(_, open)| open.clone()).collect();
        let elapsed_seconds = self.started.elapsed().as_secs() as u32;
        let mut put = |descriptor: RawFd, name: &str, value: &dyn Display| {
            put_stat(payload, format_args!("{descriptor}:{name}"), value);
        };

        for (descriptor, address) in &self.listening {
            let state = match address {
                Address::Udp(_) => State::AwaitingCommand.name(),
                _ => "conn_listening",
            };
            put(*descriptor, "addr", address);
            put(*descriptor, "state", &state);
            put(*descriptor, "secs_since_last_cmd", &elapsed_seconds);
        }
        for open in all {
            let idle_seconds = elapsed_seconds.saturating_sub(open.active_seconds.load(Relaxed));
            put(open.descriptor, "addr", &open.peer);
            put(open.descriptor, "listen_addr", &open.listener);
            put(open.descriptor, "state", &open.state.load().name());
            put(open.descriptor, "secs_since_last_cmd", &idle_seconds);
        }
    }

    pub(super) fn register(
        self: &Arc<Self>,
        descriptor: RawFd,
        peer: Address,
        listener: Address,
    ) -> Registration {
        let open = Arc::new(Open {
            descriptor,
            peer,
            listener,
            state: State::Ready.into(),
            active_seconds: AtomicU32::new(self.started.elapsed().as_secs() as u32),
        });
        self.announce("conn_new", &open, "");
        Registration {
            close_reason: CloseReason::Error,
            front: Arc::downgrade(self),
            started: self.started,
            key: self.open().insert(Arc::clone(&open)),
            open,
        }
    }

    fn announce(&self, event: &str, open: &Open, detail: impl Display) {
        let descriptor = open.descriptor;
        crate::log_limited!(Debug, "{event} {descriptor} from {}{detail}", open.peer);
        let Some(watchers) = self.watchers().filter(|watchers| watchers.is_watched()) else {
            return;
        };

        let peer = match open.peer {
            Address::Tcp(peer) => format!("rip={} rport={} transport=tcp", peer.ip(), peer.port()),
            _ => "rip=unix rport=0 transport=local".into(),
        };
        watchers.publish(
            Topics::CONNECTIONS,
            format_args!("type={event} {peer}{detail} cfd={descriptor}"),
        );
    }
}

impl State {
    /// memcached's word for it.
    fn name(self) -> &'static str {
        match self {
            Self::Ready => "conn_new_cmd",
            Self::Running => "conn_parse_cmd",
            Self::AwaitingCommand => "conn_read",
            Self::AwaitingValue => "conn_nread",
            Self::AwaitingBackend => "conn_io_pending",
            Self::Writing => "conn_mwrite",
            Self::Watching => "conn_watch",
            Self::Closing => "conn_closing",
        }
    }
}

impl Registration {
    #[inline]
    pub fn mark_active(&self, now: Instant) {
        self.open
            .active_seconds
            .store((now - self.started).as_secs() as u32, Relaxed);
    }

    #[inline]
    pub fn show(&self, state: State) {
        self.open.state.store(state);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        if let Some(front) = self.front.upgrade() {
            front.open().remove(self.key);
            let reason = format_args!(" reason={}", self.close_reason);
            front.announce("conn_close", &self.open, reason);
        }
    }
}
