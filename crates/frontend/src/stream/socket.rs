//! A non-blocking stream socket, with or without TLS.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::os::fd::{AsRawFd, RawFd};

use arrayvec::ArrayVec;
use rustls::{HandshakeKind, ServerConnection};

use super::kernel_buffers;
use crate::connection::Output;

/// The most pieces that one system call is given.
const MAX_PIECES: usize = 256;

#[derive(Debug)]
pub struct Socket {
    raw: socket2::Socket,
    tls: Option<Box<ServerConnection>>,
}

impl Socket {
    pub fn new(raw: socket2::Socket, tls: Option<ServerConnection>) -> Self {
        Self {
            raw,
            tls: tls.map(Box::new),
        }
    }

    pub fn descriptor(&self) -> RawFd {
        self.raw.as_raw_fd()
    }

    /// Whether a read that does not fill its buffer shows that nothing more has arrived.
    pub fn short_read_drains(&self) -> bool {
        self.tls.is_none()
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

    pub fn received_bytes(&self) -> usize {
        kernel_buffers::received_bytes(&self.raw).unwrap_or(0)
    }

    pub fn bound_output(&self, is_bounded: bool) {
        kernel_buffers::bound_output(&self.raw, is_bounded);
    }

    #[inline]
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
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

    /// Sends as much of `output` as it can. Returns whether the socket is full with something left.
    #[inline]
    pub fn write(&mut self, output: &mut Output) -> io::Result<bool> {
        let outcome = match &mut self.tls {
            None => write_plain(&self.raw, output),
            Some(tls) => write_tls(tls, &mut self.raw, output),
        };
        match outcome {
            Ok(()) => Ok(false),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(true),
            Err(error) => Err(error),
        }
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
fn write_plain(raw: &socket2::Socket, output: &mut Output) -> io::Result<()> {
    while !output.is_empty() {
        let sent_bytes = match output.whole() {
            Some(bytes) => raw.send_with_flags(bytes, libc::MSG_NOSIGNAL)?,
            None => write_pieces(output, |pieces| {
                raw.send_vectored_with_flags(pieces, libc::MSG_NOSIGNAL)
            })?,
        };
        output.advance(sent_bytes);
    }
    Ok(())
}

#[inline(never)]
fn write_pieces(
    output: &Output,
    write: impl FnOnce(&[IoSlice<'_>]) -> io::Result<usize>,
) -> io::Result<usize> {
    let pieces = output.pieces().take(MAX_PIECES).map(IoSlice::new);
    write(&pieces.collect::<ArrayVec<_, MAX_PIECES>>())
}

fn write_tls(
    tls: &mut ServerConnection,
    raw: &mut socket2::Socket,
    output: &mut Output,
) -> io::Result<()> {
    loop {
        let taken_bytes = match output.whole() {
            Some(bytes) => tls.writer().write(bytes)?,
            None => write_pieces(output, |pieces| tls.writer().write_vectored(pieces))?,
        };
        output.advance(taken_bytes);
        if !tls.wants_write() {
            // It takes nothing more only when its buffer is full and the handshake unfinished.
            return if output.is_empty() {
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
