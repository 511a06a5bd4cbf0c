//! A request's optional arguments: a 16-bit mask, then the fields that it names, in its order.
//! What follows them is kept for a later version's second mask, and is refused.

use mica_protocol::Expiry;

use super::take;

pub const FLAGS: u16 = 1 << 0;
pub const EXPIRY: u16 = 1 << 1;
pub const TOUCH: u16 = 1 << 2;
pub const VIVIFY: u16 = 1 << 3;
pub const RECACHE: u16 = 1 << 4;
pub const NEW_CAS: u16 = 1 << 5;
pub const DELTA: u16 = 1 << 6;
pub const INITIAL: u16 = 1 << 7;

// The rest have no field.
pub const COMPARE: u16 = 1 << 8;
pub const VALUE: u16 = 1 << 9;
pub const LEASE: u16 = 1 << 10;
pub const PEEK: u16 = 1 << 11;
pub const INVALIDATE: u16 = 1 << 12;
pub const CREATE: u16 = 1 << 13;
pub const OLD_TTL: u16 = 1 << 14;
pub const OLD_RECACHE: u16 = 1 << 15;

pub trait Field: Sized {
    fn put(self, out: &mut Vec<u8>);

    fn take(input: &mut &[u8]) -> Option<Self>;
}

impl Field for u32 {
    fn put(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.to_be_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take(input).map(Self::from_be_bytes)
    }
}

impl Field for u64 {
    fn put(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.to_be_bytes());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take(input).map(Self::from_be_bytes)
    }
}

impl Field for Expiry {
    fn put(self, out: &mut Vec<u8>) {
        let (kind, seconds) = match self {
            Self::Never => (0, 0),
            Self::After(seconds) => (1, seconds),
            Self::At(seconds) => (2, seconds),
        };
        out.push(kind);
        seconds.put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        match (take(input)?, u32::take(input)?) {
            ([0], 0) => Some(Self::Never),
            ([1], seconds) => Some(Self::After(seconds)),
            ([2], seconds) => Some(Self::At(seconds)),
            _ => None,
        }
    }
}

/// Appends options. Fields must be given in the order of their bits.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    mask: u16,
}

impl<'a> Writer<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        let start = out.len();
        out.extend_from_slice(&[0; 2]);
        Self {
            out,
            start,
            mask: 0,
        }
    }

    #[inline]
    pub fn field(&mut self, bit: u16, value: Option<impl Field>) {
        if let Some(value) = value {
            self.mask |= bit;
            value.put(self.out);
        }
    }

    /// A field that is left out when it is zero.
    #[inline]
    pub fn or_default<F: Field + Default + PartialEq>(&mut self, bit: u16, value: F) {
        self.field(bit, Some(value).filter(|value| *value != F::default()));
    }

    #[inline]
    pub fn switch(&mut self, bit: u16, on: bool) {
        self.mask |= if on { bit } else { 0 };
    }

    /// Writes the mask, or leaves it out if it is empty.
    #[inline]
    pub fn finish(self) {
        match self.mask {
            0 => self.out.truncate(self.start),
            mask => self.out[self.start..][..2].copy_from_slice(&mask.to_be_bytes()),
        }
    }
}

/// Reads options. Fields must be asked for in the order of their bits.
pub struct Reader<'a> {
    input: &'a [u8],
    /// The bits that nobody has taken yet.
    mask: u16,
}

impl<'a> Reader<'a> {
    #[inline]
    pub fn new(mut input: &'a [u8]) -> Self {
        let mask = take(&mut input).map_or(0, u16::from_be_bytes);
        Self { input, mask }
    }

    /// A field that cannot be read keeps its bit, which [`Self::is_finished`] then reports.
    #[inline]
    pub fn field<F: Field>(&mut self, bit: u16) -> Option<F> {
        if self.mask & bit == 0 {
            return None;
        }
        F::take(&mut self.input).inspect(|_| self.mask &= !bit)
    }

    #[inline]
    pub fn switch(&mut self, bit: u16) -> bool {
        let on = self.mask & bit != 0;
        self.mask &= !bit;
        on
    }

    /// Whether every option was understood. One that is not must never be silently ignored.
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.mask == 0 && self.input.is_empty()
    }
}
