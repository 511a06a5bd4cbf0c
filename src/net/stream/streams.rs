//! One core's stock connections: reads them in groups, runs each group as a batch, writes back.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use slab::Slab;

use super::Front;
use super::accept::Door;
use super::buffers::Spares;
use super::client::{Client, Link};
use super::poller::{Poller, Source};
use super::waiting::Waiting;
use crate::connection::{Backend, Batcher, Context, Pause, Session, Ticket};
use crate::protocol::datagram::{Datagram, Outbox};
use crate::protocol::{Reply, udp};

/// A group is run once it has this many connections or this much input: enough to keep the
/// prefetch pipeline full and the code in cache, and little enough that no reply is kept long.
const GROUP_CLIENTS: usize = 16;
const GROUP_BYTES: usize = 16 << 10;

/// How often timeouts are checked and waiting connections are tried again, when there are any.
const TICK: Duration = Duration::from_millis(50);

/// The most stock UDP requests that one core works on at a time.
const MAX_DATAGRAM_SESSIONS: usize = 256;

type Group = ArrayVec<Box<Client>, GROUP_CLIENTS>;

#[derive(Debug)]
pub struct Streams {
    front: Arc<Front>,
    core: usize,
    poller: Poller,
    door: Option<Door>,
    /// A client is taken out for its turn.
    pub(super) clients: Slab<Option<Box<Client>>>,
    datagram_sessions: usize,
    pub(super) waiting: Waiting,
    pub(super) context: Context,
    batcher: Batcher,
    spares: Spares,
    pub(super) next_tick: Instant,
    next_idle_check: Instant,
}

impl Streams {
    pub(super) fn new(front: Arc<Front>, core: usize, poller: Poller, door: Option<Door>) -> Self {
        let context = front.context(core);
        let spares = Spares::new(context.policy().budget_bytes / 4);
        Self {
            front,
            core,
            poller,
            door,
            clients: Slab::new(),
            datagram_sessions: 0,
            waiting: Waiting::default(),
            context,
            batcher: Batcher::default(),
            spares,
            next_tick: Instant::now(),
            next_idle_check: Instant::now(),
        }
    }

    /// Makes [`Self::wait`] report when `descriptor` becomes readable.
    pub fn add_descriptor(&self, descriptor: RawFd) -> io::Result<()> {
        self.poller.add(descriptor, Source::Foreign(descriptor))
    }

    /// Sleeps until there is work, the core's doorbell rings or `timeout` passes.
    pub fn wait(&mut self, timeout: Option<Duration>, mut on_readable: impl FnMut(RawFd)) {
        for event in self.poller.wait(timeout) {
            match event.token().into() {
                Source::Client(id) => {
                    if let Some(Some(client)) = self.clients.get_mut(id) {
                        client.hung_up |= event.is_read_closed() || event.is_error();
                        client.readable |= event.is_readable() || client.hung_up;
                        self.waiting.turn.push(id);
                    }
                }
                Source::Listener => self.door.iter_mut().for_each(Door::knock),
                Source::Foreign(descriptor) => on_readable(descriptor),
                Source::Doorbell => {}
            }
        }
    }

    /// Takes a stock UDP request. Its reply goes to the outbox of a later [`Self::serve`].
    pub fn receive(&mut self, now: Instant, datagram: &Datagram<'_>) {
        let counters = self.context.counters();
        counters.bytes_read.add(datagram.payload.len() as u64);
        let Some((request_id, commands)) = udp::parse(datagram.payload) else {
            return counters.udp_malformed.increment();
        };
        if self.datagram_sessions == MAX_DATAGRAM_SESSIONS {
            return counters.udp_sessions_full.increment();
        }

        let dialect = self.front.flags.listen.protocol.dialect();
        let session = Session::for_datagram(self.clients.vacant_key(), dialect, &self.context);
        let mut client = Client::new(
            Link::Datagram {
                route: datagram.route,
                request_id,
            },
            session,
            now,
        );
        client.input = commands.into();
        client.ended = true;
        self.datagram_sessions += 1;
        self.waiting
            .turn
            .push(self.clients.insert(Some(Box::new(client))));
    }

    /// Takes the reply to a request that the backend forwarded.
    #[inline]
    pub fn complete(&mut self, ticket: Ticket, reply: &Reply<'_>) {
        let id = self.context.connection_of(ticket);
        let client = self.clients[id]
            .as_mut()
            .expect("a client outlives its tickets");
        self.spares.lend_output(&mut client.session.output);
        client.session.complete(ticket, reply, &mut self.context);
        client.answered = true;

        self.waiting.turn.push(id);
        if let Some(id) = self.waiting.backend.pop() {
            self.waiting.turn.push(id);
        }
    }

    /// Gives one turn to each connection that is due one.
    pub fn serve(&mut self, now: Instant, backend: &mut impl Backend, outbox: &mut Outbox) {
        self.admit(now);
        if now >= self.next_tick {
            self.tick(now);
        }
        if self.context.budget.has_room()
            && let Some(id) = self.waiting.memory.pop_either_end()
        {
            self.waiting.turn.push(id);
        }
        if self.context.budget.has_passes()
            && let Some(id) = self.waiting.pass.pop_either_end()
        {
            self.waiting.turn.push(id);
        }

        let mut group = Group::new();
        let mut group_bytes = 0;
        for _ in 0..self.waiting.turn.len() {
            let id = self.waiting.turn.pop().expect("the queue has only grown");
            let Some(client) = self.clients.get_mut(id).and_then(Option::take) else {
                continue;
            };
            let Some(client) = self.begin_turn(client, now) else {
                continue;
            };

            group_bytes += client.input.bytes().len();
            group.push(client);
            if group.is_full() || group_bytes >= GROUP_BYTES {
                self.run(&mut group, now, backend, outbox);
                group_bytes = 0;
            }
        }
        self.run(&mut group, now, backend, outbox);
    }

    /// How long the next [`Self::wait`] may sleep. `None` if for ever.
    pub fn timeout(&self, now: Instant) -> Option<Duration> {
        let Waiting {
            turn,
            backend,
            memory,
            pass,
            events,
        } = &self.waiting;
        let door = self.door.as_ref();

        if !turn.is_empty()
            || (!memory.is_empty() && self.context.budget.has_room())
            || (!pass.is_empty() && self.context.budget.has_passes())
            || door.is_some_and(Door::is_busy)
        {
            Some(Duration::ZERO)
        } else if [backend, memory, events]
            .iter()
            .any(|queue| !queue.is_empty())
            || self.context.budget.is_pressed()
            || door.is_some_and(Door::is_stuck)
        {
            Some(self.next_tick.saturating_duration_since(now))
        } else if self.front.flags.idle_timeout.is_some() && !self.clients.is_empty() {
            Some(
                self.next_idle_check
                    .max(self.next_tick)
                    .saturating_duration_since(now),
            )
        } else {
            None
        }
    }

    /// Accepts new connections, and takes in those dealt to this core.
    fn admit(&mut self, now: Instant) {
        if let Some(door) = &mut self.door {
            door.accept(&self.front, self.context.counters());
        }

        while let Some((socket, registration, dialect)) = self.front.next_arrival(self.core) {
            let id = self.clients.vacant_key();
            match self.poller.add(socket.descriptor(), Source::Client(id)) {
                Ok(()) => {
                    let session = Session::new(id, dialect, &self.context);
                    let client = Client::new(Link::Stream(socket, registration), session, now);
                    self.waiting
                        .turn
                        .push(self.clients.insert(Some(Box::new(client))));
                }
                Err(_) => self.context.counters().rejected_connections.increment(),
            }
        }
    }

    fn tick(&mut self, now: Instant) {
        self.next_tick = now + TICK;
        self.door.iter_mut().for_each(Door::retry);
        while let Some(id) = self
            .waiting
            .events
            .pop()
            .or_else(|| self.waiting.backend.pop())
        {
            self.waiting.turn.push(id);
        }

        // No event says that a send buffer has drained enough.
        for id in self.waiting.memory.iter() {
            if let Some(Some(client)) = self.clients.get_mut(id)
                && client.session.pause == Pause::Memory
                && client.is_ready_to_transfer()
            {
                self.waiting.pass.push(id);
            }
        }

        let budget = &mut self.context.budget;
        if (budget.take_pressure() || !self.waiting.memory.is_empty()) && budget.is_spent() {
            self.close_stalled(now);
        }

        if let Some(limit) = self
            .front
            .flags
            .idle_timeout
            .filter(|_| now >= self.next_idle_check)
        {
            self.next_idle_check = now + Duration::from_secs(1);
            self.close_idle(limit, now);
        }
    }

    /// Sends what is left from before and reads. Returns the client if its session can run.
    #[inline]
    fn begin_turn(&mut self, mut client: Box<Client>, now: Instant) -> Option<Box<Client>> {
        // Time spent waiting for the server does not count against a client.
        if !client.session.holds_large_buffers() || !client.waits_for_peer() {
            client.activity.begin_transfer(now);
        }
        if matches!(client.link, Link::Gone)
            || (client.write_blocked && !self.write(&mut client, now))
        {
            self.close(client);
            return None;
        }

        if client.write_blocked {
            self.park(client);
            return None;
        }

        if self.may_read(&client) {
            client.read(now, &mut self.spares, &self.context);
            client
                .session
                .charge(client.input.capacity(), &mut self.context);
        }
        self.spares.lend_output(&mut client.session.output);
        Some(client)
    }

    fn run(
        &mut self,
        group: &mut Group,
        now: Instant,
        backend: &mut impl Backend,
        outbox: &mut Outbox,
    ) {
        let mut turns: ArrayVec<_, GROUP_CLIENTS> =
            group.iter_mut().map(|client| client.turn()).collect();
        self.batcher.serve(&mut turns, backend, &mut self.context);
        let outcomes: ArrayVec<_, GROUP_CLIENTS> = turns
            .into_iter()
            .map(|turn| (turn.consumed_bytes(), turn.sent_bytes()))
            .collect();

        for (mut client, (consumed_bytes, sent_bytes)) in group.drain(..).zip(outcomes) {
            client.input.consume(consumed_bytes);
            client.activity.moved(sent_bytes, now);
            self.context.counters().bytes_written.add(sent_bytes as u64);
            self.end_turn(client, now, outbox);
        }
    }

    /// Writes the answers, and queues the client for whatever it waits for.
    #[inline]
    fn end_turn(&mut self, mut client: Box<Client>, now: Instant, outbox: &mut Outbox) {
        let (id, pause, owes) = (
            client.session.id(),
            client.session.pause,
            client.session.owes_replies(),
        );
        let finished = pause == Pause::Finished || (pause == Pause::Input && client.ended && !owes);

        if let Link::Datagram { route, request_id } = client.link {
            // Its sender will not wait long, and cannot be told to.
            let reply = match pause {
                Pause::Memory => Some(udp::NO_MEMORY),
                Pause::Output => Some(udp::TOO_LARGE),
                _ if client.session.is_watching() => Some(udp::NO_WATCH),
                _ => finished.then_some(&client.session.output[..]),
            };
            if let Some(reply) = reply {
                self.context
                    .counters()
                    .bytes_written
                    .add(udp::send(request_id, reply, route, outbox) as u64);
                self.spares.take_back_output(&mut client.session.output);
                return self.close(client);
            }
        } else {
            // The first answers to a pipeline wait for those that other cores are about to give.
            let more_soon = owes
                && !client.answered
                && pause == Pause::Input
                && !client.session.output.is_empty();
            if !more_soon && (!self.write(&mut client, now) || (finished && !client.write_blocked))
            {
                return self.close(client);
            }
        }

        match pause {
            _ if client.write_blocked => {}
            Pause::Input if self.may_read(&client) => self.waiting.turn.push(id),
            Pause::Input if client.should_read() => self.wait_for_memory(&mut client),
            Pause::Input if client.session.is_watching() => self.waiting.events.push(id),
            Pause::Output | Pause::Turn => self.waiting.turn.push(id),
            Pause::Backend => self.waiting.backend.push(id),
            Pause::Memory => self.wait_for_memory(&mut client),
            Pause::Input | Pause::Replies | Pause::Finished => {}
        }
        self.park(client);
    }

    #[cold]
    fn wait_for_memory(&mut self, client: &mut Client) {
        let id = client.session.id();
        if client.is_ready_to_transfer() {
            if client.session.take_pass(&mut self.context) {
                return self.waiting.turn.push(id);
            }
            self.waiting.pass.push(id);
        }
        self.waiting.memory.push(id);
    }

    /// Whether the client has input to read, and may have a buffer for it.
    #[inline]
    fn may_read(&mut self, client: &Client) -> bool {
        client.should_read()
            && (!client.waits_for_buffer() || client.session.may_spend(&mut self.context))
    }

    /// Returns `false` if the connection is broken.
    #[inline]
    pub(super) fn write(&mut self, client: &mut Client, now: Instant) -> bool {
        let was_blocked = client.write_blocked;
        if !client.write(now, &mut self.spares, &self.context) {
            return false;
        }
        match &client.link {
            Link::Stream(socket, _) if client.write_blocked != was_blocked => {
                let source = Source::Client(client.session.id());
                self.poller
                    .watch_writes(socket.descriptor(), source, client.write_blocked)
                    .is_ok()
            }
            _ => true,
        }
    }

    #[inline]
    pub(super) fn park(&mut self, mut client: Box<Client>) {
        client.input.park(&mut self.spares);
        client
            .session
            .charge(client.input.capacity(), &mut self.context);
        let id = client.session.id();
        self.clients[id] = Some(client);
    }

    pub(super) fn close(&mut self, mut client: Box<Client>) {
        if let Link::Datagram { .. } = std::mem::replace(&mut client.link, Link::Gone) {
            self.datagram_sessions -= 1;
        }
        client.input.consume(client.input.bytes().len());
        client.input.park(&mut self.spares);

        let id = client.session.id();
        if client.session.release(&mut self.context) {
            self.clients.remove(id);
        } else {
            self.clients[id] = Some(client);
        }
    }
}
