//! Datagrams as the protocols see them, whether the kernel or DPDK carries them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

const UNSPECIFIED: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// The two ends of a datagram. A reply takes its request's route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub peer: SocketAddr,
    /// Our end. An unspecified address or a zero port leaves the choice to the transport.
    pub local: SocketAddr,
    /// The transport's own note of the way back, such as a port and a MAC address. It holds on
    /// every core. Zero leaves the choice to the transport.
    pub link: u64,
}

impl Route {
    /// The route of a first datagram to `peer`.
    pub const fn to(peer: SocketAddr) -> Self {
        Self {
            peer,
            local: UNSPECIFIED,
            link: 0,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub route: Route,
    pub payload: &'a [u8],
}

impl Datagram<'_> {
    /// Fills the unused places of a burst.
    pub const EMPTY: Self = Self {
        route: Route::to(UNSPECIFIED),
        payload: &[],
    };
}

/// Datagrams waiting to be sent, end to end in one buffer so that runs can leave in one call.
#[derive(Debug, Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    /// Each datagram's route, and where it ends in `bytes`.
    ends: Vec<(Route, usize)>,
    /// The places in `ends` of the probes.
    probes: Vec<usize>,
}

impl Outbox {
    /// Adds the datagram that `write` appends.
    #[inline]
    pub fn push(&mut self, route: Route, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.bytes);
        self.ends.push((route, self.bytes.len()));
    }

    /// Adds a datagram that tests its path's MTU, and so is better lost than sent in fragments.
    pub fn push_probe(&mut self, route: Route, write: impl FnOnce(&mut Vec<u8>)) {
        self.probes.push(self.ends.len());
        self.push(route, write);
    }

    /// The probes' places among the datagrams, in order.
    pub fn probes(&self) -> &[usize] {
        &self.probes
    }

    pub fn iter(&self) -> impl Iterator<Item = Datagram<'_>> {
        let mut start = 0;
        self.ends.iter().map(move |&(route, end)| {
            let payload = &self.bytes[std::mem::replace(&mut start, end)..end];
            Datagram { route, payload }
        })
    }

    /// Every payload, in order.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// Keeps the memory of a usual burst, and gives back that of a freak one.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
        self.probes.clear();
        self.bytes.shrink_to(4 << 20);
        self.ends.shrink_to(8 << 10);
    }
}

#[cfg(test)]
mod outbox_tests {
    use super::*;

    #[test]
    fn clearing_gives_back_the_memory_of_a_freak_burst() {
        let mut outbox = Outbox::default();
        outbox.push(Route::to(([127, 0, 0, 1], 1).into()), |out| {
            out.resize(16 << 20, 0)
        });
        outbox.clear();
        assert!(outbox.bytes.capacity() <= 4 << 20);
    }
}
