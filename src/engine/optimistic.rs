//! Reading a partition without holding it: optimistic gets.
//!
//! Anything loaded here may be garbage until it has been validated. It is used only to pick further
//! loads, which are safe at any offset, and a length only after a check against the buffer.

use std::sync::atomic::Ordering::Acquire;

use super::index::{Address, Horizon, Location, Shape};
use super::memory::WORD_BYTES;
use super::partition::PartitionView;
use super::record::Record;
use super::version;

/// Longer values are left to the partition's holder, who need not copy them twice.
pub const COPY_WORDS: usize = 2048;

pub type CopyBuffer = [[u8; WORD_BYTES]; COPY_WORDS];

/// The outcome of one attempt.
pub enum Glimpse<'a> {
    Absent,
    /// The item, perhaps expired, and its value if that was wanted and fits the buffer.
    Present(Location, Record, Option<&'a [u8]>),
    /// A writer got in the way.
    Torn,
}

impl PartitionView {
    #[inline(always)]
    pub fn horizon(&self) -> Horizon {
        Horizon {
            heads: self
                .logs
                .each_ref()
                .map(|log| log.gauges.head.load(Acquire)),
            offset_mask: self.offset_mask,
        }
    }

    /// Looks a key up, and copies its value if `wants_value` says so of its record.
    #[inline(always)]
    pub fn glimpse<'a>(
        &self,
        address: Address,
        key: &[u8],
        buffer: &'a mut CopyBuffer,
        wants_value: impl FnOnce(&Record) -> bool,
    ) -> Glimpse<'a> {
        let Some(shape) = version::begin_read(self.index.shape_word()) else {
            return Glimpse::Torn;
        };
        let probe = self.index.probe(Shape::from_word(shape), address);
        let [first, second] = probe.buckets.map(|bucket| &bucket[0]);
        let (Some(first_seen), Some(second_seen)) =
            (version::begin_read(first), version::begin_read(second))
        else {
            return Glimpse::Torn;
        };
        let is_unchanged = || {
            version::is_unchanged(first, first_seen)
                & version::is_unchanged(second, second_seen)
                & version::is_unchanged(self.index.shape_word(), shape)
        };
        let horizon = self.horizon();
        for (_, entry) in self.index.candidates(&probe, is_unchanged) {
            let Some(at) = horizon.locate(entry) else {
                continue;
            };
            let log = &self.logs[at.log];
            let Some(record) = Record::read_if_key(&log.words, at.offset, key) else {
                continue;
            };
            let start = record.value_start(at.offset);
            let skipped = start as usize % WORD_BYTES;
            let end = skipped + record.value_bytes as usize;
            let words = buffer.get_mut(..end.div_ceil(WORD_BYTES));
            let value = words.filter(|_| wants_value(&record)).map(|words| {
                log.words.reader(start / WORD_BYTES as u64).fill(words);
                &words.as_flattened()[skipped..end]
            });
            return match is_unchanged() && version::is_unretired(&log.gauges.head, at.offset) {
                true => Glimpse::Present(at, record, value),
                false => Glimpse::Torn,
            };
        }
        match is_unchanged() {
            true => Glimpse::Absent,
            false => Glimpse::Torn,
        }
    }
}
