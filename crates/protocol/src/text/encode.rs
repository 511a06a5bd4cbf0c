//! The answers of the text protocol.

use crate::{Action, Message, Phrase, Reply, Status, control};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Style {
    pub(super) shape: Shape,
    /// Nothing is said, not even an error.
    pub(super) noreply: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    /// One key of a retrieval; the last also ends it.
    Value {
        with_cas: bool,
        last: bool,
    },
    Stored,
    Deleted,
    Touched,
    Number,
    Flushed,
    MemoryLimit,
    FlashSetting,
    Reset,
    Stats,
    Detail,
    DetailSwitch,
}

impl Style {
    /// For fixed answers, where the shape does not matter.
    pub(crate) const PLAIN: Self = Self {
        shape: Shape::Stored,
        noreply: false,
    };

    #[inline]
    pub(crate) fn message(self, action: Action<'_>) -> Message<'_> {
        Message {
            action,
            style: self.into(),
        }
    }

    pub(crate) fn phrase(self, text: &'static str) -> Message<'static> {
        self.message(Action::Say(Phrase::line(text)))
    }

    #[inline]
    pub(crate) fn reply(self, key: &[u8], reply: &Reply<'_>, out: &mut Vec<u8>) {
        match self.shape {
            Shape::Value { with_cas, last } => {
                // A retrieval has no way to report an error for one key, so that is a miss too.
                if reply.status == Status::Ok {
                    put_value(key, reply, with_cas, out);
                }
                if last {
                    out.extend_from_slice(b"END\r\n");
                }
            }
            _ if self.noreply => {}
            Shape::Stored if reply.status == Status::Ok => out.extend_from_slice(b"STORED\r\n"),
            shape => put_outcome(shape, reply, out),
        }
    }

    pub(crate) fn say(self, text: &str, out: &mut Vec<u8>) {
        if !self.noreply {
            put_line(text, out);
        }
    }
}

impl From<Style> for crate::Style {
    #[inline]
    fn from(style: Style) -> Self {
        Self::Text(style)
    }
}

#[inline]
fn put_value(key: &[u8], reply: &Reply<'_>, with_cas: bool, out: &mut Vec<u8>) {
    let Some(value) = &reply.value else { return };

    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(key);
    out.push(b' ');
    put_number(reply.item.flags.into(), out);
    out.push(b' ');
    put_number(value.len() as u64, out);
    if with_cas {
        out.push(b' ');
        put_number(reply.item.cas, out);
    }
    out.extend_from_slice(b"\r\n");
    value.append_to(out);
    out.extend_from_slice(b"\r\n");
}

fn put_outcome(shape: Shape, reply: &Reply<'_>, out: &mut Vec<u8>) {
    let payload = || reply.to_vec();

    let line = match (shape, reply.status) {
        (Shape::Deleted, Status::Ok) => "DELETED",
        (Shape::Touched, Status::Ok) => "TOUCHED",
        (Shape::Reset, Status::Ok) => "RESET",
        (Shape::Number, Status::Ok) => {
            reply.value.inspect(|digits| digits.append_to(out));
            ""
        }
        (Shape::Stats, Status::Ok) => {
            put_table("STAT", &payload(), out);
            "END"
        }
        (Shape::Detail, Status::Ok) => return put_detail(&payload(), out),
        (_, Status::Ok) => "OK",
        (_, Status::NotFound) => "NOT_FOUND",
        (_, Status::Exists) => "EXISTS",
        (_, Status::NotStored) => "NOT_STORED",
        (Shape::Number, Status::OutOfMemory) => "SERVER_ERROR out of memory",
        (Shape::Flushed, Status::Forbidden) => "CLIENT_ERROR flush_all not allowed",
        (Shape::Detail | Shape::DetailSwitch, Status::Forbidden) => {
            "CLIENT_ERROR stats detail not allowed"
        }
        (Shape::FlashSetting, Status::Invalid) => "CLIENT_ERROR there is no flash tier",
        (Shape::MemoryLimit, Status::Invalid) => {
            "MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust"
        }
        _ => return put_line(&explain(reply), out),
    };
    put_line(line, out);
}

/// The answer to `stats detail dump`.
pub fn put_detail(payload: &[u8], out: &mut Vec<u8>) {
    put_table("PREFIX", payload, out);
    put_line("END", out);
}

fn put_table(label: &str, payload: &[u8], out: &mut Vec<u8>) {
    for (name, value) in control::stats(payload) {
        for part in [label, " ", name, " ", value, "\r\n"] {
            out.extend_from_slice(part.as_bytes());
        }
    }
}

/// [`error_line`], followed by the cause that a failure to reach a node has as its value.
#[cold]
pub fn explain(reply: &Reply<'_>) -> String {
    /// libmemcached reads the line into 350 bytes.
    const MAX_CAUSE_BYTES: usize = 240;

    let mut line = error_line(reply.status).to_owned();
    if matches!(reply.status, Status::Unavailable | Status::Unknown) && reply.value.is_some() {
        let printable = |byte: &u8| (b' '..=b'~').contains(byte);
        let cause = reply.to_vec().into_iter().filter(printable);
        line.push_str(": ");
        line.extend(cause.take(MAX_CAUSE_BYTES).map(char::from));
    }
    line
}

/// The line for a status that the command has no word of its own for.
pub fn error_line(status: Status) -> &'static str {
    match status {
        Status::NotNumeric => "CLIENT_ERROR cannot increment or decrement non-numeric value",
        Status::TooLarge => "SERVER_ERROR object too large for cache",
        Status::OutOfMemory => "SERVER_ERROR out of memory storing object",
        Status::Invalid => "CLIENT_ERROR invalid request",
        Status::Forbidden => "CLIENT_ERROR command not allowed",
        Status::Unavailable => "SERVER_ERROR node is down; the command was not applied",
        Status::Unknown => "SERVER_ERROR node stopped answering; the command may have been applied",
        _ => "SERVER_ERROR unexpected answer from the node",
    }
}

pub fn put_line(text: &str, out: &mut Vec<u8>) {
    out.extend_from_slice(text.as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub fn put_number(number: u64, out: &mut Vec<u8>) {
    // Most flags and many lengths are short, and a copy of unknown length costs a call.
    match number {
        0..10 => out.push(b'0' + number as u8),
        10..100 => out.extend_from_slice(&[b'0' + number as u8 / 10, b'0' + number as u8 % 10]),
        _ => out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
    }
}
