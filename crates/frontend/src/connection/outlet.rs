//! Sends a large value straight from the log, sparing the copy into the output.

use std::cell::Cell;
use std::fmt::Debug;
use std::io::IoSlice;

use mica_protocol::{Reply, Style, Value};

/// The most pieces that one system call takes.
const MAX_PIECES: usize = 1024;

/// A way to the client that bypasses the session's output.
pub trait Outlet: Debug {
    /// Takes what it can without blocking, and returns how many bytes that was.
    fn write(&self, pieces: &[IoSlice<'_>]) -> usize;
}

/// Offers `outlet` the output so far and the answer to one more request, and leaves in `output`
/// what it did not take. Returns how much it took.
#[inline(never)]
pub fn send(
    outlet: &dyn Outlet,
    style: &Style,
    key: &[u8],
    reply: &Reply<'_>,
    output: &mut Vec<u8>,
) -> usize {
    let place = Cell::new(None);
    let gap = reply.value.map(|value| Value::Gap {
        bytes: value.len(),
        place: &place,
    });
    style.reply(
        key,
        &Reply {
            value: gap,
            ..*reply
        },
        output,
    );
    let (Some(value), Some(place)) = (reply.value, place.get()) else {
        return 0;
    };

    let trailer = output.split_off(place);
    let pieces: Vec<_> = [&output[..]]
        .into_iter()
        .chain(value.pieces().chain([&trailer[..]]))
        .take(MAX_PIECES)
        .map(IoSlice::new)
        .collect();
    let sent_bytes = outlet.write(&pieces);
    drop(pieces);

    output.drain(..sent_bytes.min(place));
    output.reserve((place + value.len() + trailer.len()).saturating_sub(sent_bytes + output.len()));
    let mut skipped_bytes = sent_bytes.saturating_sub(place);
    for piece in value.pieces().chain([&trailer[..]]) {
        output.extend_from_slice(piece.get(skipped_bytes..).unwrap_or_default());
        skipped_bytes = skipped_bytes.saturating_sub(piece.len());
    }
    sent_bytes
}
