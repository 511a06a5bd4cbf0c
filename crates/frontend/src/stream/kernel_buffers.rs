//! What the kernel holds for a stream socket, in each direction.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use libc::c_int;
use mica_transport::udp::set_option;
use socket2::Socket;

/// How much TCP takes beyond what it has put on the wire. Left alone it takes megabytes for each
/// client that is slow to read, and a container is charged for them.
const MAX_WAITING_BYTES: c_int = 64 << 10;

/// Sets or lifts that bound. A listener passes it on to those that it accepts.
pub fn bound_output(socket: &Socket, is_bounded: bool) {
    let bytes = if is_bounded { MAX_WAITING_BYTES } else { 0 };
    // A Unix socket has no such option, and a small buffer anyway.
    let _ = set_option(socket, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, bytes);
}

pub fn unsent_bytes(socket: &Socket) -> io::Result<usize> {
    queued_bytes(socket, libc::TIOCOUTQ)
}

pub fn received_bytes(socket: &Socket) -> io::Result<usize> {
    queued_bytes(socket, libc::FIONREAD)
}

fn queued_bytes(socket: &Socket, request: libc::Ioctl) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: both requests that this module makes write one `int`.
    nix::errno::Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) })?;
    Ok(bytes as usize)
}
