//! The ring's tail: records gather in a few buffers, which one thread writes in their order.
//!
//! A record runs on from one buffer into the next, so none is too long.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mica_frontend::log_limited;
use mica_protocol::Value;

use super::files::Aligned;
use super::format::{BLOCK_BYTES, Bookmark, Digest, Stub};
use super::{Flash, STALL, lock};

/// One fills while one is written, and the third absorbs a burst.
const MIN_BUFFERS: usize = 3;

/// A buffer is written in pieces, so that reads get in between and a slow disk shows its progress.
const PIECE_BYTES: usize = 1 << 20;

pub struct Writes {
    pub tail: u64,
    /// The buffers that have yet to be written, from `written` on.
    sealed: VecDeque<Arc<Aligned>>,
    open: Option<Aligned>,
    written: u64,
    spare: Vec<Aligned>,
    buffer_bytes: usize,
    buffers: usize,
    /// When the disk last took some bytes, or was first given these.
    last_progress: Instant,
}

/// Why a value was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The core will have news when a buffer is free.
    Full,
    Stalled,
}

impl Writes {
    pub fn new(buffer_bytes: usize, max_record_bytes: usize) -> Self {
        Self {
            tail: 0,
            sealed: VecDeque::new(),
            open: None,
            written: 0,
            spare: Vec::new(),
            buffer_bytes,
            buffers: MIN_BUFFERS.max(max_record_bytes.div_ceil(buffer_bytes) + 1),
            last_progress: Instant::now(),
        }
    }

    pub fn queued(&self) -> usize {
        self.sealed.len()
    }

    /// Fills in the end of a run of the ring's bytes, as far back as that is still in memory, and
    /// returns the length of the rest.
    pub fn copy_unwritten(&self, position: u64, bytes: &mut [u8]) -> usize {
        let written_bytes = bytes
            .len()
            .min(self.written.saturating_sub(position) as usize);
        let mut skipped = position.saturating_sub(self.written) as usize;
        let mut rest = &mut bytes[written_bytes..];
        for buffer in self.sealed.iter().map(|buffer| &**buffer).chain(&self.open) {
            let source = &buffer[skipped.min(buffer.len())..];
            skipped = skipped.saturating_sub(buffer.len());
            let count = source.len().min(rest.len());
            let target;
            (target, rest) = rest.split_at_mut(count);
            target.copy_from_slice(&source[..count]);
        }
        written_bytes
    }

    fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let used = (self.tail - self.written) as usize % self.buffer_bytes;
            let new = || (self.spare.pop()).unwrap_or_else(|| Aligned::new(self.buffer_bytes));
            let room = &mut self.open.get_or_insert_with(new)[used..];
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(room.len()));
            room[..piece.len()].copy_from_slice(piece);
            self.tail += piece.len() as u64;
            if used + piece.len() == self.buffer_bytes {
                if self.sealed.is_empty() {
                    self.last_progress = Instant::now();
                }
                self.sealed.extend(self.open.take().map(Arc::new));
            }
        }
    }

    fn is_stalled(&self) -> bool {
        !self.sealed.is_empty() && self.last_progress.elapsed() >= STALL
    }
}

impl Flash {
    /// Adds a value to the ring. It can be read from then on.
    pub fn append(&self, key: &[u8], value: Value<'_>, core: usize) -> Result<Stub, Refusal> {
        let digest = Digest::of(key, value);
        let mut writes = lock(&self.writes);
        let stub = Stub {
            position: writes.tail,
            value_bytes: value.len() as u32,
        };
        let end = stub.position + stub.record_bytes(key.len());
        if end - writes.written > (writes.buffers * writes.buffer_bytes) as u64 {
            self.is_full.store(true, Relaxed);
            if writes.is_stalled() {
                self.counters.extstore_stall_drops.add(1);
                log_limited!(Warn, "evicting values, because the flash disk has stalled");
                return Err(Refusal::Stalled);
            }
            self.waiters.enlist(core);
            return Err(Refusal::Full);
        }

        self.enter_pages(stub.position, end);
        let queued = writes.queued();
        writes.push(key);
        value.pieces().for_each(|piece| writes.push(piece));
        writes.push(&digest.seal(self.identity.load(Relaxed), stub.position));
        if writes.queued() > queued {
            self.has_writes.notify_one();
        }
        self.counters.extstore_objects_written.add(1);
        (self.counters.extstore_bytes_written).add(end - stub.position);
        self.allowance.note_write(end - stub.position);
        Ok(stub)
    }

    /// Whether the buffers are full and the disk is at work. If so, the core will have news.
    #[inline]
    pub fn is_behind(&self, core: usize) -> bool {
        self.is_full.load(Relaxed) && {
            let writes = lock(&self.writes);
            let is_behind = self.is_full.load(Relaxed) && !writes.is_stalled();
            if is_behind {
                self.waiters.enlist(core);
            }
            is_behind
        }
    }

    /// Whether the buffers are full, be the disk at work or not. If so, the core will have news.
    pub fn is_short_of_buffers(&self, core: usize) -> bool {
        let writes = lock(&self.writes);
        let is_short = self.is_full.load(Relaxed) || writes.is_stalled();
        if is_short {
            self.waiters.enlist(core);
        }
        is_short
    }

    /// Sleeps until the buffers that are full have been written. Returns false if the disk stalls.
    pub fn catch_up(&self) -> bool {
        loop {
            match lock(&self.writes) {
                writes if writes.sealed.is_empty() => return true,
                writes if writes.is_stalled() => return false,
                _ => {}
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Puts everything on the disk, for a later process to [resume](Self::resume). Nothing may be
    /// appended afterwards.
    pub fn close(&self) -> std::io::Result<Bookmark> {
        if !self.catch_up() {
            return Err(std::io::Error::other("the disk has stalled"));
        }
        let writes = lock(&self.writes);
        let tail = writes.tail.next_multiple_of(BLOCK_BYTES as u64);
        if let Some(open) = &writes.open {
            self.write(writes.written, &open[..(tail - writes.written) as usize]);
        }
        let identity = self.identity.load(Relaxed);
        self.files.sign(identity)?;
        Ok(Bookmark { identity, tail })
    }

    /// Goes on with a ring that was closed, if the files are still its. Nothing may have been appended.
    pub fn resume(&self, Bookmark { identity, tail }: Bookmark) -> bool {
        let is_same = self.files.had_identity(identity) && tail.is_multiple_of(BLOCK_BYTES as u64);
        if is_same {
            let mut writes = lock(&self.writes);
            (writes.tail, writes.written) = (tail, tail);
            self.identity.store(identity, Relaxed);
            self.oldest.store(self.oldest_at(tail), Relaxed);
        }
        is_same
    }

    /// Writes the oldest full buffer, if there is one.
    pub fn write_one(&self) -> bool {
        let (buffer, start) = match lock(&self.writes) {
            writes if writes.sealed.is_empty() => return false,
            writes => (Arc::clone(&writes.sealed[0]), writes.written),
        };
        for (position, piece) in (start..)
            .step_by(PIECE_BYTES)
            .zip(buffer.chunks(PIECE_BYTES))
        {
            self.write(position, piece);
            lock(&self.writes).last_progress = Instant::now();
        }

        let mut writes = lock(&self.writes);
        writes.sealed.pop_front();
        writes.written += buffer.len() as u64;
        writes.spare.extend(Arc::into_inner(buffer));
        self.is_full.store(false, Relaxed);
        drop(writes);
        self.waiters.notify();
        true
    }

    /// An error costs only the records in these bytes, which will fail their checksums.
    fn write(&self, position: u64, bytes: &[u8]) {
        if let Err(error) = self.files.write(position, bytes) {
            self.counters.extstore_io_errors.add(1);
            log_limited!(Error, "cannot write to the flash file: {error}");
        }
    }

    /// Gives up what the pages held that the tail enters on its way from `start` to `end`.
    fn enter_pages(&self, start: u64, end: u64) {
        let pages = end.div_ceil(self.page_bytes) - start.div_ceil(self.page_bytes);
        if pages > 0 {
            self.counters.extstore_page_allocs.add(pages);
            let oldest = self.oldest_at(end);
            let lapsed_bytes = oldest - self.oldest.swap(oldest, Relaxed);
            if lapsed_bytes > 0 {
                (self.counters.extstore_page_evictions).add(lapsed_bytes / self.page_bytes);
                self.waiters.notify_all();
            }
        }
    }

    fn oldest_at(&self, tail: u64) -> u64 {
        (tail.next_multiple_of(self.page_bytes)).saturating_sub(self.files.ring_bytes)
    }
}
