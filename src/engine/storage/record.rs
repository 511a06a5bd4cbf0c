//! How an item lies in memory.
//!
//! ```text
//! word 0   key bytes 8 | marks 5 | extras 3 | value bytes 16 | deadline 32
//! word 1   CAS 40 | last access 24
//! then     key | flags 32? | high CAS bits 32? | value bytes 32? | value | padding to a word
//! ```
//!
//! Fields are listed from the low bits up, and an extra is present only if its number needs it.
//! Dead space is a filler: a word 0 with no key, and its length in words in the deadline's place.
//!
//! Reading never fails, so that optimistic readers can decode first and validate afterwards.

use std::sync::Arc;

use mica_protocol::{Item, LARGE_BYTES, Loan, Scattered, Value};

use crate::engine::clock::Deadline;
use crate::engine::memory::{Reader, Space, Stretch, View, WORD_BYTES, little_endian};

const HEADER_WORDS: u64 = 2;
const HEADER_BYTES: u64 = HEADER_WORDS * WORD_BYTES as u64;
const CAS_BITS: u32 = 40;

/// An idle time wraps after this.
pub const MAX_IDLE_SECONDS: u32 = (1 << 24) - 1;

const HAS_FLAGS: u64 = 1 << 13;
const HAS_HIGH_CAS: u64 = 1 << 14;
const HAS_LONG_VALUE: u64 = 1 << 15;
const EXTRAS: u64 = HAS_FLAGS | HAS_HIGH_CAS | HAS_LONG_VALUE;

/// Room for any key that a header can describe.
pub type KeyBuffer = [[u8; WORD_BYTES]; 32];

/// All of a record but its key and value. No field is narrower than 32 bits, because copying such a
/// struct just after filling it stalls the processor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub key_bytes: u32,
    pub marks: Marks,
    pub value_bytes: u32,
    pub flags: u32,
    pub deadline: Deadline,
    /// The uptime at the last access. Only its low 24 bits are kept.
    pub accessed: u32,
    pub cas: u64,
}

impl Record {
    #[inline(always)]
    pub fn read(view: &View, offset: u64) -> Self {
        let mut reader = view.reader(offset);
        Self::decode(view, offset, [reader.word(), reader.word()])
    }

    /// The record at `offset`, if it has this key.
    #[inline(always)]
    pub fn read_if_key(view: &View, offset: u64, key: &[u8]) -> Option<Self> {
        let mut reader = view.reader(offset);
        let header = [reader.word(), reader.word()];
        (usize::from(header[0] as u8) == key.len() && starts_with(reader, key))
            .then(|| Self::decode(view, offset, header))
    }

    #[inline(always)]
    fn decode(view: &View, offset: u64, header: [u64; 2]) -> Self {
        Self::decode_with(header, |start| {
            let mut reader = view.reader(offset + (start / WORD_BYTES) as u64);
            let pair = u128::from(reader.word()) | u128::from(reader.word()) << 64;
            (pair >> (8 * (start % WORD_BYTES))) as u32
        })
    }

    /// `extra` reads the number that is so many bytes into the record.
    #[inline(always)]
    fn decode_with([first, second]: [u64; 2], extra: impl Fn(usize) -> u32) -> Self {
        let mut record = Self {
            key_bytes: u32::from(first as u8),
            marks: Marks((first >> 8) as u32 & Marks::ALL),
            value_bytes: u32::from((first >> 16) as u16),
            flags: 0,
            deadline: Deadline((first >> 32) as u32),
            accessed: (second >> CAS_BITS) as u32,
            cas: second & ((1 << CAS_BITS) - 1),
        };
        if first & EXTRAS != 0 {
            let mut end = HEADER_BYTES as usize + record.key_bytes as usize;
            let [flags, high_cas, long_bytes] =
                [HAS_FLAGS, HAS_HIGH_CAS, HAS_LONG_VALUE].map(|bit| {
                    if first & bit == 0 {
                        return 0;
                    }
                    end += 4;
                    extra(end - 4)
                });
            record.flags = flags;
            record.cas |= u64::from(high_cas) << CAS_BITS;
            record.value_bytes |= long_bytes;
        }
        record
    }

    #[inline(always)]
    pub fn write(&self, space: &mut Space, offset: u64, key: &[u8], value: &[u8]) {
        let [first, second] = self.header();
        let mut writer = space.writer(offset);
        writer.word(first);
        writer.word(second);
        writer.bytes(key);
        if first & EXTRAS != 0 {
            for extra in self.extras().into_iter().filter(|&extra| extra != 0) {
                writer.bytes(&extra.to_le_bytes());
            }
        }
        writer.bytes(value);
        writer.finish();
    }

    /// Stores new marks, a new deadline and a new access time. Each lies within one word, so
    /// concurrent readers need no new version.
    #[inline(always)]
    pub fn write_header(&self, space: &mut Space, offset: u64) {
        let [first, second] = self.header();
        let mut writer = space.writer(offset);
        writer.word(first);
        writer.word(second);
    }

    #[inline(always)]
    fn header(&self) -> [u64; 2] {
        let [flags, high_cas, long_bytes] = self.extras().map(|extra| u64::from(extra != 0));
        let first = u64::from(self.key_bytes)
            | u64::from(self.marks.0) << 8
            | (flags * HAS_FLAGS + high_cas * HAS_HIGH_CAS + long_bytes * HAS_LONG_VALUE)
            | u64::from(self.value_bytes as u16) << 16
            | u64::from(self.deadline.0) << 32;
        let second = self.cas & ((1 << CAS_BITS) - 1) | u64::from(self.accessed) << CAS_BITS;
        [first, second]
    }

    /// The numbers that follow the key unless they are zero.
    #[inline(always)]
    fn extras(&self) -> [u32; 3] {
        let high_cas = (self.cas >> CAS_BITS) as u32;
        [self.flags, high_cas, self.value_bytes & !0xffff]
    }

    /// Where the value starts, in bytes from the start of the space.
    #[inline(always)]
    pub fn value_start(&self, offset: u64) -> u64 {
        let [flags, high_cas, long_bytes] = self.extras().map(|extra| u64::from(extra != 0));
        let extra_bytes = 4 * (flags + high_cas + long_bytes);
        offset * WORD_BYTES as u64 + HEADER_BYTES + u64::from(self.key_bytes) + extra_bytes
    }

    #[inline(always)]
    pub fn words(&self) -> u64 {
        (self.value_start(0) + u64::from(self.value_bytes)).div_ceil(WORD_BYTES as u64)
    }

    #[inline(always)]
    pub fn bytes(&self) -> usize {
        self.words() as usize * WORD_BYTES
    }

    pub fn key<'a>(&self, view: &View, offset: u64, buffer: &'a mut KeyBuffer) -> &'a [u8] {
        let bytes = self.key_bytes as usize;
        let words = &mut buffer[..bytes.div_ceil(WORD_BYTES)];
        view.reader(offset + HEADER_WORDS).fill(words);
        &words.as_flattened()[..bytes]
    }

    #[inline(always)]
    pub fn idle_seconds(&self, now: u32) -> u32 {
        now.wrapping_sub(self.accessed) & MAX_IDLE_SECONDS
    }

    /// What a plain get reports.
    #[inline(always)]
    pub fn brief(&self) -> Item {
        Item {
            cas: self.cas,
            flags: self.flags,
            value_bytes: self.value_bytes,
            ..Item::default()
        }
    }

    #[inline(always)]
    pub fn describe(&self, now: u32) -> Item {
        Item {
            ttl_seconds: self.deadline.seconds_left(now),
            idle_seconds: self.idle_seconds(now),
            fetched: self.marks.has(Marks::FETCHED),
            stale: self.marks.has(Marks::STALE),
            leased: self.marks.has(Marks::LEASED),
            ..self.brief()
        }
    }
}

#[inline(always)]
fn starts_with(mut reader: Reader<'_>, key: &[u8]) -> bool {
    let (words, rest) = key.as_chunks();
    words
        .iter()
        .all(|w| reader.word() == u64::from_le_bytes(*w))
        && (rest.is_empty() || (reader.word() ^ little_endian(rest)) << (64 - 8 * rest.len()) == 0)
}

/// A record that lies in one block, and so can be used as plain bytes.
pub struct Whole<'a> {
    pub record: Record,
    header: [u64; 2],
    value_start: usize,
    stretch: Stretch<'a>,
}

impl<'a> Whole<'a> {
    /// The record at the start of the stretch, if it has this key, which is not empty, and ends there.
    #[inline(always)]
    pub fn with_key(stretch: Stretch<'a>, key: &[u8]) -> Option<Self> {
        let ([first, _, rest @ ..], _) = stretch.bytes().as_chunks() else {
            return None;
        };
        if usize::from(first[0]) != key.len() || !words_start_with(rest, key) {
            return None;
        }
        Self::new(stretch)
    }

    /// The record at the start of the stretch, if it ends there. A filler reads as one with no key.
    #[inline(always)]
    pub fn new(stretch: Stretch<'a>) -> Option<Self> {
        let bytes = stretch.bytes();
        let ([first, second, ..], _) = bytes.as_chunks() else {
            return None;
        };
        let header = [*first, *second].map(u64::from_le_bytes);
        let record = Record::decode_with(header, |start| {
            let extra = bytes.get(start..).and_then(|rest| rest.first_chunk());
            extra.map_or(u32::MAX, |extra| u32::from_le_bytes(*extra))
        });
        let value_start = record.value_start(0) as usize;
        (value_start + record.value_bytes as usize <= bytes.len()).then_some(Self {
            record,
            header,
            value_start,
            stretch,
        })
    }

    /// Stores the record's marks and access time.
    #[inline(always)]
    pub fn save_use(&mut self) {
        let [first, second] = self.header;
        let (marks, accessed) = (self.record.marks.0, self.record.accessed);
        (self.stretch).store(
            0,
            first & !u64::from(Marks::ALL << 8) | u64::from(marks << 8),
        );
        (self.stretch).store(
            1,
            second & ((1 << CAS_BITS) - 1) | u64::from(accessed) << CAS_BITS,
        );
    }

    #[inline(always)]
    pub fn into_value(self) -> &'a [u8] {
        &self.stretch.into_bytes()[self.value_start..][..self.record.value_bytes as usize]
    }
}

#[inline(always)]
fn words_start_with(stored: &[[u8; WORD_BYTES]], key: &[u8]) -> bool {
    let Some(stored) = stored.as_flattened().get(..key.len()) else {
        return false;
    };
    let (Some(last), Some(stored_last)) = (key.last_chunk::<8>(), stored.last_chunk::<8>()) else {
        return little_endian(key) == little_endian(stored);
    };
    let mut start = 0;
    while start + 8 < key.len() {
        if key[start..start + 8] != stored[start..start + 8] {
            return false;
        }
        start += 8;
    }
    last == stored_last
}

/// The first word of so many words of dead space.
#[inline]
pub fn filler(words: u64) -> u64 {
    words << 32
}

/// The length of the dead space that starts with this word, unless a record does.
#[inline]
pub fn filler_words(first: u64) -> Option<u64> {
    (first as u8 == 0).then_some(first >> 32)
}

/// How often an item has been used lately (two bits), and what meta commands report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks(u32);

impl Marks {
    pub const NONE: Self = Self(0);
    pub const FETCHED: Self = Self(1 << 2);
    pub const STALE: Self = Self(1 << 3);
    pub const LEASED: Self = Self(1 << 4);
    const FREQUENCY: u32 = 0b11;
    const ALL: u32 = 0b1_1111;

    #[inline(always)]
    pub fn has(self, mark: Self) -> bool {
        self.0 & mark.0 != 0
    }

    #[inline(always)]
    pub fn set(&mut self, mark: Self, on: bool) {
        self.0 = self.0 & !mark.0 | if on { mark.0 } else { 0 };
    }

    #[inline(always)]
    pub fn frequency(self) -> u8 {
        (self.0 & Self::FREQUENCY) as u8
    }

    #[inline(always)]
    pub fn set_frequency(&mut self, frequency: u8) {
        self.0 = self.0 & !Self::FREQUENCY | u32::from(frequency);
    }
}

/// A value in place, which may lie in several blocks.
pub struct StoredValue<'a> {
    pub space: &'a Space,
    pub start: u64,
    pub bytes: usize,
    /// A heap writes over what it frees, so it cannot lend.
    pub is_in_log: bool,
}

impl StoredValue<'_> {
    #[inline(always)]
    pub fn as_value(&self) -> Value<'_> {
        match self.space.piece(self.start, self.bytes) {
            piece if piece.len() == self.bytes && self.bytes <= LARGE_BYTES => Value::Whole(piece),
            _ => Value::Scattered(self),
        }
    }

    /// Whether a reply may still be reading it.
    #[inline(always)]
    pub fn may_be_lent(&self) -> bool {
        self.is_lendable() && self.space.may_be_lent(self.start)
    }

    #[inline(always)]
    fn is_lendable(&self) -> bool {
        self.bytes > LARGE_BYTES && self.is_in_log
    }
}

impl Scattered for StoredValue<'_> {
    fn total_bytes(&self) -> usize {
        self.bytes
    }

    fn piece(&self, offset: usize) -> &[u8] {
        self.space
            .piece(self.start + offset as u64, self.bytes - offset)
    }

    fn lend(&self) -> Option<Loan> {
        (self.is_lendable() && self.space.pool().can_pin())
            .then(|| Arc::new(self.space.lend(self.start, self.bytes)) as Loan)
    }
}
