//! Keys and values that follow from an item's number, so that any answer can be checked.

use mica_protocol::MAX_KEY_BYTES;

/// A key ends in eight letters that spell its number.
pub const MIN_KEY_BYTES: usize = 8;

/// Makes keys of one length, valid in every protocol.
#[derive(Clone, Debug)]
pub struct Keys {
    prefix: Vec<u8>,
}

impl Keys {
    pub fn new(key_bytes: usize) -> Result<Self, String> {
        if !(MIN_KEY_BYTES..=MAX_KEY_BYTES).contains(&key_bytes) {
            return Err(format!(
                "a key must have {MIN_KEY_BYTES} to {MAX_KEY_BYTES} bytes, not {key_bytes}"
            ));
        }
        let mut prefix = b"bench:".to_vec();
        prefix.resize(key_bytes - MIN_KEY_BYTES, b'_');
        Ok(Self { prefix })
    }

    /// What every key begins with.
    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// What the key of item `number` ends with: a letter from `a` to `p` for each four bits.
    #[inline]
    pub fn suffix(number: u32) -> [u8; MIN_KEY_BYTES] {
        let mut spread = u64::from(number);
        spread = (spread | spread << 16) & 0x0000_ffff_0000_ffff;
        spread = (spread | spread << 8) & 0x00ff_00ff_00ff_00ff;
        spread = (spread | spread << 4) & 0x0f0f_0f0f_0f0f_0f0f;
        (spread + u64::from_ne_bytes([b'a'; 8])).to_be_bytes()
    }

    /// Appends the key of item `number`.
    #[inline]
    pub fn put(&self, number: u32, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.prefix);
        out.extend_from_slice(&Self::suffix(number));
    }
}

/// Appends the value of item `number`. Each word depends on the item and on its own place, so a
/// foreign, torn or shuffled value fails [`is_value`].
#[inline]
pub fn put_value(number: u32, value_bytes: usize, out: &mut Vec<u8>) {
    let (start, end) = (out.len(), out.len() + value_bytes);
    out.resize(start + value_bytes.next_multiple_of(8), 0);
    for (place, bytes) in out[start..].as_chunks_mut().0.iter_mut().enumerate() {
        *bytes = word(number, place).to_le_bytes();
    }
    out.truncate(end);
}

/// Whether `value` is what [`put_value`] makes.
#[inline]
pub fn is_value(number: u32, value_bytes: usize, value: &[u8]) -> bool {
    let (words, tail) = value.as_chunks();
    let difference = words.iter().enumerate().fold(0, |bits, (place, &found)| {
        bits | (u64::from_le_bytes(found) ^ word(number, place))
    });
    let last = word(number, words.len()).to_le_bytes();
    value.len() == value_bytes && difference == 0 && tail.iter().zip(last).all(|(&a, b)| a == b)
}

#[inline]
fn word(number: u32, place: usize) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let first = (u64::from(number) + 1).wrapping_mul(ODD);
    first.wrapping_add((place as u64).wrapping_mul(ODD.swap_bytes() | 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_spells_its_number() {
        let mut key = Vec::new();
        Keys::new(16).unwrap().put(0x0123_cdef, &mut key);
        assert_eq!(key, b"bench:__abcdmnop");
        assert!(Keys::new(7).is_err() && Keys::new(251).is_err());
    }

    #[test]
    fn any_change_to_a_value_is_noticed() {
        for value_bytes in [1, 8, 13, 64] {
            let mut value = Vec::new();
            put_value(7, value_bytes, &mut value);
            assert!(is_value(7, value_bytes, &value));
            assert!(!is_value(8, value_bytes, &value));
            assert!(!is_value(7, value_bytes, &value[..value_bytes - 1]));
            for place in 0..value_bytes {
                let mut changed = value.clone();
                changed[place] ^= 1;
                assert!(!is_value(7, value_bytes, &changed));
            }
        }
    }
}
