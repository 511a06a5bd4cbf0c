//! From a meta command's flags to its request.

use super::encode::Verb;
use super::flags::{Flags, LONG_OPAQUE, could_be_flags};
use crate::decoder::too_large;
use crate::text::{self, BAD_CHUNK, BAD_FORMAT, Line, Tokens};
use crate::{
    Action, Arithmetic, Command, Decoder, Delete, Direction, Fetch, KeyBuffer, Message, Request,
    Step, Store, StoreMode, Style,
};

/// Decodes the command `m` + `letter`.
pub fn decode<'a>(
    decoder: &mut Decoder,
    letter: u8,
    line: Line<'a>,
    key_buffer: &'a mut KeyBuffer,
) -> Step<'a> {
    let mut words = line.arguments;
    let key = match words.next() {
        _ if letter == b'n' => return line.say("MN"),
        Some(key) => key,
        None => return line.say(BAD_FORMAT),
    };

    let decoded = match letter {
        b's' => return set(decoder, line, key, words, key_buffer),
        _ if !could_be_flags(words) => Err(BAD_FORMAT),
        b'g' => Flags::parse(Verb::Get, key, words, key_buffer).and_then(get),
        b'd' => Flags::parse(Verb::Delete, key, words, key_buffer).and_then(delete),
        b'a' => Flags::parse(Verb::Arithmetic, key, words, key_buffer)
            .or(Err("CLIENT_ERROR invalid or duplicate flag"))
            .and_then(arithmetic),
        _ => {
            let base64 = words
                .next()
                .filter(|&word| word == b"b")
                .unwrap_or_default();
            Flags::parse(Verb::Debug, key, Tokens(base64), key_buffer)
                .or(Err(BAD_FORMAT))
                .and_then(debug)
        }
    };
    decoded.map_or_else(
        |error| line.say(error),
        |message| Step::Message(message, line.bytes),
    )
}

type Decoded<'a> = Result<Message<'a>, &'static str>;

fn run<'a>(flags: &Flags<'a>, command: Command<'a>) -> Decoded<'a> {
    if flags.long_opaque {
        return Err(LONG_OPAQUE);
    }
    let action = Action::Run(Request::new(flags.key, command));
    Ok(Message {
        action,
        style: Style::Meta(flags.style),
    })
}

fn get(flags: Flags<'_>) -> Decoded<'_> {
    let fetch = Fetch {
        value: flags.style.value,
        unless_cas: flags.compare_cas,
        touch: flags.ttl,
        vivify: flags.created_expiry(),
        recache: flags.recache,
        new_cas: flags.new_cas,
        lease: true,
        peek: flags.peek,
        ttl_before_touch: flags.ttl_before_touch,
        recache_before_touch: flags.recache_before_touch,
    };
    run(&flags, Command::Fetch(fetch))
}

fn debug(flags: Flags<'_>) -> Decoded<'_> {
    run(
        &flags,
        Command::Fetch(Fetch {
            peek: true,
            ..Fetch::default()
        }),
    )
}

fn delete(flags: Flags<'_>) -> Decoded<'_> {
    let delete = Delete {
        compare_cas: flags.compare_cas,
        new_cas: flags.new_cas,
        invalidate: flags.invalidate,
        empty: flags.empty.then_some(flags.client_flags),
        expiry: flags.ttl,
    };
    run(&flags, Command::Delete(delete))
}

fn arithmetic(flags: Flags<'_>) -> Decoded<'_> {
    let direction = match flags.mode {
        None | Some(b'I' | b'+') => Direction::Increment,
        Some(b'D' | b'-') => Direction::Decrement,
        Some(_) => return Err("CLIENT_ERROR invalid mode for ma M token"),
    };
    let arithmetic = Arithmetic {
        direction,
        delta: flags.delta.unwrap_or(1),
        vivify: flags.created_expiry(),
        initial: flags.initial,
        touch: flags.ttl,
        compare_cas: flags.compare_cas.filter(|&cas| cas != 0),
        new_cas: flags.new_cas,
        ttl_before_touch: flags.ttl_before_touch,
    };
    run(&flags, Command::Arithmetic(arithmetic))
}

fn set<'a>(
    decoder: &mut Decoder,
    line: Line<'a>,
    key: &'a [u8],
    mut words: Tokens<'a>,
    key_buffer: &'a mut KeyBuffer,
) -> Step<'a> {
    let Some(value_bytes) = Line::block_length(words.next()).filter(|_| could_be_flags(words))
    else {
        return line.say(BAD_FORMAT);
    };
    let error = |text| text::Style::PLAIN.phrase(text);

    let parsed = Flags::parse(Verb::Set, key, words, key_buffer)
        .and_then(|flags| Ok((store(&flags)?, flags)));
    let refusal = match parsed {
        Err(text) => error(text),
        Ok((store, flags)) if !decoder.fits(flags.key, value_bytes, store.flags) => {
            too_large(flags.key, true, Style::Meta(flags.style))
        }
        Ok((_, flags)) if flags.long_opaque => error(LONG_OPAQUE),
        Ok((store, mut flags)) => {
            flags.style.sent_bytes = value_bytes as u32;
            return line.with_block(value_bytes, |value| {
                value
                    .ok_or(BAD_CHUNK)
                    .and_then(|value| run(&flags, Command::Store(Store { value, ..store })))
                    .unwrap_or_else(error)
            });
        }
    };
    line.refuse(decoder, value_bytes, refusal)
}

fn store(flags: &Flags<'_>) -> Result<Store<'static>, &'static str> {
    let mode = match flags.mode {
        None | Some(b'S') => StoreMode::Set,
        Some(b'R') if flags.compare_cas.is_some() => StoreMode::Set,
        Some(b'R') => StoreMode::Replace,
        Some(b'E') => StoreMode::Add,
        Some(b'A') => StoreMode::Append,
        Some(b'P') => StoreMode::Prepend,
        Some(_) => return Err("CLIENT_ERROR invalid mode for ms M token"),
    };
    let vivify = flags
        .vivify
        .filter(|_| matches!(mode, StoreMode::Append | StoreMode::Prepend));

    Ok(Store {
        mode,
        value: &[],
        flags: flags.client_flags,
        expiry: vivify.or(flags.ttl).unwrap_or_default(),
        compare_cas: flags.compare_cas,
        new_cas: flags.new_cas,
        invalidate: flags.invalidate && mode == StoreMode::Set,
        vivify: vivify.is_some(),
    })
}
