//! Lines, and the text commands that act on keys.

use super::encode::Shape;
use super::{BAD_CHUNK, BAD_EXPTIME, BAD_FORMAT, Style, Tokens, admin, exptime, number};
use crate::decoder::{Login, State, too_large};
use crate::{
    Action, Arithmetic, Command, Decoder, Delete, Direction, Expiry, Fetch, KeyBuffer,
    MAX_KEY_BYTES, Message, Phrase, Request, Step, Store, StoreMode, meta,
};

/// The longest line of any command but a retrieval. memcached hangs up on a longer one unanswered.
pub const MAX_LINE_BYTES: usize = 2 << 10;

/// The longest line of a retrieval. It is buffered whole, because its sender may not read until
/// it has written all of it.
pub const MAX_GET_LINE_BYTES: usize = 32 << 20;

/// A complete line at the front of the input.
#[derive(Clone, Copy, Debug)]
pub struct Line<'a> {
    input: &'a [u8],
    /// Its length, line end included.
    pub bytes: usize,
    /// The words after the command's name.
    pub arguments: Tokens<'a>,
}

/// What is left of a retrieval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Keys {
    /// From the next key to the line end.
    text_bytes: u32,
    line_end_bytes: u8,
    with_cas: bool,
    touch: Option<Expiry>,
}

#[inline]
pub fn decode<'a>(
    decoder: &mut Decoder,
    input: &'a [u8],
    scanned_bytes: usize,
    key_buffer: &'a mut KeyBuffer,
) -> Step<'a> {
    let end = memchr::memchr(b'\n', &input[scanned_bytes..]).map(|at| scanned_bytes + at);
    if let Some(close) = refuse_if_too_long(decoder, &input[..end.unwrap_or(input.len())]) {
        return Step::Message(Style::PLAIN.message(close), input.len());
    }
    let Some(end) = end else {
        decoder.state = State::Command {
            scanned_bytes: input.len() as u32,
        };
        return Step::Need(input.len() + 1);
    };
    decoder.state = State::START;

    let text = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
    let name_bytes = text
        .iter()
        .position(|&byte| byte == b' ')
        .unwrap_or(text.len());
    let (name, arguments) = text.split_at(name_bytes);
    let line = Line {
        input,
        bytes: end + 1,
        arguments: Tokens(arguments),
    };

    if decoder.login == Login::Awaited {
        return admin::log_in(name, line);
    }

    match name {
        b"get" => retrieval(decoder, line, text.len(), false, false),
        b"gets" => retrieval(decoder, line, text.len(), true, false),
        b"gat" => retrieval(decoder, line, text.len(), false, true),
        b"gats" => retrieval(decoder, line, text.len(), true, true),
        b"set" => storage(decoder, line, StoreMode::Set, false),
        b"add" => storage(decoder, line, StoreMode::Add, false),
        b"replace" => storage(decoder, line, StoreMode::Replace, false),
        b"append" => storage(decoder, line, StoreMode::Append, false),
        b"prepend" => storage(decoder, line, StoreMode::Prepend, false),
        b"cas" => storage(decoder, line, StoreMode::Set, true),
        b"delete" => delete(line),
        b"incr" => arithmetic(line, Direction::Increment),
        b"decr" => arithmetic(line, Direction::Decrement),
        b"touch" => touch(line),
        &[b'm', verb @ (b'g' | b's' | b'd' | b'a' | b'e' | b'n')] => {
            meta::decode(decoder, verb, line, key_buffer)
        }
        _ if line.bytes < 4 => line.say(BAD_FORMAT),
        _ => Step::Message(admin::decode(Tokens(text)), line.bytes),
    }
}

#[inline]
fn refuse_if_too_long(decoder: &Decoder, line: &[u8]) -> Option<Action<'static>> {
    const RETRIEVALS: [&[u8]; 4] = [b"get ", b"gets ", b"gat ", b"gats "];

    if line.len() <= MAX_LINE_BYTES {
        return None;
    }
    if decoder.login == Login::Awaited || !RETRIEVALS.iter().any(|name| line.starts_with(name)) {
        return Some(Action::Close(None));
    }
    let too_long = Phrase::line("CLIENT_ERROR line too long");
    (line.len() > MAX_GET_LINE_BYTES).then_some(Action::Close(Some(too_long)))
}

impl<'a> Line<'a> {
    /// Answers the line with `text`, whatever it says of replies.
    pub fn say(&self, text: &'static str) -> Step<'a> {
        Step::Message(Style::PLAIN.phrase(text), self.bytes)
    }

    /// Gives `finish` the data block after the line, or `None` if it does not end in CRLF.
    #[inline]
    pub fn with_block(
        &self,
        value_bytes: usize,
        finish: impl FnOnce(Option<&'a [u8]>) -> Message<'a>,
    ) -> Step<'a> {
        let total_bytes = self.bytes + value_bytes + 2;
        match self.input.get(self.bytes..total_bytes) {
            Some(block) => Step::Message(finish(block.strip_suffix(b"\r\n")), total_bytes),
            None => Step::Need(total_bytes),
        }
    }

    /// Answers with `message`, and discards the data block after the line.
    pub fn refuse(
        &self,
        decoder: &mut Decoder,
        value_bytes: usize,
        message: Message<'a>,
    ) -> Step<'a> {
        decoder.swallow(value_bytes + 2);
        Step::Message(message, self.bytes)
    }

    /// A data block's length. memcached counts it, CRLF included, in a signed 32-bit number.
    #[inline]
    pub fn block_length(word: Option<&[u8]>) -> Option<usize> {
        word.and_then(number)
            .filter(|&bytes| bytes <= i32::MAX as usize - 2)
    }
}

#[inline]
fn retrieval<'a>(
    decoder: &mut Decoder,
    mut line: Line<'a>,
    text_bytes: usize,
    with_cas: bool,
    touches: bool,
) -> Step<'a> {
    let touch = if touches {
        line.arguments.next().map(exptime)
    } else {
        None
    };
    let keys = line.arguments.rest();
    if keys.is_empty() {
        return line.say(BAD_FORMAT);
    }
    if touch == Some(None) {
        return line.say(BAD_EXPTIME);
    }
    if has_long_key(keys) {
        return line.say(BAD_FORMAT);
    }

    let state = Keys {
        text_bytes: keys.len() as u32,
        line_end_bytes: (line.bytes - text_bytes) as u8,
        with_cas,
        touch: touch.flatten(),
    };
    next_key(decoder, state, line.input, text_bytes - keys.len())
}

/// Looks at one space in every key's length of text, not at every byte.
#[inline]
fn has_long_key(mut keys: &[u8]) -> bool {
    while let Some(window) = keys.get(..=MAX_KEY_BYTES) {
        match memchr::memrchr(b' ', window) {
            Some(space) => keys = &keys[space + 1..],
            None => return true,
        }
    }
    false
}

/// Decodes the key at `start`, in a line that has been checked.
#[inline]
pub fn next_key<'a>(decoder: &mut Decoder, keys: Keys, input: &'a [u8], start: usize) -> Step<'a> {
    let end = start + keys.text_bytes as usize;
    let mut words = Tokens(&input[start..end]);
    let key = words.next().expect("the state says that a key is next");
    let left_bytes = words.rest().len();

    let last = left_bytes == 0;
    let taken = if last {
        decoder.state = State::START;
        end + usize::from(keys.line_end_bytes)
    } else {
        decoder.state = State::Keys(Keys {
            text_bytes: left_bytes as u32,
            ..keys
        });
        end - left_bytes
    };

    let command = match keys.touch {
        None => Command::Get,
        touch => Command::Fetch(Fetch {
            value: true,
            touch,
            ..Fetch::default()
        }),
    };
    let style = Style {
        shape: Shape::Value {
            with_cas: keys.with_cas,
            last,
        },
        noreply: false,
    };
    Step::Message(
        style.message(Action::Run(Request::new(key, command))),
        taken,
    )
}

#[inline]
fn storage<'a>(decoder: &mut Decoder, line: Line<'a>, mode: StoreMode, compares: bool) -> Step<'a> {
    let mut words = line.arguments;
    let (Some(key), Some(flags), Some(expiry), Some(value_bytes)) = (
        words.next(),
        words.next(),
        words.next(),
        Line::block_length(words.next()),
    ) else {
        return line.say(BAD_FORMAT);
    };
    let style = Style {
        shape: Shape::Stored,
        noreply: words.noreply(),
    };

    let compare_cas = if compares {
        words.next().and_then(number)
    } else {
        None
    };
    let well_formed = key.len() <= MAX_KEY_BYTES && compares == compare_cas.is_some();
    let (Some(flags), Some(expiry), true) = (number(flags), exptime(expiry), well_formed) else {
        return line.refuse(decoder, value_bytes, style.phrase(BAD_FORMAT));
    };

    if !decoder.fits(key, value_bytes, flags) {
        let message = too_large(key, mode == StoreMode::Set && !compares, style.into());
        return line.refuse(decoder, value_bytes, message);
    }

    line.with_block(value_bytes, |value| match value {
        Some(value) => {
            let store = Store {
                mode,
                value,
                flags,
                expiry,
                compare_cas,
                ..Store::default()
            };
            style.message(Action::Run(Request::new(key, Command::Store(store))))
        }
        None => style.phrase(BAD_CHUNK),
    })
}

fn delete(line: Line<'_>) -> Step<'_> {
    let mut words = line.arguments;
    let Some(key) = words.next() else {
        return line.say(BAD_FORMAT);
    };

    // Old clients send a hold time, which means nothing any more.
    let command = match words.count() {
        0..=2 => Ok(Command::Delete(Delete::default())),
        _ => Err("ERROR"),
    };
    keyed(line, Shape::Deleted, key, command)
}

fn arithmetic(line: Line<'_>, direction: Direction) -> Step<'_> {
    let mut words = line.arguments;
    let (Some(key), Some(delta)) = (words.next(), words.next()) else {
        return line.say(BAD_FORMAT);
    };

    let command = number(delta)
        .map(|delta| {
            Command::Arithmetic(Arithmetic {
                direction,
                delta,
                ..Arithmetic::default()
            })
        })
        .ok_or("CLIENT_ERROR invalid numeric delta argument");
    keyed(line, Shape::Number, key, command)
}

fn touch(line: Line<'_>) -> Step<'_> {
    let mut words = line.arguments;
    let (Some(key), Some(expiry)) = (words.next(), words.next()) else {
        return line.say(BAD_FORMAT);
    };

    let command = exptime(expiry)
        .map(|expiry| {
            Command::Fetch(Fetch {
                touch: Some(expiry),
                ..Fetch::default()
            })
        })
        .ok_or(BAD_EXPTIME);
    keyed(line, Shape::Touched, key, command)
}

fn keyed<'a>(
    line: Line<'a>,
    shape: Shape,
    key: &'a [u8],
    command: Result<Command<'a>, &'static str>,
) -> Step<'a> {
    let style = Style {
        shape,
        noreply: line.arguments.noreply(),
    };
    let message = match command {
        _ if key.len() > MAX_KEY_BYTES => style.phrase(BAD_FORMAT),
        Ok(command) => style.message(Action::Run(Request::new(key, command))),
        Err(error) => style.phrase(error),
    };
    Step::Message(message, line.bytes)
}
