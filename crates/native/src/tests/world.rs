//! Clients, nodes and a faulty network between them, all driven by one seed and a virtual clock.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use mica_protocol::Mode;
use mica_protocol::datagram::{Datagram, Outbox, Route};
use mica_protocol::{Command, Executor, Reply, Request, Status, Store, StoreMode};

use super::history::{History, Key, piece};
use crate::pool::{Member, Scheme};
use crate::request_direction::core_of_port;
use crate::*;

pub const PORT: u16 = 7000;

/// Each is a chance a datagram.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub loss: f64,
    pub duplication: f64,
    /// It takes up to 5 ms more, and is overtaken.
    pub reordering: f64,
    /// It takes up to 4 s more, long enough for its channel to be given up.
    pub long_delay: f64,
    /// If it is a node's, one bit near its start is flipped.
    pub damage: f64,
}

/// What the nodes store, and the judge of what the clients are told.
pub trait Model: Default {
    /// What one run of one node holds.
    type Contents;

    fn start(&mut self, directory: Directory) -> Self::Contents;

    fn core<'a>(
        &'a mut self,
        node: usize,
        core: u16,
        contents: &'a mut Self::Contents,
    ) -> impl Executor;

    fn complete(&mut self, now: Instant, operation: usize, reply: &Reply<'_>);

    fn unanswered(&self) -> usize;
}

pub struct Node<M: Model> {
    pub servers: Vec<Server>,
    pub contents: M::Contents,
    /// Until then, what arrives waits in its sockets.
    pub paused_until: Instant,
}

pub struct World<M: Model = History> {
    pub now: Instant,
    pub rng: Rng,
    pub faults: Faults,
    pub history: M,
    pub clients: Vec<Router<usize>>,
    pub nodes: Vec<Option<Node<M>>>,
    /// Nothing gets to or from these addresses.
    pub cut_off: Vec<IpAddr>,
    /// Whether a datagram of this length gets from one address to the other.
    pub passes: fn(SocketAddr, SocketAddr, usize) -> bool,
    /// Stands in for release 0.1.0's servers, whose Opened ends after the datagram size.
    pub short_opened: bool,
    /// What every datagram takes at the least.
    pub latency: Duration,
    /// The bytes of all datagrams, lost or not.
    pub sent_bytes: usize,
    /// The chance that an attempt to run a request must wait for the disk.
    pub disk_waits: f64,
    /// When cores have news from their disks, and their addresses.
    news: BTreeSet<(Instant, SocketAddr)>,
    /// Datagrams by arrival and serial number, each with its route as its receiver sees it.
    network: BTreeMap<(Instant, u64), (Route, Vec<u8>)>,
    sent: u64,
}

/// A core some of whose requests wait for the disk.
struct BesideDisk<'a, E> {
    core: E,
    rng: &'a mut Rng,
    chance: f64,
    has_waiters: bool,
}

impl<E: Executor> Executor for BesideDisk<'_, E> {
    fn execute(
        &mut self,
        request: &Request<'_>,
        max_value_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        if self.chance > 0.0 && self.rng.f64() < self.chance {
            self.has_waiters = true;
            return answer(&Reply::status(Status::Busy));
        }
        self.core.execute(request, max_value_bytes, answer);
    }
}

pub fn node_address(node: usize) -> SocketAddr {
    SocketAddr::from(([10, 0, 0, node as u8], PORT))
}

pub fn client_address(client: usize) -> SocketAddr {
    SocketAddr::from(([10, 0, 1, client as u8], 5000))
}

pub fn members(nodes: impl IntoIterator<Item = usize>) -> Vec<Member> {
    nodes
        .into_iter()
        .map(|node| node_address(node).into())
        .collect()
}

impl<M: Model> World<M> {
    pub fn new(seed: u64, nodes: usize) -> Self {
        Self {
            now: Instant::now(),
            rng: Rng::with_seed(seed),
            faults: Faults::default(),
            history: M::default(),
            clients: Vec::new(),
            nodes: (0..nodes).map(|_| None).collect(),
            cut_off: Vec::new(),
            passes: |_, _, _| true,
            short_opened: false,
            latency: Duration::ZERO,
            sent_bytes: 0,
            disk_waits: 0.0,
            news: BTreeSet::new(),
            network: BTreeMap::new(),
            sent: 0,
        }
    }

    /// Starts or restarts a node, with nothing stored.
    pub fn start_node(&mut self, node: usize, cores: u16, adjust: impl Fn(&mut ServerConfig)) {
        let owners = (0..4 * cores).map(|partition| partition % cores).collect();
        let mut config = ServerConfig::new(
            Directory::new(Mode::Erew, cores, owners, 1 << 20),
            PORT,
            1472,
        );
        config.directory.epoch = self.rng.u64(..);
        config.secret = [self.rng.u64(..), self.rng.u64(..)];
        adjust(&mut config);
        self.nodes[node] = Some(Node {
            servers: (0..cores).map(|_| Server::new(config.clone())).collect(),
            contents: self.history.start(config.directory),
            paused_until: self.now,
        });
    }

    pub fn add_router(
        &mut self,
        membership: Arc<Membership>,
        adjust: impl FnOnce(&mut RouterConfig),
    ) {
        let mut config = RouterConfig::new(1472);
        config.secret = [self.rng.u64(..), self.rng.u64(..)];
        adjust(&mut config);
        self.clients.push(Router::new(self.now, config, membership));
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.step(end) {}
    }

    /// Runs until every operation is answered. Returns how long that took.
    pub fn settle(&mut self) -> Duration {
        let start = self.now;
        while self.history.unanswered() > 0 {
            assert!(
                self.step(start + Duration::from_secs(600)),
                "operations hang"
            );
        }
        self.now - start
    }

    pub fn in_flight(&self) -> usize {
        self.network.len()
    }

    /// Holds back what is on its way now.
    pub fn delay_all(&mut self, delay: Duration) {
        let delayed = std::mem::take(&mut self.network).into_iter();
        self.network = delayed
            .map(|((arrival, serial), datagram)| ((arrival + delay, serial), datagram))
            .collect();
    }

    /// Moves to the next event, unless it is after `end`.
    pub fn step(&mut self, end: Instant) -> bool {
        let arrival = self
            .network
            .first_key_value()
            .map(|(&(arrival, _), _)| arrival);
        let next = self
            .clients
            .iter()
            .filter_map(Router::deadline)
            .chain(arrival)
            .chain(self.news.first().map(|&(time, _)| time))
            .min();
        let Some(next) = next.filter(|&next| next <= end) else {
            self.now = end;
            return false;
        };
        self.now = self.now.max(next);

        let later = self.network.split_off(&(self.now, u64::MAX));
        let arrived: Vec<_> = std::mem::replace(&mut self.network, later)
            .into_values()
            .collect();
        let mut datagrams: Vec<_> = arrived
            .iter()
            .map(|(route, payload)| Datagram {
                route: *route,
                payload,
            })
            .collect();
        datagrams.sort_by_key(|datagram| datagram.route.local);
        for burst in datagrams.chunk_by(|a, b| a.route.local == b.route.local) {
            self.deliver(burst[0].route.local, burst);
        }
        while let Some(&(time, core)) = self.news.first().filter(|(time, _)| *time <= self.now) {
            self.news.remove(&(time, core));
            self.deliver(core, &[]);
        }
        for client in 0..self.clients.len() {
            let mut outbox = Outbox::default();
            self.clients[client].poll(self.now, &mut outbox, |number, reply| {
                self.history.complete(self.now, number, reply)
            });
            self.send(client_address(client), &outbox);
        }
        true
    }

    /// An empty burst is news from the disk.
    fn deliver(&mut self, local: SocketAddr, burst: &[Datagram<'_>]) {
        let number = host(local);
        if local == client_address(number) {
            for datagram in burst {
                self.clients[number].receive(self.now, datagram, |number, reply| {
                    self.history.complete(self.now, number, reply)
                });
            }
            return;
        }
        let core = core_of_port(PORT, local.port()).unwrap_or(0);
        let Some(node) = &mut self.nodes[number] else {
            return;
        };
        if self.now < node.paused_until {
            for datagram in burst {
                self.sent += 1;
                let waiting = (datagram.route, datagram.payload.to_vec());
                self.network.insert((node.paused_until, self.sent), waiting);
            }
            return;
        }
        let Some(server) = node.servers.get_mut(core) else {
            return;
        };
        let mut executor = BesideDisk {
            core: self.history.core(number, core as u16, &mut node.contents),
            rng: &mut self.rng,
            chance: self.disk_waits,
            has_waiters: false,
        };
        let mut outbox = Outbox::default();
        server.expire(self.now);
        match burst {
            [] => server.resume(self.now, &mut executor, &mut outbox),
            _ => server.serve(self.now, burst, &mut executor, &mut outbox),
        }
        for duplicate in server.duplicates.iter_mut().flat_map(std::mem::take) {
            if let Some((request, _)) =
                packet::split(&mut &duplicate[..]).and_then(packet::decode_request)
            {
                executor.execute(&request, 0, |_| ());
            }
        }
        if executor.has_waiters {
            // Some waits outlast the client's timer, so that it repeats the exchange.
            let most_microseconds = [300, 300, 5_000, 100_000][executor.rng.usize(..4)];
            let wait = Duration::from_micros(executor.rng.u64(1..most_microseconds));
            self.news.insert((self.now + wait, local));
        }
        drop(executor);
        self.send(local, &outbox);
    }

    fn send(&mut self, source: SocketAddr, outbox: &Outbox) {
        let Faults {
            loss,
            duplication,
            reordering,
            long_delay,
            damage,
        } = self.faults;
        for Datagram { route, payload } in outbox.iter() {
            let is_opened = matches!(
                wire::ToClient::parse(payload),
                Ok((_, wire::ToClient::Opened { .. }))
            );
            let payload = if is_opened && self.short_opened {
                &payload[..34]
            } else {
                payload
            };
            assert!(payload.len() <= 1472);
            self.sent_bytes += payload.len();
            if self
                .cut_off
                .iter()
                .any(|ip| [source.ip(), route.peer.ip()].contains(ip))
                || !(self.passes)(source, route.peer, payload.len())
            {
                continue;
            }
            let copies =
                usize::from(self.rng.f64() >= loss) + usize::from(self.rng.f64() < duplication);
            for _ in 0..copies {
                let delay_microseconds = 100
                    + match self.rng.f64() {
                        chance if chance < long_delay => self.rng.u64(..4_000_000),
                        chance if chance < long_delay + reordering => self.rng.u64(..5_000),
                        _ => 0,
                    };
                self.sent += 1;
                let arrival = self.now + self.latency + Duration::from_micros(delay_microseconds);
                let route = Route {
                    peer: source,
                    local: route.peer,
                    link: 0,
                };
                let mut payload = payload.to_vec();
                if source != client_address(host(source)) && self.rng.f64() < damage {
                    let index = self.rng.usize(..payload.len().min(60));
                    payload[index] ^= 1 << self.rng.u8(..8);
                }
                self.network.insert((arrival, self.sent), (route, payload));
            }
        }
    }
}

impl World {
    /// A client of every node, which deletes nothing by itself.
    pub fn add_client(&mut self, adjust: impl FnOnce(&mut RouterConfig)) {
        let membership = Membership::new(Scheme::default(), OnReturn::Keep);
        membership.set_members(self.now, &members(0..self.nodes.len()));
        self.add_router(membership, adjust);
    }

    /// Submits a write of this mode and length, or else a read. Returns the operation's number.
    pub fn submit(&mut self, client: usize, key: Key, write: Option<(StoreMode, usize)>) -> usize {
        let router = &mut self.clients[client];
        let address = router
            .nodes()
            .nth(router.node_of(&[key]))
            .unwrap()
            .member
            .address;
        let number = self.history.submit(client, host(address), key, write);
        let value = piece(number, write.map_or(0, |(_, bytes)| bytes));
        let command = write.map_or(Command::Get, |(mode, _)| {
            Command::Store(Store {
                mode,
                value: &value,
                new_cas: Some(number as u64),
                ..Store::default()
            })
        });
        router.submit(self.now, &Request::new(&[key], command), usize::MAX, number);
        number
    }

    pub fn status(&self, operation: usize) -> Option<Status> {
        self.history.operations[operation]
            .outcome
            .map(|(status, _)| status)
    }
}

pub fn host(address: SocketAddr) -> usize {
    match address.ip() {
        IpAddr::V4(ip) => ip.octets()[3].into(),
        IpAddr::V6(_) => unreachable!("the simulated network is IPv4"),
    }
}

/// `MICA_SEEDS=FIRST..END`, or else `default`.
pub fn seeds(default: Range<u64>) -> Range<u64> {
    std::env::var("MICA_SEEDS").map_or(default, |range| {
        let (first, end) = range.split_once("..").expect("MICA_SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}
