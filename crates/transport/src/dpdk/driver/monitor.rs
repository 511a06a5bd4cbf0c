//! The control thread's regular look at the ports: faults, links, counters, announcements.

use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use super::Error;
use super::keeper::Keeper;
use super::network::Network;
use crate::dpdk::Status;

const INTERVAL: Duration = Duration::from_millis(100);
/// Each step of memif's handshake waits for a look.
const MEMIF_CONNECT_INTERVAL: Duration = Duration::from_millis(5);
/// A switch may drop the first announcement, so there are two (RFC 5227).
const ANNOUNCE_AGAIN_AFTER: Duration = Duration::from_secs(2);

/// Dropping it closes the ports.
pub struct Monitor(Vec<Link>);

struct Link {
    keeper: Keeper,
    announce_at: Option<Instant>,
}

impl Monitor {
    pub fn new(keepers: Vec<Keeper>) -> Self {
        let link = |keeper| Link {
            keeper,
            announce_at: None,
        };
        Self(keepers.into_iter().map(link).collect())
    }

    /// Returns how long to wait before the next look, unless a port is lost for good.
    pub fn look(&mut self, network: &Network) -> Result<Duration, Error> {
        let mut pause = INTERVAL;
        for link in &mut self.0 {
            let was_up = link.keeper.status.link_up;
            link.keeper.tend()?;

            let (now, port, status) = (Instant::now(), &link.keeper.port, &link.keeper.status);
            if status.link_up && !was_up {
                log::info!("DPDK port {}: the link is up", status.name);
                network.neighbors.lock().expect("no holder panics").clear();
                port.announce.store(true, Relaxed);
                link.announce_at = Some(now + ANNOUNCE_AGAIN_AFTER);
            } else if !status.link_up && was_up {
                log::warn!("DPDK port {}: the link is down", status.name);
                link.announce_at = None;
            }

            if link.announce_at.take_if(|at| *at <= now).is_some() {
                port.announce.store(true, Relaxed);
            }
            if port.is_memif && !status.link_up {
                pause = MEMIF_CONNECT_INTERVAL;
            }
        }

        let (free_buffers, buffers) = network.count_buffers();
        let ports = self.0.iter().map(|link| link.keeper.status.clone());
        *network.status.lock().expect("no holder panics") = Status {
            ports: ports.collect(),
            buffers,
            free_buffers,
        };
        network.tick.fetch_add(1, Release);
        Ok(pause)
    }
}
