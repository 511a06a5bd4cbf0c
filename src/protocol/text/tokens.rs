//! The words of a command line, and the numbers in them.

use nom::Parser;
use nom::character::complete::{i64, u64};
use nom::combinator::all_consuming;

use crate::protocol::Expiry;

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
        let (word, after) = rest.split_at(memchr::memchr(b' ', rest).unwrap_or(rest.len()));
        self.0 = after;
        (!word.is_empty()).then_some(word)
    }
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
