//! Cuts a stock client's stream into messages, whichever protocol it speaks.
//!
//! How the stream is cut into reads never changes the messages, and the work is linear in the
//! input even when it arrives a byte at a time.

use super::{Action, Command, Delete, MAX_KEY_BYTES, Message, Request, Style, binary, text};

/// Room for one decoded base64 key.
pub type KeyBuffer = [u8; MAX_KEY_BYTES];

/// A connection's place in its stream. It is small and `Copy`, so a caller can save it before a
/// message and go back if the message has to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decoder {
    dialect: Option<Dialect>,
    pub(super) state: State,
    pub(super) login: Login,
    pub(super) max_item_bytes: u32,
}

/// Meta commands are part of the text dialect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Text,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Login {
    Off,
    Awaited,
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// At a command, whose first `scanned_bytes` are known to hold no line end.
    Command { scanned_bytes: u32 },
    /// At a key of a multi-get.
    Keys(text::Keys),
    /// In the body of a refused command.
    Swallow { bytes: u32 },
}

impl State {
    pub(super) const START: Self = Self::Command { scanned_bytes: 0 };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step<'a> {
    /// A message, and the bytes that it took.
    Message(Message<'a>, usize),
    /// These bytes are of no use.
    Skip(usize),
    /// Nothing can be decoded until the input is this long.
    Need(usize),
}

impl Decoder {
    /// Without a `dialect`, the first byte chooses one. With `logins`, nothing is served until
    /// [`Self::log_in`].
    pub fn new(dialect: Option<Dialect>, logins: bool, max_item_bytes: u32) -> Self {
        let login = if logins { Login::Awaited } else { Login::Off };
        Self {
            dialect,
            state: State::START,
            login,
            max_item_bytes,
        }
    }

    pub fn log_in(&mut self) {
        self.login = Login::Done;
    }

    /// Whether the next message starts a command, as the later keys of a multi-get do not.
    #[inline]
    pub fn is_between_commands(&self) -> bool {
        matches!(self.state, State::Command { .. })
    }

    /// Decodes from the front of `input`. After [`Step::Need`], call again with the same bytes
    /// and more; otherwise, with the bytes that were not taken.
    #[inline]
    pub fn decode<'a>(&mut self, input: &'a [u8], key_buffer: &'a mut KeyBuffer) -> Step<'a> {
        let Some(&first) = input.first() else {
            return Step::Need(1);
        };

        match self.state {
            State::Keys(keys) => text::next_key(self, keys, input, 0),
            State::Swallow { bytes } => {
                let skipped = input.len().min(bytes as usize);
                self.swallow(bytes as usize - skipped);
                Step::Skip(skipped)
            }
            State::Command { scanned_bytes } => {
                let guess = if first == binary::REQUEST {
                    Dialect::Binary
                } else {
                    Dialect::Text
                };
                match *self.dialect.get_or_insert(guess) {
                    Dialect::Text => text::decode(self, input, scanned_bytes as usize, key_buffer),
                    Dialect::Binary => binary::decode(self, input),
                }
            }
        }
    }

    /// Discards the next `bytes` as they arrive, without buffering them.
    pub(super) fn swallow(&mut self, bytes: usize) {
        self.state = match bytes {
            0 => State::START,
            _ => State::Swallow {
                bytes: bytes as u32,
            },
        };
    }

    #[inline]
    pub(super) fn fits(&self, key: &[u8], value_bytes: usize, flags: u32) -> bool {
        super::item_fits(key.len(), value_bytes, flags, self.max_item_bytes as usize)
    }
}

/// Refuses a value. A set also drops the old one, which its sender takes to be out of date.
pub(super) fn too_large(key: &[u8], drop_old: bool, style: Style) -> Message<'_> {
    let delete = drop_old.then(|| Request::new(key, Command::Delete(Delete::default())));
    Message {
        action: Action::TooLarge(delete),
        style,
    }
}
