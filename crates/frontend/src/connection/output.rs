//! One connection's unsent answers: bytes of its own, with large values spliced in as loans.

use std::cell::Cell;
use std::collections::VecDeque;
use std::fmt;

use mica_protocol::{Loan, Reply, Style, Value};

#[derive(Default)]
pub struct Output {
    /// Answers are appended here. It may be exchanged for another buffer while it is empty.
    pub buffer: Vec<u8>,
    sent_bytes: usize,
    splices: VecDeque<Splice>,
    /// What is left of the splices.
    spliced_bytes: usize,
}

struct Splice {
    /// The value stands before this byte of the buffer.
    place: usize,
    value: Loan,
    sent_bytes: usize,
    /// It takes room, as a loan from the store does not.
    is_copy: bool,
}

impl Output {
    #[inline]
    pub fn len(&self) -> usize {
        self.buffer.len() - self.sent_bytes + self.spliced_bytes
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All that is unsent, if it is in one piece.
    #[inline]
    pub fn whole(&self) -> Option<&[u8]> {
        (self.splices.is_empty()).then(|| &self.buffer[self.sent_bytes..])
    }

    /// All that is unsent, in order.
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = self.sent_bytes;
        let last_start = self.splices.back().map_or(start, |splice| splice.place);
        let spliced = self.splices.iter().flat_map(move |splice| {
            let before = &self.buffer[std::mem::replace(&mut start, splice.place)..splice.place];
            let value = Value::Scattered(&*splice.value);
            [before]
                .into_iter()
                .chain(value.pieces_from(splice.sent_bytes))
        });
        spliced.chain([&self.buffer[last_start..]])
    }

    /// Drops so many bytes from the front.
    #[inline]
    pub fn advance(&mut self, mut bytes: usize) {
        while let Some(splice) = self.splices.front_mut() {
            let own_bytes = bytes.min(splice.place - self.sent_bytes);
            let lent_bytes = (bytes - own_bytes).min(splice.left_bytes());
            self.sent_bytes += own_bytes;
            splice.sent_bytes += lent_bytes;
            self.spliced_bytes -= lent_bytes;
            bytes -= own_bytes + lent_bytes;
            if splice.left_bytes() > 0 {
                return;
            }
            self.splices.pop_front();
        }
        self.sent_bytes += bytes;
        if self.sent_bytes == self.buffer.len() {
            self.sent_bytes = 0;
            self.buffer.clear();
        }
    }

    /// Removes all that is unsent, and returns a copy.
    pub fn take(&mut self) -> Vec<u8> {
        let bytes = self.pieces().collect::<Vec<_>>().concat();
        *self = Self::default();
        bytes
    }

    /// Frees most of a buffer that is mostly unused.
    pub fn shrink(&mut self) {
        if self.buffer.capacity() > 2 * (self.buffer.len() - self.sent_bytes) {
            let sent_bytes = std::mem::take(&mut self.sent_bytes);
            self.buffer = self.buffer[sent_bytes..].to_vec();
            (self.splices.iter_mut()).for_each(|splice| splice.place -= sent_bytes);
        }
    }

    pub(super) fn copied_bytes(&self) -> usize {
        let copies = self.splices.iter().filter(|splice| splice.is_copy);
        copies.map(|splice| splice.value.total_bytes()).sum()
    }

    /// Appends an answer, with `value` standing for the reply's own.
    pub(super) fn splice(
        &mut self,
        style: &Style,
        key: &[u8],
        reply: &Reply<'_>,
        value: Loan,
        is_copy: bool,
    ) {
        let (place, bytes) = (Cell::new(None), value.total_bytes());
        let gap = Value::Gap {
            bytes,
            place: &place,
        };
        let reply = Reply {
            value: Some(gap),
            ..*reply
        };
        style.reply(key, &reply, &mut self.buffer);
        if let Some(place) = place.get() {
            self.spliced_bytes += bytes;
            self.splices.push_back(Splice {
                place,
                value,
                sent_bytes: 0,
                is_copy,
            });
        }
    }
}

impl Splice {
    fn left_bytes(&self) -> usize {
        self.value.total_bytes() - self.sent_bytes
    }
}

impl fmt::Debug for Output {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} unsent bytes", self.len())
    }
}
