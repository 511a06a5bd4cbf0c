//! The table by which a client that reads the arena for itself knows that a value is still current.
//!
//! Each key has a stamp, which it shares with a few others. Whoever changes, moves or removes an item
//! first stores a new random number there: a counter could be read half old and half new, and so as
//! an older number. The table ends the arena, and its first line says whether the server lives.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

use fastrand::Rng;
use mica_protocol::KeyHash;

use super::WORD_BYTES;
use super::arena::{Arena, CHUNK_BYTES};

const LINE_WORDS: usize = 8;

/// One stamp for so many bytes of `-m`, up to as many as a flush can renew in a few milliseconds.
const BYTES_PER_STAMP: usize = 512;
const MAX_TABLE_BYTES: usize = 32 << 20;

/// In `sweeps`, this counts those that have begun, above those that are under way.
const BEGUN: u64 = 1 << 32;

pub struct Stamps {
    arena: Arc<Arena>,
    bytes: Range<usize>,
    sweeps: AtomicU64,
}

/// A moment at which no sweep was under way.
#[derive(Clone, Copy)]
pub struct Calm(u64);

impl Stamps {
    /// What the table takes of the arena.
    pub(super) fn reserved_bytes(memory_bytes: usize) -> usize {
        table_bytes(memory_bytes).next_multiple_of(CHUNK_BYTES)
    }

    pub(super) fn new(arena: &Arc<Arena>, memory_bytes: usize) -> std::io::Result<Self> {
        let start = arena.bytes() - Self::reserved_bytes(memory_bytes);
        arena.commit(start..arena.bytes())?;
        let stamps = Self {
            arena: Arc::clone(arena),
            bytes: start..start + table_bytes(memory_bytes),
            sweeps: 0.into(),
        };
        stamps.sweep(|| ());
        Ok(stamps)
    }

    /// Its place in the arena.
    pub fn bytes(&self) -> Range<usize> {
        self.bytes.clone()
    }

    /// Voids the key's tickets, before anything that follows can be seen.
    #[inline]
    pub fn renew(&self, hash: KeyHash, rng: &mut Rng) {
        self.words()[self.number(hash)].store(rng.u64(..), Relaxed);
        fence(Release);
    }

    /// Voids every ticket and then does `change`. None is issued in between.
    pub fn sweep(&self, change: impl FnOnce()) {
        self.sweeps.fetch_add(BEGUN + 1, SeqCst);
        let mut rng = Rng::new();
        for word in &self.words()[LINE_WORDS..] {
            word.store(rng.u64(..), Relaxed);
        }
        fence(SeqCst);
        change();
        self.sweeps.fetch_sub(1, SeqCst);
    }

    pub fn calm(&self) -> Option<Calm> {
        let sweeps = self.sweeps.load(SeqCst);
        sweeps.is_multiple_of(BEGUN).then_some(Calm(sweeps))
    }

    /// The key's stamp and its offset in the arena, unless a sweep has begun since that moment.
    pub fn read(&self, hash: KeyHash, since: Calm) -> Option<(u64, usize)> {
        let number = self.number(hash);
        let stamp = self.words()[number].load(Relaxed);
        fence(SeqCst);
        (self.sweeps.load(SeqCst) == since.0)
            .then_some((stamp, self.bytes.start + number * WORD_BYTES))
    }

    /// The table's first word, which is no stamp.
    pub fn life(&self) -> &AtomicU32 {
        // SAFETY: it is aligned, lives as long as the arena, and is never used as anything else.
        unsafe { &*self.arena.base().add(self.bytes.start).cast() }
    }

    #[inline]
    fn number(&self, hash: KeyHash) -> usize {
        let stamps = (self.bytes.len() / WORD_BYTES - LINE_WORDS) as u64;
        LINE_WORDS + ((u64::from((hash.0 >> 16) as u32) * stamps) >> 32) as usize
    }

    #[inline]
    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the range is committed and aligned, lies outside every region, and lives as long
        // as the arena.
        unsafe {
            let first = self.arena.base().add(self.bytes.start).cast();
            std::slice::from_raw_parts(first, self.bytes.len() / WORD_BYTES)
        }
    }
}

fn table_bytes(memory_bytes: usize) -> usize {
    (memory_bytes / BYTES_PER_STAMP * WORD_BYTES).min(MAX_TABLE_BYTES)
}
