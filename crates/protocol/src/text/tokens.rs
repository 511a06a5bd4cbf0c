//! The words of a command line, and the numbers in them.

use nom::Parser;
use nom::character::complete::{i64, u64};
use nom::combinator::all_consuming;

use crate::Expiry;

/// The words of a line. Any run of spaces parts them.
#[derive(Clone, Copy, Debug)]
pub struct Tokens<'a>(pub &'a [u8]);

impl<'a> Tokens<'a> {
    /// What is left, from its first word on.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        let spaces = self.0.iter().take_while(|&&byte| byte == b' ').count();
        &self.0[spaces..]
    }

    /// Whether the last word is `noreply`.
    #[inline]
    pub fn noreply(&self) -> bool {
        let spaces = self
            .0
            .iter()
            .rev()
            .take_while(|&&byte| byte == b' ')
            .count();
        self.0[..self.0.len() - spaces].ends_with(b" noreply")
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let rest = self.rest();
        let (word, after) = rest.split_at(word_bytes(rest));
        self.0 = after;
        (!word.is_empty()).then_some(word)
    }
}

/// The length of the first word. Words are too short to pay for a call to `memchr`, so this looks
/// for a space in eight bytes at a time.
#[inline]
fn word_bytes(text: &[u8]) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);

    let (chunks, tail) = text.as_chunks();
    for (index, chunk) in chunks.iter().enumerate() {
        let differences = u64::from_le_bytes(*chunk) ^ (ONES * u64::from(b' '));
        let spaces = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
        if spaces != 0 {
            return 8 * index + spaces.trailing_zeros() as usize / 8;
        }
    }
    8 * chunks.len() + tail.iter().take_while(|&&byte| byte != b' ').count()
}

/// A word that is all digits, and fits `T`.
#[inline]
pub fn number<T: TryFrom<u64>>(word: &[u8]) -> Option<T> {
    let (_, value) = all_consuming(u64::<_, ()>).parse(word).ok()?;
    value.try_into().ok()
}

#[inline]
pub fn exptime(word: &[u8]) -> Option<Expiry> {
    let (_, seconds) = all_consuming(i64::<_, ()>).parse(word).ok()?;
    Some(Expiry::from_signed_exptime(seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_of_any_bytes_and_length_ends_at_its_first_space() {
        for filler in (0..=u8::MAX).filter(|&byte| byte != b' ') {
            for length in 0..20 {
                let word = vec![filler; length];
                assert_eq!(word_bytes(&word), length);
                assert_eq!(word_bytes(&[&word[..], b" !  rest of it"].concat()), length);
            }
        }
    }
}
