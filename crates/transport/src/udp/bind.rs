//! Opens UDP sockets. A port that another process holds is always an error.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Once;

use socket2::{Domain, SockRef, Socket, Type};

use super::system::set_option;

/// Room for the windows of many clients. The kernel takes the memory only as it fills.
const BUFFER_BYTES: i32 = 4 << 20;

/// memcached's own limit. It leaves room for most tunnels, and channels find out if it does not.
const USUAL_PAYLOAD_BYTES: usize = 1400;

/// What the kernel charges a buffer for such a datagram, its bookkeeping included.
const CHARGED_BYTES: usize = 2304;

/// For loopback and jumbo frames, where a datagram takes the kernel little longer than a usual one.
/// It still fits an allocation of 8 KiB.
const LARGE_PAYLOAD_BYTES: usize = 5 * USUAL_PAYLOAD_BYTES;

/// The longest datagram that some sockets are used for, and how many usual ones a buffer holds.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    pub payload_bytes: usize,
    pub datagrams: usize,
}

/// A socket that alone receives what is sent to `address`. An IPv6 wildcard leaves IPv4 free.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    serve(address, false)
}

/// `count` sockets on one address, over which the kernel spreads peers.
pub fn bind_shared(address: SocketAddr, count: usize) -> io::Result<Vec<UdpSocket>> {
    // The first takes the port before it offers to share, so that it cannot join another server.
    let mut sockets = vec![bind(address)?];
    let address = sockets[0].local_addr()?;
    SockRef::from(&sockets[0]).set_reuse_port(count > 1)?;
    for _ in 1..count {
        sockets.push(serve(address, true)?);
    }
    Ok(sockets)
}

pub(super) fn ephemeral(wildcard: IpAddr) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(wildcard, 0);
    let socket = open(address)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

fn serve(address: SocketAddr, shared: bool) -> io::Result<UdpSocket> {
    let attempt = || {
        let socket = open(address)?;
        socket.set_reuse_port(shared)?;
        if address.ip().is_unspecified() {
            match address {
                SocketAddr::V4(_) => set_option(&socket, libc::SOL_IP, libc::IP_PKTINFO, 1),
                SocketAddr::V6(_) => set_option(&socket, libc::SOL_IPV6, libc::IPV6_RECVPKTINFO, 1),
            }?;
        }
        socket.bind(&address.into())?;
        Ok(socket.into())
    };
    attempt().map_err(|error: io::Error| {
        io::Error::new(
            error.kind(),
            format!("cannot listen on udp:{address}: {error}"),
        )
    })
}

fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }

    // Only a privileged process may pass the host's cap; any other gets as much as the cap allows.
    for (forced, capped) in [
        (libc::SO_RCVBUFFORCE, libc::SO_RCVBUF),
        (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF),
    ] {
        set_option(&socket, libc::SOL_SOCKET, forced, BUFFER_BYTES)
            .or_else(|_| set_option(&socket, libc::SOL_SOCKET, capped, BUFFER_BYTES))?;
    }

    // Old kernels and sandboxes lack these two, and everything works without them.
    let _ = set_option(&socket, libc::SOL_UDP, libc::UDP_GRO, 1);
    let _ = set_option(&socket, libc::SOL_SOCKET, libc::SO_RXQ_OVFL, 1);
    Ok(socket)
}

impl Capacity {
    /// Large datagrams need buffers that the host has not capped, and a kernel that can segment.
    /// The sandboxes that cannot may also fragment a probe that is too large for its path.
    pub(super) fn of(sockets: &[UdpSocket], can_segment: bool) -> io::Result<Self> {
        let mut buffer_bytes = usize::MAX;
        for socket in sockets {
            buffer_bytes = buffer_bytes.min(granted_bytes(socket)?);
        }
        Ok(Self {
            payload_bytes: match can_segment && !is_capped(buffer_bytes) {
                true => LARGE_PAYLOAD_BYTES,
                false => USUAL_PAYLOAD_BYTES,
            },
            // What has been read is given back only a quarter of the buffer at a time.
            datagrams: buffer_bytes / 4 * 3 / CHARGED_BYTES,
        })
    }
}

/// The kernel grants twice what is asked for.
fn is_capped(granted_bytes: usize) -> bool {
    granted_bytes / 2 < BUFFER_BYTES as usize
}

/// The size of the socket's smaller buffer. The first that the host has capped is logged.
fn granted_bytes(socket: &UdpSocket) -> io::Result<usize> {
    static WARNING: Once = Once::new();
    let socket = SockRef::from(socket);
    let [receive, send] = [socket.recv_buffer_size()?, socket.send_buffer_size()?];
    let granted_bytes = receive.min(send);
    if is_capped(granted_bytes) {
        WARNING.call_once(|| {
            log::warn!(
                "the kernel caps UDP socket buffers at {} bytes to receive and {} to send, so less is \
                 kept in flight; for full speed set net.core.rmem_max and net.core.wmem_max to \
                 {BUFFER_BYTES}",
                receive / 2,
                send / 2,
            );
        });
    }
    Ok(granted_bytes)
}
