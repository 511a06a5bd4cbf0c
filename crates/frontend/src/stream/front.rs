//! What the cores share of the stock side: its rules, its open connections and their counters.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use crossbeam_queue::SegQueue;
use mica_base::counter::Baseline;
use mica_protocol::control::StatsGroup;
use mica_protocol::{Control, Dialect};
use slab::Slab;

use super::accept::Door;
use super::poller::Poller;
use super::registry::{Open, Registration};
use super::socket::Socket;
use super::{Common, Doorbell, Streams};
use crate::connection::{Context, Counters, Hook, Policy, Watchers};
use crate::listen::{Address, Listener};
use crate::logins::Logins;
use crate::process::{self, Account, logs};
use crate::tls::Acceptor;

/// What all cores together may hold in large buffers, at the least.
const MIN_ROOM_BYTES: usize = 16 << 20;

/// The proxy has no store to borrow its replies from.
const PROXY_ROOM_BYTES: usize = 64 << 20;

/// How `micad` and the proxy differ towards stock clients.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// A larger cache gets more room for buffers.
    Server {
        memory_bytes: usize,
    },
    Proxy,
}

#[derive(Debug)]
pub struct Front {
    pub(super) flags: Common,
    pub(super) started: Instant,
    pub(super) listening: Vec<(RawFd, Address)>,
    pub(super) baseline: Baseline,
    pub(super) draining: AtomicBool,
    policy: Arc<Policy>,
    pub(super) tls: Option<Arc<Acceptor>>,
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

impl Front {
    /// Reads the files that logins and TLS need, and makes each core's [`Streams`]. `udp` holds
    /// stock UDP's sockets, which are only listed.
    pub fn new(
        flags: &Common,
        role: Role,
        listeners: Vec<Listener>,
        udp: &[(RawFd, SocketAddr)],
        account: &Account,
    ) -> io::Result<(Arc<Self>, Vec<Streams>)> {
        let tls = (flags.tls.as_ref())
            .map(|config| account.act_or_root(|| Acceptor::new(config)))
            .transpose()?
            .map(Arc::new);
        let logins = (flags.logins.is_on())
            .then(|| Logins::load(&flags.logins, account))
            .transpose()?;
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
                .map(|listener| (listener.socket.as_raw_fd(), listener.address.clone()))
                .chain(
                    udp.iter()
                        .map(|&(descriptor, address)| (descriptor, Address::Udp(address))),
                )
                .collect(),
            baseline: Baseline::default(),
            draining: false.into(),
            policy: Arc::new(policy(flags, role, logins, tls.clone())),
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
        if let Some(Err(error)) = self.policy.logins.as_ref().map(Logins::reload) {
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

        let local = listener.address.clone();
        let peer = peer.as_socket().map_or_else(|| local.clone(), Address::Tcp);
        let registration = self.register(socket.descriptor(), peer, local);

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
}

fn policy(
    flags: &Common,
    role: Role,
    logins: Option<Logins>,
    tls: Option<Arc<Acceptor>>,
) -> Policy {
    let room_bytes = match role {
        Role::Server { memory_bytes } => MIN_ROOM_BYTES.max(memory_bytes / 16),
        Role::Proxy => PROXY_ROOM_BYTES,
    };
    let shut_down: Hook = Box::new(|| {
        process::request_stop();
        Ok(())
    });
    let refresh = |tls: Arc<Acceptor>| -> Hook {
        Box::new(move || tls.refresh().map_err(|error| error.to_string()))
    };

    Policy {
        logins,
        max_item_bytes: flags.max_item_bytes,
        commands_per_turn: flags.requests_per_turn,
        room_bytes: room_bytes / flags.threads,
        watchers: flags.allow_watch.then(Arc::default),
        set_verbosity: logs::set_verbosity,
        shut_down: flags.allow_shutdown.then_some(shut_down),
        refresh_certificates: tls.map(refresh),
    }
}
