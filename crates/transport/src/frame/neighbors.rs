//! The ARP table of a host that speaks first. A server needs none: it replies the way it was asked.
//!
//! Only addresses that we looked up get an entry, so no traffic can fill the table.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use super::Mac;

pub const MAX_NEIGHBORS: usize = 4096;
const ASK_INTERVAL: Duration = Duration::from_millis(200);
/// An answer this old is still used, and asked for again.
const STALE_AFTER: Duration = Duration::from_secs(30);

/// The next hop: one of our ports, and a MAC address on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    pub port: u8,
    pub mac: Mac,
}

impl NextHop {
    /// The form that a route carries, which is never zero.
    #[inline]
    pub fn to_note(self) -> u64 {
        let [a, b, c, d, e, f] = self.mac.0;
        u64::from_le_bytes([a, b, c, d, e, f, self.port, 1])
    }

    #[inline]
    pub fn from_note(note: u64) -> Option<Self> {
        let [mac @ .., port, present] = note.to_le_bytes();
        let mac = Mac(mac);
        (present != 0).then_some(Self { port, mac })
    }
}

#[derive(Debug, Default)]
pub struct Neighbors(BTreeMap<Ipv4Addr, Entry>);

#[derive(Debug)]
struct Entry {
    link: Option<NextHop>,
    ask_at: Instant,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Lookup {
    pub link: Option<NextHop>,
    /// Whether the caller must send an ARP request.
    pub ask: bool,
}

impl Neighbors {
    pub fn look_up(&mut self, now: Instant, ip: Ipv4Addr) -> Lookup {
        if self.0.len() == MAX_NEIGHBORS && !self.0.contains_key(&ip) {
            let entries = self.0.iter().map(|(&ip, entry)| (entry.ask_at, ip));
            if let Some((_, stalest)) = entries.min() {
                self.0.remove(&stalest);
            }
        }
        let entry = self.0.entry(ip).or_insert(Entry {
            link: None,
            ask_at: now,
        });
        let ask = now >= entry.ask_at;
        if ask {
            entry.ask_at = now + ASK_INTERVAL;
        }
        let link = entry.link;
        Lookup { link, ask }
    }

    /// Takes note of an ARP packet's sender. Returns whether that changes any answer.
    pub fn learn(&mut self, now: Instant, ip: Ipv4Addr, link: NextHop) -> bool {
        self.0.get_mut(&ip).is_some_and(|entry| {
            entry.ask_at = now + STALE_AFTER;
            entry.link.replace(link) != Some(link)
        })
    }

    /// Forgets everything, as when a cable may have been moved.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}
