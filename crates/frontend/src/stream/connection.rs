//! Moves bytes between one socket and its session.

use std::io::ErrorKind;
use std::time::Instant;

use mica_protocol::datagram::Route;

use super::buffers::{Input, Spares};
use super::registry::{Registration, State};
use super::socket::Socket;
use super::timeouts::Progress;
use crate::connection::{CloseReason, Context, Pause, SHORT_OUTPUT_BYTES, Session, Turn};

#[derive(Debug)]
pub struct Connection {
    pub link: Link,
    pub session: Session,
    pub input: Input,
    /// The socket may have input.
    pub readable: bool,
    /// The peer has closed its side, so only a read of nothing shows that all has been read.
    pub hung_up: bool,
    /// No more input will come.
    pub ended: bool,
    /// The socket is full, with output left.
    pub write_blocked: bool,
    /// The kernel takes as much of its output as it likes.
    pub is_unbounded: bool,
    /// A forwarded request has been answered since the last write.
    pub answered: bool,
    /// Since its last turn it is the peer that holds it up, and not the server.
    pub waits_for_peer: bool,
    pub progress: Progress,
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
    pub fn new(link: Link, mut session: Session, now: Instant) -> Self {
        session.note_activity(now);
        Self {
            link,
            session,
            input: Input::default(),
            readable: true,
            hung_up: false,
            ended: false,
            write_blocked: false,
            is_unbounded: false,
            answered: false,
            waits_for_peer: false,
            progress: Progress::new(now),
        }
    }

    /// Whether the session has used up its input and more may be there.
    #[inline]
    pub fn should_read(&self) -> bool {
        self.readable && !self.ended && self.session.pause == Pause::Input
    }

    /// Whether it takes no more commands until its peer reads. A few hundred short writes fill a
    /// Unix socket, so that alone does not stop a client that writes ahead.
    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.write_blocked && self.session.output.len() >= SHORT_OUTPUT_BYTES
    }

    /// Whether its next read may have the buffer that it needs. If not, it is in the line for room.
    #[inline]
    pub fn finds_room_to_read(&mut self, context: &mut Context) -> bool {
        let growth_bytes = self.input.growth_bytes(self.session.need_bytes());
        growth_bytes == 0 || self.session.finds_room(growth_bytes, context)
    }

    pub fn is_delivering(&self) -> bool {
        matches!(&self.link, Link::Stream(socket, _) if socket.is_delivering())
    }

    /// Notes what it waits for, and settles with the room.
    #[inline]
    pub fn end_turn(&mut self, spares: &mut Spares, context: &mut Context) {
        let session = &self.session;
        self.waits_for_peer = self.write_blocked
            || (session.pause == Pause::Input
                && !session.waits_for_room()
                && !session.owes_replies());
        self.show_pause();
        self.input.park(spares);
        self.session.end_turn(self.input.capacity(), context);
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
                registration.mark_active(now);
                self.note_moved(bytes, now);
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
    fn show_pause(&self) {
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
        Turn::new(&mut self.session, self.input.bytes())
    }

    /// Sends what it can. Returns `false` if the peer is gone.
    #[inline]
    pub fn write(&mut self, now: Instant, spares: &mut Spares, context: &Context) -> bool {
        let Link::Stream(socket, _) = &mut self.link else {
            return true;
        };

        let output = &mut self.session.output;
        let unsent_bytes = output.len();
        let outcome = socket.write(output);
        let bytes = unsent_bytes - output.len();
        context.counters().bytes_written.add(bytes as u64);
        let Ok(blocked) = outcome else { return false };
        self.write_blocked = blocked;
        self.answered = false;

        if output.is_empty() {
            spares.take_back_output(&mut output.buffer);
        } else if context.room.is_short() || output.len() < SHORT_OUTPUT_BYTES {
            // One that is still appended to might never empty.
            output.shrink();
        }
        self.note_moved(bytes, now);
        true
    }

    #[inline]
    fn note_moved(&mut self, bytes: usize, now: Instant) {
        if bytes > 0 {
            self.session.note_activity(now);
            self.progress.add(bytes, now);
        }
    }
}
