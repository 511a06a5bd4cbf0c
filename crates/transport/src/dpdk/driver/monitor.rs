//! The control thread's regular look at the ports: link state, the NICs' counters, announcements.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use super::network::Network;
use crate::dpdk::{PortStatus, Status};

const INTERVAL: Duration = Duration::from_millis(100);
/// Each step of memif's handshake waits for a look.
const MEMIF_CONNECT_INTERVAL: Duration = Duration::from_millis(5);
/// A switch may drop the first announcement, so there are two (RFC 5227).
const ANNOUNCE_AGAIN_AFTER: Duration = Duration::from_secs(2);

pub struct Monitor(Vec<Link>);

#[derive(Clone, Default)]
struct Link {
    status: PortStatus,
    announce_at: Option<Instant>,
}

impl Monitor {
    pub fn new(network: &Network) -> Self {
        Self(vec![Link::default(); network.ports.len()])
    }

    /// Returns how long to wait before the next look.
    pub fn look(&mut self, network: &Network) -> Duration {
        let now = Instant::now();
        let mut pause = INTERVAL;
        for (port, link) in network.ports.iter().zip(&mut self.0) {
            let mut status = port.status();
            // memif reports zeros while it has no peer, and its counts again once it has one.
            status.received = status.received.max(link.status.received);
            status.sent = status.sent.max(link.status.sent);

            let (name, was_up) = (&status.name, link.status.link_up);
            if status.link_up && !was_up {
                log::info!("DPDK port {name}: the link is up");
                network.neighbors.lock().expect("no holder panics").clear();
                port.announce.store(true, Relaxed);
                link.announce_at = Some(now + ANNOUNCE_AGAIN_AFTER);
            } else if !status.link_up && was_up {
                log::warn!("DPDK port {name}: the link is down");
                link.announce_at = None;
            }
            link.status = status;

            if link.announce_at.take_if(|at| *at <= now).is_some() {
                port.announce.store(true, Relaxed);
            }
            if port.is_memif && !link.status.link_up {
                pause = MEMIF_CONNECT_INTERVAL;
            }
        }

        let (free_buffers, buffers) = network.count_buffers();
        *network.status.lock().expect("no holder panics") = Status {
            ports: self.0.iter().map(|link| link.status.clone()).collect(),
            buffers,
            free_buffers,
        };
        network.tick.fetch_add(1, Release);
        pause
    }
}
