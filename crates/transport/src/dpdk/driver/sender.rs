//! One core's way out: puts datagrams in frames, finds their next hop, and answers ARP and ping.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use mica_protocol::datagram::{Datagram, Outbox};

use super::buffer::{BURST, Buffer};
use super::network::Network;
use crate::dpdk::Counters;
use crate::frame::{Arp, Checksums, Host, MAX_NEIGHBORS, NextHop};

/// Datagrams that may wait for an answer to ARP, and for how long.
const MAX_WAITING: usize = 256;
const MAX_WAIT: Duration = Duration::from_secs(1);

pub struct Sender {
    core: usize,
    /// The source of datagrams whose route names none: this core's own port.
    own_udp_port: Option<u16>,
    /// The buffers of the last requests, still in the CPU's cache, to build replies in.
    pub spares: Vec<Buffer>,
    burst: Vec<Buffer>,
    burst_port: usize,
    /// What the shared ARP table has said since the last tick, in order of address.
    next_hops: Vec<(Ipv4Addr, Option<NextHop>)>,
    waiting: Outbox,
    waiting_since: Instant,
    tick: u64,
    counters: Arc<Counters>,
}

impl Sender {
    pub fn new(core: usize, network: &Network, counters: &Arc<Counters>) -> Self {
        let own = network
            .udp_ports
            .iter()
            .find(|port| port.core == Some(core));
        Self {
            core,
            own_udp_port: own.map(|port| port.number),
            spares: Vec::new(),
            burst: Vec::with_capacity(BURST),
            burst_port: 0,
            next_hops: Vec::new(),
            waiting: Outbox::default(),
            waiting_since: Instant::now(),
            tick: 0,
            counters: Arc::clone(counters),
        }
    }

    pub fn send(&mut self, network: &Network, outbox: &Outbox) {
        for datagram in outbox.iter() {
            self.push(network, &datagram);
        }
        self.flush(network);
    }

    #[inline]
    pub fn do_chores(&mut self, network: &Network) {
        let tick = network.tick.load(Acquire);
        if tick != self.tick {
            self.tick = tick;
            self.announce(network);
            self.retry_waiting(network);
        }
    }

    #[cold]
    pub fn answer_arp(&mut self, network: &Network, port: u8, arp: &Arp) {
        let mac = arp.sender_mac;
        let mut neighbors = network.neighbors.lock().expect("no holder panics");
        let learned = neighbors.learn(Instant::now(), arp.sender_ip, NextHop { port, mac });
        drop(neighbors);
        if learned {
            network.tick.fetch_add(1, Release);
        }

        // Our own announcement comes back where two of our ports share a switch.
        let ip = network.address.addr();
        if arp.is_request && arp.target_ip == ip && arp.sender_ip != ip {
            self.send_frame(network, port.into(), 0, |host, frame| {
                host.write_arp_reply(frame, arp)
            });
        } else if arp.is_request && !learned {
            self.counters.dropped_foreign.increment();
        }
    }

    #[cold]
    pub fn answer_echo(&mut self, network: &Network, link: NextHop, peer: Ipv4Addr, body: &[u8]) {
        self.send_frame(network, link.port.into(), body.len(), |host, frame| {
            host.write_echo_reply(frame, (link.mac, peer), body)
        });
    }

    #[inline]
    fn push(&mut self, network: &Network, datagram: &Datagram<'_>) {
        let Datagram { route, payload } = *datagram;
        let udp_port = match route.local.port() {
            0 => self.own_udp_port,
            port => Some(port),
        };
        let (SocketAddr::V4(peer), Some(udp_port)) = (route.peer, udp_port) else {
            return self.counters.dropped_unroutable.increment();
        };
        let Some(link) =
            NextHop::from_note(route.link).or_else(|| self.resolve(network, peer, datagram))
        else {
            return;
        };
        let index = usize::from(link.port);
        let port = &network.ports[index];
        if payload.len() > port.host.max_payload_bytes() {
            return self.counters.dropped_too_long.increment();
        }

        if index != self.burst_port || self.burst.len() == BURST {
            self.flush(network);
            self.burst_port = index;
        }
        let frame_bytes = port.host.frame_bytes(payload.len());
        if let Some(mut buffer) = self.take_buffer(network, index, frame_bytes) {
            let (host, to) = (&port.host, (link.mac, peer));
            buffer.fill(|frame| host.write_udp(frame, to, udp_port, payload, port.checksums));
            self.burst.push(buffer);
        }
    }

    /// The way to `peer`. If there is none yet, the datagram is kept or counted as dropped.
    fn resolve(
        &mut self,
        network: &Network,
        peer: SocketAddrV4,
        datagram: &Datagram<'_>,
    ) -> Option<NextHop> {
        let is_local = network.address.contains(peer.ip());
        let next_hop = is_local.then_some(*peer.ip()).or(network.gateway);
        let link = next_hop.and_then(|ip| {
            match self.next_hops.binary_search_by_key(&ip, |entry| entry.0) {
                Ok(index) => self.next_hops[index].1,
                Err(index) => self.look_up(network, ip, index),
            }
        });
        if link.is_none() {
            if next_hop.is_some() && self.waiting.len() < MAX_WAITING {
                if self.waiting.is_empty() {
                    self.waiting_since = Instant::now();
                }
                let copy = |bytes: &mut Vec<u8>| bytes.extend_from_slice(datagram.payload);
                self.waiting.push(datagram.route, copy);
            } else {
                self.counters.dropped_unroutable.increment();
            }
        }
        link
    }

    #[cold]
    fn look_up(&mut self, network: &Network, ip: Ipv4Addr, index: usize) -> Option<NextHop> {
        let mut neighbors = network.neighbors.lock().expect("no holder panics");
        let lookup = neighbors.look_up(Instant::now(), ip);
        drop(neighbors);
        if lookup.ask {
            for port in 0..network.ports.len() {
                self.send_frame(network, port, 0, |host, frame| {
                    host.write_arp_request(frame, ip)
                });
            }
        }
        if self.next_hops.len() < MAX_NEIGHBORS {
            self.next_hops.insert(index, (ip, lookup.link));
        }
        lookup.link
    }

    #[cold]
    fn announce(&mut self, network: &Network) {
        for (index, port) in network.ports.iter().enumerate() {
            if port.announce.load(Relaxed) && port.announce.swap(false, Relaxed) {
                self.send_frame(network, index, 0, |host, frame| {
                    host.write_arp_request(frame, host.address.addr())
                });
            }
        }
    }

    /// The only place where the table's news is taken in, so no datagram overtakes one that waits.
    #[cold]
    fn retry_waiting(&mut self, network: &Network) {
        self.next_hops.clear();
        if self.waiting.is_empty() {
            return;
        }
        let (waiting, since) = (std::mem::take(&mut self.waiting), self.waiting_since);
        self.send(network, &waiting);
        self.waiting_since = since;
        if since.elapsed() > MAX_WAIT {
            self.counters
                .dropped_unroutable
                .add(self.waiting.len() as u64);
            self.waiting.clear();
        }
    }

    /// Sends at once a frame that is not UDP, and so needs no offload.
    fn send_frame(
        &mut self,
        network: &Network,
        port: usize,
        body_bytes: usize,
        write: impl FnOnce(&Host, &mut [u8]) -> usize,
    ) {
        self.flush(network);
        let host = &network.ports[port].host;
        if let Some(mut buffer) = self.take_buffer(network, port, host.frame_bytes(body_bytes)) {
            buffer.fill(|frame| write(host, frame));
            self.burst.push(buffer);
            self.transmit(network, port, Checksums::Software);
        }
    }

    #[inline]
    fn take_buffer(
        &mut self,
        network: &Network,
        port: usize,
        frame_bytes: usize,
    ) -> Option<Buffer> {
        let spare = self
            .spares
            .pop()
            .filter(|spare| spare.room_bytes() >= frame_bytes);
        let buffer = spare.or_else(|| network.ports[port].mempool.allocate());
        if buffer.is_none() {
            self.counters.dropped_no_buffer.increment();
        }
        buffer
    }

    #[inline]
    fn flush(&mut self, network: &Network) {
        if !self.burst.is_empty() {
            self.transmit(
                network,
                self.burst_port,
                network.ports[self.burst_port].checksums,
            );
        }
    }

    fn transmit(&mut self, network: &Network, port: usize, checksums: Checksums) {
        let port = &network.ports[port];
        let offered = self.burst.len();
        let sent = port.send(self.core % port.queues(), &mut self.burst, checksums);
        self.counters.frames_sent.add(sent as u64);
        self.counters.dropped_send_full.add((offered - sent) as u64);
    }
}
