//! The lines of `stats hotkeys`, as a node writes them and the proxy and the tool read them.

use std::cmp::Reverse;

use crate::control::put_stat;

/// What makes a key hot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    Requests,
    /// Of the values that were read or written.
    Bytes,
}

/// Escaped keys and their rates a second, hottest first.
#[derive(Debug)]
pub struct HotKeys {
    measure: Measure,
    pub keys: Vec<(String, u64)>,
}

impl Measure {
    pub const ALL: [Self; 2] = [Self::Requests, Self::Bytes];

    /// What follows the rank in the names of a key and of its rate.
    fn suffixes(self) -> [&'static str; 2] {
        match self {
            Self::Requests => [":key", ":rate"],
            Self::Bytes => [":bytes_key", ":bytes_rate"],
        }
    }
}

impl HotKeys {
    pub fn ranked(measure: Measure, keys: impl IntoIterator<Item = (String, u64)>) -> Self {
        let mut keys: Vec<_> = keys.into_iter().collect();
        keys.sort_by(|one, other| (Reverse(one.1), &one.0).cmp(&(Reverse(other.1), &other.0)));
        Self { measure, keys }
    }

    /// Ranks all the keys in the lines of one node or of many.
    pub fn read<'a>(measure: Measure, lines: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        let [key_suffix, rate_suffix] = measure.suffixes();
        let (mut keys, mut rates) = (Vec::new(), Vec::new());
        for (name, value) in lines {
            if name.ends_with(key_suffix) {
                keys.push(value.to_owned());
            } else if name.ends_with(rate_suffix) {
                rates.push(value.parse().unwrap_or(0));
            }
        }
        Self::ranked(measure, keys.into_iter().zip(rates))
    }

    /// Appends the first `count` to a payload.
    pub fn put(&self, count: usize, payload: &mut Vec<u8>) {
        let [key_suffix, rate_suffix] = self.measure.suffixes();
        for (rank, (key, rate)) in (1..=count).zip(&self.keys) {
            let mut lines = [(key_suffix, key.clone()), (rate_suffix, rate.to_string())];
            // Release 0.1's proxy takes any two lines for a key and its requests. In this order it
            // ranks them last.
            if self.measure == Measure::Bytes {
                lines.reverse();
            }
            for (suffix, value) in lines {
                put_stat(payload, format_args!("{rank}{suffix}"), value);
            }
        }
    }
}
