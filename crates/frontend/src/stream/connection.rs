//! Moves bytes between one socket and its session.

use std::io::ErrorKind;
use std::time::Instant;

use mica_protocol::datagram::Route;

use super::buffers::{Input, Spares};
use super::registry::{Registration, State};
use super::socket::Socket;
use super::timeouts::Activity;
use crate::connection::{CloseReason, Context, Pause, Session, Turn};

#[derive(Debug)]
pub struct Connection {
    pub link: Link,
    pub session: Session,
    pub input: Input,
    /// How much of the session's output has been sent.
    sent_bytes: usize,
    /// The socket may have input.
    pub readable: bool,
    /// The peer has closed its side, so only a read of nothing shows that all has been read.
    pub hung_up: bool,
    /// No more input will come.
    pub ended: bool,
    /// The socket is full, with output left.
    pub write_blocked: bool,
    /// A forwarded request has been answered since the last write.
    pub answered: bool,
    pub activity: Activity,
}

#[derive(Debug)]
pub enum Link {
    Stream(Socket, Registration),
    /// One stock UDP request, answered when its session ends.
    Datagram {
        route: Route,
        request_id: u16,
    },
    /// Closed, and kept until its last ticket is completed.
    Gone,
}

impl Connection {
    pub fn new(link: Link, session: Session, now: Instant) -> Self {
        Self {
            link,
            session,
            input: Input::default(),
            sent_bytes: 0,
            readable: true,
            hung_up: false,
            ended: false,
            write_blocked: false,
            answered: false,
            activity: Activity::new(now),
        }
    }

    /// Whether the session has used up its input and more may be there.
    #[inline]
    pub fn should_read(&self) -> bool {
        self.readable && !self.ended && self.session.pause == Pause::Input
    }

    /// Whether its next read needs the budget's leave.
    #[inline]
    pub fn waits_for_buffer(&self) -> bool {
        self.should_read() && self.input.wants_large_buffer()
    }

    /// Whether its socket could complete, without waiting for the peer, the transfer that waits
    /// for memory.
    pub fn is_ready_to_transfer(&mut self) -> bool {
        let Link::Stream(socket, _) = &mut self.link else {
            return false;
        };
        if self.session.pause == Pause::Memory {
            return socket.can_send_at_once(self.session.wanted_bytes());
        }
        // One byte is all that a line is ever known to lack.
        let missing_bytes = (self.session.need_bytes()).saturating_sub(self.input.bytes().len());
        missing_bytes > 1 && socket.gather(missing_bytes)
    }

    pub fn is_delivering(&self) -> bool {
        matches!(&self.link, Link::Stream(socket, _) if socket.is_delivering())
    }

    /// Whether it is the peer that holds the connection up, and not the server.
    pub fn waits_for_peer(&self) -> bool {
        self.write_blocked || (self.session.pause == Pause::Input && !self.waits_for_buffer())
    }

    #[inline]
    pub fn read(&mut self, now: Instant, spares: &mut Spares, context: &Context) {
        let Link::Stream(socket, registration) = &mut self.link else {
            return;
        };

        let space = self.input.space(self.session.need_bytes(), spares);
        let was_handshaking = socket.is_handshaking();
        let outcome = socket.read(space);
        if was_handshaking && socket.has_new_session() {
            context.counters().ssl_new_sessions.increment();
        }
        match outcome {
            Ok(0) => self.end_input(CloseReason::Normal),
            Ok(bytes) => {
                self.readable = bytes == space.len() || self.hung_up || !socket.short_read_drains();
                self.input.filled(bytes);
                self.activity.moved(bytes, now);
                registration.mark_active(now);
                context.counters().bytes_read.add(bytes as u64);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => {
                crate::log_limited!(Debug, "connection {}: {error}", socket.descriptor());
                let reason = match error.kind() {
                    _ if socket.is_handshaking() => {
                        context.counters().ssl_handshake_errors.increment();
                        CloseReason::Error
                    }
                    ErrorKind::InvalidData => {
                        context.counters().ssl_proto_errors.increment();
                        CloseReason::Error
                    }
                    // Few clients take leave of TLS before they hang up.
                    ErrorKind::UnexpectedEof => CloseReason::Normal,
                    _ => CloseReason::Error,
                };
                self.end_input(reason);
            }
        }
    }

    pub fn end_input(&mut self, reason: CloseReason) {
        (self.ended, self.session.close_reason) = (true, reason);
    }

    /// Tells `stats conns` what it waits for.
    #[inline]
    pub fn show_pause(&self) {
        let missing_bytes = (self.session.need_bytes()).saturating_sub(self.input.bytes().len());
        self.show(match self.session.pause {
            _ if self.session.is_watching() => State::Watching,
            _ if self.write_blocked => State::Writing,
            _ if self.session.owes_replies() => State::AwaitingBackend,
            // One byte is all that a line is ever known to lack.
            Pause::Input if missing_bytes > 1 => State::AwaitingValue,
            Pause::Input => State::AwaitingCommand,
            Pause::Finished => State::Closing,
            _ => State::Ready,
        });
    }

    #[inline]
    pub fn show(&self, state: State) {
        if let Link::Stream(_, registration) = &self.link {
            registration.show(state);
        }
    }

    #[inline]
    pub fn turn(&mut self) -> Turn<'_> {
        let outlet = match &self.link {
            Link::Stream(socket, _) => socket.outlet(),
            _ => None,
        };
        Turn::new(&mut self.session, self.input.bytes()).with_outlet(outlet)
    }

    /// Sends what it can. Returns `false` if the peer is gone.
    #[inline]
    pub fn write(&mut self, now: Instant, spares: &mut Spares, context: &Context) -> bool {
        let Link::Stream(socket, _) = &mut self.link else {
            return true;
        };

        let output = &mut self.session.output;
        let Ok((bytes, blocked)) = socket.write(&output[self.sent_bytes..]) else {
            return false;
        };
        self.activity.moved(bytes, now);
        context.counters().bytes_written.add(bytes as u64);
        self.sent_bytes += bytes;
        self.write_blocked = blocked;
        self.answered = false;

        if self.sent_bytes == output.len() {
            self.sent_bytes = 0;
            spares.take_back_output(output);
        } else if context.budget.is_spent()
            && output.capacity() > 2 * (output.len() - self.sent_bytes)
        {
            let rest = output[std::mem::take(&mut self.sent_bytes)..].to_vec();
            spares.take_back_output(output);
            *output = rest;
        }
        true
    }
}
