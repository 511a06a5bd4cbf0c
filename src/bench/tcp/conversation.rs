//! What one connection has asked, and the check of each answer against it. Every answer is known in
//! advance but for misses, so it is compared and never parsed.

use std::collections::VecDeque;

use crate::bench::phase::{Order, Phase};
use crate::bench::{Error, Keys, MIN_KEY_BYTES, is_value, put_value};

/// The longest line that is awaited in order to quote it.
const MAX_QUOTED_BYTES: usize = 400;

/// The fixed parts of commands and answers, around a key's suffix.
pub struct Spelling {
    keys: Keys,
    value_bytes: usize,
    before_set: Vec<u8>,
    after_set: Vec<u8>,
    before_hit: Vec<u8>,
    after_hit: Vec<u8>,
}

impl Spelling {
    pub fn new(keys: Keys, value_bytes: usize) -> Self {
        Self {
            before_set: [b"set ", keys.prefix()].concat(),
            after_set: format!(" 0 0 {value_bytes}\r\n").into(),
            before_hit: [b"VALUE ", keys.prefix()].concat(),
            after_hit: format!(" 0 {value_bytes}\r\n").into(),
            keys,
            value_bytes,
        }
    }

    /// The length of a `VALUE` line and its data.
    pub fn hit_bytes(&self) -> usize {
        self.before_hit.len() + MIN_KEY_BYTES + self.after_hit.len() + self.value_bytes + 2
    }

    /// If `input` begins with a well-formed `VALUE` line, its key's suffix and what follows it.
    #[inline]
    fn hit<'a>(&self, input: &'a [u8]) -> Option<([u8; MIN_KEY_BYTES], &'a [u8])> {
        let (suffix, rest) = input.strip_prefix(&*self.before_hit)?.split_first_chunk()?;
        Some((*suffix, rest.strip_prefix(&*self.after_hit)?))
    }
}

#[derive(Default)]
pub struct Conversation {
    /// Commands not answered in full, each with how many of its keys are still in `items`.
    orders: VecDeque<(Order, u16)>,
    items: VecDeque<u32>,
}

impl Conversation {
    #[inline]
    pub fn awaited(&self) -> usize {
        self.orders.len()
    }

    #[inline]
    pub fn ask(
        &mut self,
        spelling: &Spelling,
        order: Order,
        mut next_item: impl FnMut() -> u32,
        out: &mut Vec<u8>,
    ) {
        if order.gets == 0 {
            let item = next_item();
            out.extend_from_slice(&spelling.before_set);
            out.extend_from_slice(&Keys::suffix(item));
            out.extend_from_slice(&spelling.after_set);
            put_value(item, spelling.value_bytes, out);
        } else {
            out.extend_from_slice(b"get");
            for _ in 0..order.gets {
                let item = next_item();
                out.push(b' ');
                spelling.keys.put(item, out);
                self.items.push_back(item);
            }
        }
        out.extend_from_slice(b"\r\n");
        self.orders.push_back((order, order.gets));
    }

    /// Checks and counts the whole answers in `input`. Returns how many bytes they took.
    pub fn hear(
        &mut self,
        spelling: &Spelling,
        input: &[u8],
        phase: &mut Phase<'_>,
        now: u64,
    ) -> Result<usize, Error> {
        let mut rest = input;
        while let Some((order, keys_left)) = self.orders.front_mut() {
            if order.gets == 0 {
                let Some(after) = rest.strip_prefix(b"STORED\r\n") else {
                    break;
                };
                phase.tally.sets += 1;
                rest = after;
            } else if let Some(after) = rest.strip_prefix(b"END\r\n") {
                if *keys_left > 0 {
                    phase.tally.misses += u64::from(*keys_left);
                    self.items.drain(..usize::from(*keys_left));
                }
                rest = after;
            } else if let Some((suffix, data)) = spelling.hit(rest) {
                let Some((value, [b'\r', b'\n', after @ ..])) =
                    data.split_at_checked(spelling.value_bytes)
                else {
                    if data.len() < spelling.value_bytes + 2 {
                        return Ok(input.len() - rest.len());
                    }
                    return Err(quote("a value of the wrong length", rest));
                };
                let item = loop {
                    let asked = keys_left.checked_sub(1).zip(self.items.pop_front());
                    let (left, item) = asked.ok_or_else(|| quote("a key not asked for", rest))?;
                    *keys_left = left;
                    if Keys::suffix(item) == suffix {
                        break item;
                    }
                    phase.tally.misses += 1;
                };
                if !is_value(item, spelling.value_bytes, value) {
                    return Err(quote("a wrong value", rest));
                }
                phase.tally.hits += 1;
                rest = after;
                continue;
            } else {
                break;
            }
            phase.complete(order.due_nanos, now);
            self.orders.pop_front();
        }
        if rest.len() > MAX_QUOTED_BYTES || rest.contains(&b'\n') {
            return Err(quote("an unexpected answer", rest));
        }
        Ok(input.len() - rest.len())
    }
}

#[cold]
fn quote(fault: &str, input: &[u8]) -> Error {
    let line = input.iter().take_while(|byte| !b"\r\n".contains(byte));
    let line: Vec<u8> = line.take(MAX_QUOTED_BYTES).copied().collect();
    format!("the server sent {fault}: {}", line.escape_ascii()).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::{Load, Progress};

    fn hit(key_of: u32, value_of: u32) -> Vec<u8> {
        let mut hit = [b"VALUE ", &Keys::suffix(key_of)[..], b" 0 9\r\n"].concat();
        put_value(value_of, 9, &mut hit);
        [&hit[..], b"\r\n"].concat()
    }

    /// Asks for items 1, 2 and 3 and sets 4, then hears `answers` a byte at a time.
    fn converse(answers: &[&[u8]]) -> Result<[u64; 3], Error> {
        let (load, progress) = (crate::bench::from_flags::<Load>(&[]), Progress::new("", 0));
        let mut phase = Phase::fill(&load, 0, 1, &progress);
        let spelling = Spelling::new(Keys::new(8)?, 9);
        let (mut conversation, mut items) = (Conversation::default(), 1..);
        for gets in [3, 0] {
            let order = Order { due_nanos: 0, gets };
            conversation.ask(&spelling, order, || items.next().unwrap(), &mut Vec::new());
        }
        let mut input = Vec::new();
        for byte in answers.concat() {
            input.push(byte);
            input.drain(..conversation.hear(&spelling, &input, &mut phase, 0)?);
        }
        assert_eq!(conversation.awaited(), 0);
        Ok([phase.tally.hits, phase.tally.misses, phase.tally.sets])
    }

    #[test]
    fn hits_misses_and_sets_are_counted_however_the_stream_is_cut() {
        let counts = converse(&[&hit(2, 2), b"END\r\nSTORED\r\n"]);
        assert_eq!(counts.unwrap(), [1, 2, 1]);
    }

    #[test]
    fn every_kind_of_wrong_answer_stops_the_run() {
        for (answer, fault) in [
            (hit(1, 2), "a wrong value"),
            (hit(5, 5), "not asked for"),
            ([hit(2, 2), hit(1, 1)].concat(), "not asked for"),
            (b"VALUE aaaaaaab 0 1\r\n".into(), "unexpected"),
            (b"VALUE aaaaaaab 0 9\r\n0123456789\r\n".into(), "length"),
            (
                b"END\r\nSERVER_ERROR out of memory\r\n".into(),
                "out of memory",
            ),
        ] {
            let error = converse(&[&answer]).unwrap_err().to_string();
            assert!(error.contains(fault), "{error}");
        }
    }
}
