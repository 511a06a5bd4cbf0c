//! From a binary packet to its request. No length in a header is trusted.

use super::{
    AUTH_FAILURE, HEADER_BYTES, Header, INVALID, NOT_FOUND, Operation, REQUEST, Style,
    UNKNOWN_COMMAND,
};
use crate::bytes::field;
use crate::control::StatsGroup;
use crate::decoder::{Login, too_large};
use crate::{
    Action, Arithmetic, Command, Control, Decoder, Delete, Expiry, Fetch, MAX_KEY_BYTES,
    MAX_LOGIN_BYTES, MEMCACHED_VERSION, Message, Phrase, Request, Sasl, Step, Store, StoreMode,
};

/// No `-I` allows more.
const MAX_BODY_BYTES: usize = 1 << 30;

/// A packet whose header, extras and key have arrived.
struct Packet<'a> {
    extras: &'a [u8],
    key: &'a [u8],
    value_bytes: usize,
    cas: Option<u64>,
}

pub fn decode<'a>(decoder: &mut Decoder, input: &'a [u8]) -> Step<'a> {
    let Some(header) = Header::read(input) else {
        return Step::Need(HEADER_BYTES);
    };
    let mut style = Style::new(header.opcode, header.opaque);
    let key_bytes = usize::from(header.key_bytes);
    let extras_bytes = usize::from(header.extras_bytes);
    let body_bytes = header.body_bytes as usize;

    let message = |style, action| Message {
        action,
        style: crate::Style::Binary(style),
    };
    let close = |phrase| Step::Message(message(style, Action::Close(phrase)), HEADER_BYTES);
    if header.magic != REQUEST {
        return close(None);
    }
    let value_start = HEADER_BYTES + extras_bytes + key_bytes;
    // No key is nearly this long, and a stranger must not get a large buffer for one.
    if key_bytes > MAX_LOGIN_BYTES {
        return close(Some(INVALID));
    }
    if input.len() < value_start {
        return Step::Need(value_start);
    }
    let Some(value_bytes) = body_bytes.checked_sub(extras_bytes + key_bytes) else {
        return close(Some(UNKNOWN_COMMAND));
    };
    if decoder.login == Login::Awaited && !precedes_login(style.operation) {
        return close(Some(AUTH_FAILURE));
    }

    let (extras, key) = input[HEADER_BYTES..value_start].split_at(extras_bytes);
    let cas = Some(header.cas).filter(|&cas| cas != 0);
    let packet = Packet {
        extras,
        key,
        value_bytes,
        cas,
    };
    if body_bytes > MAX_BODY_BYTES || !packet.suits(style.operation) {
        return close(Some(INVALID));
    }

    let total_bytes = value_start + value_bytes;
    let value = input.get(value_start..total_bytes);
    let may_log_in = decoder.login != Login::Off && value_bytes <= MAX_LOGIN_BYTES;
    let whole = match style.operation {
        Operation::Store(mode) if decoder.fits(key, value_bytes, packet.flags()) => {
            value.map(|value| packet.store(mode, value))
        }
        Operation::SaslStart if may_log_in => value.map(|data| {
            let mechanism = key;
            Action::Sasl(Sasl::Start { mechanism, data })
        }),
        Operation::SaslStep if may_log_in => value.map(|data| Action::Sasl(Sasl::Step { data })),
        Operation::Store(mode) => {
            decoder.swallow(value_bytes);
            let refusal = too_large(key, mode == StoreMode::Set, crate::Style::Binary(style));
            return Step::Message(refusal, value_start);
        }
        _ => {
            decoder.swallow(value_bytes);
            let action = packet.without_value(&mut style, decoder.login);
            return Step::Message(message(style, action), value_start);
        }
    };
    whole.map_or(Step::Need(total_bytes), |action| {
        Step::Message(message(style, action), total_bytes)
    })
}

fn precedes_login(operation: Operation) -> bool {
    use Operation::{SaslMechanisms, SaslStart, SaslStep, Version};

    matches!(operation, Version | SaslMechanisms | SaslStart | SaslStep)
}

impl<'a> Packet<'a> {
    /// Whether the packet has the parts that the operation takes.
    fn suits(&self, operation: Operation) -> bool {
        let (extras_bytes, keyed, valued) = (
            self.extras.len(),
            !self.key.is_empty(),
            self.value_bytes > 0,
        );

        self.key.len() <= MAX_KEY_BYTES
            && match operation {
                Operation::Get { .. } | Operation::Delete => extras_bytes == 0 && keyed && !valued,
                Operation::GetAndTouch { .. } | Operation::Touch => extras_bytes == 4 && keyed,
                Operation::Store(StoreMode::Append | StoreMode::Prepend)
                | Operation::SaslStart
                | Operation::SaslStep => extras_bytes == 0 && keyed,
                Operation::Store(_) => extras_bytes == 8 && keyed,
                Operation::Arithmetic(_) => extras_bytes == 20 && keyed && !valued,
                Operation::Flush => matches!(extras_bytes, 0 | 4) && !keyed && !valued,
                Operation::Stat | Operation::StatDetail => extras_bytes == 0,
                Operation::Noop
                | Operation::Version
                | Operation::Quit
                | Operation::SaslMechanisms => extras_bytes == 0 && !keyed && !valued,
                Operation::Unknown => true,
            }
    }

    fn flags(&self) -> u32 {
        u32::from_be_bytes(field(self.extras, 0))
    }

    fn expiry(&self, offset: usize) -> Expiry {
        Expiry::from_exptime(u32::from_be_bytes(field(self.extras, offset)))
    }

    fn store(&self, mode: StoreMode, value: &'a [u8]) -> Action<'a> {
        let mode = match mode {
            // With a CAS, all three are the same compare-and-swap.
            StoreMode::Add | StoreMode::Replace if self.cas.is_some() => StoreMode::Set,
            mode => mode,
        };
        let (flags, expiry) = (self.flags(), self.expiry(4));
        let store = Store {
            mode,
            value,
            flags,
            expiry,
            compare_cas: self.cas,
            ..Store::default()
        };
        Action::Run(Request::new(self.key, Command::Store(store)))
    }

    fn without_value(&self, style: &mut Style, login: Login) -> Action<'a> {
        let run = |command| Action::Run(Request::new(self.key, command));
        let touch = |value| Fetch {
            value,
            touch: Some(self.expiry(0)),
            ..Fetch::default()
        };

        match style.operation {
            Operation::Get { .. } => run(Command::Get),
            Operation::GetAndTouch { .. } => run(Command::Fetch(touch(true))),
            Operation::Touch => run(Command::Fetch(touch(false))),
            Operation::Delete => run(Command::Delete(Delete {
                compare_cas: self.cas,
                ..Delete::default()
            })),
            Operation::Arithmetic(direction) => run(Command::Arithmetic(Arithmetic {
                direction,
                delta: u64::from_be_bytes(field(self.extras, 0)),
                initial: u64::from_be_bytes(field(self.extras, 8)),
                // An exptime of all ones asks not to create the counter.
                vivify: Some(self.expiry(16)).filter(|&expiry| expiry != Expiry::At(u32::MAX)),
                compare_cas: self.cas,
                ..Arithmetic::default()
            })),
            Operation::Flush => Action::Run(Request::control(Control::Flush(self.expiry(0)))),
            Operation::Stat => self.stat(style),
            Operation::Noop => Action::Say(Phrase::line("")),
            Operation::Version => Action::Say(Phrase::line(MEMCACHED_VERSION)),
            Operation::Quit => Action::Quit(Some(Phrase::line(""))),
            Operation::SaslMechanisms if login != Login::Off => Action::Sasl(Sasl::List),
            Operation::SaslStart | Operation::SaslStep if login != Login::Off => {
                Action::Say(AUTH_FAILURE)
            }
            _ => Action::Say(UNKNOWN_COMMAND),
        }
    }

    fn stat(&self, style: &mut Style) -> Action<'a> {
        let control = match self.key {
            b"reset" => Control::ResetStats,
            b"detail on" => Control::Detail(true),
            b"detail off" => Control::Detail(false),
            b"detail dump" => {
                style.operation = Operation::StatDetail;
                Control::Stats(StatsGroup::Detail)
            }
            name => match StatsGroup::named(name) {
                Some(group) => Control::Stats(group),
                None => return Action::Say(NOT_FOUND),
            },
        };
        Action::Run(Request::control(control))
    }
}
