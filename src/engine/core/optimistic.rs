//! Reading a partition without holding it: optimistic gets.
//!
//! Anything loaded here may be garbage until it has been validated. It is used only to pick further
//! loads, which are safe at any offset, and a length only after a check against the buffer.

use std::ops::Range;
use std::sync::atomic::Ordering::Acquire;

use crate::engine::index::{Address, Entry, Hint, Shape};
use crate::engine::memory::{WORD_BYTES, version};
use crate::engine::partition::PartitionView;
use crate::engine::storage::{Location, Record};

/// Longer values are left to the partition's holder, who need not copy them twice.
pub const COPY_WORDS: usize = 2048;

pub type CopyBuffer = [[u8; WORD_BYTES]; COPY_WORDS];

/// The outcome of one attempt.
pub enum OptimisticRead {
    Absent,
    /// The item, perhaps expired, and where in the buffer its value is, if that was wanted and fits.
    Present(Location, Record, Option<Range<usize>>),
    /// A writer got in the way.
    Torn,
}

impl PartitionView {
    /// Reads the item that a hint points to, which takes one bucket where a search takes two. `None`
    /// if the hint is wrong. The value is copied if `wants_value` says so of its record.
    #[inline(always)]
    pub fn read_hinted(
        &self,
        key: &[u8],
        hint: &Hint,
        buffer: &mut CopyBuffer,
        wants_value: impl Fn(&Record) -> bool,
    ) -> Option<OptimisticRead> {
        let word = version::begin_read(self.index.shape_word())?;
        let bucket = self.index.hinted_bucket(Shape::from_word(word), hint)?;
        let seen = version::begin_read(&bucket[0]).filter(|_| hint.is_in(bucket))?;
        let is_unchanged = || {
            version::is_unchanged(&bucket[0], seen)
                & version::is_unchanged(self.index.shape_word(), word)
        };
        self.inspect(hint.entry, key, buffer, wants_value, is_unchanged)
    }

    /// The same by a search of the key's buckets, which can also tell that it is absent.
    #[inline(always)]
    pub fn read_optimistically(
        &self,
        address: Address,
        key: &[u8],
        buffer: &mut CopyBuffer,
        wants_value: impl Fn(&Record) -> bool,
    ) -> OptimisticRead {
        let Some(word) = version::begin_read(self.index.shape_word()) else {
            return OptimisticRead::Torn;
        };
        let shape = Shape::from_word(word);
        let has_shape = || version::is_unchanged(self.index.shape_word(), word);
        let probe = self.index.probe(shape, address);
        let [first, second] = probe.buckets.map(|bucket| &bucket[0]);
        let (Some(first_seen), Some(second_seen)) =
            (version::begin_read(first), version::begin_read(second))
        else {
            return OptimisticRead::Torn;
        };
        let is_unchanged = || {
            version::is_unchanged(first, first_seen)
                & version::is_unchanged(second, second_seen)
                & has_shape()
        };
        for (_, entry) in self.index.candidates(&probe, is_unchanged) {
            if let Some(read) = self.inspect(entry, key, buffer, &wants_value, is_unchanged) {
                return read;
            }
        }
        match is_unchanged() {
            true => OptimisticRead::Absent,
            false => OptimisticRead::Torn,
        }
    }

    /// `None` if the entry does not seem to be the key's.
    #[inline(always)]
    fn inspect(
        &self,
        entry: Entry,
        key: &[u8],
        buffer: &mut CopyBuffer,
        wants_value: impl Fn(&Record) -> bool,
        is_unchanged: impl Fn() -> bool,
    ) -> Option<OptimisticRead> {
        let log = &self.storage.logs[entry.log()];
        let at = entry.locate_from(log.gauges.head.load(Acquire), self.storage.offset_mask)?;
        let record = Record::read_if_key(&log.words, at.offset, key)?;
        let start = record.value_start(at.offset);
        let skipped = start as usize % WORD_BYTES;
        let end = skipped + record.value_bytes as usize;
        let words = buffer.get_mut(..end.div_ceil(WORD_BYTES));
        let value = words
            .filter(|_| !at.is_stub() && wants_value(&record))
            .map(|words| {
                log.words.reader(start / WORD_BYTES as u64).fill(words);
                skipped..end
            });
        Some(
            match is_unchanged() && version::is_unretired(&log.gauges.head, at.offset) {
                true => OptimisticRead::Present(at, record, value),
                false => OptimisticRead::Torn,
            },
        )
    }
}
