//! The sockets and the protocol's state. In a turn, which any thread may take and which never
//! blocks, it moves jobs into the pool and datagrams through the sockets. Given a turn by each
//! [`Driver::deadline`], it gives every job one outcome, by the job's own deadline.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_native::pool::{Member, Scheme};
use mica_native::{Membership, OnReturn, Router, RouterConfig, Steering};
use mica_protocol::datagram::{Datagram, Outbox};
use mica_protocol::{Command, Reply, Status};
use mica_transport::Transport;
use mica_transport::udp::Udp;

use super::Error;
use super::call::{Answer, Call, Outcome, Target};
use super::order::{Claim, Order};

/// The deadline when nothing is due.
const IDLE_TIME: Duration = Duration::from_secs(3600);
/// The pool cannot take a request back. Past this for one node, calls wait where a timeout can
/// still remove them, and where they hold up no other node's.
const MAX_NODE_BYTES: usize = 8 << 20;

pub struct Driver {
    udp: Udp,
    outbox: Outbox,
    router: Router<Ticket>,
    members: Arc<[Member]>,
    jobs: VecDeque<Job>,
    watchers: Vec<Watcher>,
    /// The router's count of them when the nodes' health was last among the results.
    health_changes: u64,
    /// The flights that wait for room at a member, by its index.
    backlogs: BTreeMap<usize, VecDeque<(u64, Call)>>,
    ledger: Ledger,
    timeout: Duration,
    deadline: Instant,
}

pub struct Job {
    pub call: Call,
    pub called: Instant,
    /// What its outcome is returned with.
    pub slot: usize,
}

/// Waits for a node to be up.
pub struct Watcher {
    pub deadline: Instant,
    pub slot: usize,
}

/// What turns have brought. It is published all at once, so whoever hears of a failure can learn
/// its cause.
#[derive(Default)]
pub struct Results {
    pub outcomes: Vec<(usize, Outcome)>,
    /// Only if they have changed.
    pub problems: Option<Problems>,
    /// Of the calls that have entered the pool or timed out.
    pub freed_bytes: usize,
}

/// Each address's problem, unless its node is up.
pub type Problems = HashMap<SocketAddr, Option<String>>;

struct Ticket {
    flight: u64,
    claim: Claim,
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
    results: Results,
}

struct Flight {
    /// Gone once it has been answered.
    slot: Option<usize>,
    deadline: Instant,
    write_sent: bool,
}

impl Driver {
    pub fn new(
        scheme: Scheme,
        on_return: OnReturn,
        timeout: Duration,
        patience: Duration,
    ) -> io::Result<Self> {
        let (udp, now) = (Udp::client()?, Instant::now());
        let config = RouterConfig {
            patience,
            buffer_datagrams: udp.buffer_datagrams(),
            ..RouterConfig::new(udp.max_payload_bytes())
        };
        Ok(Self {
            udp,
            outbox: Outbox::default(),
            router: Router::new(now, config, Membership::new(scheme, on_return)),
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
                results: Results::default(),
            },
            timeout,
            deadline: now,
        })
    }

    pub fn sockets(&self) -> Vec<RawFd> {
        self.udp.descriptors()
    }

    /// Takes work for the next turn.
    pub fn accept(
        &mut self,
        jobs: &mut VecDeque<Job>,
        watchers: &mut Vec<Watcher>,
        readable: impl Iterator<Item = RawFd>,
    ) {
        match self.jobs.is_empty() {
            true => std::mem::swap(&mut self.jobs, jobs),
            false => self.jobs.append(jobs),
        }
        self.watchers.append(watchers);
        readable.for_each(|socket| self.udp.mark_ready(socket));
    }

    pub fn turn(&mut self, now: Instant, members: Arc<[Member]>) {
        if !Arc::ptr_eq(&members, &self.members) {
            self.router.set_members(now, &members);
            self.members = members;
            self.sort_backlogs();
        }
        // Replies that nobody has signalled are looked for after sending, when more have come,
        // unless a timer would take them for lost.
        let looks = self.ledger.tickets_out > 0;
        let looks_first = looks && self.deadline <= now;
        let (has_heard, mut again) = self.receive(now, looks_first);
        again |= self.send(now);
        if looks && !looks_first && !has_heard {
            let (has_heard, has_more) = self.receive(now, true);
            again |= has_more | (has_heard && self.send(now));
        }
        self.note_health();
        self.answer_watchers(now);

        let deadlines = [
            again.then_some(now),
            self.ledger.flights.front().map(|flight| flight.deadline),
            self.jobs.front().map(|job| job.called + self.timeout),
            self.watchers.iter().map(|watcher| watcher.deadline).min(),
            self.router.deadline(),
        ];
        self.deadline = (deadlines.into_iter().flatten()).fold(now + IDLE_TIME, Instant::min);
    }

    /// Makes the next turn end the watchers that nobody waits for.
    pub fn expire_watchers(&mut self, now: Instant, is_given_up: impl Fn(usize) -> bool) {
        for watcher in self.watchers.iter_mut().filter(|w| is_given_up(w.slot)) {
            watcher.deadline = now;
        }
    }

    pub fn results(&mut self) -> &mut Results {
        &mut self.ledger.results
    }

    /// When the next turn is due, if no datagram or job comes first.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    pub fn owes_outcomes(&self) -> bool {
        !(self.ledger.flights.is_empty() && self.jobs.is_empty() && self.watchers.is_empty())
    }

    /// Returns whether anything came, and whether more may be waiting.
    fn receive(&mut self, now: Instant, from_every_socket: bool) -> (bool, bool) {
        let (router, ledger, mut has_heard) = (&mut self.router, &mut self.ledger, false);
        let mut handle = |datagrams: &[Datagram<'_>]| {
            has_heard = true;
            for datagram in datagrams {
                router.receive(now, datagram, |ticket, reply| ledger.answer(ticket, reply));
            }
        };
        let has_more = match from_every_socket {
            true => self.udp.receive(&mut handle),
            false => self.udp.receive_ready(&mut handle),
        };
        (has_heard, has_more)
    }

    /// Returns whether a call failed, which may let others go.
    fn send(&mut self, now: Instant) -> bool {
        self.expire(now);
        self.admit(now);
        let mut has_failed = false;
        self.router.poll(now, &mut self.outbox, |ticket, reply| {
            self.ledger.answer(ticket, &Reply::status(reply.status));
            has_failed = true;
        });
        self.udp.send(&mut self.outbox);
        has_failed
    }

    fn note_health(&mut self) {
        let changes = self.router.health_changes();
        if std::mem::replace(&mut self.health_changes, changes) != changes {
            let nodes = self.router.nodes();
            let problems = nodes.map(|node| (node.member.address, node.problem.map(str::to_owned)));
            self.ledger.results.problems = Some(problems.collect());
        }
    }

    fn answer_watchers(&mut self, now: Instant) {
        if self.watchers.is_empty() {
            return;
        }
        let problems: Option<Vec<_>> = self.router.nodes().map(|node| node.problem).collect();
        let is_over = |watcher: &mut Watcher| problems.is_none() || watcher.deadline <= now;
        for watcher in self.watchers.extract_if(.., is_over) {
            let outcome = match problems.as_deref() {
                None => Ok(Answer::of(Status::Ok)),
                Some([]) => Err(Error::NoNodeUp("the pool's names have no address".into())),
                Some(problems) => Err(Error::NoNodeUp(problems.join(" "))),
            };
            self.ledger.results.outcomes.push((watcher.slot, outcome));
        }
    }

    fn expire(&mut self, now: Instant) {
        let is_over = |flight: &mut Flight| flight.slot.is_none() || flight.deadline <= now;
        while let Some(flight) = self.ledger.flights.pop_front_if(is_over) {
            self.ledger.first_flight += 1;
            if let Some(slot) = flight.slot {
                let error = match flight.write_sent {
                    true => Error::UnknownOutcome,
                    false => Error::Timeout,
                };
                self.ledger.results.outcomes.push((slot, Err(error)));
            }
        }
        while let Some(job) = self
            .jobs
            .pop_front_if(|job| job.called + self.timeout <= now)
        {
            self.abandon(now, self.node_of(&job.call), &job.call);
            (self.ledger.results.outcomes).push((job.slot, Err(Error::Timeout)));
        }
    }

    fn abandon(&mut self, now: Instant, node: usize, call: &Call) {
        self.router.abandon(now, node, &call.request());
        self.ledger.results.freed_bytes += call.bytes();
    }

    fn admit(&mut self, now: Instant) {
        for (flight, call) in std::mem::take(&mut self.ledger.released) {
            self.resubmit(now, self.node_of(&call), flight, call);
        }
        for (node, mut backlog) in std::mem::take(&mut self.backlogs) {
            let first_flight = self.ledger.first_flight;
            while let Some((flight, call)) = backlog
                .pop_front_if(|&mut (flight, _)| flight < first_flight || self.has_room_at(node))
            {
                self.resubmit(now, node, flight, call);
            }
            if !backlog.is_empty() {
                self.backlogs.insert(node, backlog);
            }
        }

        // A lone read is best served by the core whose cache holds its item.
        let may_spread = self.jobs.len() > 1 && !self.jobs.iter().any(|job| job.call.writes());
        // Jobs are read where they lie, since moving one costs more than submitting it.
        let (mut jobs, mut admitted) = (std::mem::take(&mut self.jobs), 0);
        for job in &mut jobs {
            if !self.ledger.lets_in(&job.call) {
                break;
            }
            admitted += 1;
            let flight = self.ledger.first_flight + self.ledger.flights.len() as u64;
            self.ledger.flushing = job.call.is_flush();
            self.ledger.flights.push_back(Flight {
                slot: Some(job.slot),
                deadline: job.called + self.timeout,
                write_sent: false,
            });
            let node = self.node_of(&job.call);
            if self.has_room_at(node) {
                self.submit(now, node, flight, &mut job.call, may_spread);
            } else {
                let backlog = self.backlogs.entry(node).or_default();
                backlog.push_back((flight, job.call.take()));
            }
        }
        jobs.drain(..admitted);
        self.jobs = jobs;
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

    /// For a call that has had to wait, and may have timed out meanwhile.
    fn resubmit(&mut self, now: Instant, node: usize, flight: u64, mut call: Call) {
        match self.ledger.flight(flight) {
            Some(_) => self.submit(now, node, flight, &mut call, false),
            None => self.abandon(now, node, &call),
        }
    }

    #[inline]
    fn submit(
        &mut self,
        now: Instant,
        node: usize,
        flight: u64,
        call: &mut Call,
        may_spread: bool,
    ) {
        let (hash, writes) = (call.hash(), call.writes());
        let may_spread = may_spread && matches!(call.command, Command::Get);
        let order = &mut self.ledger.order;
        let Some(claim) = order.admit(hash, writes, may_spread, || (flight, call.take())) else {
            return;
        };
        self.router.set_steering(match claim {
            Claim::SpreadRead(_) => Steering::SpreadReads,
            _ => Steering::Owner,
        });
        let ticket = Ticket { flight, claim };
        self.router
            .submit_to(now, node, &call.request(), usize::MAX, ticket);
        self.ledger.results.freed_bytes += call.bytes();
        self.ledger.tickets_out += 1;
        self.ledger
            .flight(flight)
            .expect("it has not timed out")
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
        if let Some(flight) = self.flight(ticket.flight)
            && let Some(slot) = flight.slot.take()
        {
            let outcome = Answer::from_reply(reply, flight.write_sent);
            self.results.outcomes.push((slot, outcome));
        }
    }
}
