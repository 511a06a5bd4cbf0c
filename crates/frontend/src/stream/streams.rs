//! One core's stock connections: reads them in groups, runs each group as a batch, writes back.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrayvec::ArrayVec;
use mica_protocol::datagram::{Datagram, Outbox};
use mica_protocol::{Reply, udp};
use slab::Slab;

use super::Front;
use super::accept::Door;
use super::buffers::Spares;
use super::connection::{Connection, Link};
use super::poller::{Origin, Poller};
use super::registry::State;
use super::timeouts::Progress;
use super::waiting::Waiting;
use crate::connection::{Backend, Batcher, Context, Pause, Session, Ticket};

/// A group is run once it has this many connections or this much input: enough to keep the
/// prefetch pipeline full and the code in cache, and little enough that no reply is kept long.
const GROUP_CONNECTIONS: usize = 16;
const GROUP_BYTES: usize = 16 << 10;

/// How often timeouts are checked and waiting connections are tried again, when there are any.
const TICK: Duration = Duration::from_millis(50);

/// The most stock UDP requests that one core works on at a time.
const MAX_DATAGRAM_SESSIONS: usize = 256;

/// Connections wait for the next turn once stock UDP's replies have put this much in the outbox.
const MAX_OUTBOX_BYTES: usize = 4 << 20;

/// Enough to keep one buffer for a value of the usual largest size.
const MIN_SPARE_BYTES: usize = 2 << 20;

type Group = ArrayVec<Box<Connection>, GROUP_CONNECTIONS>;

#[derive(Debug)]
pub struct Streams {
    front: Arc<Front>,
    core: usize,
    poller: Poller,
    pub(super) door: Option<Door>,
    /// A client is taken out for its turn.
    pub(super) connections: Slab<Option<Box<Connection>>>,
    datagram_sessions: usize,
    pub(super) unbounded_connections: usize,
    pub(super) waiting: Waiting,
    pub(super) context: Context,
    batcher: Batcher,
    spares: Spares,
    pub(super) next_tick: Instant,
    next_timeout_check: Instant,
}

impl Streams {
    pub(super) fn new(front: Arc<Front>, core: usize, poller: Poller, door: Option<Door>) -> Self {
        let context = front.context(core);
        let spares = Spares::new(MIN_SPARE_BYTES.max(context.policy().room_bytes / 4));
        Self {
            front,
            core,
            poller,
            door,
            connections: Slab::new(),
            datagram_sessions: 0,
            unbounded_connections: 0,
            waiting: Waiting::default(),
            context,
            batcher: Batcher::default(),
            spares,
            next_tick: Instant::now(),
            next_timeout_check: Instant::now(),
        }
    }

    /// Makes [`Self::wait`] report when `descriptor` becomes readable.
    pub fn add_descriptor(&self, descriptor: RawFd) -> io::Result<()> {
        self.poller.add(descriptor, Origin::Foreign(descriptor))
    }

    /// Sleeps until there is work, the core's doorbell rings or `timeout` passes.
    pub fn wait(&mut self, timeout: Option<Duration>, mut on_readable: impl FnMut(RawFd)) {
        for event in self.poller.wait(timeout) {
            match event.token().into() {
                Origin::Connection(id) => {
                    if let Some(Some(connection)) = self.connections.get_mut(id) {
                        connection.hung_up |= event.is_read_closed() || event.is_error();
                        connection.readable |= event.is_readable() || connection.hung_up;
                        self.waiting.turn.push(id);
                    }
                }
                Origin::Listener => self.door.iter_mut().for_each(Door::knock),
                Origin::Foreign(descriptor) => on_readable(descriptor),
                Origin::Doorbell => {}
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
        let session = Session::for_datagram(self.connections.vacant_key(), dialect, &self.context);
        let mut connection = Connection::new(
            Link::Datagram {
                route: datagram.route,
                request_id,
            },
            session,
            now,
        );
        connection.input = commands.into();
        connection.ended = true;
        self.datagram_sessions += 1;
        self.waiting
            .turn
            .push(self.connections.insert(Some(Box::new(connection))));
    }

    /// Takes the reply to a request that the backend forwarded.
    #[inline]
    pub fn complete(&mut self, ticket: Ticket, reply: &Reply<'_>) {
        let id = self.context.connection_of(ticket);
        let connection = self.connections[id]
            .as_mut()
            .expect("a client outlives its tickets");
        self.spares
            .lend_output(&mut connection.session.output.buffer);
        connection
            .session
            .complete(ticket, reply, &mut self.context);
        connection.answered = true;

        self.waiting.turn.push(id);
        if let Some(id) = self.waiting.backend.pop() {
            self.waiting.turn.push(id);
        }
    }

    /// Makes every connection that waits for the backend due a turn.
    pub fn resume(&mut self) {
        while let Some(id) = self.waiting.backend.pop() {
            self.waiting.turn.push(id);
        }
    }

    /// Gives one turn to each connection that is due one.
    pub fn serve(&mut self, now: Instant, backend: &mut impl Backend, outbox: &mut Outbox) {
        self.context.room.set_time(now);
        self.admit(now);
        if self.front.is_draining() {
            self.stop_reading();
        }
        if now >= self.next_tick {
            self.tick(now);
        }
        if let Some(id) = self.context.room.next() {
            self.waiting.turn.push(id);
        }

        let mut group = Group::new();
        let mut group_bytes = 0;
        for _ in 0..self.waiting.turn.len() {
            let id = self.waiting.turn.pop().expect("the queue has only grown");
            let Some(connection) = self.connections.get_mut(id).and_then(Option::take) else {
                continue;
            };
            let Some(connection) = self.begin_turn(connection, now) else {
                continue;
            };

            group_bytes += connection.input.bytes().len();
            group.push(connection);
            if group.is_full() || group_bytes >= GROUP_BYTES {
                self.run(&mut group, now, backend, outbox);
                group_bytes = 0;
                if outbox.bytes().len() >= MAX_OUTBOX_BYTES {
                    break;
                }
            }
        }
        self.run(&mut group, now, backend, outbox);
    }

    /// How long the next [`Self::wait`] may sleep. `None` if for ever.
    pub fn timeout(&self, now: Instant) -> Option<Duration> {
        let Waiting {
            turn,
            backend,
            events,
            ..
        } = &self.waiting;
        let door = self.door.as_ref();

        if !turn.is_empty() || self.context.room.next().is_some() || door.is_some_and(Door::is_busy)
        {
            Some(Duration::ZERO)
        } else if !backend.is_empty()
            || !events.is_empty()
            || self.context.room.has_waiters()
            || door.is_some_and(Door::is_stuck)
        {
            Some(self.next_tick.saturating_duration_since(now))
        } else if self.front.flags.idle_timeout.is_some() && !self.connections.is_empty() {
            Some(
                self.next_timeout_check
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
            let id = self.connections.vacant_key();
            match self.poller.add(socket.descriptor(), Origin::Connection(id)) {
                Ok(()) => {
                    let mut session = Session::new(id, dialect, &self.context);
                    session.descriptor = Some(socket.descriptor());
                    let connection =
                        Connection::new(Link::Stream(socket, registration), session, now);
                    self.waiting
                        .turn
                        .push(self.connections.insert(Some(Box::new(connection))));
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

        if now >= self.next_timeout_check {
            self.next_timeout_check = now + Duration::from_secs(1);
            if self.context.room.has_waiters() && self.context.room.next().is_none() {
                self.close_stalled(now);
            }
            if let Some(limit) = self.front.flags.idle_timeout {
                self.close_idle(limit, now);
            }
        }
    }

    /// Sends what is left from before and reads. Returns the client if its session can run.
    #[inline]
    fn begin_turn(
        &mut self,
        mut connection: Box<Connection>,
        now: Instant,
    ) -> Option<Box<Connection>> {
        // Time spent waiting for the server does not count against a client.
        if !connection.session.holds_room() || !connection.waits_for_peer {
            connection.progress = Progress::new(now);
        }
        if matches!(connection.link, Link::Gone)
            || (connection.write_blocked && !self.write(&mut connection, now))
        {
            self.close(connection);
            return None;
        }

        if connection.is_backed_up() {
            self.park(connection);
            return None;
        }

        if connection.should_read() && connection.finds_room_to_read(&mut self.context) {
            connection.read(now, &mut self.spares, &self.context);
            connection
                .session
                .charge(connection.input.capacity(), &mut self.context);
        }
        self.spares
            .lend_output(&mut connection.session.output.buffer);
        connection.show(State::Running);
        Some(connection)
    }

    fn run(
        &mut self,
        group: &mut Group,
        now: Instant,
        backend: &mut impl Backend,
        outbox: &mut Outbox,
    ) {
        let mut turns: ArrayVec<_, GROUP_CONNECTIONS> = group
            .iter_mut()
            .map(|connection| connection.turn())
            .collect();
        self.batcher.serve(&mut turns, backend, &mut self.context);
        let consumed: ArrayVec<_, GROUP_CONNECTIONS> = turns
            .into_iter()
            .map(|turn| turn.consumed_bytes())
            .collect();

        for (mut connection, consumed_bytes) in group.drain(..).zip(consumed) {
            connection.input.consume(consumed_bytes);
            self.end_turn(connection, now, outbox);
        }
    }

    /// Writes the answers, and queues the client for whatever it waits for.
    #[inline]
    fn end_turn(&mut self, mut connection: Box<Connection>, now: Instant, outbox: &mut Outbox) {
        let (id, pause, owes) = (
            connection.session.id(),
            connection.session.pause,
            connection.session.owes_replies(),
        );
        let finished =
            pause == Pause::Finished || (pause == Pause::Input && connection.ended && !owes);

        if let Link::Datagram { route, request_id } = connection.link {
            // Its sender will not wait long, and cannot be told to.
            let (is_watching, output) = (
                connection.session.is_watching(),
                &mut connection.session.output,
            );
            let gathered = (finished && output.whole().is_none()).then(|| output.take());
            let reply = match pause {
                Pause::Room => Some(udp::NO_MEMORY),
                Pause::Output => Some(udp::TOO_LARGE),
                _ if is_watching => Some(udp::NO_WATCH),
                _ => gathered.as_deref().or(output.whole()).filter(|_| finished),
            };
            if let Some(reply) = reply {
                self.context
                    .counters()
                    .bytes_written
                    .add(udp::send(request_id, reply, route, outbox) as u64);
                self.spares
                    .take_back_output(&mut connection.session.output.buffer);
                return self.close(connection);
            }
        } else {
            // The first answers to a pipeline wait for those that other cores are about to give.
            let more_soon = owes
                && !connection.answered
                && pause == Pause::Input
                && !connection.session.output.is_empty();
            if !more_soon && !self.write(&mut connection, now) {
                return self.close(connection);
            }
            if finished && !connection.write_blocked {
                // A socket that is closed with input unread drops what it has yet to deliver.
                if !self.front.is_draining() || !connection.is_delivering() {
                    return self.close(connection);
                }
                self.waiting.events.push(id);
            }
        }

        match pause {
            _ if connection.is_backed_up() => {}
            Pause::Input if connection.session.waits_for_room() => {}
            Pause::Input if connection.should_read() => self.waiting.turn.push(id),
            Pause::Input if connection.session.is_watching() => self.waiting.events.push(id),
            Pause::Output | Pause::Turn => self.waiting.turn.push(id),
            Pause::Backend => self.waiting.backend.push(id),
            Pause::Input | Pause::Replies | Pause::Room | Pause::Finished => {}
        }
        self.park(connection);
    }

    /// Returns `false` if the connection is broken.
    #[inline]
    fn write(&mut self, connection: &mut Connection, now: Instant) -> bool {
        let was_blocked = connection.write_blocked;
        if !connection.write(now, &mut self.spares, &self.context) {
            return false;
        }
        if connection.write_blocked || connection.is_unbounded {
            self.fit_kernel_buffer(connection);
        }
        match &connection.link {
            Link::Stream(socket, _) if connection.write_blocked != was_blocked => {
                let origin = Origin::Connection(connection.session.id());
                self.poller
                    .watch_writes(socket.descriptor(), origin, connection.write_blocked)
                    .is_ok()
            }
            _ => true,
        }
    }

    #[inline]
    fn park(&mut self, mut connection: Box<Connection>) {
        connection.end_turn(&mut self.spares, &mut self.context);
        let id = connection.session.id();
        self.connections[id] = Some(connection);
    }

    pub(super) fn close(&mut self, mut connection: Box<Connection>) {
        match std::mem::replace(&mut connection.link, Link::Gone) {
            Link::Stream(_, mut registration) => {
                registration.close_reason = connection.session.close_reason;
            }
            Link::Datagram { .. } => self.datagram_sessions -= 1,
            Link::Gone => {}
        }
        self.forget_unbounded(&mut connection);
        connection.input.consume(connection.input.bytes().len());
        connection.input.park(&mut self.spares);

        let id = connection.session.id();
        if connection.session.release(&mut self.context) {
            self.connections.remove(id);
        } else {
            self.connections[id] = Some(connection);
        }
    }
}
