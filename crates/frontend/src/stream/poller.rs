//! One core's epoll set, with its events sorted by what they are for.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

use super::Doorbell;

/// What a descriptor is registered as. Events are edge-triggered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Connection(usize),
    Listener,
    /// A descriptor of the caller's, such as a UDP socket.
    Foreign(RawFd),
    Doorbell,
}

impl From<Origin> for Token {
    fn from(origin: Origin) -> Self {
        Self(match origin {
            Origin::Connection(id) => id << 2,
            Origin::Foreign(descriptor) => (descriptor as usize) << 2 | 1,
            Origin::Listener => 2,
            Origin::Doorbell => 3,
        })
    }
}

impl From<Token> for Origin {
    fn from(Token(token): Token) -> Self {
        match token & 3 {
            0 => Self::Connection(token >> 2),
            1 => Self::Foreign((token >> 2) as RawFd),
            2 => Self::Listener,
            _ => Self::Doorbell,
        }
    }
}

#[derive(Debug)]
pub struct Poller {
    poll: Poll,
    events: Events,
    pub doorbell: Arc<Doorbell>,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        let poll = Poll::new()?;
        let doorbell = Doorbell::new(Waker::new(poll.registry(), Origin::Doorbell.into())?);
        Ok(Self {
            poll,
            events: Events::with_capacity(256),
            doorbell: Arc::new(doorbell),
        })
    }

    pub fn add(&self, descriptor: RawFd, origin: Origin) -> io::Result<()> {
        self.poll.registry().register(
            &mut SourceFd(&descriptor),
            origin.into(),
            Interest::READABLE,
        )
    }

    /// Writability is watched only while a write is blocked, because a Unix socket signals it
    /// each time that its peer reads.
    pub fn watch_writes(&self, descriptor: RawFd, origin: Origin, watch: bool) -> io::Result<()> {
        let interest = if watch {
            Interest::READABLE | Interest::WRITABLE
        } else {
            Interest::READABLE
        };
        self.poll
            .registry()
            .reregister(&mut SourceFd(&descriptor), origin.into(), interest)
    }

    /// Sleeps until something is ready, the doorbell rings or `timeout` passes.
    pub fn wait(&mut self, timeout: Option<Duration>) -> &Events {
        let sleeps = timeout != Some(Duration::ZERO) && self.doorbell.fall_asleep();
        let outcome = self.poll.poll(
            &mut self.events,
            if sleeps {
                timeout
            } else {
                Some(Duration::ZERO)
            },
        );
        if timeout != Some(Duration::ZERO) {
            self.doorbell.wake_up();
        }

        if let Err(error) = outcome {
            assert_eq!(
                error.kind(),
                io::ErrorKind::Interrupted,
                "epoll failed: {error}"
            );
        }
        &self.events
    }
}
