//! A load on mica nodes in the native protocol, through the kernel's sockets or DPDK.

use std::time::{Duration, Instant};

use clap::value_parser;
use mica_base::counter::Counter;
use mica_native::pool::{Member, Scheme};
use mica_native::{Membership, NodeCounters, OnReturn, Router, RouterConfig, Steering};
use mica_protocol::datagram::Outbox;
use mica_protocol::{Command, Reply, Request, Status, Store, Value};
use mica_transport::udp::Udp;
use mica_transport::{Transport, dpdk};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use slab::Slab;

use super::load::Driver;
use super::phase::{Order, PATIENCE, Phase};
use super::{Error, Keys, Load, MIN_KEY_BYTES, Report, is_value, put_value};

/// The most that the values in flight may weigh, whatever `--depth` says: the pool copies each.
const MAX_BYTES_IN_FLIGHT: usize = 256 << 20;
/// Half of a DPDK queue, so that a full window is never dropped.
const MAX_WINDOW_DATAGRAMS: usize = 512;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "native")]
pub struct Args {
    /// How many commands each thread keeps in flight, up to 256 MiB of values
    #[arg(long, value_name = "N", default_value_t = 1024, value_parser = value_parser!(u16).range(1..))]
    pub depth: u16,

    /// Give each request a datagram of its own, and not as many as fit
    #[arg(long)]
    pub one_per_packet: bool,

    /// Which of a node's cores a request goes to
    #[arg(long, value_name = "CHOICE", default_value = "owner")]
    pub steering: CoreChoice,

    #[command(flatten)]
    pub load: Load,

    #[command(flatten)]
    pub dpdk: dpdk::Args,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum CoreChoice {
    /// The owner of its key
    Owner,
    /// Reads to each core in turn, if the node's mode allows it
    SpreadReads,
    /// All to each core in turn, as far as the node's mode allows it
    AnyCore,
}

pub fn run(args: &Args, scheme: Scheme, members: &[Member]) -> Result<Report, Error> {
    let threads = args.load.threads.into();
    let keys = args.load.key_maker()?;
    let (_ports, transports) = if args.dpdk.requested() {
        let explain = |error| eprintln!("mica: {error}");
        let (ports, transports) = dpdk::start_client(&args.dpdk, threads, explain)?;
        (Some(ports), transports)
    } else {
        let open = |_| Udp::client().map(|udp| Box::new(udp) as Box<dyn Transport>);
        (None, (0..threads).map(open).collect::<Result<_, _>>()?)
    };
    let start = |transport| Generator::new(args, &keys, transport, scheme, members);
    let generators: Result<Vec<_>, _> = transports.into_iter().map(start).collect();
    let mut generators = generators?;

    let report = args.load.run(&mut generators)?;
    let measured = generators.iter().map(|generator| {
        let (now, before) = (generator.traffic(), generator.traffic_before);
        [0, 1, 2].map(|figure| now[figure] - before[figure])
    });
    let total = |figure: usize| measured.clone().map(|traffic| traffic[figure]).sum::<u64>();
    let [requests, datagrams, retransmissions] = [0, 1, 2].map(total);
    Ok(report
        .with("requests_per_datagram", requests as f64 / datagrams as f64)
        .with("retransmissions", retransmissions))
}

struct Generator {
    transport: Box<dyn Transport>,
    /// `None` if the transport is polled without rest.
    poll: Option<Poll>,
    router: Router<Ticket>,
    depth: usize,
    key: Vec<u8>,
    value: Vec<u8>,
    answers: Answers,
    /// When the last phase began.
    traffic_before: [u64; 3],
}

struct Ticket {
    item: u32,
    /// Where its order is in [`Answers::orders`].
    order: u32,
}

struct Answers {
    /// The orders in flight, each with how many of its requests are unanswered.
    orders: Slab<(Order, u16)>,
    value_bytes: usize,
    fault: Option<String>,
}

impl Generator {
    fn new(
        args: &Args,
        keys: &Keys,
        transport: Box<dyn Transport>,
        scheme: Scheme,
        members: &[Member],
    ) -> Result<Self, Error> {
        let mut poll = None;
        for descriptor in transport.descriptors() {
            let (source, token) = (&mut SourceFd(&descriptor), Token(descriptor as usize));
            let poll = poll.get_or_insert(Poll::new()?);
            poll.registry()
                .register(source, token, Interest::READABLE)?;
        }

        let mut config = RouterConfig::new(transport.max_payload_bytes());
        config.buffer_datagrams = transport.buffer_datagrams();
        config.patience = PATIENCE;
        config.one_request_per_datagram = args.one_per_packet;
        // The default window suits full datagrams in a socket's buffer.
        if args.one_per_packet || poll.is_none() {
            config.window_datagrams = usize::from(args.depth).min(MAX_WINDOW_DATAGRAMS);
        }
        config.steering = match args.steering {
            CoreChoice::Owner => Steering::Owner,
            CoreChoice::SpreadReads => Steering::SpreadReads,
            CoreChoice::AnyCore => Steering::AnyCore,
        };
        let mut router = Router::new(
            Instant::now(),
            config,
            Membership::new(scheme, OnReturn::Keep),
        );
        router.set_members(Instant::now(), members);

        let value_bytes = args.load.value_bytes as usize;
        let mut key = Vec::new();
        keys.put(0, &mut key);
        Ok(Self {
            transport,
            poll,
            router,
            depth: (MAX_BYTES_IN_FLIGHT / value_bytes.max(1)).clamp(1, args.depth.into()),
            key,
            value: Vec::new(),
            traffic_before: [0; 3],
            answers: Answers {
                orders: Slab::new(),
                value_bytes,
                fault: None,
            },
        })
    }

    /// The requests, first datagrams and repeated datagrams so far.
    fn traffic(&self) -> [u64; 3] {
        let total = |of: fn(&NodeCounters) -> &Counter| {
            self.router
                .nodes()
                .map(|node| of(node.counters).get())
                .sum()
        };
        [
            total(|node| &node.requests),
            total(|node| &node.datagrams_sent),
            total(|node| &node.retransmissions),
        ]
    }

    #[inline]
    fn submit(&mut self, order: Order, phase: &mut Phase<'_>, instant: Instant) {
        let requests = order.gets.max(1);
        let slot = self.answers.orders.insert((order, requests)) as u32;
        for _ in 0..requests {
            let item = phase.next_item();
            let suffix = self.key.last_chunk_mut::<MIN_KEY_BYTES>();
            *suffix.expect("a key has a suffix") = Keys::suffix(item);
            let mut command = Command::Get;
            if order.gets == 0 {
                self.value.clear();
                put_value(item, self.answers.value_bytes, &mut self.value);
                command = Command::Store(Store {
                    value: &self.value,
                    ..Store::default()
                });
            }
            let (request, ticket) = (
                Request::new(&self.key, command),
                Ticket { item, order: slot },
            );
            self.router.submit(instant, &request, usize::MAX, ticket);
        }
    }
}

impl Driver for Generator {
    fn drive(&mut self, phase: &mut Phase<'_>) -> Result<(), Error> {
        self.transport.attach()?;
        self.traffic_before = self.traffic();
        let (mut events, mut outbox) = (Events::with_capacity(4), Outbox::default());
        loop {
            let now = phase.now();
            let instant = phase.started + Duration::from_nanos(now);
            let (router, answers) = (&mut self.router, &mut self.answers);
            let more = self.transport.receive_ready(&mut |datagrams| {
                let now = phase.now();
                for datagram in datagrams {
                    let check =
                        |ticket, reply: &Reply<'_>| answers.check(ticket, reply, phase, now);
                    router.receive(instant, datagram, check);
                }
            });
            while self.answers.orders.len() < self.depth
                && let Some(order) = phase.next_order(now)
            {
                self.submit(order, phase, instant);
            }
            self.router.poll(instant, &mut outbox, |ticket, reply| {
                self.answers.check(ticket, reply, phase, now);
            });
            self.transport.send(&mut outbox);

            let is_over = phase.is_over(now);
            if let Some(fault) = self.answers.fault.take() {
                return Err(fault.into());
            } else if is_over && self.answers.orders.is_empty() {
                return Ok(());
            }
            if let (Some(poll), false) = (&mut self.poll, more) {
                let must_hear = is_over || self.answers.orders.len() == self.depth;
                let idle = if must_hear {
                    PATIENCE
                } else {
                    phase.idle_time(now)
                };
                let timer = self.router.deadline().map_or(idle, |due| due - instant);
                match poll.poll(&mut events, Some(idle.min(timer))) {
                    Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                    outcome => outcome?,
                }
                for event in &events {
                    self.transport.mark_ready(event.token().0 as _);
                }
            }
        }
    }
}

impl Answers {
    #[inline]
    fn check(&mut self, ticket: Ticket, reply: &Reply<'_>, phase: &mut Phase<'_>, now: u64) {
        let (order, unanswered) = &mut self.orders[ticket.order as usize];
        match (order.gets, reply.status, reply.value) {
            (0, Status::Ok, _) => phase.tally.sets += 1,
            (1.., Status::NotFound, _) => phase.tally.misses += 1,
            (1.., Status::Ok, Some(Value::Whole(value)))
                if is_value(ticket.item, self.value_bytes, value) =>
            {
                phase.tally.hits += 1;
            }
            (_, status, _) => _ = self.fault.get_or_insert_with(|| fault(status, ticket.item)),
        }
        *unanswered -= 1;
        if *unanswered == 0 {
            phase.complete(order.due_nanos, now);
            self.orders.remove(ticket.order as usize);
        }
    }
}

#[cold]
fn fault(status: Status, item: u32) -> String {
    let ending = Keys::suffix(item).escape_ascii().to_string();
    match status {
        Status::Ok => format!("the server sent a wrong value for the key that ends in {ending}"),
        Status::Unavailable | Status::Unknown => {
            "a node does not answer; is micad running with this --native-port?".into()
        }
        Status::TooLarge => "--value-bytes is more than the server's -I allows".into(),
        Status::OutOfMemory => "the keys do not fit in the server's memory".into(),
        status => format!("the server answered {status:?} for the key that ends in {ending}"),
    }
}
