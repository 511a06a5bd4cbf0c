//! Runs one connection's messages, and keeps their answers in order.

use std::os::fd::RawFd;
use std::time::Instant;

use mica_protocol::control::StatsGroup;
use mica_protocol::{
    Action, Command, Control, Decoder, Dialect, LARGE_BYTES, Message, Phrase, Reply, Request,
    Status, Style,
};

use super::admin::Phase;
use super::reply_queue::{Order, ReplyQueue};
use super::room::{Account, Room};
use super::{Backend, CloseReason, Context, Output, Ticket};
use crate::logins::Exchange;

/// A connection takes no more commands while this much output is unsent.
const OUTPUT_BYTES: usize = 256 << 10;

/// The same while room is short, and not counting large values.
pub const SHORT_OUTPUT_BYTES: usize = 16 << 10;

/// A turn ends after writing this much: an `append` of one byte can rewrite a whole item.
const TURN_WRITE_BYTES: usize = 1 << 20;

/// The most replies that one connection is owed at a time.
const WINDOW: usize = 128;

/// A read whose reply may have to be kept is first offered this much. A longer value is asked for
/// again when it is next to be sent.
const OFFER_BYTES: usize = 8 << 10;

/// The same while room is short, for all but the first few that are owed.
const SHORT_OFFER_BYTES: usize = 512;
const FULL_OFFERS: usize = 4;

/// What is set aside for statistics that list every prefix, size or connection.
const LISTING_BYTES: usize = 1 << 20;

/// One stock client's conversation.
#[derive(Debug)]
pub struct Session {
    /// Answers, in order, for the caller to send and remove.
    pub output: Output,
    /// Why the last turn ended.
    pub pause: Pause,
    /// Its socket's, by which `watch` names it.
    pub descriptor: Option<RawFd>,
    /// What `watch` will say of its end. Unless a cause is known, something went wrong.
    pub close_reason: CloseReason,
    pub(super) decoder: Decoder,
    /// A login that awaits the answer to a challenge.
    pub(super) exchange: Option<Exchange>,
    pub(super) phase: Phase,
    pub(super) replies: ReplyQueue,
    /// How long the input must be before decoding is worth another try.
    pub(super) need_bytes: usize,
    /// The size of the items that this turn's writes have had the engine go through.
    pub(super) written_bytes: usize,
    account: Account,
    /// Whether the output must be complete before any of it is sent, as over UDP.
    whole_output: bool,
}

/// What a session waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// More input.
    Input,
    /// Its output to be sent.
    Output,
    /// Only the other connections' turns.
    Turn,
    /// One of its tickets to be completed.
    Replies,
    /// The backend: any ticket to be completed, so that it takes more, or its disk.
    Backend,
    /// Its turn in the line for room.
    Room,
    /// Nothing: close the connection once the output is sent.
    Finished,
}

impl Session {
    /// `id` is what [`Context::connection_of`] answers for this session's tickets.
    pub fn new(id: usize, dialect: Option<Dialect>, context: &Context) -> Self {
        let policy = &context.policy;
        Self {
            output: Output::default(),
            pause: Pause::Input,
            decoder: Decoder::new(
                dialect,
                policy.logins.is_some(),
                policy.max_item_bytes as u32,
            ),
            descriptor: None,
            close_reason: CloseReason::Error,
            exchange: None,
            phase: Phase::Open,
            replies: ReplyQueue::default(),
            need_bytes: 1,
            account: Account::new(id, &context.room),
            written_bytes: 0,
            whole_output: false,
        }
    }

    /// A session whose output is sent only at its end, and so may grow to a largest item.
    /// It needs no login: its sender's address has been checked instead.
    pub fn for_datagram(id: usize, dialect: Option<Dialect>, context: &Context) -> Self {
        let decoder = Decoder::new(dialect, false, context.policy.max_item_bytes as u32);
        Self {
            decoder,
            whole_output: true,
            ..Self::new(id, dialect, context)
        }
    }

    pub fn id(&self) -> usize {
        self.account.connection
    }

    /// How much input the next message needs, as far as is known.
    pub fn need_bytes(&self) -> usize {
        self.need_bytes
    }

    pub fn owes_replies(&self) -> bool {
        !self.replies.is_empty()
    }

    /// When its client last sent or took any bytes, which decides its place in the line for room.
    #[inline]
    pub fn active_at(&self) -> Instant {
        self.account.active_at
    }

    #[inline]
    pub fn note_activity(&mut self, now: Instant) {
        self.account.active_at = now;
    }

    #[inline]
    pub fn holds_room(&self) -> bool {
        self.account.bytes() + self.output.copied_bytes() > 0
    }

    /// Whether the session may take so many more bytes now. If not, it is in the line for them, and
    /// must ask again in each of its turns.
    pub fn finds_room(&mut self, bytes: usize, context: &mut Context) -> bool {
        context.room.admits(&mut self.account, bytes)
    }

    /// Whether it has been refused room in this turn.
    #[inline]
    pub fn waits_for_room(&self) -> bool {
        self.account.waits()
    }

    /// Charges the room for what the session and its `input_bytes` hold.
    #[inline]
    pub fn charge(&mut self, input_bytes: usize, context: &mut Context) {
        let buffers = [
            input_bytes,
            self.output.buffer.capacity(),
            self.replies.answered_bytes,
        ];
        context.room.charge(&mut self.account, buffers);
    }

    /// Must follow each turn, once what can be sent has been.
    #[inline]
    pub fn end_turn(&mut self, input_bytes: usize, context: &mut Context) {
        self.charge(input_bytes, context);
        (context.room).end_turn(&mut self.account, || self.output.copied_bytes());
    }

    /// Gives back all that the session holds. Returns `false`, and must be called again, while a
    /// ticket of its is in flight.
    pub fn release(&mut self, context: &mut Context) -> bool {
        self.phase = Phase::Closing;
        self.output = Output::default();
        self.account.stop_waiting();
        let idle = !self.replies.in_flight();
        if idle {
            self.replies.clear(&mut context.slots);
            self.replies = ReplyQueue::default();
        }
        self.end_turn(0, context);
        idle
    }

    /// Takes the reply to a forwarded request.
    #[inline]
    pub fn complete(&mut self, ticket: Ticket, reply: &Reply<'_>, context: &mut Context) {
        context.slots.in_flight -= 1;
        // Only the oldest request is ever promised room.
        let is_oldest = self.replies.is_oldest(ticket);
        if is_oldest {
            context.room.promise(&mut self.account, 0);
        }

        let slot = context.slots.get(ticket);
        let is_read = reads(&slot.command);
        if is_read && (reply.status == Status::Deferred || self.replies.has_passed_a_read(slot)) {
            slot.deferred_bytes = reply.item.value_bytes as usize;
            return self.replies.defer(slot);
        }
        (context.counters.store_too_large).add((reply.status == Status::TooLarge).into());
        if let Some(watchers) = context.policy.request_watchers() {
            watchers.record(&slot.request(), reply, slot.style.as_ref(), self.descriptor);
        }

        // No other request is offered enough for a large value.
        let is_spliced = is_oldest && is_read && is_large(reply);
        if is_spliced && let Some(style) = &slot.style {
            let request = slot.request();
            splice(&mut self.output, style, &request, reply, &mut context.room);
        }

        let phase = &mut self.phase;
        self.replies.answer(
            &mut context.slots,
            ticket,
            &mut self.output.buffer,
            |slot, out| match (&slot.style, slot.command) {
                _ if is_spliced => {}
                (Some(style), _) => style.reply(&slot.bytes, reply, out),
                (None, Command::Control(Control::Dump(_))) => phase.take_page(reply, out),
                (None, _) => {}
            },
        );
    }

    /// Goes on with what earlier turns left unfinished. `Ok` means that new messages can run.
    #[inline]
    pub(super) fn resume(
        &mut self,
        backend: &mut impl Backend,
        context: &mut Context,
    ) -> Result<(), Pause> {
        if let Some(ticket) = self.replies.deferred() {
            self.retry(ticket, backend, context)?;
        }
        match self.phase {
            Phase::Open => Ok(()),
            _ => Err(self.advance_phase(backend, context)),
        }
    }

    /// Runs a message, or does nothing and says what it must wait for.
    #[inline]
    pub(super) fn run(
        &mut self,
        message: &Message<'_>,
        backend: &mut impl Backend,
        context: &mut Context,
    ) -> Result<(), Pause> {
        self.check_output(context)?;
        if self.written_bytes >= TURN_WRITE_BYTES {
            context.counters.conn_yields.increment();
            return Err(Pause::Turn);
        }
        if self.replies.len() >= WINDOW {
            return Err(Pause::Replies);
        }

        let style = &message.style;
        match &message.action {
            Action::Run(request) => self.dispatch(request, Some(style), backend, context)?,
            Action::TooLarge(delete) => {
                if let Some(request) = delete {
                    self.dispatch(request, None, backend, context)?;
                }
                context.counters.store_too_large.increment();
                self.emit(context, |out| {
                    style.reply(&[], &Reply::status(Status::TooLarge), out)
                });
            }
            &Action::Say(Phrase { code, text }) => {
                self.emit(context, |out| style.say(code, text, out))
            }
            _ if self.owes_replies() => return Err(Pause::Replies),
            action => self.administer(action, style, context),
        }

        if matches!(style, Style::Meta(_)) {
            context.counters.cmd_meta.increment();
        }
        Ok(())
    }

    #[inline]
    fn dispatch(
        &mut self,
        request: &Request<'_>,
        style: Option<&Style>,
        backend: &mut impl Backend,
        context: &mut Context,
    ) -> Result<(), Pause> {
        let first = self.replies.is_empty();
        let order = if first {
            Order::Free
        } else {
            self.replies.order(request)
        };
        match order {
            Order::Wait => return Err(Pause::Replies),
            Order::Follow => return self.forward(request, style.copied(), backend, context),
            Order::Free if is_listing(request) && !self.finds_room(LISTING_BYTES, context) => {
                return Err(Pause::Room);
            }
            Order::Free => {}
        }

        let mut max_value_bytes = match first {
            true => LARGE_BYTES,
            false => self.offer_bytes(context),
        };
        loop {
            let (mut status, mut value_bytes) = (Status::Ok, 0);
            backend.execute(request, max_value_bytes, |reply| {
                (status, value_bytes) = (reply.status, reply.item.value_bytes as usize);
                if !status.is_final() {
                    return;
                }
                if let Some(watchers) = context.policy.request_watchers() {
                    watchers.record(request, reply, style, self.descriptor);
                }
                let Some(style) = style else { return };
                if is_large(reply) && reads(&request.command) {
                    splice(&mut self.output, style, request, reply, &mut context.room);
                } else {
                    self.emit(context, |out| style.reply(request.key, reply, out));
                }
            });

            match status {
                Status::WrongCore => {
                    return self.forward(request, style.copied(), backend, context);
                }
                Status::Busy => return Err(Pause::Backend),
                Status::Deferred if !first => return Err(Pause::Replies),
                Status::Deferred
                    if (backend.lends() && !context.room.is_full_of_copies())
                        || self.finds_room(value_bytes, context) =>
                {
                    max_value_bytes = 2 * value_bytes;
                    continue;
                }
                Status::Deferred => return Err(Pause::Room),
                Status::TooLarge => context.counters.store_too_large.increment(),
                // It does not say how long a value it has read.
                Status::NotNumeric => self.written_bytes += TURN_WRITE_BYTES / 16,
                _ if reads(&request.command) => {}
                _ => self.written_bytes += value_bytes,
            }
            return Ok(());
        }
    }

    #[inline]
    fn offer_bytes(&self, context: &Context) -> usize {
        match self.replies.len() >= FULL_OFFERS && context.room.is_short() {
            true => SHORT_OFFER_BYTES,
            false => OFFER_BYTES,
        }
    }

    #[inline]
    pub(super) fn forward(
        &mut self,
        request: &Request<'_>,
        style: Option<Style>,
        backend: &mut impl Backend,
        context: &mut Context,
    ) -> Result<(), Pause> {
        let offer_bytes = self.offer_bytes(context);
        let slots = &mut context.slots;
        if !slots.has_vacancy() || !backend.forward(request, offer_bytes, slots.next_ticket()) {
            return Err(Pause::Backend);
        }
        self.replies
            .push_forwarded(slots, self.account.connection, request, style);
        if is_listing(request) {
            context.room.promise(&mut self.account, LISTING_BYTES);
        }
        Ok(())
    }

    /// Asks again for a value that was longer than its offer, now that it is next to be sent.
    fn retry(
        &mut self,
        ticket: Ticket,
        backend: &mut impl Backend,
        context: &mut Context,
    ) -> Result<(), Pause> {
        self.check_output(context)?;
        let value_bytes = context.slots.get(ticket).deferred_bytes;
        if value_bytes > LARGE_BYTES && !self.finds_room(value_bytes, context) {
            return Err(Pause::Room);
        }

        let slot = context.slots.get(ticket);
        // The excess lets the read end even if the value keeps growing.
        let max_value_bytes = OFFER_BYTES + 2 * value_bytes;
        if !backend.forward(&slot.request(), max_value_bytes, ticket) {
            return Err(Pause::Backend);
        }
        context.room.promise(&mut self.account, value_bytes);
        self.replies.note_retry(slot);
        context.slots.in_flight += 1;
        Ok(())
    }

    #[inline]
    pub(super) fn check_output(&self, context: &Context) -> Result<(), Pause> {
        let bytes = self.output.len();
        let is_full = bytes >= SHORT_OUTPUT_BYTES
            && match self.whole_output {
                true => bytes >= context.policy.max_item_bytes + OUTPUT_BYTES,
                false => {
                    bytes >= OUTPUT_BYTES
                        || (self.output.buffer.len() >= SHORT_OUTPUT_BYTES
                            && context.room.is_short())
                }
            };
        if is_full { Err(Pause::Output) } else { Ok(()) }
    }

    /// Appends an answer in its turn.
    #[inline]
    fn emit(&mut self, context: &mut Context, write: impl FnOnce(&mut Vec<u8>)) {
        if self.replies.is_empty() {
            write(&mut self.output.buffer);
        } else {
            let mut bytes = context.slots.buffer();
            write(&mut bytes);
            self.replies
                .push_answer(&mut context.slots, self.account.connection, bytes);
        }
    }
}

/// Appends the answer to a read of a large value, which it borrows if it can.
#[inline(never)]
fn splice(
    output: &mut Output,
    style: &Style,
    request: &Request<'_>,
    reply: &Reply<'_>,
    room: &mut Room,
) {
    let value = reply.value.expect("the value is large");
    let loan = value.lend();
    let is_copy = loan.is_none();
    let loan = loan.unwrap_or_else(|| room.copy(request.hash, value));
    output.splice(style, request.key, reply, loan, is_copy);
}

#[inline]
fn is_large(reply: &Reply<'_>) -> bool {
    reply.value.is_some_and(|value| value.len() > LARGE_BYTES)
}

#[inline]
fn reads(command: &Command<'_>) -> bool {
    matches!(command, Command::Get | Command::Fetch(_))
}

#[inline]
fn is_listing(request: &Request<'_>) -> bool {
    use StatsGroup::{Connections, Detail, Sizes};

    matches!(
        request.command,
        Command::Control(Control::Stats(Detail | Connections | Sizes))
    )
}
