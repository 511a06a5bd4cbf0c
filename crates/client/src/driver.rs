//! The client's background thread: it moves jobs into the pool and datagrams through the socket,
//! and answers every job by its deadline.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_native::pool::{Member, Scheme};
use mica_native::{Membership, OnReturn, Router, RouterConfig, Steering};
use mica_protocol::datagram::Outbox;
use mica_protocol::{Command, Reply};
use mica_transport::Transport;
use mica_transport::udp::Udp;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

use super::Error;
use super::order::{Claim, Order};
use super::queue::{Answer, Call, Caller, Job, Queue, Target, Watcher};

/// Every other token is a socket's descriptor.
const WAKER: Token = Token(usize::MAX);
/// The pool cannot take a request back. Past this for one node, calls wait where a timeout can
/// still remove them, and where they hold up no other node's.
const MAX_NODE_BYTES: usize = 8 << 20;

pub struct Driver {
    queue: Arc<Queue>,
    poll: Poll,
    udp: Udp,
    router: Router<Ticket>,
    members: Arc<[Member]>,
    jobs: VecDeque<Job>,
    watchers: Vec<Watcher>,
    /// The router's count of them when the queue was last told of the nodes' health.
    health_changes: u64,
    /// The flights that wait for room at a member, by its index.
    backlogs: BTreeMap<usize, VecDeque<(u64, Call)>>,
    ledger: Ledger,
}

struct Ticket {
    flight: u64,
    claim: Claim,
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.queue.abandon();
    }
}

/// The jobs that have left the queue.
struct Ledger {
    /// In order of deadline. The first has the number `first_flight`.
    flights: VecDeque<Flight>,
    first_flight: u64,
    order: Order<(u64, Call)>,
    /// Calls that `order` has let go.
    released: Vec<(u64, Call)>,
    tickets_out: usize,
    /// Whether the tickets that are out are all for flushes; otherwise none is.
    flushing: bool,
}

struct Flight {
    /// Gone once it has been answered.
    caller: Option<Caller>,
    deadline: Instant,
    write_sent: bool,
}

pub fn prepare(
    scheme: Scheme,
    on_return: OnReturn,
    timeout: Duration,
    patience: Duration,
) -> io::Result<(Arc<Queue>, Driver)> {
    let (poll, udp) = (Poll::new()?, Udp::client()?);
    for descriptor in udp.descriptors() {
        let (source, token) = (&mut SourceFd(&descriptor), Token(descriptor as usize));
        poll.registry()
            .register(source, token, Interest::READABLE)?;
    }
    let queue = Arc::new(Queue::new(
        Waker::new(poll.registry(), WAKER)?,
        scheme,
        timeout,
    ));
    let config = RouterConfig {
        patience,
        buffer_datagrams: udp.buffer_datagrams(),
        ..RouterConfig::new(udp.max_payload_bytes())
    };
    let driver = Driver {
        queue: Arc::clone(&queue),
        poll,
        router: Router::new(Instant::now(), config, Membership::new(scheme, on_return)),
        udp,
        members: Arc::default(),
        jobs: VecDeque::new(),
        watchers: Vec::new(),
        health_changes: 0,
        backlogs: BTreeMap::new(),
        ledger: Ledger {
            flights: VecDeque::new(),
            first_flight: 0,
            order: Order::new(),
            released: Vec::new(),
            tickets_out: 0,
            flushing: false,
        },
    };
    Ok((queue, driver))
}

impl Driver {
    pub fn spawn(self) -> io::Result<()> {
        let thread = std::thread::Builder::new().name("mica-client".into());
        thread.spawn(|| self.run()).map(drop)
    }

    fn run(mut self) {
        let (mut events, mut outbox) = (Events::with_capacity(4), Outbox::default());
        loop {
            let (members, closed) = self.queue.take(&mut self.jobs, &mut self.watchers);
            let now = Instant::now();
            if !Arc::ptr_eq(&members, &self.members) {
                self.router.set_members(now, &members);
                self.members = members;
                self.sort_backlogs();
            }
            let (router, ledger) = (&mut self.router, &mut self.ledger);
            let mut again = self.udp.receive_ready(&mut |datagrams| {
                for datagram in datagrams {
                    router.receive(now, datagram, |ticket, reply| ledger.answer(ticket, reply));
                }
            });
            self.publish_health();
            self.expire(now);
            self.admit(now);
            let mut failures = Vec::new();
            self.router.poll(now, &mut outbox, |ticket, reply| {
                failures.push((ticket, reply.status))
            });
            // Whoever hears of a failure can then learn its cause.
            self.publish_health();
            for (ticket, status) in failures {
                self.ledger.answer(ticket, &Reply::status(status));
                again = true;
            }
            self.udp.send(&mut outbox);

            let flight = self.ledger.flights.front().map(|flight| flight.deadline);
            let job = flight.or(self.jobs.front().map(|job| job.deadline));
            let job = job.into_iter().chain(self.answer_watchers(now)).min();
            if closed && job.is_none() {
                return;
            }
            let deadline = job.into_iter().chain(self.router.deadline()).min();
            let timeout = deadline.map(|deadline| deadline.saturating_duration_since(now));
            self.wait(
                &mut events,
                if again { Some(Duration::ZERO) } else { timeout },
            );
        }
    }

    fn wait(&mut self, events: &mut Events, timeout: Option<Duration>) {
        if let Err(error) = self.poll.poll(events, timeout) {
            assert_eq!(error.kind(), io::ErrorKind::Interrupted, "{error}");
        }
        for event in events.iter().filter(|event| event.token() != WAKER) {
            self.udp.mark_ready(event.token().0 as _);
        }
    }

    fn publish_health(&mut self) {
        let changes = self.router.health_changes();
        if std::mem::replace(&mut self.health_changes, changes) != changes {
            let nodes = self.router.nodes();
            let problems = nodes.map(|node| (node.member.address, node.problem.map(str::to_owned)));
            self.queue.set_problems(problems.collect());
        }
    }

    /// Returns the first deadline of those that still wait.
    fn answer_watchers(&mut self, now: Instant) -> Option<Instant> {
        if self.watchers.is_empty() {
            return None;
        }
        let problems: Option<Vec<_>> = self.router.nodes().map(|node| node.problem).collect();
        let is_over = |watcher: &mut Watcher| {
            problems.is_none() || watcher.deadline <= now || watcher.caller.is_canceled()
        };
        for watcher in self.watchers.extract_if(.., is_over) {
            // The caller may have dropped its end.
            let _ = watcher.caller.send(match problems.as_deref() {
                None => Ok(()),
                Some([]) => Err(Error::NoNodeUp("the pool's names have no address".into())),
                Some(problems) => Err(Error::NoNodeUp(problems.join(" "))),
            });
        }
        self.watchers.iter().map(|watcher| watcher.deadline).min()
    }

    fn expire(&mut self, now: Instant) {
        let is_over = |flight: &mut Flight| flight.caller.is_none() || flight.deadline <= now;
        while let Some(mut flight) = self.ledger.flights.pop_front_if(is_over) {
            self.ledger.first_flight += 1;
            flight.finish(|write_sent| match write_sent {
                true => Err(Error::UnknownOutcome),
                false => Err(Error::Timeout),
            });
        }
        while let Some(job) = self.jobs.pop_front_if(|job| job.deadline <= now) {
            self.router
                .abandon(now, self.node_of(&job.call), &job.call.request());
            let _ = job.caller.send(Err(Error::Timeout));
        }
    }

    fn admit(&mut self, now: Instant) {
        for (flight, call) in std::mem::take(&mut self.ledger.released) {
            let node = self.node_of(&call);
            self.submit(now, node, flight, call, false);
        }
        for (node, mut backlog) in std::mem::take(&mut self.backlogs) {
            let first_flight = self.ledger.first_flight;
            while let Some((flight, call)) = backlog
                .pop_front_if(|&mut (flight, _)| flight < first_flight || self.has_room_at(node))
            {
                self.submit(now, node, flight, call, false);
            }
            if !backlog.is_empty() {
                self.backlogs.insert(node, backlog);
            }
        }

        // A lone read is best served by the core whose cache holds its item.
        let may_spread = self.jobs.len() > 1 && !self.jobs.iter().any(|job| job.call.writes());
        while let Some(job) = self.jobs.pop_front_if(|job| self.ledger.lets_in(&job.call)) {
            let flight = self.ledger.first_flight + self.ledger.flights.len() as u64;
            self.ledger.flushing = job.call.is_flush();
            self.ledger.flights.push_back(Flight {
                caller: Some(job.caller),
                deadline: job.deadline,
                write_sent: false,
            });
            let node = self.node_of(&job.call);
            if self.has_room_at(node) {
                self.submit(now, node, flight, job.call, may_spread);
            } else {
                self.backlogs
                    .entry(node)
                    .or_default()
                    .push_back((flight, job.call));
            }
        }
    }

    fn has_room_at(&self, node: usize) -> bool {
        self.router.queued_at(node).1 < MAX_NODE_BYTES
    }

    /// The pool answers for a node that it does not have as for one that is down.
    fn node_of(&self, call: &Call) -> usize {
        match &call.target {
            Target::Key(key, _) => self.router.node_of(key),
            Target::Node(address) => {
                let node = self
                    .members
                    .iter()
                    .position(|member| member.address == *address);
                node.unwrap_or(usize::MAX)
            }
        }
    }

    /// Follows a change of members, so that no later call for a key passes one that waits.
    fn sort_backlogs(&mut self) {
        let mut waiting: Vec<_> = std::mem::take(&mut self.backlogs)
            .into_values()
            .flatten()
            .collect();
        waiting.sort_by_key(|&(flight, _)| flight);
        for (flight, call) in waiting {
            let node = self.node_of(&call);
            self.backlogs
                .entry(node)
                .or_default()
                .push_back((flight, call));
        }
    }

    fn submit(&mut self, now: Instant, node: usize, flight: u64, call: Call, may_spread: bool) {
        if self.ledger.flight(flight).is_none() {
            return self.router.abandon(now, node, &call.request());
        }
        let (request, writes) = (call.request(), call.writes());
        let may_spread = may_spread && request.command == Command::Get;
        let order = &mut self.ledger.order;
        let Some(((_, call), claim)) =
            order.admit(request.hash, writes, may_spread, (flight, call))
        else {
            return;
        };
        self.router.set_steering(match claim {
            Claim::SpreadRead(_) => Steering::SpreadReads,
            _ => Steering::Owner,
        });
        let ticket = Ticket { flight, claim };
        self.router
            .submit_to(now, node, &call.request(), usize::MAX, ticket);
        self.ledger.tickets_out += 1;
        self.ledger
            .flight(flight)
            .expect("checked above")
            .write_sent = writes;
    }
}

impl Ledger {
    /// A flush is a barrier: it travels only with other flushes.
    fn lets_in(&self, call: &Call) -> bool {
        self.tickets_out == 0 || call.is_flush() == self.flushing
    }

    /// `None` once it has timed out.
    fn flight(&mut self, number: u64) -> Option<&mut Flight> {
        let index = number.checked_sub(self.first_flight)?;
        self.flights.get_mut(index as usize)
    }

    fn answer(&mut self, ticket: Ticket, reply: &Reply<'_>) {
        self.tickets_out -= 1;
        self.released.extend(self.order.finish(ticket.claim));
        if let Some(flight) = self.flight(ticket.flight) {
            flight.finish(|writes| Answer::from_reply(reply, writes));
        }
    }
}

impl Flight {
    fn finish(&mut self, result: impl FnOnce(bool) -> Result<Answer, Error>) {
        if let Some(caller) = self.caller.take() {
            // The caller may have dropped its end.
            let _ = caller.send(result(self.write_sent));
        }
    }
}
