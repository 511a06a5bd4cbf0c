//! Runs one connection's messages, and keeps their answers in order.

use std::os::fd::RawFd;

use mica_protocol::control::StatsGroup;
use mica_protocol::{
    Action, Command, Control, Decoder, Dialect, Message, Phrase, Reply, Request, Status, Style,
};

use super::admin::Phase;
use super::budget::Account;
use super::outlet::{self, Outlet};
use super::reply_queue::{Order, ReplyQueue};
use super::{Backend, CloseReason, Context, LARGE_BYTES, Ticket};
use crate::logins::Exchange;

/// A connection takes no more commands while this much output is unsent.
const OUTPUT_BYTES: usize = 256 << 10;

/// A turn ends after writing this much: an `append` of one byte can rewrite a whole item.
const TURN_WRITE_BYTES: usize = 1 << 20;

/// The most replies that one connection is owed at a time.
const WINDOW: usize = 128;

/// The same, while the budget is spent.
const NARROW_WINDOW: usize = 4;

/// The largest value that a read may return without asking the budget.
const SMALL_VALUE_BYTES: usize = 8 << 10;

/// More than any protocol puts around a value.
const REPLY_OVERHEAD_BYTES: usize = 1 << 10;

/// What is set aside for statistics that list every prefix, size or connection.
const LISTING_BYTES: usize = 1 << 20;

/// One stock client's conversation.
#[derive(Debug)]
pub struct Session {
    /// Answers, in order, for the caller to send and remove.
    pub output: Vec<u8>,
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
    /// What has gone past the output, through the outlet, in this turn.
    pub(super) bypassed_bytes: usize,
    /// The size of the items that this turn's writes have had the engine go through.
    pub(super) written_bytes: usize,
    pub(super) account: Account,
    /// The size of the value that the last request met, and that [`Pause::Memory`] is for.
    value_bytes: usize,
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
    /// Any ticket to be completed, so that the backend has room.
    Backend,
    /// The core to be within its budget.
    Memory,
    /// Nothing: close the connection once the output is sent.
    Finished,
}

impl Session {
    /// `id` is what [`Context::connection_of`] answers for this session's tickets.
    pub fn new(id: usize, dialect: Option<Dialect>, context: &Context) -> Self {
        let policy = &context.policy;
        Self {
            output: Vec::new(),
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
            bypassed_bytes: 0,
            account: Account::new(id),
            value_bytes: 0,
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

    pub fn holds_large_buffers(&self) -> bool {
        !self.account.is_clear()
    }

    /// Settles with the budget for what the session and its `input_bytes` hold between turns.
    #[inline]
    pub fn charge(&mut self, input_bytes: usize, context: &mut Context) {
        let buffers = [
            input_bytes,
            self.output.capacity(),
            self.replies.answered_bytes,
        ];
        context.budget.settle(&mut self.account, buffers);
    }

    /// Whether the session may start a large transfer now.
    pub fn may_spend(&self, context: &mut Context) -> bool {
        context.budget.grant(&self.account)
    }

    /// How long the reply is that waits for memory, at the most.
    pub fn wanted_bytes(&self) -> usize {
        self.value_bytes + REPLY_OVERHEAD_BYTES
    }

    /// Lets the next turn spend whatever the budget's state. Returns `false` if it must wait for that.
    pub fn take_pass(&mut self, context: &mut Context) -> bool {
        context.budget.issue_pass(&mut self.account)
    }

    /// Gives back all that the session holds. Returns `false`, and must be called again, while a
    /// ticket of its is in flight.
    pub fn release(&mut self, context: &mut Context) -> bool {
        self.phase = Phase::Closing;
        self.output = Vec::new();
        self.account.end_turn();
        let idle = !self.replies.in_flight();
        if idle {
            self.replies.clear(&mut context.slots);
            self.replies = ReplyQueue::default();
        }
        self.charge(0, context);
        idle
    }

    /// Takes the reply to a forwarded request.
    #[inline]
    pub fn complete(&mut self, ticket: Ticket, reply: &Reply<'_>, context: &mut Context) {
        context.slots.in_flight -= 1;
        // Only the oldest request is ever promised room.
        if self.replies.is_oldest(ticket) {
            context.budget.promise(&mut self.account, 0);
        }

        let slot = context.slots.get(ticket);
        let reads = matches!(slot.command, Command::Get | Command::Fetch(_));
        if reads && (reply.status == Status::Deferred || self.replies.has_passed_a_read(slot)) {
            slot.deferred_bytes = reply.item.value_bytes as usize;
            return self.replies.defer(slot);
        }
        (context.counters.store_too_large).add((reply.status == Status::TooLarge).into());
        if let Some(watchers) = context.policy.request_watchers() {
            watchers.record(&slot.request(), reply, slot.style.as_ref(), self.descriptor);
        }

        let phase = &mut self.phase;
        self.replies.answer(
            &mut context.slots,
            ticket,
            &mut self.output,
            |slot, out| match (&slot.style, slot.command) {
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
        outlet: Option<&dyn Outlet>,
        backend: &mut impl Backend,
        context: &mut Context,
    ) -> Result<(), Pause> {
        self.check_output(context)?;
        if self.written_bytes >= TURN_WRITE_BYTES {
            context.counters.conn_yields.increment();
            return Err(Pause::Turn);
        }
        let owed = self.replies.len();
        if owed >= NARROW_WINDOW && (owed >= WINDOW || context.budget.holds_back()) {
            return Err(Pause::Replies);
        }

        let style = &message.style;
        match &message.action {
            Action::Run(request) => {
                self.dispatch(request, Some(style), outlet, backend, context)?
            }
            Action::TooLarge(delete) => {
                if let Some(request) = delete {
                    self.dispatch(request, None, None, backend, context)?;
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
        outlet: Option<&dyn Outlet>,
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
            Order::Free if is_listing(request) && !self.may_spend(context) => {
                self.value_bytes = LISTING_BYTES;
                return Err(Pause::Memory);
            }
            Order::Free => {}
        }

        let mut roomy = first && !context.budget.is_spent();
        loop {
            let mut status = Status::Ok;
            let max_value_bytes = if roomy { usize::MAX } else { SMALL_VALUE_BYTES };
            backend.execute(request, max_value_bytes, |reply| {
                status = reply.status;
                self.value_bytes = reply.item.value_bytes as usize;
                if matches!(status, Status::WrongCore | Status::Deferred) {
                    return;
                }
                if let Some(watchers) = context.policy.request_watchers() {
                    watchers.record(request, reply, style, self.descriptor);
                }
                if let Some(style) = style {
                    self.answer(style, request.key, reply, outlet, context);
                }
            });

            match status {
                Status::WrongCore => {
                    return self.forward(request, style.copied(), backend, context);
                }
                Status::Deferred if !first => return Err(Pause::Replies),
                Status::Deferred if !roomy && self.may_spend(context) => {
                    roomy = true;
                    continue;
                }
                Status::Deferred => return Err(Pause::Memory),
                Status::TooLarge => context.counters.store_too_large.increment(),
                // It does not say how long a value it has read.
                Status::NotNumeric => self.written_bytes += TURN_WRITE_BYTES / 16,
                _ if matches!(request.command, Command::Get | Command::Fetch(_)) => {}
                _ => self.written_bytes += self.value_bytes,
            }
            return Ok(());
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
        let slots = &mut context.slots;
        if !slots.has_room() || !backend.forward(request, SMALL_VALUE_BYTES, slots.next_ticket()) {
            return Err(Pause::Backend);
        }
        self.replies
            .push_forwarded(slots, self.account.connection, request, style);
        if is_listing(request) {
            context.budget.promise(&mut self.account, LISTING_BYTES);
        }
        Ok(())
    }

    /// Asks again for a large value, now that it is next to be sent and has a place in the budget.
    fn retry(
        &mut self,
        ticket: Ticket,
        backend: &mut impl Backend,
        context: &mut Context,
    ) -> Result<(), Pause> {
        self.check_output(context)?;
        if !self.may_spend(context) {
            self.value_bytes = context.slots.get(ticket).deferred_bytes;
            return Err(Pause::Memory);
        }

        let slot = context.slots.get(ticket);
        // The spare room lets the read end even if the value keeps growing.
        let max_value_bytes = SMALL_VALUE_BYTES + 2 * slot.deferred_bytes;
        if !backend.forward(&slot.request(), max_value_bytes, ticket) {
            return Err(Pause::Backend);
        }
        context
            .budget
            .promise(&mut self.account, slot.deferred_bytes);
        self.replies.note_retry(slot);
        context.slots.in_flight += 1;
        Ok(())
    }

    #[inline]
    pub(super) fn check_output(&mut self, context: &mut Context) -> Result<(), Pause> {
        let bytes = self.output.len() + self.bypassed_bytes;
        if bytes < SMALL_VALUE_BYTES {
            return Ok(());
        }
        let limit_bytes = match self.whole_output {
            true => context.policy.max_item_bytes + OUTPUT_BYTES,
            false if context.budget.is_spent() => SMALL_VALUE_BYTES,
            false => OUTPUT_BYTES,
        };
        if bytes < limit_bytes {
            Ok(())
        } else {
            Err(Pause::Output)
        }
    }

    #[inline]
    fn answer(
        &mut self,
        style: &Style,
        key: &[u8],
        reply: &Reply<'_>,
        outlet: Option<&dyn Outlet>,
        context: &mut Context,
    ) {
        if reply.value.is_none_or(|value| value.len() <= LARGE_BYTES) || self.owes_replies() {
            return self.emit(context, |out| style.reply(key, reply, out));
        }

        match outlet {
            Some(outlet) => {
                let sent_bytes = outlet::send(outlet, style, key, reply, &mut self.output);
                self.bypassed_bytes += sent_bytes;
            }
            None => style.reply(key, reply, &mut self.output),
        }
        // Charged at once, so that the next connection in the batch sees it.
        context.budget.raise(&mut self.account, self.output.len());
    }

    /// Appends an answer in its turn.
    #[inline]
    fn emit(&mut self, context: &mut Context, write: impl FnOnce(&mut Vec<u8>)) {
        if self.replies.is_empty() {
            write(&mut self.output);
        } else {
            let mut bytes = context.slots.buffer();
            write(&mut bytes);
            self.replies
                .push_answer(&mut context.slots, self.account.connection, bytes);
        }
    }
}

#[inline]
fn is_listing(request: &Request<'_>) -> bool {
    use StatsGroup::{Connections, Detail, Sizes};

    matches!(
        request.command,
        Command::Control(Control::Stats(Detail | Connections | Sizes))
    )
}
