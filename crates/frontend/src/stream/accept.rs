//! Accepts connections, or refuses them at once when there are too many.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use super::poller::{Origin, Poller};
use super::{Front, kernel_buffers};
use crate::connection::Counters;
use crate::listen::Listener;
use crate::log_limited;

/// How many connections one listener yields before the core serves those that it has.
const ACCEPTS_PER_TURN: usize = 32;

#[derive(Debug)]
pub struct Door {
    listeners: Vec<Listener>,
    state: State,
    /// Given up when descriptors run out, to accept a newcomer just long enough to refuse it.
    spare_descriptor: Option<File>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Quiet,
    /// Someone may be waiting.
    Knocked,
    /// Accepting fails for want of resources, so it is tried again only now and then.
    Stuck,
}

impl Door {
    pub fn new(listeners: Vec<Listener>, poller: &Poller) -> io::Result<Self> {
        for listener in &listeners {
            kernel_buffers::bound_output(&listener.socket, true);
            poller.add(listener.socket.as_raw_fd(), Origin::Listener)?;
        }
        Ok(Self {
            listeners,
            state: State::Quiet,
            spare_descriptor: spare_descriptor(),
        })
    }

    pub fn knock(&mut self) {
        self.state = State::Knocked;
    }

    pub fn retry(&mut self) {
        if self.is_stuck() {
            self.knock();
        }
    }

    pub fn is_busy(&self) -> bool {
        self.state == State::Knocked
    }

    pub fn is_stuck(&self) -> bool {
        self.state == State::Stuck
    }

    #[inline]
    pub fn accept(&mut self, front: &Arc<Front>, counters: &Counters) {
        if self.is_busy() {
            self.state = State::Quiet;
            for index in 0..self.listeners.len() {
                self.accept_from(index, front, counters);
            }
        }
    }

    fn accept_from(&mut self, index: usize, front: &Arc<Front>, counters: &Counters) {
        for _ in 0..ACCEPTS_PER_TURN {
            match self.accept_one(index, front, counters) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    log_limited!(
                        Warn,
                        "cannot accept on {}: {error}",
                        self.listeners[index].address
                    );
                    self.state = State::Stuck;
                    return;
                }
            }
        }
        self.state = State::Knocked;
    }

    fn accept_one(
        &mut self,
        index: usize,
        front: &Arc<Front>,
        counters: &Counters,
    ) -> io::Result<()> {
        let listener = &self.listeners[index];
        let accept = || {
            listener
                .socket
                .accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
        };

        match accept() {
            Ok((socket, peer)) if front.has_room() => {
                front.deal(listener, socket, &peer)?;
                counters.total_connections.increment();
                Ok(())
            }
            Ok((socket, _)) => {
                refuse(socket, "-c allows no more", counters);
                Ok(())
            }
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                self.spare_descriptor = None;
                let refused =
                    accept().map(|(socket, _)| refuse(socket, "out of descriptors", counters));
                self.spare_descriptor = spare_descriptor();
                refused
            }
            Err(error) => Err(error),
        }
    }
}

fn refuse(socket: socket2::Socket, cause: &str, counters: &Counters) {
    log_limited!(Warn, "refused a connection: {cause}");
    counters.rejected_connections.increment();
    // A courtesy: the peer may be gone already.
    let _ = socket.send_with_flags(b"ERROR Too many open connections\r\n", libc::MSG_NOSIGNAL);
}

fn spare_descriptor() -> Option<File> {
    File::open("/dev/null").ok()
}
