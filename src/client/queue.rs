//! The way from callers to the background thread, and from there back.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use futures_channel::oneshot;

use super::{Error, Item};
use crate::pool::Member;
use crate::protocol::{self, Command, Control, KeyHash, Reply, Request, Status, Store};

pub struct Queue {
    state: Mutex<State>,
    waker: mio::Waker,
    timeout: Duration,
}

#[derive(Default)]
struct State {
    /// In order of call, and so of deadline.
    jobs: VecDeque<Job>,
    members: Arc<[Member]>,
    /// Whether the thread has been woken since it last took the jobs.
    rung: bool,
    closed: bool,
}

pub struct Job {
    pub call: Call,
    pub deadline: Instant,
    pub caller: Caller,
}

pub type Caller = oneshot::Sender<Result<Answer, Error>>;

/// A request that owns its bytes.
pub struct Call {
    pub target: Target,
    /// A store's value is in `value`, not here.
    command: Command<'static>,
    value: Vec<u8>,
}

pub enum Target {
    Key(Box<[u8]>, KeyHash),
    Node(SocketAddr),
}

/// A reply that owns its value, and is no error.
pub struct Answer {
    pub status: Status,
    pub item: protocol::Item,
    pub value: Vec<u8>,
}

impl Queue {
    pub fn new(waker: mio::Waker, timeout: Duration) -> Self {
        Self {
            state: Mutex::default(),
            waker,
            timeout,
        }
    }

    /// Queues a command. Under `batching` the thread is woken only if the answer is waited for.
    pub fn push(
        self: &Arc<Self>,
        target: Target,
        command: Command<'static>,
        value: Vec<u8>,
        batching: bool,
    ) -> impl Future<Output = Result<Answer, Error>> + use<> {
        let (caller, mut answer) = oneshot::channel();
        let mut state = self.lock();
        state.jobs.push_back(Job {
            call: Call {
                target,
                command,
                value,
            },
            deadline: Instant::now() + self.timeout,
            caller,
        });
        drop(state);
        if !batching {
            self.ring();
        }

        let unrung = batching.then(|| Arc::clone(self));
        async move {
            if let Some(queue) = unrung {
                if let Ok(Some(answer)) = answer.try_recv() {
                    return answer;
                }
                queue.ring();
            }
            answer.await.expect("the client's thread answers every job")
        }
    }

    /// Wakes the thread if jobs wait for it.
    pub fn ring(&self) {
        let mut state = self.lock();
        if !state.jobs.is_empty() && !std::mem::replace(&mut state.rung, true) {
            drop(state);
            self.wake();
        }
    }

    pub fn members(&self) -> Arc<[Member]> {
        Arc::clone(&self.lock().members)
    }

    pub fn set_members(&self, members: &[Member]) {
        self.lock().members = members.into();
        self.wake();
    }

    /// Lets the thread end once it has answered every job.
    pub fn close(&self) {
        self.lock().closed = true;
        self.wake();
    }

    /// Moves the jobs to the end of `jobs`. Returns the members, and whether the queue is closed.
    pub fn take(&self, jobs: &mut VecDeque<Job>) -> (Arc<[Member]>, bool) {
        let mut state = self.lock();
        state.rung = false;
        jobs.append(&mut state.jobs);
        (Arc::clone(&state.members), state.closed)
    }

    fn wake(&self) {
        self.waker.wake().expect("an eventfd takes every write");
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics under this lock")
    }
}

impl Call {
    pub fn request(&self) -> Request<'_> {
        let (key, hash) = match &self.target {
            Target::Key(key, hash) => (&**key, *hash),
            Target::Node(_) => Default::default(),
        };
        let value = &self.value;
        let command = match self.command {
            Command::Store(store) => Command::Store(Store { value, ..store }),
            command => command,
        };
        Request { hash, key, command }
    }

    pub fn bytes(&self) -> usize {
        self.request().key.len() + self.value.len()
    }

    pub fn is_flush(&self) -> bool {
        matches!(self.command, Command::Control(Control::Flush(_)))
    }

    /// Whether running it changes anything.
    pub fn writes(&self) -> bool {
        match self.command {
            Command::Control(Control::Stats(_) | Control::Dump(_)) => false,
            command => command.writes(),
        }
    }
}

impl Answer {
    pub fn from_reply(reply: &Reply<'_>, writes: bool) -> Result<Self, Error> {
        Error::check(reply.status, writes)?;
        Ok(Self {
            status: reply.status,
            item: reply.item,
            value: reply.value.map(|value| value.to_vec()).unwrap_or_default(),
        })
    }

    pub fn is_ok(&self) -> bool {
        self.status == Status::Ok
    }

    pub fn into_item(self) -> Item {
        Item {
            value: self.value,
            flags: self.item.flags,
            cas: self.item.cas,
        }
    }
}
