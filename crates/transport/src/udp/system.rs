//! The system calls that the standard library lacks: batches of messages, and their control data.
//!
//! The pointers in a header are set just before the call that uses them, and never read after it.

#![allow(unsafe_code)]

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;
use std::{io, mem, ptr};

use libc::{c_int, cmsghdr, iovec, mmsghdr};

use super::{Run, Socket};

/// Messages a receive call. With receive offload, each holds up to 64 datagrams.
const RECEIVE_MESSAGES: usize = 16;
/// Room for the longest message, and a little more so that slots fall in different cache sets.
const SLOT_BYTES: usize = (64 << 10) + 256;
const SEND_MESSAGES: usize = 64;
const CONTROL_HEADER_BYTES: usize = size_of::<cmsghdr>();

pub fn set_option(
    socket: &impl AsRawFd,
    level: c_int,
    name: c_int,
    value: c_int,
) -> io::Result<()> {
    let (pointer, length) = ((&raw const value).cast(), size_of::<c_int>() as _);
    // SAFETY: the pointer and the length describe `value`.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) }).map(drop)
}

/// Leaves a socket in an epoll set, but with no interest, which mio cannot say. An interest in
/// priority data would not do: the kernel wakes a sleeper for that at every datagram.
pub fn mute(epoll: &impl AsRawFd, socket: RawFd) -> io::Result<()> {
    let (epoll, mut event) = (epoll.as_raw_fd(), libc::epoll_event { events: 0, u64: 0 });
    // SAFETY: the pointer is to a local.
    checked(unsafe { libc::epoll_ctl(epoll, libc::EPOLL_CTL_MOD, socket, &mut event) }).map(drop)
}

/// A kernel without the option would ignore it in a message, and send a run as one datagram.
pub fn can_segment(socket: &UdpSocket) -> bool {
    set_option(socket, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok()
}

/// What the last receive call brought.
pub struct Inbox {
    /// Never written by us, so that only the pages that datagrams reach become resident.
    slots: Vec<u8>,
    batch: Batch,
    count: usize,
}

/// One datagram, or several from one peer that the kernel has joined.
pub struct Message<'a> {
    pub peer: SocketAddr,
    /// The address that it was sent to, on a wildcard socket.
    pub local: Option<IpAddr>,
    /// How many arrivals the socket has dropped so far.
    pub kernel_drops: Option<u32>,
    bytes: &'a [u8],
    segment_bytes: usize,
}

impl Inbox {
    pub fn new() -> Self {
        let mut batch = Batch::default();
        batch.grow(RECEIVE_MESSAGES);
        Self {
            slots: vec![0; RECEIVE_MESSAGES * SLOT_BYTES],
            batch,
            count: 0,
        }
    }

    /// Reads what `socket` holds. Returns whether it may hold more.
    pub fn fill(&mut self, socket: &UdpSocket) -> bool {
        let Batch { headers, envelopes } = &mut self.batch;
        let slots = self.slots.chunks_exact_mut(SLOT_BYTES);
        for ((header, envelope), slot) in headers.iter_mut().zip(envelopes).zip(slots) {
            envelope.control_bytes = envelope.control.len();
            envelope.attach(header, slot.as_mut_ptr(), slot.len());
        }

        let (descriptor, headers) = (socket.as_raw_fd(), headers.as_mut_ptr());
        // SAFETY: each header was just pointed at an envelope and a slot of its own.
        let result = checked(unsafe {
            libc::recvmmsg(
                descriptor,
                headers,
                RECEIVE_MESSAGES as _,
                0,
                ptr::null_mut(),
            )
        });
        // The socket is neither connected nor blocking, so an error means that nothing is there.
        self.count = result.unwrap_or(0);
        self.count == RECEIVE_MESSAGES
    }

    pub fn messages(&self) -> impl Iterator<Item = Message<'_>> {
        let Batch { headers, envelopes } = &self.batch;
        let parts = headers[..self.count].iter().zip(envelopes);
        parts
            .zip(self.slots.chunks_exact(SLOT_BYTES))
            .map(|((header, envelope), slot)| {
                let mut message = Message {
                    peer: envelope.peer(),
                    local: None,
                    kernel_drops: None,
                    bytes: &slot[..header.msg_len as usize],
                    segment_bytes: SLOT_BYTES,
                };
                message.read_control(&envelope.control[..header.msg_hdr.msg_controllen as _]);
                message
            })
    }
}

impl<'a> Message<'a> {
    pub fn datagrams(&self) -> impl Iterator<Item = &'a [u8]> {
        let empty = self.bytes.is_empty().then_some(self.bytes);
        self.bytes.chunks(self.segment_bytes).chain(empty)
    }

    fn read_control(&mut self, mut control: &[u8]) -> Option<()> {
        while control.len() >= CONTROL_HEADER_BYTES {
            // SAFETY: the bytes are there, and any are a valid header.
            let header = unsafe { control.as_ptr().cast::<cmsghdr>().read_unaligned() };
            let data = control.get(CONTROL_HEADER_BYTES..header.cmsg_len as _)?;
            match (header.cmsg_level, header.cmsg_type) {
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    self.segment_bytes = u32::from_ne_bytes(*data.first_chunk()?).max(1) as usize;
                }
                (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => {
                    self.kernel_drops = Some(u32::from_ne_bytes(*data.first_chunk()?));
                }
                // After the interface's index comes the address that a reply should leave from.
                (libc::SOL_IP, libc::IP_PKTINFO) => {
                    self.local = Some((*data.get(4..)?.first_chunk::<4>()?).into());
                }
                (libc::SOL_IPV6, libc::IPV6_PKTINFO) => {
                    self.local = Some((*data.first_chunk::<16>()?).into());
                }
                _ => {}
            }
            control = control.get(control_space(data.len())..)?;
        }
        Some(())
    }
}

/// The headers of one call, and what they point to.
#[derive(Default)]
pub struct Batch {
    headers: Vec<mmsghdr>,
    envelopes: Vec<Envelope>,
}

// SAFETY: the pointers inside are used only during the call for which they were set.
unsafe impl Send for Batch {}

impl Batch {
    /// Sends the first few of `runs`, and says how many. An error is the first run's.
    pub fn send<'a>(
        &mut self,
        socket: &Socket,
        runs: impl Iterator<Item = &'a Run>,
        bytes: &[u8],
    ) -> io::Result<usize> {
        self.grow(SEND_MESSAGES);
        let mut count = 0;
        for ((header, envelope), run) in self.headers.iter_mut().zip(&mut self.envelopes).zip(runs)
        {
            envelope.set_peer(run.route.peer);
            envelope.control_bytes = 0;
            let source = run.route.local.ip();
            if socket.address.ip().is_unspecified() && !source.is_unspecified() {
                envelope.set_source(source);
            }
            if run.datagrams > 1 {
                let size = (run.segment_bytes as u16).to_ne_bytes();
                envelope.push_control(libc::SOL_UDP, libc::UDP_SEGMENT, &size);
            }
            let payload = &bytes[run.bytes.clone()];
            envelope.attach(header, payload.as_ptr().cast_mut(), payload.len());
            count += 1;
        }

        let descriptor = socket.socket.as_raw_fd();
        // SAFETY: the first `count` headers were just pointed at their envelopes and into `bytes`,
        // which the kernel only reads.
        checked(unsafe { libc::sendmmsg(descriptor, self.headers.as_mut_ptr(), count, 0) })
    }

    fn grow(&mut self, messages: usize) {
        // SAFETY: a header is integers and raw pointers.
        self.headers
            .resize_with(messages, || unsafe { mem::zeroed() });
        // SAFETY: so is an envelope.
        self.envelopes
            .resize_with(messages, || unsafe { mem::zeroed() });
    }
}

/// All of a message but its payload.
#[repr(C)]
struct Envelope {
    control: [u8; 96],
    control_bytes: usize,
    payload: iovec,
    /// An IPv4 address has its family and port in the same places, and itself in `sin6_flowinfo`'s.
    peer: libc::sockaddr_in6,
}

impl Envelope {
    fn attach(&mut self, header: &mut mmsghdr, payload: *mut u8, payload_bytes: usize) {
        self.payload.iov_base = payload.cast();
        self.payload.iov_len = payload_bytes;
        let header = &mut header.msg_hdr;
        header.msg_name = (&raw mut self.peer).cast();
        header.msg_namelen = size_of_val(&self.peer) as _;
        header.msg_iov = &raw mut self.payload;
        header.msg_iovlen = 1;
        header.msg_control = (&raw mut self.control).cast();
        header.msg_controllen = self.control_bytes as _;
    }

    fn peer(&self) -> SocketAddr {
        let (peer, port) = (&self.peer, u16::from_be(self.peer.sin6_port));
        if c_int::from(peer.sin6_family) == libc::AF_INET {
            (Ipv4Addr::from(peer.sin6_flowinfo.to_ne_bytes()), port).into()
        } else {
            let ip = Ipv6Addr::from(peer.sin6_addr.s6_addr);
            SocketAddrV6::new(ip, port, 0, peer.sin6_scope_id).into()
        }
    }

    fn set_peer(&mut self, address: SocketAddr) {
        let peer = &mut self.peer;
        peer.sin6_port = address.port().to_be();
        match address {
            SocketAddr::V4(address) => {
                peer.sin6_family = libc::AF_INET as _;
                peer.sin6_flowinfo = u32::from_ne_bytes(address.ip().octets());
            }
            SocketAddr::V6(address) => {
                peer.sin6_family = libc::AF_INET6 as _;
                peer.sin6_flowinfo = 0;
                peer.sin6_addr.s6_addr = address.ip().octets();
                peer.sin6_scope_id = address.scope_id();
            }
        }
    }

    /// Writes an `in_pktinfo` or an `in6_pktinfo` that leaves the interface to the routing table.
    fn set_source(&mut self, source: IpAddr) {
        let mut data = [0; 20];
        match source {
            IpAddr::V4(ip) => {
                data[4..8].copy_from_slice(&ip.octets());
                self.push_control(libc::SOL_IP, libc::IP_PKTINFO, &data[..12]);
            }
            IpAddr::V6(ip) => {
                data[..16].copy_from_slice(&ip.octets());
                self.push_control(libc::SOL_IPV6, libc::IPV6_PKTINFO, &data);
            }
        }
    }

    fn push_control(&mut self, level: c_int, kind: c_int, data: &[u8]) {
        let space = &mut self.control[self.control_bytes..][..control_space(data.len())];
        // SAFETY: a header is integers.
        let mut header: cmsghdr = unsafe { mem::zeroed() };
        header.cmsg_len = (CONTROL_HEADER_BYTES + data.len()) as _;
        header.cmsg_level = level;
        header.cmsg_type = kind;
        // SAFETY: `space` is at least a header long.
        unsafe { space.as_mut_ptr().cast::<cmsghdr>().write_unaligned(header) };
        space[CONTROL_HEADER_BYTES..][..data.len()].copy_from_slice(data);
        self.control_bytes += space.len();
    }
}

/// Sleeps on a fixed set of sockets, with a timeout finer than a millisecond.
pub struct Poller(Vec<libc::pollfd>);

impl Poller {
    pub fn new(sockets: &[UdpSocket]) -> Self {
        let entries = sockets.iter().map(|socket| libc::pollfd {
            fd: socket.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        });
        Self(entries.collect())
    }

    /// The positions of the readable sockets.
    pub fn wait(&mut self, timeout: Option<Duration>) -> io::Result<impl Iterator<Item = usize>> {
        let timeout = timeout.map(|timeout| libc::timespec {
            tv_sec: timeout.as_secs().min(i32::MAX as u64) as _,
            tv_nsec: timeout.subsec_nanos() as _,
        });
        let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
        let (entries, count) = (self.0.as_mut_ptr(), self.0.len() as _);
        // SAFETY: `entries` holds `count` entries, and `timeout` is null or points to a local.
        let ready = match checked(unsafe { libc::ppoll(entries, count, timeout, ptr::null()) }) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
            result => result?,
        };
        let positions = (0..self.0.len()).filter(|&index| self.0[index].revents != 0);
        Ok(positions.take(ready))
    }
}

fn control_space(data_bytes: usize) -> usize {
    CONTROL_HEADER_BYTES + data_bytes.next_multiple_of(size_of::<usize>())
}

fn checked(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
