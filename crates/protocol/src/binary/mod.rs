//! memcached's binary protocol.

mod decode;
mod encode;
mod header;

pub(super) use decode::decode;
pub use encode::Style;
pub use header::{HEADER_BYTES, Header, REQUEST, RESPONSE};

use super::{Direction, Phrase, StoreMode};

const NOT_FOUND: Phrase = Phrase {
    code: 0x01,
    text: "Not found",
};
const EXISTS: Phrase = Phrase {
    code: 0x02,
    text: "Data exists for key.",
};
const TOO_LARGE: Phrase = Phrase {
    code: 0x03,
    text: "Too large.",
};
const INVALID: Phrase = Phrase {
    code: 0x04,
    text: "Invalid arguments",
};
const NOT_STORED: Phrase = Phrase {
    code: 0x05,
    text: "Not stored.",
};
const NOT_NUMERIC: Phrase = Phrase {
    code: 0x06,
    text: "Non-numeric server-side value for incr or decr",
};
pub(super) const AUTH_FAILURE: Phrase = Phrase {
    code: 0x20,
    text: "Auth failure.",
};
pub(super) const AUTH_CONTINUE: u16 = 0x21;
const UNKNOWN_COMMAND: Phrase = Phrase {
    code: 0x81,
    text: "Unknown command",
};
const OUT_OF_MEMORY: Phrase = Phrase {
    code: 0x82,
    text: "Out of memory allocating item",
};
const TEMPORARY_FAILURE: u16 = 0x86;
pub(super) const AUTHENTICATED: Phrase = Phrase::line("Authenticated");

/// What an opcode asks for, whether it is the quiet form or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operation {
    Get {
        with_key: bool,
    },
    GetAndTouch {
        with_key: bool,
    },
    Touch,
    Store(StoreMode),
    Delete,
    Arithmetic(Direction),
    Flush,
    Stat,
    /// A `Stat` that asks for the per-prefix counts, which come as one text.
    StatDetail,
    Noop,
    Version,
    Quit,
    SaslMechanisms,
    SaslStart,
    SaslStep,
    Unknown,
}

impl Operation {
    /// The operation, and whether the opcode is its quiet form.
    #[inline]
    fn of(opcode: u8) -> (Self, bool) {
        let operation = match opcode {
            0x00 | 0x09 => Self::Get { with_key: false },
            0x0c | 0x0d => Self::Get { with_key: true },
            0x1d | 0x1e => Self::GetAndTouch { with_key: false },
            0x23 | 0x24 => Self::GetAndTouch { with_key: true },
            0x1c => Self::Touch,
            0x01 | 0x11 => Self::Store(StoreMode::Set),
            0x02 | 0x12 => Self::Store(StoreMode::Add),
            0x03 | 0x13 => Self::Store(StoreMode::Replace),
            0x0e | 0x19 => Self::Store(StoreMode::Append),
            0x0f | 0x1a => Self::Store(StoreMode::Prepend),
            0x04 | 0x14 => Self::Delete,
            0x05 | 0x15 => Self::Arithmetic(Direction::Increment),
            0x06 | 0x16 => Self::Arithmetic(Direction::Decrement),
            0x07 | 0x17 => Self::Quit,
            0x08 | 0x18 => Self::Flush,
            0x0a => Self::Noop,
            0x0b => Self::Version,
            0x10 => Self::Stat,
            0x20 => Self::SaslMechanisms,
            0x21 => Self::SaslStart,
            0x22 => Self::SaslStep,
            _ => Self::Unknown,
        };
        (
            operation,
            matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24),
        )
    }
}
