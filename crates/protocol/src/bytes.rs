//! Fixed-size fields of binary formats. No input makes these panic.

/// Takes `N` bytes off the front of `input`.
#[inline]
pub fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(*first)
}

/// The bytes at `offset`, or zeros where `bytes` ends too soon.
#[inline]
pub(crate) fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes
        .get(offset..)
        .and_then(|bytes| bytes.first_chunk().copied())
        .unwrap_or([0; N])
}
