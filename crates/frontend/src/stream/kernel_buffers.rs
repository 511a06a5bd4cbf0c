//! What the kernel holds for a stream socket, in each direction.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use libc::c_int;
use mica_transport::udp::set_option;
use socket2::Socket;

/// The window moves by whole segments, and one that is partly read counts in full.
const SEGMENTS_BYTES: usize = 256 << 10;

/// How much a write would take at once, with an allowance for the kernel's own overhead.
pub fn send_room_bytes(socket: &Socket) -> io::Result<usize> {
    Ok((socket.send_buffer_size()? / 8 * 7).saturating_sub(unsent_bytes(socket)?))
}

pub fn unsent_bytes(socket: &Socket) -> io::Result<usize> {
    queued_bytes(socket, libc::TIOCOUTQ)
}

pub fn received_bytes(socket: &Socket) -> io::Result<usize> {
    queued_bytes(socket, libc::FIONREAD)
}

/// Grows TCP's receive buffer for so many bytes. The kernel fits the buffer to the mark of
/// [`gather`], which must be set afterwards, and too tightly: the window can close just short of it.
pub fn make_room(socket: &Socket, bytes: usize) -> io::Result<()> {
    gather(socket, 2 * bytes + SEGMENTS_BYTES)
}

/// Has TCP gather so many bytes before it signals any.
pub fn gather(socket: &Socket, bytes: usize) -> io::Result<()> {
    let bytes = c_int::try_from(bytes).unwrap_or(c_int::MAX);
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, bytes)
}

fn queued_bytes(socket: &Socket, request: libc::Ioctl) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: both requests that this module makes write one `int`.
    nix::errno::Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) })?;
    Ok(bytes as usize)
}
