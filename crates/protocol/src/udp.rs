//! memcached's UDP framing: a request is one datagram, and its reply as many as it takes.
//!
//! ```text
//! 0           2         4      6         8
//! request id  sequence  total  reserved  text or binary
//! ```

use super::datagram::{Outbox, Route};

const HEADER_BYTES: usize = 8;
const MAX_DATAGRAM_BYTES: usize = 1400;
const MAX_BODY_BYTES: usize = MAX_DATAGRAM_BYTES - HEADER_BYTES;

/// The replies to requests whose answers cannot be sent: ever, and now.
pub const TOO_LARGE: &[u8] = b"SERVER_ERROR the reply is too large for UDP\r\n";
pub const NO_MEMORY: &[u8] = b"SERVER_ERROR out of memory writing get response\r\n";

pub const NO_WATCH: &[u8] = b"CLIENT_ERROR watch needs a connection\r\n";

/// A request's id and commands. `None` unless the datagram is a whole request.
pub fn parse(payload: &[u8]) -> Option<(u16, &[u8])> {
    match payload {
        &[high, low, _, _, 0, 1, _, _, ref commands @ ..] if !commands.is_empty() => {
            Some((u16::from_be_bytes([high, low]), commands))
        }
        _ => None,
    }
}

/// Cuts a reply into datagrams, and returns their total size. An empty reply sends none.
pub fn send(request_id: u16, reply: &[u8], route: Route, outbox: &mut Outbox) -> usize {
    let Ok(total) = u16::try_from(reply.len().div_ceil(MAX_BODY_BYTES)) else {
        return send(request_id, TOO_LARGE, route, outbox);
    };

    for (sequence, body) in (0..total).zip(reply.chunks(MAX_BODY_BYTES)) {
        outbox.push(route, |datagram| {
            datagram.extend(
                [request_id, sequence, total, 0]
                    .map(u16::to_be_bytes)
                    .as_flattened(),
            );
            datagram.extend_from_slice(body);
        });
    }
    reply.len() + usize::from(total) * HEADER_BYTES
}
