//! One core's transport: takes bursts from its queues, and sorts each frame to where it belongs.

use std::io;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;

use mica_protocol::datagram::{Datagram, Outbox, Route};

use super::Running;
use super::buffer::{BURST, Buffer};
use super::network::{Arrival, Network};
use super::sender::Sender;
use crate::Transport;
use crate::dpdk::Counters;
use crate::frame::{NextHop, Packet, Rejection};

pub struct Queue {
    core: usize,
    frames: Vec<Buffer>,
    arrivals: Vec<Arrival>,
    sender: Sender,
    counters: Arc<Counters>,
    network: Arc<Network>,
    /// Last, because everything above must be gone before DPDK stops.
    _running: Arc<Running>,
}

impl Queue {
    pub fn new(core: usize, network: &Arc<Network>, running: &Arc<Running>) -> Self {
        let counters = Arc::default();
        Self {
            core,
            frames: Vec::with_capacity(BURST),
            arrivals: Vec::with_capacity(BURST),
            sender: Sender::new(core, network, &counters),
            counters,
            network: Arc::clone(network),
            _running: Arc::clone(running),
        }
    }

    pub fn counters(&self) -> Arc<Counters> {
        Arc::clone(&self.counters)
    }

    /// Keeps the datagrams that are for this core, and deals with every other frame.
    fn sort(&mut self, port: usize) {
        let (network, counters) = (&*self.network, &*self.counters);
        let host = &network.ports[port].host;
        counters.polls.increment();
        counters.frames_received.add(self.frames.len() as u64);

        for buffer in self.frames.drain(..) {
            let frame = buffer.frame();
            let (mac, packet) = match host.accept(frame, buffer.hints()) {
                Ok(accepted) => accepted,
                Err(rejection) => {
                    count(counters, rejection);
                    continue;
                }
            };
            let link = NextHop {
                port: port as u8,
                mac,
            };
            let (peer, udp_port, payload) = match packet {
                Packet::Udp {
                    peer,
                    port,
                    payload,
                } => (peer, port, payload),
                Packet::Arp(arp) => {
                    self.sender.answer_arp(network, link.port, &arp);
                    continue;
                }
                Packet::Echo { peer, body } => {
                    self.sender.answer_echo(network, link, peer, body);
                    continue;
                }
            };

            let ours = &network.udp_ports;
            let Ok(index) = ours.binary_search_by_key(&udp_port, |port| port.number) else {
                counters.dropped_foreign.increment();
                continue;
            };
            let start = (payload.as_ptr().addr() - frame.as_ptr().addr()) as u16;
            let arrival = Arrival {
                payload: start..start + payload.len() as u16,
                link: link.to_note(),
                buffer,
                peer,
                udp_port,
            };
            match ours[index].core {
                Some(owner) if owner != self.core => match network.hand_offs[owner].push(arrival) {
                    Ok(()) => counters.handoffs.increment(),
                    Err(_) => counters.dropped_handoff_full.increment(),
                },
                _ => self.arrivals.push(arrival),
            }
        }
    }

    /// Shows the arrivals to `handle`, and keeps their buffers for the replies.
    fn deliver(&mut self, handle: &mut dyn FnMut(&[Datagram<'_>])) {
        if self.arrivals.is_empty() {
            return;
        }
        let ip = self.network.address.addr();
        let mut burst = [Datagram::EMPTY; BURST];
        for (datagram, arrival) in burst.iter_mut().zip(&self.arrivals) {
            let payload = arrival.payload.start.into()..arrival.payload.end.into();
            datagram.payload = &arrival.buffer.frame()[payload];
            datagram.route = Route {
                peer: arrival.peer.into(),
                local: SocketAddr::new(ip.into(), arrival.udp_port),
                link: arrival.link,
            };
        }
        handle(&burst[..self.arrivals.len()]);
        let buffers = self.arrivals.drain(..).map(|arrival| arrival.buffer);
        self.sender.spares.extend(buffers);
    }
}

impl Transport for Queue {
    fn attach(&mut self) -> io::Result<()> {
        self.network.cpus[self.core].enter()
    }

    fn receive(&mut self, handle: &mut dyn FnMut(&[Datagram<'_>])) -> bool {
        self.sender.spares.clear();
        self.sender.do_chores(&self.network);

        let mut more = false;
        for index in 0..self.network.receive_queues[self.core].len() {
            let (port, queue) = self.network.receive_queues[self.core][index];
            self.network.ports[port].receive(queue, &mut self.frames);
            if !self.frames.is_empty() {
                more |= self.frames.len() == BURST;
                self.sort(port);
                self.deliver(handle);
            }
        }

        // Also when steering is on, for a NIC may accept a rule and still miss packets with it.
        let ring = &self.network.hand_offs[self.core];
        if !ring.is_empty() {
            self.arrivals
                .extend(std::iter::from_fn(|| ring.pop()).take(BURST));
            more |= self.arrivals.len() == BURST;
            self.deliver(handle);
        }
        more
    }

    fn send(&mut self, outbox: &mut Outbox) {
        self.sender.send(&self.network, outbox);
        outbox.clear();
    }

    fn descriptors(&self) -> Vec<RawFd> {
        Vec::new()
    }

    fn max_payload_bytes(&self) -> usize {
        self.network.ports[0].host.max_payload_bytes()
    }
}

#[cold]
fn count(counters: &Counters, rejection: Rejection) {
    let counter = match rejection {
        Rejection::Malformed => &counters.dropped_malformed,
        Rejection::BadChecksum => &counters.dropped_bad_checksum,
        Rejection::Fragment => &counters.dropped_fragment,
        Rejection::Foreign => &counters.dropped_foreign,
    };
    counter.increment();
}
