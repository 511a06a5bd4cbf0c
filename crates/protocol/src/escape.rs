//! Keys are any bytes. These spellings keep one from forging a line or a field.

use std::fmt::Display;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

const UNPRINTABLE: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// Percent-encodes all but the unreserved characters of a URI, as memcached's dumps and logs do.
pub fn uri(key: &[u8]) -> impl Display {
    percent_encode(key, RESERVED)
}

/// Percent-encodes only spaces, percent signs and what is not printable ASCII.
pub fn printable(key: &[u8]) -> impl Display {
    percent_encode(key, UNPRINTABLE)
}

/// Whether the key can stand as it is in a line of the text protocol.
pub fn is_plain(key: &[u8]) -> bool {
    !key.iter()
        .any(|byte| matches!(byte, b' ' | b'\r' | b'\n' | 0))
}
