//! The codecs alone: bytes in, requests out, and the exact bytes for a given reply.

mod binary;
mod cuts;
mod meta;
mod text;

use super::*;

const MAX_ITEM_BYTES: u32 = 1024;

fn decoder() -> Decoder {
    Decoder::new(None, false, MAX_ITEM_BYTES)
}

/// Feeds `pieces` to the decoder as a connection would, up to a message that closes it.
fn decode_each<'a>(
    mut decoder: Decoder,
    pieces: impl IntoIterator<Item = &'a [u8]>,
    mut visit: impl FnMut(Message<'_>),
) {
    let (mut input, mut needed_bytes) = (Vec::new(), 0);
    for piece in pieces {
        input.extend_from_slice(piece);
        while input.len() >= needed_bytes {
            let taken = match decoder.decode(&input, &mut [0; MAX_KEY_BYTES]) {
                Step::Need(bytes) => {
                    assert!(bytes > input.len());
                    needed_bytes = bytes;
                    break;
                }
                Step::Skip(taken) => taken,
                Step::Message(message, taken) => {
                    visit(message);
                    if matches!(message.action, Action::Close(_) | Action::Quit(_)) {
                        return;
                    }
                    taken
                }
            };
            input.drain(..taken);
            needed_bytes = 0;
        }
    }
}

#[track_caller]
fn assert_actions(input: impl AsRef<[u8]>, expected: &[Action<'_>]) {
    let input = input.as_ref();
    let mut expected = expected.iter();
    decode_each(decoder(), [input], |message| {
        assert_eq!(
            Some(&message.action),
            expected.next(),
            "{}",
            input.escape_ascii()
        );
    });
    assert_eq!(expected.next(), None, "{}", input.escape_ascii());
}

fn run<'a>(key: &'a str, command: Command<'a>) -> Action<'a> {
    Action::Run(Request::new(key.as_bytes(), command))
}

/// What is sent back if every request in `input` gets `reply`.
fn answer(input: impl AsRef<[u8]>, reply: &Reply<'_>) -> Vec<u8> {
    let mut out = Vec::new();
    decode_each(
        decoder(),
        [input.as_ref()],
        |Message { action, style }| match action {
            Action::Run(request) => style.reply(request.key, reply, &mut out),
            Action::TooLarge(_) => style.reply(b"", &Reply::status(Status::TooLarge), &mut out),
            Action::Say(phrase) | Action::Close(Some(phrase)) | Action::Quit(Some(phrase)) => {
                style.say(phrase.code, phrase.text, &mut out);
            }
            other => panic!("{other:?} has no fixed answer"),
        },
    );
    out
}

#[track_caller]
fn assert_answers(reply: &Reply<'_>, table: &[(&str, &str)]) {
    for (input, expected) in table {
        assert_eq!(
            String::from_utf8_lossy(&answer(input, reply)),
            *expected,
            "{input:?}"
        );
    }
}

fn hit() -> Reply<'static> {
    let item = Item {
        cas: 77,
        flags: 5,
        value_bytes: 2,
        ttl_seconds: Some(30),
        idle_seconds: 4,
        fetched: true,
        ..Item::default()
    };
    Reply {
        item,
        ..Reply::payload(b"42")
    }
}

fn set(value: &[u8]) -> Store<'_> {
    Store {
        value,
        ..Store::default()
    }
}
