//! A non-blocking stream socket, with or without TLS.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};

use rustls::{HandshakeKind, ServerConnection};

use super::kernel_buffers;
use crate::connection::Outlet;

/// The most of a message that can have left the kernel for the TLS library's buffers.
const TLS_BUFFERED_BYTES: usize = 32 << 10;

#[derive(Debug)]
pub struct Socket {
    raw: socket2::Socket,
    tls: Option<Box<ServerConnection>>,
    /// The kernel has been told to signal only a whole message.
    gathering: bool,
}

impl Socket {
    pub fn new(raw: socket2::Socket, tls: Option<ServerConnection>) -> Self {
        Self {
            raw,
            tls: tls.map(Box::new),
            gathering: false,
        }
    }

    pub fn descriptor(&self) -> RawFd {
        self.raw.as_raw_fd()
    }

    /// Whether a read that does not fill its buffer shows that nothing more has arrived.
    pub fn short_read_drains(&self) -> bool {
        self.tls.is_none()
    }

    /// TLS has to copy all that it sends anyway.
    #[inline]
    pub fn outlet(&self) -> Option<&dyn Outlet> {
        self.tls.is_none().then_some(&self.raw)
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Whether its handshake is done, and did not resume a session.
    pub fn has_new_session(&self) -> bool {
        let done = self.tls.as_ref().filter(|tls| !tls.is_handshaking());
        done.is_some_and(|tls| tls.handshake_kind() != Some(HandshakeKind::Resumed))
    }

    /// Whether the kernel holds output that a live peer has not acknowledged.
    pub fn is_delivering(&self) -> bool {
        kernel_buffers::unsent_bytes(&self.raw).is_ok_and(|bytes| bytes > 0)
            && self.raw.peer_addr().is_ok()
    }

    pub fn can_send_at_once(&self, bytes: usize) -> bool {
        kernel_buffers::send_room_bytes(&self.raw).is_ok_and(|room_bytes| room_bytes >= bytes)
    }

    /// Whether so many bytes have arrived. If not, the socket signals once they have.
    pub fn gather(&mut self, bytes: usize) -> bool {
        let bytes = match self.tls {
            Some(_) => bytes.saturating_sub(TLS_BUFFERED_BYTES),
            None => bytes,
        };
        if !std::mem::replace(&mut self.gathering, true) {
            // Where this fails, as where the message outgrows the buffer, it waits for the budget.
            let _ = kernel_buffers::make_room(&self.raw, bytes);
            let _ = kernel_buffers::gather(&self.raw, bytes);
            // Only a read makes TCP announce the larger window.
            let _ = self.raw.peek(&mut [MaybeUninit::uninit()]);
        }
        kernel_buffers::received_bytes(&self.raw).is_ok_and(|arrived| arrived >= bytes)
    }

    #[inline]
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if std::mem::take(&mut self.gathering) {
            kernel_buffers::gather(&self.raw, 1)?;
        }
        let Some(tls) = &mut self.tls else {
            return self.raw.read(buffer);
        };

        match tls.reader().read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            outcome => return outcome,
        }
        tls.read_tls(&mut self.raw)?;
        tls.process_new_packets()
            .map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;

        // Records that carry no data must not keep the core: the caller comes back in its turn.
        tls.reader()
            .read(buffer)
            .map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => ErrorKind::Interrupted.into(),
                _ => error,
            })
    }

    /// Takes as much of `bytes` as it can. Returns how many, and whether the socket is full with
    /// something left to send.
    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<(usize, bool)> {
        let mut taken = 0;
        let outcome = match &mut self.tls {
            None => write_plain(&self.raw, bytes, &mut taken),
            Some(tls) => write_tls(tls, &mut self.raw, bytes, &mut taken),
        };
        match outcome {
            Ok(()) => Ok((taken, false)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok((taken, true)),
            Err(error) => Err(error),
        }
    }
}

impl Outlet for socket2::Socket {
    /// An error is met again when the rest is written.
    fn write(&self, pieces: &[IoSlice<'_>]) -> usize {
        self.send_vectored_with_flags(pieces, libc::MSG_NOSIGNAL)
            .unwrap_or(0)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            // A courtesy, which also carries any alert. The peer may be gone.
            let _ = tls.write_tls(&mut self.raw);
        }
    }
}

#[inline]
fn write_plain(raw: &socket2::Socket, bytes: &[u8], taken: &mut usize) -> io::Result<()> {
    while *taken < bytes.len() {
        *taken += raw.send_with_flags(&bytes[*taken..], libc::MSG_NOSIGNAL)?;
    }
    Ok(())
}

fn write_tls(
    tls: &mut ServerConnection,
    raw: &mut socket2::Socket,
    bytes: &[u8],
    taken: &mut usize,
) -> io::Result<()> {
    loop {
        let accepted = tls.writer().write(&bytes[*taken..])?;
        *taken += accepted;
        if !tls.wants_write() {
            // It takes nothing more only when its buffer is full and the handshake unfinished.
            return if *taken == bytes.len() {
                Ok(())
            } else {
                Err(ErrorKind::WouldBlock.into())
            };
        }
        while tls.wants_write() {
            tls.write_tls(raw)?;
        }
    }
}
