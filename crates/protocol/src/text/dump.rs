//! The three spellings of a key dump.

use std::io::{self, Write};

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;

use super::{error_line, put_line};
use crate::{Item, Status, escape};

/// A dump in progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dump {
    pub(super) format: Format,
    /// How many more keys are wanted.
    pub(super) limit: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    /// `lru_crawler metadump`
    Metadata,
    /// `lru_crawler mgdump`
    Keys,
    /// `stats cachedump`
    Items,
}

impl Dump {
    pub(super) fn all(format: Format) -> Self {
        Self {
            format,
            limit: u64::MAX,
        }
    }

    pub fn wants_more(&self) -> bool {
        self.limit > 0
    }

    /// Appends one key's line, unless the limit is reached.
    pub fn put(&mut self, key: &[u8], item: &Item, unix_seconds: u64, out: &mut Vec<u8>) {
        if self.wants_more() {
            self.limit -= 1;
            self.write(key, item, unix_seconds, out)
                .expect("a vector takes every write");
        }
    }

    /// Appends the last line: the end mark, or why the dump stopped.
    pub fn finish(&self, status: Status, out: &mut Vec<u8>) {
        let line = match (status, self.format) {
            (Status::Ok, Format::Keys) => "EN",
            (Status::Ok, _) => "END",
            (Status::Forbidden, Format::Metadata) => "ERROR metadump not allowed",
            (Status::Forbidden, Format::Keys) => "ERROR key dump not allowed",
            (Status::Forbidden, Format::Items) => "CLIENT_ERROR stats cachedump not allowed",
            _ => error_line(status),
        };
        put_line(line, out);
    }

    fn write(
        &self,
        key: &[u8],
        item: &Item,
        unix_seconds: u64,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let expires_at = item.ttl_seconds.map(|ttl| unix_seconds + u64::from(ttl));

        match self.format {
            Format::Metadata => writeln!(
                out,
                "key={} exp={} la={} cas={} fetch={} cls=1 size={} flags={} ",
                escape::uri(key),
                expires_at.map_or(-1, u64::cast_signed),
                unix_seconds.saturating_sub(item.idle_seconds.into()),
                item.cas,
                if item.fetched { "yes" } else { "no" },
                key.len() + item.value_bytes as usize,
                item.flags,
            ),
            Format::Keys if escape::is_plain(key) => {
                out.write_all(&[b"mg ", key, b"\r\n"].concat())
            }
            Format::Keys => write!(
                out,
                "mg {} b\r\n",
                Base64Display::new(key, &BASE64_STANDARD)
            ),
            Format::Items => {
                out.write_all(b"ITEM ")?;
                if escape::is_plain(key) {
                    out.write_all(key)?;
                } else {
                    write!(out, "{}", escape::printable(key))?;
                }
                write!(
                    out,
                    " [{} b; {} s]\r\n",
                    item.value_bytes,
                    expires_at.unwrap_or(0)
                )
            }
        }
    }
}
