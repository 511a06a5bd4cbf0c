//! Store mode's allocator: segregated fits with boundary tags, in one space for all sizes.
//!
//! ```text
//! chunk in use   tag | record
//! free chunk     tag | next | previous | ... | words
//! tag            words << 2 | the chunk before is free << 1 | free
//! ```
//!
//! The heap lies in the space of a log whose head never moves. Free neighbours are merged at once,
//! a free chunk at the end pulls the tail back, and whole blocks inside a free chunk go back to the
//! pool, where other partitions can have them.

use super::circular_log::CircularLog;
use crate::engine::memory::{Limit, Space, View};

pub const TAG_WORDS: u64 = 1;

const FREE: u64 = 1;
const AFTER_FREE: u64 = 2;
const NEXT: u64 = 1;
const PREVIOUS: u64 = 2;
const LINKED_WORDS: u64 = 3;
const MIN_CHUNK_WORDS: u64 = LINKED_WORDS + 1;
const NONE: u64 = u64::MAX;

/// Sizes below this have a class each. Above it, each doubling is cut in 16 classes.
const EXACT_WORDS: u64 = 256;
const CLASSES: usize = 1024;

/// How many chunks of a request's own class are tried before a larger class is.
const MAX_TRIES: usize = 8;

pub struct Heap {
    /// The first free chunk of each class.
    lists: Box<[u64; CLASSES]>,
    /// One bit for each class that has a chunk.
    stocked: [u64; CLASSES / 64],
}

impl Heap {
    pub fn new() -> Self {
        Self {
            lists: Box::new([NONE; CLASSES]),
            stocked: [0; CLASSES / 64],
        }
    }

    pub fn clear(&mut self) {
        self.lists.fill(NONE);
        self.stocked.fill(0);
    }

    /// Makes room for a record, and returns its offset.
    pub fn allocate(&mut self, log: &mut CircularLog, record_words: u64) -> Option<u64> {
        let words = record_words + TAG_WORDS;
        let reused = self.find(&log.space, words);
        let reused = reused.and_then(|chunk| self.carve(&mut log.space, chunk, words));
        Some(reused.or_else(|| grow(log, words))? + TAG_WORDS)
    }

    /// Frees the record at `offset`. `bookmark`, the offset of a record or of the place where one
    /// was, is moved back if the merging swallows it.
    pub fn free(&mut self, log: &mut CircularLog, offset: u64, bookmark: &mut u64) {
        let freed = offset - TAG_WORDS;
        let tag = log.space.load(freed);
        let freed_end = freed + (tag >> 2);
        let (mut start, mut end) = (freed, freed_end);
        if tag & AFTER_FREE != 0 {
            start -= log.space.load(freed - 1);
            self.unlink(&mut log.space, start);
        }
        let block_words = log.space.block_words();
        if end == log.tail() {
            log.space.unmap(start..end.next_multiple_of(block_words));
            log.set_tail(start);
            *bookmark = (*bookmark).min(start + TAG_WORDS);
            return;
        }
        if log.space.load(end) & FREE != 0 {
            self.unlink(&mut log.space, end);
            end += log.space.load(end) >> 2;
        }
        self.link(&mut log.space, start, end - start);
        // The neighbours' inner blocks are gone already.
        let near_start = freed.saturating_sub(block_words);
        let near_end = freed_end + LINKED_WORDS + block_words;
        (log.space).unmap(near_start.max(start + LINKED_WORDS)..near_end.min(end - 1));
        if (start + TAG_WORDS..end).contains(bookmark) {
            *bookmark = start + TAG_WORDS;
        }
    }

    /// Frees what the record at `offset` no longer needs, if that makes a chunk.
    pub fn shrink(&mut self, log: &mut CircularLog, offset: u64, words: u64, bookmark: &mut u64) {
        let tag = log.space.load(offset - TAG_WORDS);
        let spare_words = (tag >> 2) - TAG_WORDS - words;
        if spare_words >= MIN_CHUNK_WORDS {
            log.space
                .store(offset - TAG_WORDS, tag - (spare_words << 2));
            log.space.store(offset + words, spare_words << 2);
            self.free(log, offset + words + TAG_WORDS, bookmark);
        }
    }

    /// Whether a record is at `offset`, and where the next may be.
    pub fn step(view: &View, offset: u64) -> (bool, u64) {
        let tag = view.load(offset - TAG_WORDS);
        (tag & FREE == 0, offset + (tag >> 2))
    }

    fn find(&self, space: &Space, words: u64) -> Option<u64> {
        let class = class_of(words);
        let linked = |chunk: u64| (chunk != NONE).then_some(chunk);
        std::iter::successors(linked(self.lists[class]), |c| linked(space.load(c + NEXT)))
            .take(MAX_TRIES)
            .find(|&chunk| space.load(chunk) >> 2 >= words)
            .or_else(|| Some(self.lists[self.first_stocked(class + 1)?]))
    }

    fn first_stocked(&self, from: usize) -> Option<usize> {
        (from / 64..self.stocked.len()).find_map(|group| {
            let skipped = from.saturating_sub(group * 64);
            let bits = self.stocked[group] >> skipped << skipped;
            (bits != 0).then(|| group * 64 + bits.trailing_zeros() as usize)
        })
    }

    /// Takes the first `words` of a free chunk.
    fn carve(&mut self, space: &mut Space, chunk: u64, words: u64) -> Option<u64> {
        let whole_words = space.load(chunk) >> 2;
        let needed = chunk..chunk + whole_words.min(words + LINKED_WORDS);
        if !space.map(needed, Limit::Strict) {
            return None;
        }
        self.unlink(space, chunk);
        if whole_words - words >= MIN_CHUNK_WORDS {
            space.store(chunk, words << 2);
            self.link(space, chunk + words, whole_words - words);
        } else {
            space.store(chunk, whole_words << 2);
            let after = chunk + whole_words;
            space.store(after, space.load(after) & !AFTER_FREE);
        }
        Some(chunk)
    }

    /// Makes a free chunk between two that are in use.
    fn link(&mut self, space: &mut Space, chunk: u64, words: u64) {
        let class = class_of(words);
        let next = std::mem::replace(&mut self.lists[class], chunk);
        self.stocked[class / 64] |= 1 << (class % 64);
        if next != NONE {
            space.store(next + PREVIOUS, chunk);
        }
        space.store(chunk, words << 2 | FREE);
        space.store(chunk + NEXT, next);
        space.store(chunk + PREVIOUS, NONE);
        let after = chunk + words;
        space.store(after - 1, words);
        space.store(after, space.load(after) | AFTER_FREE);
    }

    fn unlink(&mut self, space: &mut Space, chunk: u64) {
        let (next, previous) = (space.load(chunk + NEXT), space.load(chunk + PREVIOUS));
        if next != NONE {
            space.store(next + PREVIOUS, previous);
        }
        if previous != NONE {
            return space.store(previous + NEXT, next);
        }
        let class = class_of(space.load(chunk) >> 2);
        self.lists[class] = next;
        if next == NONE {
            self.stocked[class / 64] &= !(1 << (class % 64));
        }
    }
}

fn grow(log: &mut CircularLog, words: u64) -> Option<u64> {
    let (chunk, end) = (log.tail(), log.tail() + words);
    if end > log.space.capacity_words() || !log.space.map(chunk..end, Limit::Strict) {
        return None;
    }
    log.space.store(chunk, words << 2);
    log.set_tail(end);
    Some(chunk)
}

fn class_of(words: u64) -> usize {
    if words < EXACT_WORDS {
        return words as usize;
    }
    let doublings = words.ilog2() - EXACT_WORDS.ilog2();
    let sixteenth = (words >> (words.ilog2() - 4)) & 15;
    (EXACT_WORDS + u64::from(doublings) * 16 + sixteenth) as usize
}
