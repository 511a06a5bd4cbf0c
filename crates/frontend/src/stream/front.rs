//! What the cores share of the stock side: its rules, its open connections and their counters.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Instant;

use crossbeam_queue::SegQueue;
use mica_base::counter::Baseline;
use mica_protocol::control::StatsGroup;
use mica_protocol::{Control, Dialect, Topics};
use slab::Slab;

use super::accept::Door;
use super::poller::Poller;
use super::socket::Socket;
use super::{Common, Doorbell, Streams};
use crate::connection::users::Users;
use crate::connection::{Context, Counters, Hook, Policy, Watchers};
use crate::listen::{Address, Listener};
use crate::process::{self, logs};
use crate::tls::Acceptor;

/// What all cores together may hold in large buffers, at the least.
const MIN_BUDGET_BYTES: usize = 32 << 20;

/// How `micad` and the proxy differ towards stock clients.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// A larger cache gets a larger budget for buffers.
    Server {
        memory_bytes: usize,
    },
    Proxy,
}

#[derive(Debug)]
pub struct Front {
    pub(super) flags: Common,
    pub(super) started: Instant,
    pub(super) listening: Vec<Address>,
    pub(super) baseline: Baseline,
    pub(super) draining: AtomicBool,
    policy: Arc<Policy>,
    tls: Option<Arc<Acceptor>>,
    cores: Vec<Core>,
    next_core: AtomicUsize,
    open: Mutex<Slab<Arc<Open>>>,
}

#[derive(Debug)]
struct Core {
    doorbell: Arc<Doorbell>,
    counters: Arc<Counters>,
    /// Bounded by the connection limit.
    arrivals: SegQueue<Arrival>,
}

pub(super) type Arrival = (Socket, Registration, Option<Dialect>);

/// What `stats conns` shows of a connection.
#[derive(Debug)]
pub(super) struct Open {
    pub descriptor: i32,
    pub peer: Address,
    pub listener: Address,
    /// When it last sent anything, counted from the start of the process.
    pub active_seconds: AtomicU32,
}

/// A connection's place among the open ones, given up when this is dropped.
#[derive(Debug)]
pub(super) struct Registration {
    front: Weak<Front>,
    started: Instant,
    key: usize,
    open: Arc<Open>,
}

impl Front {
    /// Reads the files that logins and TLS need, and makes each core's [`Streams`].
    pub fn new(
        flags: &Common,
        role: Role,
        listeners: Vec<Listener>,
    ) -> io::Result<(Arc<Self>, Vec<Streams>)> {
        let tls = flags
            .tls
            .as_ref()
            .map(Acceptor::new)
            .transpose()?
            .map(Arc::new);
        let pollers = (0..flags.threads)
            .map(|_| Poller::new())
            .collect::<io::Result<Vec<_>>>()?;
        let core = |poller: &Poller| Core {
            doorbell: Arc::clone(&poller.doorbell),
            counters: Arc::default(),
            arrivals: SegQueue::new(),
        };

        let front = Arc::new(Self {
            flags: flags.clone(),
            started: Instant::now(),
            listening: listeners
                .iter()
                .map(|listener| listener.address.clone())
                .collect(),
            baseline: Baseline::default(),
            draining: false.into(),
            policy: Arc::new(policy(flags, role, tls.clone())?),
            tls,
            cores: pollers.iter().map(core).collect(),
            next_core: AtomicUsize::new(0),
            open: Mutex::default(),
        });

        let mut door = Some(Door::new(listeners, &pollers[0])?);
        let streams = pollers
            .into_iter()
            .enumerate()
            .map(|(core, poller)| Streams::new(Arc::clone(&front), core, poller, door.take()));
        Ok((Arc::clone(&front), streams.collect()))
    }

    pub fn flags(&self) -> &Common {
        &self.flags
    }

    pub fn doorbell(&self, core: usize) -> &Arc<Doorbell> {
        &self.cores[core].doorbell
    }

    pub fn watchers(&self) -> Option<&Arc<Watchers>> {
        self.policy.watchers.as_ref()
    }

    /// Each core's counters.
    pub fn counters(&self) -> impl Iterator<Item = &Counters> {
        self.cores.iter().map(|core| &*core.counters)
    }

    /// Whether `-F` and `-X` allow a control.
    pub fn permits(&self, control: Control) -> bool {
        match control {
            Control::Flush(_) => self.flags.allow_flush,
            Control::Dump(_)
            | Control::Detail(_)
            | Control::Stats(StatsGroup::Detail | StatsGroup::HotKeys) => self.flags.allow_dump,
            _ => true,
        }
    }

    /// Reads the users and the certificates again, as SIGHUP asks. What fails stays as it was.
    pub fn reload(&self) {
        if let Some(Err(error)) = self.policy.users.as_ref().map(Users::reload) {
            log::error!("keeping the old users: {error}");
        }
        if let Some(Err(error)) = self.tls.as_ref().map(|tls| tls.refresh()) {
            log::error!("keeping the old certificates: {error}");
        }
    }

    pub(super) fn context(&self, core: usize) -> Context {
        Context::new(
            Arc::clone(&self.policy),
            Arc::clone(&self.cores[core].counters),
        )
    }

    pub(super) fn open(&self) -> MutexGuard<'_, Slab<Arc<Open>>> {
        self.open.lock().expect("a panic ends the process")
    }

    pub(super) fn has_room(&self) -> bool {
        self.open().len() < self.flags.max_connections
    }

    /// Gives a new connection to the next core in turn.
    pub(super) fn deal(
        self: &Arc<Self>,
        listener: &Listener,
        raw: socket2::Socket,
        peer: &socket2::SockAddr,
    ) -> io::Result<()> {
        let tls = self
            .tls
            .as_ref()
            .zip(listener.tls)
            .map(|(tls, certificates)| tls.accept(certificates));
        let socket = Socket::new(raw, tls.transpose()?);

        let open = Arc::new(Open {
            descriptor: socket.descriptor(),
            peer: peer
                .as_socket()
                .map_or_else(|| listener.address.clone(), Address::Tcp),
            listener: listener.address.clone(),
            active_seconds: AtomicU32::new(self.started.elapsed().as_secs() as u32),
        });
        self.announce("conn_new", &open);
        let key = self.open().insert(Arc::clone(&open));
        let registration = Registration {
            front: Arc::downgrade(self),
            started: self.started,
            key,
            open,
        };

        let core = &self.cores[self.next_core.fetch_add(1, Relaxed) % self.cores.len()];
        core.arrivals
            .push((socket, registration, listener.protocol.dialect()));
        core.doorbell.ring();
        Ok(())
    }

    #[inline]
    pub(super) fn next_arrival(&self, core: usize) -> Option<Arrival> {
        let arrivals = &self.cores[core].arrivals;
        if arrivals.is_empty() {
            None
        } else {
            arrivals.pop()
        }
    }

    fn announce(&self, event: &str, open: &Open) {
        crate::log_limited!(Debug, "{event} {} from {}", open.descriptor, open.peer);
        let Some(watchers) = self.watchers() else {
            return;
        };

        let descriptor = open.descriptor;
        let peer = match open.peer {
            Address::Tcp(peer) => format!("rip={} rport={} transport=tcp", peer.ip(), peer.port()),
            Address::Unix(_) => "rip=unix rport=0 transport=local".into(),
        };
        watchers.publish(
            Topics::CONNECTIONS,
            format_args!("type={event} {peer} cfd={descriptor}"),
        );
    }
}

impl Registration {
    #[inline]
    pub fn mark_active(&self, now: Instant) {
        self.open
            .active_seconds
            .store((now - self.started).as_secs() as u32, Relaxed);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        if let Some(front) = self.front.upgrade() {
            front.open().remove(self.key);
            front.announce("conn_close", &self.open);
        }
    }
}

fn policy(flags: &Common, role: Role, tls: Option<Arc<Acceptor>>) -> io::Result<Policy> {
    let budget_bytes = match role {
        Role::Server { memory_bytes } => MIN_BUDGET_BYTES.max(memory_bytes / 16),
        Role::Proxy => 2 * MIN_BUDGET_BYTES,
    };
    let shut_down: Hook = Box::new(|| {
        process::request_stop();
        Ok(())
    });
    let refresh = |tls: Arc<Acceptor>| -> Hook {
        Box::new(move || tls.refresh().map_err(|error| error.to_string()))
    };

    Ok(Policy {
        users: flags
            .users
            .as_ref()
            .map(Users::load)
            .transpose()
            .map_err(io::Error::other)?,
        max_item_bytes: flags.max_item_bytes,
        commands_per_turn: flags.requests_per_turn,
        budget_bytes: budget_bytes / flags.threads,
        watchers: flags.allow_watch.then(Arc::default),
        watch_forwarded: matches!(role, Role::Proxy),
        set_verbosity: logs::set_verbosity,
        shut_down: flags.allow_shutdown.then_some(shut_down),
        refresh_certificates: tls.map(refresh),
    })
}
