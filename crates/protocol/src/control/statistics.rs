//! The payload that answers [`Control::Stats`](super::Control::Stats): a name and a value a line.

use std::fmt::Display;
use std::io::Write;

/// Appends one statistic to a payload. Its name holds no space, and neither part a line end.
pub fn put_stat(payload: &mut Vec<u8>, name: impl Display, value: impl Display) {
    writeln!(payload, "{name} {value}").expect("a vector takes every write");
}

/// The names and values in a payload.
pub fn stats(payload: &[u8]) -> impl Iterator<Item = (&str, &str)> {
    let text = str::from_utf8(payload).unwrap_or_default();
    text.lines().filter_map(|line| line.split_once(' '))
}
