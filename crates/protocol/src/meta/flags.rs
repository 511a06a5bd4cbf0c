//! The flags after a meta command's key. Every command accepts every flag, and uses its own.

use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

use super::encode::{Style, Verb};
use crate::text::{BAD_FORMAT, Tokens, exptime, number};
use crate::{Expiry, KeyBuffer, MAX_KEY_BYTES};

/// The most words in a meta command, its name included.
const MAX_WORDS: usize = 20;

const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";
pub const LONG_OPAQUE: &str = "CLIENT_ERROR opaque token too long";

/// Like memcached, ignores the unused bits of a last character.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

#[derive(Debug, Default)]
pub struct Flags<'a> {
    /// The key, decoded if the flags say that it is base64.
    pub key: &'a [u8],
    pub style: Style,
    pub long_opaque: bool,
    pub vivify: Option<Expiry>,
    pub ttl: Option<Expiry>,
    pub recache: Option<Expiry>,
    /// Flags act in order, so of `N` and `T` the later gives a new item its expiry.
    last_expiry: Option<Expiry>,
    pub ttl_before_touch: bool,
    pub recache_before_touch: bool,
    pub client_flags: u32,
    pub compare_cas: Option<u64>,
    pub new_cas: Option<u64>,
    pub mode: Option<u8>,
    pub initial: u64,
    pub delta: Option<u64>,
    pub peek: bool,
    pub invalidate: bool,
    pub empty: bool,
}

impl<'a> Flags<'a> {
    /// An unknown or repeated flag is reported at once, and otherwise the last bad argument.
    /// The words must have passed [`could_be_flags`].
    pub fn parse(
        verb: Verb,
        key: &'a [u8],
        words: Tokens<'a>,
        key_buffer: &'a mut KeyBuffer,
    ) -> Result<Self, &'static str> {
        if key.len() > MAX_KEY_BYTES {
            return Err(BAD_FORMAT);
        }
        let max_flags = MAX_WORDS - if verb == Verb::Set { 3 } else { 2 };
        if words.0.len() > 2 * max_flags && words.count() > max_flags {
            return Err("CLIENT_ERROR options flags are too long");
        }

        let mut flags = Self {
            key,
            style: Style::new(verb),
            ..Self::default()
        };
        let mut key_buffer = Some(key_buffer);
        let mut seen = 0_u128;
        let mut error = None;

        for word in words {
            let (letter, argument) = (word[0], &word[1..]);
            if seen & (1 << letter) != 0 {
                return Err("CLIENT_ERROR duplicate flag");
            }
            seen |= 1 << letter;

            let outcome = match key_buffer.take_if(|_| letter == b'b') {
                Some(buffer) => flags.decode_key(buffer),
                None => flags
                    .take(letter, argument)
                    .ok_or("CLIENT_ERROR invalid flag")?,
            };
            error = outcome.err().or(error);
        }
        error.map_or(Ok(flags), Err)
    }

    /// The expiry of an item that `mg` or `ma` creates on a miss.
    pub fn created_expiry(&self) -> Option<Expiry> {
        self.vivify.and(self.last_expiry)
    }

    fn decode_key(&mut self, buffer: &'a mut KeyBuffer) -> Result<(), &'static str> {
        let bytes = BASE64
            .decode_slice(self.key, buffer)
            .or(Err("CLIENT_ERROR error decoding key"))?;
        self.key = &buffer[..bytes];
        self.style.base64 = true;
        Ok(())
    }

    /// `None` if there is no such flag.
    fn take(&mut self, letter: u8, argument: &[u8]) -> Option<Result<(), &'static str>> {
        let mut outcome = Ok(());
        let mut expiry = || required(exptime(argument), BAD_TOKEN, &mut outcome);

        match letter {
            b'N' => {
                self.vivify = expiry();
                self.last_expiry = self.vivify;
            }
            b'T' => {
                self.ttl = expiry();
                self.last_expiry = self.ttl;
                self.ttl_before_touch = self.style.echoes(b't');
                self.recache_before_touch = self.recache.is_some();
            }
            b'R' => self.recache = expiry(),
            b't' => {
                self.style.echo(letter);
                self.style.ttl_before_vivify = self.last_expiry.is_none();
            }
            b'C' => self.compare_cas = required(number(argument), BAD_TOKEN, &mut outcome),
            b'E' => self.new_cas = required(number(argument), BAD_TOKEN, &mut outcome),
            b'F' => {
                self.client_flags =
                    required(number(argument), BAD_FORMAT, &mut outcome).unwrap_or(0);
            }
            b'J' => {
                let error = "CLIENT_ERROR invalid numeric initial value";
                self.initial = required(number(argument), error, &mut outcome).unwrap_or(0);
            }
            b'D' => {
                let error = "CLIENT_ERROR invalid numeric delta value";
                self.delta = required(number(argument), error, &mut outcome);
            }
            b'M' => self.mode = Some(argument.first().copied().unwrap_or(b' ')),
            b'O' => self.long_opaque = !self.style.echo_opaque(argument),
            b'c' | b'f' | b'h' | b'k' | b'l' | b's' => self.style.echo(letter),
            b'v' => self.style.value = true,
            b'q' => self.style.quiet = true,
            b'u' => self.peek = true,
            b'I' => self.invalidate = true,
            b'x' => self.empty = true,
            // Hints for proxies.
            b'P' | b'L' => {}
            _ => return None,
        }
        Some(outcome)
    }
}

/// Whether every word starts with a character that could name a flag. If not, the line is taken
/// for garbage, and no data block for part of it.
pub fn could_be_flags(mut words: Tokens<'_>) -> bool {
    words.all(|word| matches!(word[0], b'0'..=b'9' | b'A'..=b'z'))
}

fn required<T>(
    value: Option<T>,
    error: &'static str,
    outcome: &mut Result<(), &'static str>,
) -> Option<T> {
    if value.is_none() {
        *outcome = Err(error);
    }
    value
}
