//! Clients, nodes and a faulty network between them, all driven by one seed and a virtual clock.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use fastrand::Rng;
use mica_protocol::Mode;
use mica_protocol::datagram::{Datagram, Outbox, Route};
use mica_protocol::{Command, Request, Status, Store, StoreMode};

use super::history::{Contents, Core, History, Key, piece};
use crate::pool::{Member, Placement};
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

pub struct Node {
    pub servers: Vec<Server>,
    contents: Contents,
}

pub struct World {
    pub now: Instant,
    pub rng: Rng,
    pub faults: Faults,
    pub history: History,
    pub clients: Vec<Router<usize>>,
    pub nodes: Vec<Option<Node>>,
    /// Nothing gets to or from these addresses.
    pub cut_off: Vec<IpAddr>,
    /// What every datagram takes at the least.
    pub latency: Duration,
    /// The bytes of all datagrams, lost or not.
    pub sent_bytes: usize,
    /// Datagrams by arrival and serial number, each with its route as its receiver sees it.
    network: BTreeMap<(Instant, u64), (Route, Vec<u8>)>,
    sent: u64,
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

impl World {
    pub fn new(seed: u64, nodes: usize) -> Self {
        Self {
            now: Instant::now(),
            rng: Rng::with_seed(seed),
            faults: Faults::default(),
            history: History::default(),
            clients: Vec::new(),
            nodes: (0..nodes).map(|_| None).collect(),
            cut_off: Vec::new(),
            latency: Duration::ZERO,
            sent_bytes: 0,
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
        });
    }

    pub fn add_client(&mut self, adjust: impl FnOnce(&mut RouterConfig)) {
        let mut config = RouterConfig::new(Placement::Ketama, 1472);
        config.secret = [self.rng.u64(..), self.rng.u64(..)];
        adjust(&mut config);
        let mut router = Router::new(config);
        router.set_members(self.now, &members(0..self.nodes.len()));
        self.clients.push(router);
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

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.step(end) {}
    }

    /// Runs until every operation is answered. Returns how long that took.
    pub fn settle(&mut self) -> Duration {
        let start = self.now;
        while self.history.unanswered > 0 {
            assert!(
                self.step(start + Duration::from_secs(600)),
                "operations hang"
            );
        }
        self.now - start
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
            self.deliver(burst);
        }
        for client in 0..self.clients.len() {
            let mut outbox = Outbox::default();
            self.clients[client].poll(self.now, &mut outbox, |number, reply| {
                self.history.complete(number, reply)
            });
            self.send(client_address(client), &outbox);
        }
        true
    }

    fn deliver(&mut self, burst: &[Datagram<'_>]) {
        let local = burst[0].route.local;
        let number = host(local);
        if local == client_address(number) {
            for datagram in burst {
                self.clients[number].receive(self.now, datagram, |number, reply| {
                    self.history.complete(number, reply)
                });
            }
            return;
        }
        let core = core_of_port(PORT, local.port()).unwrap_or(0);
        let Some(Node { servers, contents }) = &mut self.nodes[number] else {
            return;
        };
        let Some(server) = servers.get_mut(core) else {
            return;
        };
        let mut executor = Core {
            number: core as u16,
            node: number,
            contents,
            history: &mut self.history,
        };
        let mut outbox = Outbox::default();
        server.expire(self.now);
        server.serve(self.now, burst, &mut executor, &mut outbox);
        for duplicate in server.duplicates.iter_mut().flat_map(std::mem::take) {
            if let Some((request, _)) =
                packet::split(&mut &duplicate[..]).and_then(packet::decode_request)
            {
                mica_protocol::Executor::execute(&mut executor, &request, 0, |_| ());
            }
        }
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
            assert!(payload.len() <= 1472);
            self.sent_bytes += payload.len();
            if self
                .cut_off
                .iter()
                .any(|ip| [source.ip(), route.peer.ip()].contains(ip))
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

fn host(address: SocketAddr) -> usize {
    match address.ip() {
        IpAddr::V4(ip) => ip.octets()[3].into(),
        IpAddr::V6(_) => unreachable!("the simulated network is IPv4"),
    }
}
