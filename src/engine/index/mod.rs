//! The hash index: from a key's address to the entries that may be its.
//!
//! The three kinds share buckets, lookups and growth, and differ in what they do when a bucket is
//! full. The index never looks at a record; its caller compares the keys.

mod bucket;
mod bulk_chaining;
mod cuckoo;
mod ghosts;
mod hint;
mod linear_hashing;
mod lossy_index;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;
use mica_base::counter::Counter;

pub use bucket::{Address, ENTRIES, Entry, OFFSET_BITS, Secret};
use bucket::{BUCKET_BYTES, BUCKET_WORDS, Bucket, Lanes};
pub use hint::{Hint, Lookup};
pub use linear_hashing::{MIN_INDEX_BYTES, Shape};

use super::config::{Config, IndexKind, MAX_GROWTH};
use super::memory::{BlockPool, Limit, Place, Space, View, version};
use super::storage::{Heads, Location};

/// Set in the number of a spare bucket.
const SPARE: u32 = 1 << 31;

/// One entry's place.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    /// The address that an entry here has.
    address: Address,
    /// The bucket whose version guards this place.
    home: u32,
    /// `home`, or a spare in its chain.
    bucket: u32,
    lane: u32,
}

/// What any core may do with an index.
#[derive(Clone)]
pub struct IndexView {
    kind: IndexKind,
    buckets: View,
    spares: View,
    gauges: Arc<CachePadded<Gauges>>,
}

#[derive(Default)]
struct Gauges {
    /// A versioned word that holds the [`Shape`].
    shape: AtomicU64,
    spares: Counter,
}

/// The buckets where a key may be. They are one and the same unless the index is cuckoo.
pub struct Probe<'a> {
    addresses: [Address; 2],
    numbers: [u32; 2],
    pub buckets: [&'a Bucket; 2],
}

impl IndexView {
    #[inline(always)]
    pub fn shape_word(&self) -> &AtomicU64 {
        &self.gauges.shape
    }

    #[inline(always)]
    pub fn shape(&self) -> Shape {
        Shape::from_word(self.gauges.shape.load(Relaxed))
    }

    #[inline(always)]
    pub fn probe(&self, shape: Shape, address: Address) -> Probe<'_> {
        let (addresses, numbers) = self.homes(shape, address);
        Probe {
            addresses,
            numbers,
            buckets: [
                self.buckets.line(numbers[0].into()),
                self.buckets.line(numbers[1].into()),
            ],
        }
    }

    /// The entries with the probe's tag. `may_go_on` is asked before a link is followed, so that
    /// a reader who has lost a race does not wander.
    #[inline(always)]
    pub fn candidates<'a, F: Fn() -> bool>(
        &'a self,
        probe: &Probe<'a>,
        may_go_on: F,
    ) -> Candidates<'a, F> {
        // Both buckets are compared before any branch, which could only guess where the key is.
        let mut lanes = Lanes::matching(probe.buckets, probe.addresses);
        if self.kind != IndexKind::Cuckoo {
            lanes.0 &= Lanes::ENTRIES.0;
        }
        Candidates {
            view: self,
            addresses: probe.addresses,
            homes: probe.numbers,
            numbers: probe.numbers,
            buckets: probe.buckets,
            lanes,
            may_go_on,
        }
    }

    /// All buckets, spares included.
    pub fn buckets(&self) -> u64 {
        u64::from(self.shape().buckets()) + self.gauges.spares.get()
    }

    pub fn bytes(&self) -> u64 {
        self.buckets() * BUCKET_BYTES as u64
    }

    /// A key's two addresses, and the numbers of their buckets.
    #[inline(always)]
    fn homes(&self, shape: Shape, address: Address) -> ([Address; 2], [u32; 2]) {
        let other = match self.kind {
            IndexKind::Cuckoo => address.other(),
            _ => address,
        };
        let addresses = [address, other];
        (addresses, addresses.map(|address| shape.bucket_of(address)))
    }

    #[inline(always)]
    fn place(&self, home: u32) -> Place {
        self.buckets.place(u64::from(home) * BUCKET_WORDS)
    }

    #[inline(always)]
    fn bucket(&self, number: u32) -> &Bucket {
        match number & SPARE {
            0 => self.buckets.line(number.into()),
            _ => self.spares.line((number ^ SPARE).into()),
        }
    }
}

pub struct Candidates<'a, F> {
    view: &'a IndexView,
    addresses: [Address; 2],
    homes: [u32; 2],
    numbers: [u32; 2],
    buckets: [&'a Bucket; 2],
    /// The first bucket's lanes, then the second's.
    lanes: Lanes,
    may_go_on: F,
}

impl<F: Fn() -> bool> Iterator for Candidates<'_, F> {
    type Item = (Slot, Entry);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(lane) = self.lanes.next() {
                let pick =
                    |pair: [u32; 2]| std::hint::select_unpredictable(lane < 8, pair[0], pair[1]);
                let [first, second] = self.buckets;
                let bucket = std::hint::select_unpredictable(lane < 8, first, second);
                let slot = Slot {
                    address: Address(pick([self.addresses[0].0, self.addresses[1].0])),
                    home: pick(self.homes),
                    bucket: pick(self.numbers),
                    lane: lane as u32 % 8,
                };
                return Some((slot, Entry(bucket[lane % 8].get())));
            }
            if self.view.kind != IndexKind::Chained {
                return None;
            }
            let link = bulk_chaining::link(self.buckets[0]).filter(|_| (self.may_go_on)())?;
            self.numbers[0] = link;
            self.buckets[0] = self.view.bucket(link);
            self.lanes.0 = Lanes::matching(self.buckets, self.addresses).0 & Lanes::ENTRIES.0;
        }
    }
}

/// The right to change an index.
pub struct Index {
    view: IndexView,
    buckets: Space,
    spares: Space,
    /// How far `spares` may be mapped.
    spare_words: u64,
    /// Until the first entry, the buckets have no memory and read as empty.
    is_mapped: bool,
    limit: Limit,
    /// Whether anybody reads the buckets' versions.
    versioned: bool,
    sweep_bucket: u32,
    sweep_credit_words: u64,
    search: Vec<cuckoo::Step>,
    moving: Vec<Entry>,
}

impl Index {
    pub fn new(config: &Config, pool: &Arc<BlockPool>, node: Option<u32>) -> io::Result<Self> {
        let capacity_bytes =
            (MAX_GROWTH * config.share_bytes()).min(linear_hashing::MAX_INDEX_BYTES);
        let chained = config.index == IndexKind::Chained;
        let buckets = Space::new(pool, node, capacity_bytes)?;
        let spares = Space::new(pool, node, if chained { capacity_bytes } else { 0 })?;
        let mut index = Self {
            view: IndexView {
                kind: config.index,
                buckets: buckets.view().clone(),
                spares: spares.view().clone(),
                gauges: Arc::default(),
            },
            buckets,
            spares,
            spare_words: 0,
            is_mapped: false,
            limit: match config.store {
                true => Limit::Strict,
                false => Limit::Soft,
            },
            versioned: config.is_concurrent(),
            sweep_bucket: 0,
            sweep_credit_words: 0,
            search: Vec::new(),
            moving: Vec::new(),
        };
        index.clear(|| ());
        Ok(index)
    }

    #[inline(always)]
    pub fn view(&self) -> &IndexView {
        &self.view
    }

    /// Whether other cores read the items.
    #[inline(always)]
    pub fn is_versioned(&self) -> bool {
        self.versioned
    }

    #[inline(always)]
    pub fn candidates(&self, address: Address) -> impl Iterator<Item = (Slot, Entry)> {
        let probe = self.view.probe(self.view.shape(), address);
        self.view.candidates(&probe, || true)
    }

    /// Where a hint's record is, if its entry is still in place and live.
    #[inline(always)]
    pub fn confirm(&self, hint: &Hint, heads: &Heads) -> Option<Location> {
        let at = hint.entry.locate(heads)?;
        let bucket = self.view.hinted_bucket(self.view.shape(), hint)?;
        hint.is_in(bucket).then_some(at)
    }

    /// The slot that points to `at`.
    #[inline]
    pub fn slot_of(&self, address: Address, at: Location, heads: &Heads) -> Option<Slot> {
        let mut candidates = self.candidates(address);
        let (slot, _) = candidates.find(|&(_, entry)| entry.locate(heads) == Some(at))?;
        Some(slot)
    }

    /// A slot for a new key that holds no live entry, if one can be had without losing any. The
    /// index must have been [opened](Self::open).
    #[inline]
    pub fn vacancy(&mut self, address: Address, heads: &Heads) -> Option<Slot> {
        let slot = match self.view.kind {
            IndexKind::Lossy => self.free_slot(address, heads),
            IndexKind::Chained => return self.chained_vacancy(address, heads),
            IndexKind::Cuckoo => self.cuckoo_vacancy(address, heads),
        }?;
        self.keep_ghost(slot.bucket, slot.lane as usize);
        Some(slot)
    }

    #[inline(always)]
    pub fn point(&mut self, slot: Slot, at: Location) {
        self.set_entry(slot, Entry::new(slot.address, at));
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) {
        self.set_entry(slot, Entry::EMPTY);
    }

    /// Makes concurrent readers of the slot's record retry until [`end_write`](Self::end_write).
    #[inline(always)]
    pub fn begin_write(&mut self, slot: Slot) {
        self.lock_bucket(slot.home);
    }

    #[inline(always)]
    pub fn end_write(&mut self, slot: Slot) {
        self.unlock_bucket(slot.home);
    }

    /// Clears dangling entries, fast enough to go round many times before offsets wrap.
    pub fn sweep(&mut self, retired_words: u64, heads: &Heads) {
        let buckets = self.view.shape().buckets();
        let words_per_bucket = (heads.offset_mask / 16 / u64::from(buckets)).max(1);
        self.sweep_credit_words += retired_words;
        if self.sweep_credit_words < words_per_bucket || !self.is_mapped {
            return;
        }
        for _ in 0..(self.sweep_credit_words / words_per_bucket).min(buckets.into()) {
            self.sweep_bucket = (self.sweep_bucket + 1).min(buckets) % buckets;
            let mut next = Some(self.sweep_bucket);
            while let Some(number) = next {
                // Readers take these entries for empty already, so the version can stay.
                for lane in Lanes::free(self.view.bucket(number), heads) {
                    self.store(number, lane, Entry::EMPTY.0);
                }
                next = self.next_in_chain(number);
            }
        }
        self.sweep_credit_words %= words_per_bucket;
    }

    #[inline(always)]
    fn set_entry(&mut self, slot: Slot, entry: Entry) {
        self.lock_bucket(slot.home);
        self.store(slot.bucket, slot.lane as usize, entry.0);
        self.unlock_bucket(slot.home);
    }

    #[inline(always)]
    fn lock_bucket(&mut self, home: u32) {
        if self.versioned {
            version::begin_write(self.buckets.cell(u64::from(home) * BUCKET_WORDS));
        }
    }

    #[inline(always)]
    fn unlock_bucket(&mut self, home: u32) {
        if self.versioned {
            version::end_write(self.buckets.cell(u64::from(home) * BUCKET_WORDS));
        }
    }

    #[inline(always)]
    fn entry(&self, number: u32, lane: usize) -> Entry {
        Entry(self.view.bucket(number)[lane].get())
    }

    #[inline(always)]
    fn store(&mut self, number: u32, lane: usize, word: u64) {
        let space = match number & SPARE {
            0 => &mut self.buckets,
            _ => &mut self.spares,
        };
        space.store(
            u64::from(number & !SPARE) * BUCKET_WORDS + lane as u64,
            word,
        );
    }

    /// The half of a bucket's header that is not its version.
    #[inline(always)]
    fn note(&self, number: u32) -> u32 {
        self.view.bucket(number)[0].get() as u32
    }

    #[inline(always)]
    fn set_note(&mut self, number: u32, note: u32) {
        let header = self.view.bucket(number)[0].get();
        self.store(number, 0, header >> 32 << 32 | u64::from(note));
    }

    fn clear_bucket(&mut self, number: u32, header: u64) {
        self.store(number, 0, header);
        for lane in Lanes::ENTRIES {
            self.store(number, lane, Entry::EMPTY.0);
        }
    }
}

impl Slot {
    #[inline(always)]
    fn new(address: Address, home: u32, lane: usize) -> Self {
        Self {
            address,
            home,
            bucket: home,
            lane: lane as u32,
        }
    }
}
