//! How a thread sleeps until a datagram comes, and how other threads end or change that sleep.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use mica_transport::udp;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token, Waker};

/// Every other token is a socket's descriptor.
const BELL: Token = Token(usize::MAX);

pub struct Sleeper {
    poll: Poll,
    events: Events,
}

/// A ring is never lost: one that finds its sleeper awake ends the next sleep.
pub struct Bell(Waker);

/// Whether datagrams wake a sleeper. Changing that does not itself wake it.
pub struct Watch {
    registry: Registry,
    sockets: Vec<RawFd>,
    is_on: bool,
}

impl Sleeper {
    pub fn new(sockets: &[RawFd]) -> io::Result<(Self, Bell)> {
        let poll = Poll::new()?;
        for socket in sockets {
            let (source, token) = (&mut SourceFd(socket), Token(*socket as usize));
            (poll.registry()).register(source, token, Interest::READABLE)?;
        }
        let bell = Bell(Waker::new(poll.registry(), BELL)?);
        let events = Events::with_capacity(sockets.len() + 1);
        Ok((Self { poll, events }, bell))
    }

    /// `sockets` are those that it was made with, and must be open whenever the watch is changed.
    pub fn watch(&self, sockets: Vec<RawFd>) -> io::Result<Watch> {
        Ok(Watch {
            registry: self.poll.registry().try_clone()?,
            sockets,
            is_on: true,
        })
    }

    pub fn sleep(&mut self, timeout: Option<Duration>) {
        if let Err(error) = self.poll.poll(&mut self.events, timeout) {
            assert_eq!(error.kind(), io::ErrorKind::Interrupted, "{error}");
        }
    }

    /// The sockets that ended the last sleep. They are not reported again until more arrives.
    pub fn readable(&self) -> impl Iterator<Item = RawFd> {
        let tokens = self.events.iter().map(|event| event.token());
        tokens.filter(|&token| token != BELL).map(|t| t.0 as RawFd)
    }
}

impl Bell {
    pub fn ring(&self) {
        self.0.wake().expect("an eventfd takes every write");
    }
}

impl Watch {
    /// Turning it on reports what came while it was off.
    #[inline]
    pub fn set(&mut self, on: bool) {
        if std::mem::replace(&mut self.is_on, on) == on {
            return;
        }
        // Unlike removing and adding a socket, neither of these takes memory.
        for socket in &self.sockets {
            let (source, token) = (&mut SourceFd(socket), Token(*socket as usize));
            let changed = match on {
                true => self.registry.reregister(source, token, Interest::READABLE),
                false => udp::mute(&self.registry, *socket),
            };
            changed.expect("the socket is open and registered");
        }
    }
}

#[cfg(test)]
impl Sleeper {
    pub fn was_woken(&self) -> bool {
        !self.events.is_empty()
    }
}

#[cfg(test)]
impl Watch {
    pub fn is_on(&self) -> bool {
        self.is_on
    }
}
