//! The way from callers to the background thread, and from there back.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use mica_native::pool::{Member, Placer, Scheme};
use mica_protocol::{self as protocol, Command, Control, KeyHash, Reply, Request, Status, Store};

use super::one_sided::Tickets;
use super::{Error, Item, NodeHealth};

/// A command is refused while earlier ones of this size have yet to enter the pool.
const MAX_UNSENT_BYTES: usize = 512 << 20;

/// About what a call takes besides its key and value.
const CALL_OVERHEAD_BYTES: usize = 256;

pub struct Queue {
    unsent_bytes: Arc<AtomicUsize>,
    state: Mutex<State>,
    waker: mio::Waker,
    scheme: Scheme,
    timeout: Duration,
    /// Writes and changes of members void them, once they are queued.
    tickets: OnceLock<Arc<Tickets>>,
}

#[derive(Default)]
struct State {
    /// In order of call, and so of deadline.
    jobs: VecDeque<Job>,
    watchers: Vec<Watcher>,
    members: Arc<[Member]>,
    placer: Option<Placer>,
    /// What the thread last said of each address: the problem, unless the node is up.
    problems: HashMap<SocketAddr, Option<String>>,
    /// Whether the thread has been woken since it last took the jobs.
    rung: bool,
    closed: bool,
    /// The thread has ended, and nothing will be answered.
    abandoned: bool,
}

pub struct Job {
    pub call: Call,
    pub deadline: Instant,
    pub caller: Caller,
}

/// Waits for a node to be up.
pub struct Watcher {
    pub deadline: Instant,
    pub caller: oneshot::Sender<Result<(), Error>>,
}

pub type Caller = oneshot::Sender<Result<Answer, Error>>;

/// A request that owns its bytes.
pub struct Call {
    pub target: Target,
    /// A store's value is in `value`, not here.
    command: Command<'static>,
    value: Vec<u8>,
    /// The queue's count, which has this call in it until it is dropped.
    unsent_bytes: Arc<AtomicUsize>,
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
    pub fn new(waker: mio::Waker, scheme: Scheme, timeout: Duration) -> Self {
        Self {
            unsent_bytes: Arc::default(),
            state: Mutex::default(),
            waker,
            scheme,
            timeout,
            tickets: OnceLock::new(),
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
        let mut answer = self.enqueue(target, command, value);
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
            answer.await.expect("the client's thread has panicked")
        }
    }

    /// Queues a command of the client's own, which fails if the thread has ended.
    pub fn try_push(
        &self,
        target: Target,
        command: Command<'static>,
    ) -> impl Future<Output = Result<Answer, Error>> + use<> {
        let answer = self.enqueue(target, command, Vec::new());
        self.ring();
        async { answer.await.unwrap_or(Err(Error::Unavailable)) }
    }

    fn enqueue(
        &self,
        target: Target,
        command: Command<'static>,
        value: Vec<u8>,
    ) -> oneshot::Receiver<Result<Answer, Error>> {
        let (caller, answer) = oneshot::channel();
        let written =
            (self.tickets.get())
                .filter(|_| command.writes())
                .map(|tickets| match target {
                    Target::Key(_, hash) => (tickets, Some(hash)),
                    Target::Node(_) => (tickets, None),
                });
        let call = Call {
            target,
            command,
            value,
            unsent_bytes: Arc::clone(&self.unsent_bytes),
        };
        if self.unsent_bytes.fetch_add(call.bytes(), Relaxed) >= MAX_UNSENT_BYTES {
            let _ = caller.send(Err(Error::Backlog));
        } else if let mut state = self.lock()
            && !state.abandoned
        {
            let deadline = Instant::now() + self.timeout;
            state.jobs.push_back(Job {
                call,
                deadline,
                caller,
            });
        }
        match written {
            Some((tickets, Some(hash))) => tickets.forget(hash),
            Some((tickets, None)) => tickets.forget_all(),
            None => {}
        }
        answer
    }

    pub fn keep_tickets(&self) -> &Arc<Tickets> {
        self.tickets.get_or_init(|| Arc::new(Tickets::new()))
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
        let placer = Placer::new(self.scheme, members);
        let mut state = self.lock();
        (state.members, state.placer) = (members.into(), Some(placer));
        drop(state);
        self.tickets.get().inspect(|tickets| tickets.forget_all());
        self.wake();
    }

    pub fn set_problems(&self, problems: HashMap<SocketAddr, Option<String>>) {
        self.lock().problems = problems;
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

    pub fn watch(&self, timeout: Duration) -> impl Future<Output = Result<(), Error>> + use<> {
        let (caller, answer) = oneshot::channel();
        if let mut state = self.lock()
            && !state.abandoned
        {
            let deadline = Instant::now() + timeout;
            state.watchers.push(Watcher { deadline, caller });
        }
        self.wake();
        async { answer.await.expect("the client's thread has panicked") }
    }

    /// Lets the thread end once it has answered every job.
    pub fn close(&self) {
        self.lock().closed = true;
        self.wake();
    }

    /// Makes whoever waits for a job panic, now or later, instead of waiting for ever.
    pub fn abandon(&self) {
        let mut state = self.lock();
        state.abandoned = true;
        let waiting = (
            std::mem::take(&mut state.jobs),
            std::mem::take(&mut state.watchers),
        );
        drop(state);
        drop(waiting);
    }

    /// Hands over the jobs and watchers. Returns the members, and whether the queue is closed.
    pub fn take(
        &self,
        jobs: &mut VecDeque<Job>,
        watchers: &mut Vec<Watcher>,
    ) -> (Arc<[Member]>, bool) {
        let mut state = self.lock();
        state.rung = false;
        jobs.append(&mut state.jobs);
        watchers.append(&mut state.watchers);
        (Arc::clone(&state.members), state.closed)
    }

    fn wake(&self) {
        self.waker.wake().expect("an eventfd takes every write");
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

    fn bytes(&self) -> usize {
        self.request().key.len() + self.value.len() + CALL_OVERHEAD_BYTES
    }

    pub fn is_flush(&self) -> bool {
        matches!(self.command, Command::Control(Control::Flush(_)))
    }

    /// Whether running it changes anything.
    pub fn writes(&self) -> bool {
        self.command.writes()
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.unsent_bytes.fetch_sub(self.bytes(), Relaxed);
    }
}

impl Answer {
    pub fn from_reply(reply: &Reply<'_>, writes: bool) -> Result<Self, Error> {
        Error::check(reply.status, writes)?;
        Ok(Self {
            status: reply.status,
            item: reply.item,
            value: reply.to_vec(),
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

#[cfg(test)]
mod tests {
    use futures_executor::block_on;

    use super::*;

    fn queue() -> Arc<Queue> {
        let waker = mio::Waker::new(mio::Poll::new().unwrap().registry(), mio::Token(0));
        Arc::new(Queue::new(
            waker.unwrap(),
            Scheme::default(),
            Duration::from_secs(1),
        ))
    }

    fn push(
        queue: &Arc<Queue>,
        bytes: usize,
    ) -> impl Future<Output = Result<Answer, Error>> + use<> {
        let target = Target::Key((*b"k").into(), KeyHash::of(b"k"));
        queue.push(
            target,
            Command::Store(Store::default()),
            vec![0; bytes],
            false,
        )
    }

    #[test]
    fn commands_are_refused_while_too_many_wait() {
        let queue = queue();
        let _first = push(&queue, MAX_UNSENT_BYTES);
        assert_eq!(block_on(push(&queue, 1)).err(), Some(Error::Backlog));
        queue.take(&mut VecDeque::new(), &mut Vec::new());
        let _next = push(&queue, 1);
        assert_eq!(queue.lock().jobs.len(), 1);
    }

    #[test]
    #[should_panic(expected = "thread has panicked")]
    fn nobody_waits_for_a_thread_that_has_ended() {
        let queue = queue();
        queue.abandon();
        let _ = block_on(push(&queue, 1));
    }
}
