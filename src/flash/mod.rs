//! The flash tier: a FIFO ring of values on disk, under memcached's extstore flags.
//!
//! It knows nothing of items. The engine appends a value where it would have evicted it, and keeps
//! a [`Stub`]. No call waits for the disk, but those that say so: a core is told to come back, and
//! has news when that is worth it. `docs/flash.md` has the rules and the format.

mod allowance;
mod config;
mod counters;
mod files;
mod format;
mod reads;
#[cfg(test)]
mod tests;
mod waiters;
mod writes;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;
use std::{io, thread};

use mica_protocol::control::FlashSetting;

use allowance::Allowance;
pub use config::{Config, Settings};
use counters::Counters;
use files::Files;
pub use format::{Bookmark, Stub};
use reads::Reads;
pub use reads::{Fetched, Lookup};
use waiters::Waiters;
pub use writes::Refusal;
use writes::Writes;

/// A disk that has done nothing for this long is not waited for.
const STALL: Duration = Duration::from_secs(1);

/// Cores that wait have news at least this often, so that they notice a stall.
const REMINDER: Duration = Duration::from_millis(100);

/// What memcached adds to a key and a value before it compares them with `ext_item_size`.
const MEMCACHED_OVERHEAD_BYTES: usize = 59;

pub struct Flash {
    pub settings: Settings,
    pub counters: Counters,
    pub allowance: Allowance,
    files: Files,
    page_bytes: u64,
    /// Drawn at random for each ring, and part of every checksum.
    identity: AtomicU64,
    /// Records before this position have been given up.
    oldest: AtomicU64,
    writes: Mutex<Writes>,
    has_writes: Condvar,
    /// A value has been refused since a buffer was last freed.
    is_full: AtomicBool,
    reads: Mutex<Reads>,
    has_reads: Condvar,
    waiters: Waiters,
    is_stopped: AtomicBool,
}

/// Stops the tier's threads when it is dropped.
pub struct Threads(Arc<Flash>);

/// The ring at one moment.
pub struct Gauges {
    pub limit_bytes: u64,
    /// From the oldest record to the tail.
    pub span_bytes: u64,
    pub pages_used: u64,
    pub pages_free: u64,
    /// Reads and buffers that wait for the disk.
    pub io_queue: u64,
}

impl Flash {
    /// Opens an empty ring. What the files hold stays until it is written over.
    pub fn open(config: &Config, max_item_bytes: usize, cores: usize) -> io::Result<Arc<Self>> {
        let identity = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
        let files = Files::open(config)?;
        Ok(Arc::new(Self {
            settings: Settings::new(config),
            counters: Counters::default(),
            allowance: Allowance::new(files.ring_bytes),
            files,
            page_bytes: config.page_bytes,
            identity: identity.max(1).into(),
            oldest: 0.into(),
            writes: Writes::new(config.buffer_bytes, max_item_bytes).into(),
            has_writes: Condvar::new(),
            is_full: false.into(),
            reads: Reads::new().into(),
            has_reads: Condvar::new(),
            waiters: Waiters::new(cores),
            is_stopped: false.into(),
        }))
    }

    /// `wake` is called, from any thread, with the number of a core that has news.
    pub fn start(
        self: &Arc<Self>,
        reading_threads: usize,
        wake: impl Fn(usize) + Send + Sync + 'static,
    ) -> io::Result<Threads> {
        self.waiters.wake.get_or_init(|| Box::new(wake));
        let threads = Threads(Arc::clone(self));
        self.spawn("flash writer", |flash| {
            flash.wait(&flash.has_writes, &flash.writes, |writes| {
                writes.queued() > 0
            });
            flash.write_one();
        })?;
        for _ in 0..reading_threads {
            self.spawn("flash reader", |flash| {
                flash.wait(&flash.has_reads, &flash.reads, Reads::has_jobs);
                flash.read_one();
            })?;
        }
        self.spawn("flash reminder", |flash| {
            thread::sleep(REMINDER);
            flash.waiters.notify();
        })?;
        Ok(threads)
    }

    /// Whether such an item is worth a stub, and could stay in the ring.
    #[inline]
    pub fn takes(&self, key_bytes: usize, value_bytes: usize) -> bool {
        let bytes = key_bytes + value_bytes + MEMCACHED_OVERHEAD_BYTES;
        bytes >= self.settings.get(FlashSetting::ItemSize) as usize
            && value_bytes >= 2 * Stub::BYTES
            && bytes as u64 <= self.files.ring_bytes / 2
    }

    /// The position before which values are gone. Every core has news when it moves.
    #[inline]
    pub fn oldest(&self) -> u64 {
        self.oldest.load(Relaxed)
    }

    /// Whether what the core was told to wait for may have come.
    #[inline]
    pub fn take_news(&self, core: usize) -> bool {
        self.waiters.take_news(core)
    }

    pub fn gauges(&self) -> Gauges {
        let reads = lock(&self.reads).unfinished;
        let writes = lock(&self.writes);
        let span_bytes = writes.tail.saturating_sub(self.oldest());
        let pages_used = span_bytes.div_ceil(self.page_bytes);
        Gauges {
            limit_bytes: self.files.ring_bytes,
            span_bytes,
            pages_used,
            pages_free: self.files.ring_bytes / self.page_bytes - pages_used,
            io_queue: (reads + writes.queued()) as u64,
        }
    }

    fn spawn(self: &Arc<Self>, name: &str, step: fn(&Self)) -> io::Result<()> {
        let flash = Arc::clone(self);
        thread::Builder::new().name(name.into()).spawn(move || {
            while !flash.is_stopped.load(Relaxed) {
                step(&flash);
            }
        })?;
        Ok(())
    }

    fn wait<T>(&self, signal: &Condvar, state: &Mutex<T>, has_work: fn(&T) -> bool) {
        let is_idle = |state: &mut T| !has_work(state) && !self.is_stopped.load(Relaxed);
        drop(signal.wait_while(lock(state), is_idle));
    }
}

impl Drop for Threads {
    /// They are not waited for, since a disk may hold one for ever.
    fn drop(&mut self) {
        let flash = &self.0;
        let locks = (lock(&flash.reads), lock(&flash.writes));
        flash.is_stopped.store(true, Relaxed);
        drop(locks);
        flash.has_reads.notify_all();
        flash.has_writes.notify_all();
    }
}

fn lock<T>(state: &Mutex<T>) -> MutexGuard<'_, T> {
    state.lock().expect("a panic ends the process")
}
