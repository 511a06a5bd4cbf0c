//! The answers of the meta commands.

use std::io::Write;

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;

use crate::text::{explain, put_line, put_number};
use crate::{Item, Reply, Status};

const MAX_OPAQUE_BYTES: usize = 31;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Style {
    verb: Verb,
    pub(super) value: bool,
    pub(super) quiet: bool,
    pub(super) base64: bool,
    /// `t` came before any flag that gives an expiry, so an item just created has none to report.
    pub(super) ttl_before_vivify: bool,
    /// The size of the value that `ms` sent, which `s` reports when nothing is stored.
    pub(super) sent_bytes: u32,
    /// The letters of the flags to answer, in the order asked, and then zeros.
    echoes: [u8; 8],
    opaque: [u8; MAX_OPAQUE_BYTES],
    opaque_bytes: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Verb {
    #[default]
    Get,
    Set,
    Delete,
    Arithmetic,
    Debug,
}

impl Style {
    pub(super) fn new(verb: Verb) -> Self {
        Self {
            verb,
            ..Self::default()
        }
    }

    /// There is a place for each flag that can be answered, and none is given twice.
    pub(super) fn echo(&mut self, letter: u8) {
        if let Some(free) = self.echoes.iter_mut().find(|echo| **echo == 0) {
            *free = letter;
        }
    }

    pub(super) fn echoes(&self, letter: u8) -> bool {
        self.echoes.contains(&letter)
    }

    /// Returns whether the token is short enough.
    pub(super) fn echo_opaque(&mut self, token: &[u8]) -> bool {
        let Some(place) = self.opaque.get_mut(..token.len()) else {
            return false;
        };
        place.copy_from_slice(token);
        self.opaque_bytes = token.len() as u8;
        self.echo(b'O');
        true
    }

    pub(crate) fn reply(&self, key: &[u8], reply: &Reply<'_>, out: &mut Vec<u8>) {
        let reads = matches!(self.verb, Verb::Get | Verb::Debug);
        let hit = reply.status == Status::Ok;
        let answers_value = hit && self.value && matches!(self.verb, Verb::Get | Verb::Arithmetic);
        let value = reply.value.filter(|_| answers_value);

        let code = match reply.status {
            Status::Ok if self.verb == Verb::Debug => return self.put_debug(key, &reply.item, out),
            Status::Ok if self.quiet && !reads => return,
            Status::Ok if value.is_some() => "VA ",
            Status::Ok => "HD",
            Status::NotFound | Status::Unavailable | Status::Unknown | Status::OutOfMemory
                if reads =>
            {
                if self.quiet {
                    return;
                }
                "EN"
            }
            Status::NotFound => "NF",
            Status::Exists => "EX",
            Status::NotStored => "NS",
            _ => return put_line(&explain(reply), out),
        };

        out.extend_from_slice(code.as_bytes());
        if let Some(value) = value {
            put_number(value.len() as u64, out);
        }
        for &letter in self.echoes.iter().take_while(|&&letter| letter != 0) {
            self.put_echo(letter, key, hit.then_some(&reply.item), out);
        }
        if hit && self.verb == Verb::Get {
            let Item {
                leased, stale, won, ..
            } = reply.item;
            for (_, mark) in [(leased, b" Z"), (stale, b" X"), (won, b" W")]
                .iter()
                .filter(|mark| mark.0)
            {
                out.extend_from_slice(*mark);
            }
        }
        out.extend_from_slice(b"\r\n");

        if let Some(value) = value {
            value.append_to(out);
            out.extend_from_slice(b"\r\n");
        }
    }

    fn put_echo(&self, letter: u8, key: &[u8], item: Option<&Item>, out: &mut Vec<u8>) {
        use Verb::{Arithmetic, Get, Set};

        let number = match (letter, self.verb, item) {
            (b'O', ..) => {
                out.extend_from_slice(b" O");
                return out.extend_from_slice(&self.opaque[..self.opaque_bytes.into()]);
            }
            (b'k', ..) => {
                out.extend_from_slice(b" k");
                self.put_key(key, out);
                return out.extend_from_slice(if self.base64 { b" b" } else { b"" });
            }
            (b't', Get | Arithmetic, Some(item)) => match item.ttl_seconds {
                Some(seconds) if !(item.created && self.ttl_before_vivify) => seconds.into(),
                _ => return out.extend_from_slice(b" t-1"),
            },
            (b'c', Get | Set | Arithmetic, Some(item)) => item.cas,
            (b's', Get | Set, Some(item)) => item.value_bytes.into(),
            (b'f', Get, Some(item)) => item.flags.into(),
            (b'h', Get, Some(item)) => item.fetched.into(),
            (b'l', Get, Some(item)) => item.idle_seconds.into(),
            (b'c', Set, None) => 0,
            (b's', Set, None) => self.sent_bytes.into(),
            _ => return,
        };
        out.extend_from_slice(&[b' ', letter]);
        put_number(number, out);
    }

    fn put_key(&self, key: &[u8], out: &mut Vec<u8>) {
        if self.base64 {
            write!(out, "{}", Base64Display::new(key, &BASE64_STANDARD))
                .expect("a vector takes every write");
        } else {
            out.extend_from_slice(key);
        }
    }

    fn put_debug(&self, key: &[u8], item: &Item, out: &mut Vec<u8>) {
        out.extend_from_slice(b"ME ");
        self.put_key(key, out);
        write!(
            out,
            " exp={} la={} cas={} fetch={} cls=1 size={}\r\n",
            item.ttl_seconds.map_or(-1, i64::from),
            item.idle_seconds,
            item.cas,
            if item.fetched { "yes" } else { "no" },
            key.len() + item.value_bytes as usize,
        )
        .expect("a vector takes every write");
    }
}
