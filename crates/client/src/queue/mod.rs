//! The way from callers to the driver, and from there back. One lock guards all of it, and is
//! never held while datagrams move or anyone is woken.

mod sleep;
mod slots;
mod turns;

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use mica_native::pool::{Member, Placer, Scheme};

use super::call::{Call, Outcome, Target};
use super::driver::{Driver, Job, Problems, Watcher};
use super::one_sided::Tickets;
use super::{Error, NodeHealth, pending};
use sleep::{Bell, Sleeper};
use slots::Slots;
use turns::Turns;

/// A command is refused while earlier ones of this size have yet to enter the pool.
const MAX_UNSENT_BYTES: usize = 512 << 20;

pub struct Queue {
    state: Mutex<State>,
    background_bell: Bell,
    listener_bell: Bell,
    scheme: Scheme,
    /// Writes and changes of members void them, once they are queued.
    tickets: OnceLock<Arc<Tickets>>,
}

struct State {
    /// In order of call, and so of deadline.
    jobs: VecDeque<Job>,
    watchers: Vec<Watcher>,
    slots: Slots,
    turns: Turns,
    /// Of the calls here and in the driver.
    unsent_bytes: usize,
    members: Arc<[Member]>,
    placer: Option<Placer>,
    problems: Problems,
    closed: bool,
    /// The driver is gone, and nothing will be answered.
    abandoned: bool,
}

/// A queue's background thread, before it runs.
pub struct Background(Arc<Queue>, Sleeper);

/// The future of one outcome.
pub struct Receipt {
    queue: Arc<Queue>,
    /// Gone once it has been collected.
    slot: Option<usize>,
    /// Whether the driver may be gone for another reason than a panic.
    may_outlive_client: bool,
    /// The call answered itself. A task that loops on such calls must still let others run.
    must_yield: bool,
}

impl Queue {
    pub fn new(driver: Driver, scheme: Scheme) -> io::Result<(Arc<Self>, Background)> {
        let sockets = driver.sockets();
        let (listener, listener_bell) = Sleeper::new(&sockets)?;
        let (sleeper, background_bell) = Sleeper::new(&sockets)?;
        let queue = Arc::new(Self {
            state: Mutex::new(State {
                jobs: VecDeque::new(),
                watchers: Vec::new(),
                slots: Slots::default(),
                turns: Turns::new(driver, listener, sleeper.watch(sockets)?),
                unsent_bytes: 0,
                members: Arc::default(),
                placer: None,
                problems: Problems::new(),
                closed: false,
                abandoned: false,
            }),
            background_bell,
            listener_bell,
            scheme,
            tickets: OnceLock::new(),
        });
        Ok((Arc::clone(&queue), Background(queue, sleeper)))
    }

    /// Queues a command. Under `batching` it waits for [`Self::end_batch`], or to be waited for.
    pub fn push(self: &Arc<Self>, call: Call, batching: bool) -> Receipt {
        let written = (self.tickets.get())
            .filter(|_| call.writes())
            .map(|tickets| match call.target {
                Target::Key(_, hash) => (tickets, Some(hash)),
                Target::Node(_) => (tickets, None),
            });
        let mut state = self.lock();
        let slot = state.slots.open();
        if state.unsent_bytes >= MAX_UNSENT_BYTES {
            state.slots.fill(slot, Err(Error::Backlog));
        } else if !state.abandoned {
            state.unsent_bytes += call.bytes();
            state.jobs.push_back(Job {
                call,
                called: Instant::now(),
                slot,
            });
        }
        let took_turn = match batching {
            true => {
                drop(state);
                false
            }
            false => self.dispatch(state),
        };
        match written {
            Some((tickets, Some(hash))) => tickets.forget(hash),
            Some((tickets, None)) => tickets.forget_all(),
            None => {}
        }
        let mut receipt = self.receipt(slot);
        receipt.must_yield = took_turn && self.lock().slots.is_full(slot);
        receipt
    }

    /// Queues a command of the client's own, which fails if the client has ended.
    pub fn try_push(self: &Arc<Self>, call: Call) -> Receipt {
        let mut receipt = self.push(call, false);
        receipt.may_outlive_client = true;
        receipt
    }

    pub fn end_batch(&self) {
        self.dispatch(self.lock());
    }

    pub fn keep_tickets(&self) -> &Arc<Tickets> {
        self.tickets.get_or_init(|| Arc::new(Tickets::new()))
    }

    pub fn members(&self) -> Arc<[Member]> {
        Arc::clone(&self.lock().members)
    }

    pub fn set_members(&self, members: &[Member]) {
        let placer = Placer::new(self.scheme, members);
        let mut state = self.lock();
        (state.members, state.placer) = (members.into(), Some(placer));
        self.announce(state);
        self.tickets.get().inspect(|tickets| tickets.forget_all());
    }

    pub fn nodes(&self) -> Vec<NodeHealth> {
        let state = self.lock();
        state
            .members
            .iter()
            .map(|member| state.health(member))
            .collect()
    }

    pub fn node_of(&self, key: &[u8]) -> Option<NodeHealth> {
        let state = self.lock();
        let member = state.members.get(state.placer.as_ref()?.node_of(key))?;
        Some(state.health(member))
    }

    pub fn address_of(&self, key: &[u8]) -> Option<SocketAddr> {
        let state = self.lock();
        Some(
            state
                .members
                .get(state.placer.as_ref()?.node_of(key))?
                .address,
        )
    }

    /// Waits for a node to be up.
    pub fn watch(self: &Arc<Self>, timeout: Duration) -> Receipt {
        let mut state = self.lock();
        let (slot, deadline) = (state.slots.open(), Instant::now() + timeout);
        state.watchers.push(Watcher { deadline, slot });
        self.announce(state);
        self.receipt(slot)
    }

    /// Lets the background thread end once every job is answered.
    pub fn close(&self) {
        let mut state = self.lock();
        state.closed = true;
        self.announce(state);
    }

    fn receipt(self: &Arc<Self>, slot: usize) -> Receipt {
        Receipt {
            queue: Arc::clone(self),
            slot: Some(slot),
            may_outlive_client: false,
            must_yield: false,
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics under this lock")
    }
}

impl State {
    fn health(&self, member: &Member) -> NodeHealth {
        let unknown = || Some(format!("{} has yet to be probed.", member.server));
        NodeHealth {
            server: member.server.clone(),
            address: member.address,
            problem: self
                .problems
                .get(&member.address)
                .cloned()
                .unwrap_or_else(unknown),
        }
    }
}

impl Background {
    pub fn spawn(self) -> io::Result<()> {
        let Self(queue, sleeper) = self;
        let thread = std::thread::Builder::new().name("mica-client".into());
        thread.spawn(move || queue.run(sleeper)).map(drop)
    }
}

impl Future for Receipt {
    type Output = Outcome;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        // A turn may panic after the slot is freed, and it must not then be given up too.
        let slot = self.slot.take().expect("it is not polled once it is ready");
        let outcome = match pending::may_block(context) {
            true => Poll::Ready(self.queue.wait(slot)),
            false if std::mem::take(&mut self.must_yield) => {
                context.waker().wake_by_ref();
                Poll::Pending
            }
            false => self.queue.poll(slot, context.waker()),
        };
        self.slot = outcome.is_pending().then_some(slot);
        Poll::Ready(ready!(outcome).unwrap_or_else(|| {
            assert!(self.may_outlive_client, "the client has panicked");
            Err(Error::Unavailable)
        }))
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        if let Some(slot) = self.slot {
            self.queue.give_up(slot);
        }
    }
}
