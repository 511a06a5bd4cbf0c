//! The properties of the stock codecs: cuts change nothing, decoding always gets further, nothing
//! runs before a login, and no key changes the shape of an answer.

use mica_native::packet;
use mica_protocol::text::Dump;
use mica_protocol::{
    Action, Command, Decoder, Dialect, Item, KeyBuffer, KeyHash, MAX_KEY_BYTES, Message, Reply,
    Request, Status, Step, Style,
};

use crate::{Choices, MAX_ITEM_BYTES};

const VALUE: &[u8] = b"42";

pub fn check(input: &[u8], dialect: Dialect) {
    let (stream, mut choices) = Choices::split(input);
    let mut locked = choices.below(8) == 1;
    let mut whole = Reader::new(&stream, Some(dialect), locked);
    let mut cut = whole.clone();
    let [mut whole_key, mut cut_key] = [[0; MAX_KEY_BYTES]; 2];

    loop {
        let next = whole.next(&mut whole_key, || stream.len());
        assert_eq!(next, cut.next(&mut cut_key, || choices.read_bytes()));
        let Some((Message { action, style }, source)) = next else {
            return;
        };

        match action {
            Action::Close(_) | Action::Quit(_) => return,
            Action::Say(phrase) => {
                let mut out = Vec::new();
                style.say(phrase.code, phrase.text, &mut out);
                check_framing(&style, source, &out);
            }
            Action::LogIn { .. } | Action::Sasl(_) => {
                locked = false;
                whole.decoder.log_in();
                cut.decoder.log_in();
            }
            _ if locked => panic!("{action:?} before a login"),
            Action::Run(request) | Action::TooLarge(Some(request)) => {
                check_request(&request);
                check_answer(&style, request.key, source, &mut choices);
            }
            Action::Dump(dump) => check_dump(dump, &input[input.len().saturating_sub(40)..]),
            _ => {}
        }
    }
}

/// Feeds a stream to a decoder as a connection does.
#[derive(Clone)]
pub struct Reader<'a> {
    decoder: Decoder,
    rest: &'a [u8],
    arrived_bytes: usize,
}

impl<'a> Reader<'a> {
    pub fn new(stream: &'a [u8], dialect: Option<Dialect>, logins: bool) -> Self {
        Self {
            decoder: Decoder::new(dialect, logins, MAX_ITEM_BYTES as u32),
            rest: stream,
            arrived_bytes: 0,
        }
    }

    /// The next message, and the stream from where it starts.
    pub fn next<'b>(
        &mut self,
        key_buffer: &'b mut KeyBuffer,
        mut read_bytes: impl FnMut() -> usize,
    ) -> Option<(Message<'b>, &'a [u8])>
    where
        'a: 'b,
    {
        loop {
            let (before, source) = (self.decoder, self.rest);
            let input = &source[..self.arrived_bytes];
            match self.decoder.decode(input, &mut [0; MAX_KEY_BYTES]) {
                Step::Need(bytes) => {
                    assert!(bytes > input.len(), "it asks for what it has");
                    assert!(bytes <= input.len() + (66 << 10), "it asks for too much");
                    source.get(..bytes)?;
                    self.arrived_bytes = (bytes - 1 + read_bytes()).min(source.len());
                }
                Step::Skip(bytes) => self.take(bytes),
                Step::Message(first, bytes) => {
                    // A message that has to wait is decoded again from a saved decoder.
                    let Step::Message(message, _) = { before }.decode(input, key_buffer) else {
                        panic!("{first:?} cannot be decoded again");
                    };
                    assert_eq!(message, first);
                    self.take(bytes);
                    return Some((message, source));
                }
            }
        }
    }

    fn take(&mut self, bytes: usize) {
        assert!((1..=self.arrived_bytes).contains(&bytes), "it took {bytes}");
        self.rest = &self.rest[bytes..];
        self.arrived_bytes -= bytes;
    }
}

fn check_request(request: &Request<'_>) {
    if !matches!(request.command, Command::Control(_)) {
        assert!((1..=MAX_KEY_BYTES).contains(&request.key.len()));
        assert_eq!(request.hash, KeyHash::of(request.key));
    }
    // It may have to cross to another core or node.
    let mut bytes = Vec::new();
    packet::encode_request(request, 77, &mut bytes);
    assert_eq!(packet::decode_request(&bytes), Some((*request, 77)));
}

fn check_answer(style: &Style, key: &[u8], source: &[u8], choices: &mut Choices<'_>) {
    use Status::*;

    let failures = [
        NotFound,
        Exists,
        NotStored,
        NotNumeric,
        TooLarge,
        OutOfMemory,
    ];
    let refusals = [Invalid, Forbidden, Unavailable, Unknown];
    let statuses = choices.among(&[&[Ok][..], &[Ok], &failures, &refusals]);
    let reply = Reply {
        status: choices.among(statuses),
        item: Item {
            cas: choices.among(&[0, 10, u64::MAX]),
            flags: choices.among(&[0, 99, u32::MAX]),
            ttl_seconds: choices.among(&[None, Some(100)]),
            won: choices.among(&[false, true]),
            ..Item::default()
        },
        ..Reply::payload(VALUE)
    };

    let [mut out, mut harmless] = [Vec::new(), Vec::new()];
    style.reply(key, &reply, &mut out);
    style.reply(b"k", &reply, &mut harmless);
    check_framing(style, source, &out);
    if !matches!(style, Style::Binary(_)) {
        assert_eq!(select(&out, b" \n"), select(&harmless, b" \n"));
    }
}

/// Reads an answer as a client does, which must end exactly where the answer ends.
fn check_framing(style: &Style, source: &[u8], mut out: &[u8]) {
    while !out.is_empty() {
        if let Style::Binary(_) = style {
            let packet = packet::split(&mut out).expect("a whole packet");
            assert_eq!(packet[..2], [0x81, source[1]], "magic and opcode");
            assert_eq!(packet[12..16], source[12..16], "opaque");
            let key_bytes = usize::from(u16::from_be_bytes([packet[2], packet[3]]));
            assert!(24 + usize::from(packet[4]) + key_bytes <= packet.len());
            continue;
        }
        let end = memchr::memchr(b'\n', out).expect("a whole line");
        let line = out.split_off(..=end).unwrap().strip_suffix(b"\r\n");
        let words: Vec<_> = line.expect("CRLF").split(|&byte| byte == b' ').collect();
        if let [b"VALUE", _, _, length, ..] | [b"VA", length, ..] = words[..] {
            assert_eq!(length, VALUE.len().to_string().as_bytes());
            let rest = out.strip_prefix(VALUE).expect("the value");
            out = rest.strip_prefix(b"\r\n").expect("CRLF");
        }
    }
}

/// A dump lists keys that others stored, which may hold any bytes.
fn check_dump(dump: Dump, key: &[u8]) {
    let [out, harmless] = [key, b"k"].map(|key| {
        let mut out = Vec::new();
        { dump }.put(key, &Item::default(), 0, &mut out);
        out
    });
    assert_eq!(select(&out, b"\r\n\0"), select(&harmless, b"\r\n\0"));
    let base64_flags = usize::from(out.starts_with(b"mg ") && out.ends_with(b" b\r\n"));
    assert!(select(&out, b" ").len() <= select(&harmless, b" ").len() + base64_flags);
}

fn select(bytes: &[u8], wanted: &[u8]) -> Vec<u8> {
    let selected = bytes.iter().filter(|byte| wanted.contains(byte));
    selected.copied().collect()
}
