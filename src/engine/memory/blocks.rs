//! The blocks that every log, heap and index draws on, and the limit on how many are out.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicUsize, fence};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use mica_base::counter::Counter;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::arena::{Arena, CHUNK_BYTES, Pages};
use super::exposure::Exposure;
use super::loan::Pins;
use super::prefault::Prefaulter;
use super::region::{LEAD_BYTES, Region};
use super::stamps::Stamps;
use crate::engine::config::{Config, MAX_GROWTH, Readers};

/// Free memory that is not worth giving back to the kernel.
const TOLERATED_SURPLUS_BYTES: usize = 6 << 20;

/// Whether a request for blocks may take the pool past its limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Strict,
    /// It may, and the caller will see to it that others are given back.
    Soft,
}

/// How far a cache may be past its limit while room is being made at the usual pace.
pub fn overdraft_bytes(limit_bytes: usize) -> usize {
    limit_bytes / 32
}

pub struct BlockPool {
    arena: Arc<Arena>,
    exposure: Option<Arc<Exposure>>,
    prefaulter: Option<Prefaulter>,
    block_bytes: usize,
    max_limit_bytes: usize,
    can_discard: bool,
    limit_bytes: AtomicUsize,
    regions: Mutex<Vec<Region>>,
    /// Locked before `regions`, where both are.
    pins: Mutex<Pins>,
    flushed_bytes: OnceLock<Box<dyn Fn() -> usize + Send + Sync>>,
    // These are written under a lock and read without it.
    pinned_blocks: Counter,
    used_blocks: Counter,
    resident_blocks: Counter,
}

impl BlockPool {
    pub fn new(config: &Config) -> io::Result<Self> {
        let mut nodes: Vec<_> = (0..config.cores).map(|c| config.numa_node(c)).collect();
        nodes.sort_unstable();
        nodes.dedup();

        let (arena, max_limit_bytes) = reserve(config, nodes.len())?;
        let arena = Arc::new(arena);
        let prefaults = arena.pages() != Pages::Ordinary && config.memory_bytes > 2 * LEAD_BYTES;
        let block_bytes = config.block_bytes();
        let is_exposed = config.readers != Readers::None;
        let exposure = is_exposed.then(|| Exposure::new(&arena, config.memory_bytes).map(Arc::new));
        let region_bytes =
            (arena.bytes() - stamp_bytes(config)) / CHUNK_BYTES / nodes.len() * CHUNK_BYTES;
        let regions = nodes.iter().enumerate().map(|(number, &node)| {
            let bytes = number * region_bytes..(number + 1) * region_bytes;
            Region::new(&arena, bytes, block_bytes, node)
        });
        Ok(Self {
            regions: Mutex::new(regions.collect()),
            prefaulter: prefaults
                .then(|| Prefaulter::start(Arc::clone(&arena)))
                .transpose()?,
            exposure: exposure.transpose()?,
            can_discard: !is_exposed
                && arena.pages() != Pages::Reserved
                && Region::can_discard(block_bytes),
            arena,
            block_bytes,
            max_limit_bytes,
            limit_bytes: config.memory_bytes.into(),
            pins: Mutex::default(),
            flushed_bytes: OnceLock::new(),
            pinned_blocks: Counter::default(),
            used_blocks: Counter::default(),
            resident_blocks: Counter::default(),
        })
    }

    pub fn pages(&self) -> Pages {
        self.arena.pages()
    }

    #[inline]
    pub fn exposure(&self) -> Option<&Arc<Exposure>> {
        self.exposure.as_ref()
    }

    pub fn block_bytes(&self) -> usize {
        self.block_bytes
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.used_blocks.get() as usize * self.block_bytes
    }

    #[inline]
    pub fn resident_bytes(&self) -> usize {
        self.resident_blocks.get() as usize * self.block_bytes
    }

    #[inline]
    pub fn pinned_bytes(&self) -> usize {
        self.pinned_blocks.get() as usize * self.block_bytes
    }

    /// Loans that are never given back leave a quarter of the memory.
    #[inline]
    pub fn can_pin(&self) -> bool {
        self.pinned_bytes() < self.limit_bytes() / 4 * 3
    }

    #[inline]
    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes.load(Relaxed)
    }

    pub fn max_limit_bytes(&self) -> usize {
        self.max_limit_bytes
    }

    pub fn set_limit(&self, bytes: usize) {
        self.limit_bytes.store(bytes, Relaxed);
    }

    /// Whether far more is resident than is in use.
    #[inline]
    pub fn has_surplus(&self) -> bool {
        let used_bytes = self.used_bytes();
        self.can_discard
            && self.resident_bytes() > used_bytes + used_bytes / 4 + TOLERATED_SURPLUS_BYTES
    }

    /// Whether free blocks keep the process well above the limit.
    #[inline]
    pub fn has_surplus_past_limit(&self) -> bool {
        let tolerated_bytes = TOLERATED_SURPLUS_BYTES.min(self.limit_bytes() / 2);
        self.can_discard
            && self.resident_bytes() > self.limit_bytes() + tolerated_bytes
            && self.resident_blocks.get() > self.used_blocks.get()
    }

    /// Gives a few free blocks back to the kernel.
    pub fn trim(&self) {
        for region in self.lock().iter_mut() {
            self.resident_blocks.subtract(region.discard_chunk() as u64);
        }
    }

    /// Gives all free blocks back to the kernel, if they make more than so many bytes.
    pub fn trim_all_past(&self, bytes: usize) {
        if self.can_discard && self.resident_bytes() > self.used_bytes() + bytes {
            while self.resident_bytes() > self.used_bytes() {
                self.trim();
            }
        }
    }

    /// Lets strict requests pass the limit by what `flushed_bytes` says is about to be given back.
    pub fn lend_against(&self, flushed_bytes: impl Fn() -> usize + Send + Sync + 'static) {
        self.flushed_bytes.get_or_init(|| Box::new(flushed_bytes));
    }

    pub(super) fn base(&self) -> *const u8 {
        self.arena.base()
    }

    /// The size of the reservation that starts at [`Self::base`].
    pub(super) fn reserved_bytes(&self) -> usize {
        self.arena.bytes()
    }

    /// Hands `count` blocks to `accept`, or none. They come from `node` while it has any.
    pub(super) fn take(
        &self,
        count: usize,
        node: Option<u32>,
        limit: Limit,
        mut accept: impl FnMut(u32),
    ) -> bool {
        let mut regions = self.lock();
        let excess_bytes =
            (self.used_bytes() + count * self.block_bytes).saturating_sub(self.limit_bytes());
        let flushed_bytes = || self.flushed_bytes.get().map_or(0, |bytes| bytes());
        if limit == Limit::Strict && excess_bytes > 0 && excess_bytes > flushed_bytes() {
            return false;
        }
        let home = regions.iter().position(|region| region.node == node);
        let home = home.unwrap_or(0);
        let lacking = (home..regions.len())
            .chain(0..home)
            .fold(count, |lacking, number| {
                lacking.saturating_sub(regions[number].ready_blocks(lacking))
            });
        if lacking > 0 {
            return false;
        }

        // A stale reader who sees the new holder's stores must see the old holder's retirement.
        fence(Release);
        for _ in 0..count {
            accept(self.take_one(&mut regions, home));
        }
        self.used_blocks.add(count as u64);
        true
    }

    fn take_one(&self, regions: &mut [Region], home: usize) -> u32 {
        if let Some(block) = regions[home].take_resident() {
            return block;
        }
        // At the limit, a distant block is better than one more resident block.
        if self.resident_bytes() >= self.limit_bytes() + TOLERATED_SURPLUS_BYTES / 2
            && let Some(block) = regions.iter_mut().find_map(Region::take_resident)
        {
            return block;
        }
        let mut numbers = (home..regions.len()).chain(0..home);
        let fresh = numbers.find_map(|number| self.take_fresh(&mut regions[number]));
        let block = fresh.or_else(|| regions.iter_mut().find_map(Region::take_resident));
        block.expect("the free blocks were counted")
    }

    fn take_fresh(&self, region: &mut Region) -> Option<u32> {
        let block = region.take_fresh()?;
        let spare_bytes = self.limit_bytes().saturating_sub(self.resident_bytes());
        for start in region.extend_huge_pages(block, spare_bytes) {
            (self.prefaulter.iter()).for_each(|prefaulter| prefaulter.want(start));
        }
        self.resident_blocks.increment();
        Some(block)
    }

    /// Takes blocks back. One that is pinned stays in use until its last loan ends.
    pub(super) fn give(&self, blocks: impl Iterator<Item = u32>) {
        let mut pins = self.pins();
        self.free(blocks.filter(|&block| {
            let pin = pins.get(block);
            pin.map(|pin| pin.is_orphan = true).is_none()
        }));
    }

    pub(super) fn pin(&self, blocks: &[u32]) {
        let mut pins = self.pins();
        for &block in blocks {
            let pin = pins.entry(block);
            self.pinned_blocks.add((pin.loans == 0).into());
            pin.loans += 1;
        }
    }

    pub(super) fn unpin(&self, blocks: &[u32]) {
        let mut pins = self.pins();
        for &block in blocks {
            let pin = pins.entry(block);
            pin.loans -= 1;
            if pin.loans == 0 {
                self.pinned_blocks.subtract(1);
                if std::mem::take(&mut pin.is_orphan) {
                    self.free([block].into_iter());
                }
            }
        }
    }

    pub(super) fn is_pinned(&self, block: u32) -> bool {
        self.pins().get(block).is_some()
    }

    fn pins(&self) -> MutexGuard<'_, Pins> {
        self.pins.lock().expect("no holder of the pool panics")
    }

    fn free(&self, blocks: impl Iterator<Item = u32>) {
        let mut regions = self.lock();
        for block in blocks {
            let region = regions.iter_mut().find(|region| region.contains(block));
            region.expect("the block was lent").give(block);
            self.used_blocks.subtract(1);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Region>> {
        self.regions.lock().expect("no holder of the pool panics")
    }
}

/// The arena, and the highest limit that it can serve.
fn reserve(config: &Config, regions: usize) -> io::Result<(Arena, usize)> {
    let first_bytes = config.memory_bytes;
    let arena_bytes = |limit_bytes| {
        let slack_bytes = 2 * config.max_item_bytes + (1 + regions) * CHUNK_BYTES;
        limit_bytes + overdraft_bytes(limit_bytes) + slack_bytes + stamp_bytes(config)
    };
    let open = |bytes, is_reserved| match (config.readers, is_reserved) {
        (Readers::Processes, _) => Arena::shared(bytes, is_reserved),
        (_, true) => Arena::reserved(bytes),
        (_, false) => Arena::on_demand(bytes),
    };
    if config.reserved_huge_pages {
        match open(arena_bytes(first_bytes), true) {
            Ok(arena) => return Ok((arena, first_bytes)),
            Err(error) => log::warn!(
                "-L has no effect: it needs {} free pages in vm.nr_hugepages ({error})",
                arena_bytes(first_bytes).div_ceil(CHUNK_BYTES)
            ),
        }
    }
    // Address space is free, but for `ulimit -v`, most of which is left to the rest of the process.
    let allowed_bytes = getrlimit(Resource::RLIMIT_AS).map_or(RLIM_INFINITY, |(soft, _)| soft);
    let most_bytes = (allowed_bytes as usize / 4).clamp(first_bytes, MAX_GROWTH * first_bytes);
    // Room to overdraw while a stalled owner, or one that has yet to see a flush, holds its blocks.
    let spare_bytes = (most_bytes - first_bytes).min(first_bytes);
    match open(arena_bytes(most_bytes) + spare_bytes, false) {
        Ok(arena) => Ok((arena, most_bytes)),
        Err(_) => Ok((open(arena_bytes(first_bytes), false)?, first_bytes)),
    }
}

fn stamp_bytes(config: &Config) -> usize {
    match config.readers {
        Readers::None => 0,
        _ => Stamps::reserved_bytes(config.memory_bytes),
    }
}
