//! Loading and storing runs of a space's words, across the ends of its blocks.

#![allow(unsafe_code)]

use std::slice;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{self, Relaxed};

use super::version::Load;
use super::{View, WORD_BYTES};

/// A word of a space, which only its holder can store to.
#[repr(transparent)]
pub struct Word(pub(super) AtomicU64);

impl Word {
    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Load for Word {
    #[inline(always)]
    fn load_with(&self, ordering: Ordering) -> u64 {
        self.0.load(ordering)
    }
}

/// The words from an offset to the end of its block, which nobody else can write meanwhile.
pub struct Stretch<'a>(&'a [Word]);

impl<'a> Stretch<'a> {
    /// The caller has the words' space to itself.
    #[inline(always)]
    pub(super) fn new(words: &'a [Word]) -> Self {
        Self(words)
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        Stretch(self.0).into_bytes()
    }

    #[inline(always)]
    pub fn into_bytes(self) -> &'a [u8] {
        // SAFETY: these are initialised words of a space that stays borrowed, and only `store`
        // writes them, which cannot be called while the bytes are in use.
        unsafe { slice::from_raw_parts(self.0.as_ptr().cast(), size_of_val(self.0)) }
    }

    #[inline(always)]
    pub fn store(&mut self, index: usize, word: u64) {
        self.0[index].0.store(word, Relaxed);
    }
}

/// Loads consecutive words.
pub struct Reader<'a> {
    view: &'a View,
    run: &'a [Word],
    run_end: u64,
}

impl<'a> Reader<'a> {
    #[inline(always)]
    pub(super) fn new(view: &'a View, offset: u64) -> Self {
        let run = view.run(offset);
        Self {
            view,
            run_end: offset + run.len() as u64,
            run,
        }
    }

    #[inline(always)]
    pub fn word(&mut self) -> u64 {
        if self.run.is_empty() {
            std::hint::cold_path();
            *self = self.view.reader(self.run_end);
        }
        let word = self.run[0].get();
        self.run = &self.run[1..];
        word
    }

    #[inline]
    pub fn fill(&mut self, words: &mut [[u8; WORD_BYTES]]) {
        match self.run.split_at_checked(words.len()) {
            Some((sources, rest)) => {
                for (word, source) in words.iter_mut().zip(sources) {
                    *word = source.get().to_le_bytes();
                }
                self.run = rest;
            }
            None => words.fill_with(|| self.word().to_le_bytes()),
        }
    }
}

/// Packs bytes into consecutive words.
pub struct Writer<'a> {
    view: &'a View,
    run: &'a [Word],
    run_end: u64,
    pending: u64,
    pending_bytes: usize,
}

impl<'a> Writer<'a> {
    #[inline(always)]
    pub(super) fn new(view: &'a View, offset: u64) -> Self {
        let run = view.mapped_run(offset);
        Self {
            view,
            run,
            run_end: offset + run.len() as u64,
            pending: 0,
            pending_bytes: 0,
        }
    }

    /// Stores a whole word. The bytes so far must fill whole words.
    #[inline(always)]
    pub fn word(&mut self, word: u64) {
        self.refill();
        self.run[0].0.store(word, Relaxed);
        self.run = &self.run[1..];
    }

    #[inline(always)]
    pub fn bytes(&mut self, mut bytes: &[u8]) {
        if self.pending_bytes != 0 {
            let (first, rest) = bytes.split_at(bytes.len().min(WORD_BYTES - self.pending_bytes));
            self.pending |= little_endian(first) << (8 * self.pending_bytes);
            self.pending_bytes += first.len();
            if self.pending_bytes < WORD_BYTES {
                return;
            }
            self.word(self.pending);
            bytes = rest;
        }
        let (words, rest) = bytes.as_chunks();
        if let Some((targets, after)) = self.run.split_at_checked(words.len()) {
            for (target, word) in targets.iter().zip(words) {
                target.0.store(u64::from_le_bytes(*word), Relaxed);
            }
            self.run = after;
        } else {
            for word in words {
                self.word(u64::from_le_bytes(*word));
            }
        }
        self.pending = little_endian(rest);
        self.pending_bytes = rest.len();
    }

    /// Pads the last word with zeros.
    #[inline(always)]
    pub fn finish(mut self) {
        if self.pending_bytes != 0 {
            self.word(self.pending);
        }
    }

    #[inline(always)]
    fn refill(&mut self) {
        if self.run.is_empty() {
            std::hint::cold_path();
            self.run = self.view.mapped_run(self.run_end);
            self.run_end += self.run.len() as u64;
        }
    }
}

/// Fewer than eight bytes as a word, by overlapping loads instead of a call to `memcpy`.
#[inline(always)]
pub fn little_endian(bytes: &[u8]) -> u64 {
    let count = bytes.len();
    if count == 0 {
        0
    } else if let (Some(low), Some(high)) = (bytes.first_chunk(), bytes.last_chunk()) {
        u64::from(u32::from_le_bytes(*low))
            | u64::from(u32::from_le_bytes(*high)) << (8 * (count - 4))
    } else {
        let byte = |index: usize| u64::from(bytes[index]) << (8 * index);
        byte(0) | byte(count / 2) | byte(count - 1)
    }
}
