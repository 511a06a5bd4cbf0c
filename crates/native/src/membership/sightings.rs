//! Where a node has answered, and whether another server may have taken its writes in between.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::history::remember;

/// A name can lead to its node's last address after another server has been given that, which looks
/// like a restart. The node itself then turns up elsewhere with the items that it saved, unless they
/// are older than `--restore-max-age`, ten minutes by default.
const IMPOSTOR_MEMORY: Duration = Duration::from_secs(15 * 60);

#[derive(Default)]
pub struct Sightings {
    /// In order.
    addresses: VecDeque<SocketAddr>,
    epoch: Option<u64>,
    /// When it was last found restarted, if that was at its latest address.
    restarted_at: Option<Instant>,
}

pub enum Sighting {
    Same,
    Restarted,
    /// Writes may have been acknowledged under its name that it never saw.
    AfterAnother,
}

impl Sightings {
    pub fn any(&self) -> bool {
        self.epoch.is_some()
    }

    pub fn note(&mut self, now: Instant, address: SocketAddr, epoch: u64) -> Sighting {
        let has_restarted = self.epoch.replace(epoch).is_some_and(|last| last != epoch);
        if self.addresses.back() != Some(&address) {
            let has_come_back = self.addresses.contains(&address);
            remember(&mut self.addresses, address);
            let restarted_at = self.restarted_at.take();
            if has_come_back || restarted_at.is_some_and(|time| now < time + IMPOSTOR_MEMORY) {
                return Sighting::AfterAnother;
            }
        } else if has_restarted {
            self.restarted_at = Some(now);
        }
        match has_restarted {
            true => Sighting::Restarted,
            false => Sighting::Same,
        }
    }
}
