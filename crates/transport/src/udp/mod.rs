//! Datagrams over the kernel's sockets, many to a system call.
//!
//! A reply leaves from the address that its request was sent to, also on a wildcard socket.
//! Segmentation and receive offload are used where the kernel has them, and never show to callers.

mod bind;
mod system;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use mica_protocol::datagram::{Datagram, Outbox, Route};

use bind::Capacity;
pub use bind::{bind, bind_shared};
use system::{Batch, Inbox, Poller};
pub use system::{mute, set_option};

use super::Transport;

/// The most datagrams shown to the caller at once.
const BURST: usize = 32;
/// What every kernel with segmentation offload takes in one message.
const MAX_SEGMENTS: usize = 64;
const MAX_RUN_BYTES: usize = 65_000;

/// A path that refuses a run may be one peer's, so runs are tried again after so many datagrams.
const LOWERED_DATAGRAMS: u64 = 1 << 12;

mica_base::counters! {
    /// What one [`Udp`] has moved and lost.
    pub struct Counters {
        /// Datagrams received from the kernel.
        datagrams_received,
        /// Datagrams handed to the kernel.
        datagrams_sent,
        /// Arrivals that the kernel dropped, mostly because a socket's buffer was full.
        dropped_receive_full,
        /// Datagrams not sent because a socket's buffer was full.
        dropped_send_full,
        /// Datagrams not sent because there is no way to their peer.
        dropped_unroutable,
    }
}

/// One core's kernel sockets.
pub struct Udp {
    sockets: Vec<Socket>,
    inbox: Inbox,
    batch: Batch,
    runs: Vec<Run>,
    poller: Poller,
    /// The longest datagram that the kernel is asked to cut from a run. Zero if it cannot.
    max_segment_bytes: usize,
    /// The count of datagrams sent at which a lowered limit ends.
    lowered_until: Option<u64>,
    capacity: Capacity,
    counters: Arc<Counters>,
}

struct Socket {
    socket: UdpSocket,
    address: SocketAddr,
    ready: bool,
    /// Whether anyone can know the port. A client's is secret until it has sent from it.
    reachable: bool,
    kernel_drops: u32,
}

/// Consecutive datagrams on one route that leave as one message. Only the last may be shorter.
struct Run {
    route: Route,
    bytes: Range<usize>,
    segment_bytes: usize,
    datagrams: usize,
    /// It is one datagram, which must not be fragmented.
    is_probe: bool,
}

impl Udp {
    /// A server's transport over sockets from [`bind`] or [`bind_shared`].
    pub fn new(sockets: Vec<UdpSocket>) -> io::Result<Self> {
        let can_segment = sockets.iter().all(system::can_segment);
        let poller = Poller::new(&sockets);
        let capacity = Capacity::of(&sockets, can_segment)?;
        let sockets = sockets.into_iter().map(|socket| {
            socket.set_nonblocking(true)?;
            Ok(Socket {
                address: socket.local_addr()?,
                socket,
                ready: false,
                reachable: true,
                kernel_drops: 0,
            })
        });
        Ok(Self {
            sockets: sockets.collect::<io::Result<_>>()?,
            inbox: Inbox::new(),
            batch: Batch::default(),
            runs: Vec::new(),
            poller,
            max_segment_bytes: if can_segment { MAX_RUN_BYTES } else { 0 },
            lowered_until: None,
            capacity,
            counters: Arc::default(),
        })
    }

    /// A client's transport: an ephemeral port for each address family that the host has.
    pub fn client() -> io::Result<Self> {
        let version_4 = bind::ephemeral(Ipv4Addr::UNSPECIFIED.into());
        let version_6 = bind::ephemeral(Ipv6Addr::UNSPECIFIED.into());
        let mut udp = Self::new(match (version_4, version_6) {
            (Ok(first), Ok(second)) => vec![first, second],
            (Ok(only), Err(absent)) | (Err(absent), Ok(only))
                if absent.raw_os_error() == Some(libc::EAFNOSUPPORT) =>
            {
                vec![only]
            }
            (Err(error), _) | (_, Err(error)) => return Err(error),
        })?;
        for socket in &mut udp.sockets {
            socket.reachable = false;
        }
        Ok(udp)
    }

    /// Sleeps until a datagram arrives, a signal does, or `timeout` passes. Returns whether
    /// [`Transport::receive_ready`] has something to read.
    pub fn wait(&mut self, timeout: Option<Duration>) -> io::Result<bool> {
        for index in self.poller.wait(timeout)? {
            self.sockets[index].ready = true;
        }
        Ok(self.sockets.iter().any(|socket| socket.ready))
    }

    #[cfg(test)]
    fn local_addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.sockets.iter().map(|socket| socket.address)
    }

    pub fn counters(&self) -> Arc<Counters> {
        Arc::clone(&self.counters)
    }

    fn gather_runs(&mut self, outbox: &Outbox) {
        self.runs.clear();
        let mut end = 0;
        let mut probes = outbox.probes().iter().peekable();
        for (index, Datagram { route, payload }) in outbox.iter().enumerate() {
            let is_probe = probes.next_if_eq(&&index).is_some();
            end += payload.len();
            match self.runs.last_mut() {
                Some(run)
                    if !(is_probe || run.is_probe)
                        && run.segment_bytes <= self.max_segment_bytes
                        && run.takes(&route, payload.len()) =>
                {
                    run.bytes.end = end;
                    run.datagrams += 1;
                }
                _ => self.runs.push(Run {
                    route,
                    bytes: end - payload.len()..end,
                    segment_bytes: payload.len(),
                    datagrams: 1,
                    is_probe,
                }),
            }
        }
    }

    /// Sends the first of `runs`, and as many after it as the same call takes. Returns how many
    /// are done with.
    fn send_some(&mut self, runs: &[Run], bytes: &[u8]) -> usize {
        let first = &runs[0];
        let socket_of = |run: &Run| self.sockets.iter().position(|s| s.carries(&run.route));
        let Some(index) = socket_of(first) else {
            self.counters.dropped_unroutable.add(first.datagrams as u64);
            return 1;
        };
        let socket = &self.sockets[index];
        let is_alike = |run: &&Run| socket_of(run) == Some(index) && run.is_probe == first.is_probe;
        let mut send = || {
            self.batch
                .send(socket, runs.iter().take_while(is_alike), bytes)
        };
        let result = match first.is_probe {
            true => socket.without_fragments(send),
            false => send(),
        };
        self.sockets[index].reachable = true;

        match result {
            Ok(count) => {
                let datagrams = runs[..count].iter().map(|run| run.datagrams as u64);
                self.counters.datagrams_sent.add(datagrams.sum());
                let sent = self.counters.datagrams_sent.get();
                if self.lowered_until.take_if(|until| sent >= *until).is_some() {
                    self.max_segment_bytes = MAX_RUN_BYTES;
                }
                return count;
            }
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) => {
                self.counters.dropped_send_full.add(first.datagrams as u64);
            }
            Err(error) if first.is_probe && error.raw_os_error() == Some(libc::EMSGSIZE) => {}
            Err(_) if first.datagrams > 1 => self.send_apart(first, bytes),
            Err(_) => self.counters.dropped_unroutable.increment(),
        }
        1
    }

    /// A path with a small MTU, or a device that cannot checksum, refuses a run and takes its parts.
    #[cold]
    fn send_apart(&mut self, run: &Run, bytes: &[u8]) {
        let sent_before = self.counters.datagrams_sent.get();
        for start in run.bytes.clone().step_by(run.segment_bytes) {
            let part = Run {
                bytes: start..run.bytes.end.min(start + run.segment_bytes),
                datagrams: 1,
                ..*run
            };
            self.send_some(&[part], bytes);
        }
        if self.counters.datagrams_sent.get() - sent_before == run.datagrams as u64 {
            self.max_segment_bytes = self.max_segment_bytes.min(run.segment_bytes - 1);
            self.lowered_until = Some(sent_before + LOWERED_DATAGRAMS);
        }
    }
}

impl Transport for Udp {
    fn receive(&mut self, handle: &mut dyn FnMut(&[Datagram<'_>])) -> bool {
        for socket in &mut self.sockets {
            socket.ready |= socket.reachable;
        }
        self.receive_ready(handle)
    }

    fn mark_ready(&mut self, descriptor: RawFd) {
        for socket in &mut self.sockets {
            socket.ready |= socket.socket.as_raw_fd() == descriptor;
        }
    }

    fn receive_ready(&mut self, handle: &mut dyn FnMut(&[Datagram<'_>])) -> bool {
        let mut more = false;
        for socket in self.sockets.iter_mut().filter(|socket| socket.ready) {
            socket.read(&mut self.inbox, &self.counters, handle);
            more |= socket.ready;
        }
        more
    }

    fn send(&mut self, outbox: &mut Outbox) {
        self.gather_runs(outbox);
        let runs = std::mem::take(&mut self.runs);
        let mut done = 0;
        while done < runs.len() {
            done += self.send_some(&runs[done..], outbox.bytes());
        }
        self.runs = runs;
        outbox.clear();
    }

    fn descriptors(&self) -> Vec<RawFd> {
        self.sockets.iter().map(|s| s.socket.as_raw_fd()).collect()
    }

    fn max_payload_bytes(&self) -> usize {
        self.capacity.payload_bytes
    }

    fn buffer_datagrams(&self) -> Option<usize> {
        Some(self.capacity.datagrams)
    }
}

impl Socket {
    fn carries(&self, route: &Route) -> bool {
        let (ours, wanted) = (self.address, route.local);
        ours.is_ipv4() == route.peer.is_ipv4()
            && (wanted.port() == ours.port() || wanted.port() == 0)
            && (wanted.ip() == ours.ip()
                || wanted.ip().is_unspecified()
                || ours.ip().is_unspecified())
    }

    /// Other datagrams may be fragmented, so that a path which narrows stalls no channel.
    #[cold]
    fn without_fragments<R>(&self, send: impl FnOnce() -> R) -> R {
        let (level, name) = match self.address {
            SocketAddr::V4(_) => (libc::SOL_IP, libc::IP_MTU_DISCOVER),
            SocketAddr::V6(_) => (libc::SOL_IPV6, libc::IPV6_MTU_DISCOVER),
        };
        // The values are the same for both families. Where a sandbox lacks them, fragments are tried.
        let _ = set_option(&self.socket, level, name, libc::IP_PMTUDISC_DO);
        let result = send();
        let _ = set_option(&self.socket, level, name, libc::IP_PMTUDISC_WANT);
        result
    }

    fn read(
        &mut self,
        inbox: &mut Inbox,
        counters: &Counters,
        handle: &mut dyn FnMut(&[Datagram<'_>]),
    ) {
        self.ready = inbox.fill(&self.socket);

        let mut burst = [Datagram::EMPTY; BURST];
        let mut count = 0;
        for message in inbox.messages() {
            if let Some(total) = message.kernel_drops {
                let before = std::mem::replace(&mut self.kernel_drops, total);
                let drops = total.wrapping_sub(before);
                counters.dropped_receive_full.add(drops.into());
            }
            let local_ip = message.local.unwrap_or(self.address.ip());
            let route = Route {
                peer: message.peer,
                local: SocketAddr::new(local_ip, self.address.port()),
                link: 0,
            };
            for payload in message.datagrams() {
                counters.datagrams_received.increment();
                burst[count] = Datagram { route, payload };
                count += 1;
                if count == BURST {
                    handle(&burst);
                    count = 0;
                }
            }
        }
        if count > 0 {
            handle(&burst[..count]);
        }
    }
}

impl Run {
    fn takes(&self, route: &Route, payload_bytes: usize) -> bool {
        (1..=self.segment_bytes).contains(&payload_bytes)
            && self.bytes.len() == self.datagrams * self.segment_bytes
            && self.datagrams < MAX_SEGMENTS
            && self.bytes.len() + payload_bytes <= MAX_RUN_BYTES
            && self.route == *route
    }
}
