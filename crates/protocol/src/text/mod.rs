//! memcached's classic text protocol, and the line framing that meta commands share with it.

mod admin;
mod decode;
mod dump;
mod encode;
mod tokens;

pub(super) use decode::{Keys, Line, decode, next_key};
#[cfg(test)]
pub(super) use decode::{MAX_GET_LINE_BYTES, MAX_LINE_BYTES};
pub use dump::Dump;
pub use encode::Style;
pub(super) use encode::{error_line, explain, put_detail, put_line, put_number};
pub(super) use tokens::{Tokens, exptime, number};

pub(super) const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
pub(super) const BAD_CHUNK: &str = "CLIENT_ERROR bad data chunk";
const BAD_EXPTIME: &str = "CLIENT_ERROR invalid exptime argument";
