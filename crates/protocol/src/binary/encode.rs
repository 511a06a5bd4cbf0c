//! The answers of the binary protocol.

use super::{
    AUTH_FAILURE, EXISTS, Header, INVALID, NOT_FOUND, NOT_NUMERIC, NOT_STORED, OUT_OF_MEMORY,
    Operation, RESPONSE, TEMPORARY_FAILURE, TOO_LARGE,
};
use crate::{Phrase, Reply, Status, StoreMode, Value, control, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Style {
    opcode: u8,
    opaque: [u8; 4],
    pub(super) operation: Operation,
    /// A read says nothing of a miss, and any other command nothing of success.
    quiet: bool,
}

#[derive(Default)]
struct Response<'a> {
    code: u16,
    cas: u64,
    extras: &'a [u8],
    key: &'a [u8],
    value: Option<Value<'a>>,
}

impl Style {
    pub(super) fn new(opcode: u8, opaque: [u8; 4]) -> Self {
        let (operation, quiet) = Operation::of(opcode);
        Self {
            opcode,
            opaque,
            operation,
            quiet,
        }
    }

    pub(crate) fn reply(&self, key: &[u8], reply: &Reply<'_>, out: &mut Vec<u8>) {
        let cas = reply.item.cas;
        let payload = || reply.to_vec();

        match (self.operation, reply.status) {
            (Operation::Get { with_key } | Operation::GetAndTouch { with_key }, _) => {
                self.put_read(if with_key { key } else { &[] }, reply, out);
            }
            (Operation::Touch, Status::Ok) => self.put_read(&[], reply, out),
            (_, Status::Ok) if self.quiet => {}
            (Operation::Store(_), Status::Ok) => self.put(
                &Response {
                    cas,
                    ..Response::default()
                },
                out,
            ),
            (Operation::Arithmetic(_), Status::Ok) => {
                let number = counter(reply).to_be_bytes();
                let value = Some(Value::Whole(&number));
                self.put(
                    &Response {
                        cas,
                        value,
                        ..Response::default()
                    },
                    out,
                );
            }
            (Operation::Stat, Status::Ok) => {
                for (name, value) in control::stats(&payload()) {
                    self.put_stat(name, value.as_bytes(), out);
                }
                self.put(&Response::default(), out);
            }
            (Operation::StatDetail, Status::Ok) => {
                let mut table = Vec::new();
                text::put_detail(&payload(), &mut table);
                self.put_stat("detailed", &table, out);
                self.put(&Response::default(), out);
            }
            (_, Status::Ok) => self.put(&Response::default(), out),
            (_, status) => match self.error(status) {
                Some(Phrase { code, text }) => self.say(code, text, out),
                None => {
                    let line = text::explain(reply);
                    self.say(
                        TEMPORARY_FAILURE,
                        line.trim_start_matches("SERVER_ERROR "),
                        out,
                    );
                }
            },
        }
    }

    pub(crate) fn say(&self, code: u16, text: &str, out: &mut Vec<u8>) {
        self.say_bytes(code, text.as_bytes(), out);
    }

    pub(crate) fn say_bytes(&self, code: u16, bytes: &[u8], out: &mut Vec<u8>) {
        if code != 0 || !self.quiet {
            let value = Some(Value::Whole(bytes));
            self.put(
                &Response {
                    code,
                    value,
                    ..Response::default()
                },
                out,
            );
        }
    }

    fn put_read(&self, key: &[u8], reply: &Reply<'_>, out: &mut Vec<u8>) {
        if reply.status == Status::Ok {
            let extras = &reply.item.flags.to_be_bytes();
            self.put(
                &Response {
                    code: 0,
                    cas: reply.item.cas,
                    extras,
                    key,
                    value: reply.value,
                },
                out,
            );
        } else if !self.quiet {
            let value = key
                .is_empty()
                .then_some(Value::Whole(NOT_FOUND.text.as_bytes()));
            self.put(
                &Response {
                    code: NOT_FOUND.code,
                    key,
                    value,
                    ..Response::default()
                },
                out,
            );
        }
    }

    fn put_stat(&self, name: &str, value: &[u8], out: &mut Vec<u8>) {
        let (key, value) = (name.as_bytes(), Some(Value::Whole(value)));
        self.put(
            &Response {
                key,
                value,
                ..Response::default()
            },
            out,
        );
    }

    /// memcached's own words, where it has any.
    fn error(&self, status: Status) -> Option<Phrase> {
        Some(match (status, self.operation) {
            (Status::NotStored, Operation::Store(StoreMode::Add)) | (Status::Exists, _) => EXISTS,
            (Status::NotStored, Operation::Store(StoreMode::Replace))
            | (Status::Forbidden, Operation::Stat | Operation::StatDetail)
            | (Status::NotFound, _) => NOT_FOUND,
            (Status::NotStored, _) => NOT_STORED,
            (Status::NotNumeric, _) => NOT_NUMERIC,
            (Status::TooLarge, _) => TOO_LARGE,
            (Status::OutOfMemory, _) => OUT_OF_MEMORY,
            (Status::Invalid, _) => INVALID,
            (Status::Forbidden, _) => AUTH_FAILURE,
            _ => return None,
        })
    }

    #[inline]
    fn put(&self, response: &Response<'_>, out: &mut Vec<u8>) {
        let Response {
            code,
            cas,
            extras,
            key,
            value,
        } = *response;
        let value_bytes = value.map_or(0, |value| value.len());
        let header = Header {
            magic: RESPONSE,
            opcode: self.opcode,
            status: code,
            opaque: self.opaque,
            cas,
            ..Header::sized(extras.len(), key.len(), value_bytes)
        };

        out.extend_from_slice(&header.to_bytes());
        out.extend_from_slice(extras);
        out.extend_from_slice(key);
        if let Some(value) = value {
            value.append_to(out);
        }
    }
}

fn counter(reply: &Reply<'_>) -> u64 {
    match reply.value {
        Some(Value::Whole(digits)) => text::number(digits),
        Some(scattered) => text::number(&scattered.to_vec()),
        None => None,
    }
    .unwrap_or_default()
}
