//! The blocks that every log, heap and index draws on, and the limit on how many are out.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicUsize, fence};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use mica_base::counter::Counter;

use super::arena::{Arena, HUGE_PAGE_BYTES, Pages};
use super::prefault::{LEAD_BYTES, Prefaulter};
use crate::engine::config::{Config, FREE_TABLE_BYTES};

/// How far the limit may be raised while running, as a multiple of the first.
const MAX_GROWTH: usize = 16;

/// Resident memory beyond the limit that is not worth giving back to the kernel.
const TOLERATED_SURPLUS_BYTES: usize = 6 << 20;

/// Whether a request for blocks may take the pool past its limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Budget {
    Strict,
    /// The caller will see to it that others are given back.
    Overdraw,
}

pub struct Pool {
    arena: Arc<Arena>,
    prefaulter: Option<Prefaulter>,
    block_bytes: usize,
    max_limit_bytes: usize,
    limit_bytes: AtomicUsize,
    regions: Mutex<Vec<Region>>,
    table_bytes: Counter,
    flushed_bytes: OnceLock<Box<dyn Fn() -> usize + Send + Sync>>,
    // These three are written under the lock and read without it.
    used_blocks: Counter,
    resident_blocks: Counter,
    taken_blocks: Counter,
}

/// The blocks of one NUMA node.
struct Region {
    node: Option<u32>,
    all: Range<u32>,
    /// Free and resident. The last one given back is the first one taken, while it is in cache.
    warm: Vec<u32>,
    discarded: Vec<u32>,
    untouched: Range<u32>,
}

impl Pool {
    pub fn new(config: &Config) -> io::Result<Self> {
        let mut nodes: Vec<_> = (0..config.cores).map(|c| config.numa_node(c)).collect();
        nodes.sort_unstable();
        nodes.dedup();

        let (arena, max_limit_bytes) = reserve(config, nodes.len())?;
        let arena = Arc::new(arena);
        let prefaults = arena.pages() != Pages::Ordinary && config.memory_bytes > 2 * LEAD_BYTES;
        let block_bytes = config.block_bytes();
        let region_bytes = arena.bytes() / HUGE_PAGE_BYTES / nodes.len() * HUGE_PAGE_BYTES;
        let regions = nodes.iter().enumerate().map(|(number, &node)| {
            let bytes = number * region_bytes..(number + 1) * region_bytes;
            if let Some(node) = node
                && let Err(error) = arena.prefer_node(bytes.clone(), node)
            {
                log::warn!("cannot place memory on NUMA node {node}: {error}");
            }
            // Block zero is never lent: it is what unmapped addresses read.
            let all = (bytes.start / block_bytes).max(1) as u32..(bytes.end / block_bytes) as u32;
            Region {
                node,
                warm: Vec::with_capacity(config.memory_bytes / block_bytes),
                discarded: Vec::new(),
                untouched: all.clone(),
                all,
            }
        });
        Ok(Self {
            regions: Mutex::new(regions.collect()),
            prefaulter: prefaults
                .then(|| Prefaulter::start(Arc::clone(&arena)))
                .transpose()?,
            arena,
            block_bytes,
            max_limit_bytes,
            limit_bytes: config.memory_bytes.into(),
            table_bytes: Counter::default(),
            flushed_bytes: OnceLock::new(),
            used_blocks: Counter::default(),
            resident_blocks: Counter::default(),
            taken_blocks: Counter::default(),
        })
    }

    pub fn pages(&self) -> Pages {
        self.arena.pages()
    }

    /// The size of the reservation that starts at [`Self::base`].
    pub fn reserved_bytes(&self) -> usize {
        self.arena.bytes()
    }

    pub fn block_bytes(&self) -> usize {
        self.block_bytes
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.used_blocks.get() as usize * self.block_bytes
    }

    pub fn resident_bytes(&self) -> usize {
        self.resident_blocks.get() as usize * self.block_bytes
    }

    #[inline]
    pub fn limit_bytes(&self) -> usize {
        self.limit_bytes.load(Relaxed)
    }

    pub fn max_limit_bytes(&self) -> usize {
        self.max_limit_bytes
    }

    pub fn set_limit(&self, bytes: usize) {
        if self.limit_bytes.swap(bytes, Relaxed) < bytes {
            self.arena.want_huge_pages(true);
        }
    }

    /// How many blocks have ever been taken: a clock that all partitions share.
    pub fn ticket(&self) -> u64 {
        self.taken_blocks.get()
    }

    /// Whether free blocks keep the process well above the limit.
    #[inline]
    pub fn has_surplus(&self) -> bool {
        let tolerated_bytes = TOLERATED_SURPLUS_BYTES.min(self.limit_bytes() / 2);
        self.resident_bytes() > self.limit_bytes() + tolerated_bytes
            && self.resident_blocks.get() > self.used_blocks.get()
    }

    /// Gives a few free blocks back to the kernel. Returns whether to call again.
    pub fn trim(&self) -> bool {
        if !self.has_surplus() {
            return false;
        }
        // Otherwise the kernel would fill the holes again to make huge pages of them.
        self.arena.want_huge_pages(false);
        let mut regions = self.lock();
        for _ in 0..8 {
            let Some(region) = regions.iter_mut().find(|region| !region.warm.is_empty()) else {
                return false;
            };
            let block = region.warm.pop().expect("the region has a warm block");
            let start = block as usize * self.block_bytes;
            // SAFETY: the block is free, and only a block's holder makes plain references.
            unsafe { self.arena.discard(start..start + self.block_bytes) };
            region.discarded.push(block);
            self.resident_blocks.subtract(1);
        }
        true
    }

    /// Lets strict requests pass the limit by what `flushed_bytes` says is about to be given back.
    pub fn lend_against(&self, flushed_bytes: impl Fn() -> usize + Send + Sync + 'static) {
        self.flushed_bytes.get_or_init(|| Box::new(flushed_bytes));
    }

    /// Counts a new block table, as blocks in use once tables are past their allowance.
    pub(super) fn count_table(&self, bytes: usize) {
        let _regions = self.lock();
        let excess_bytes = || (self.table_bytes.get() as usize).saturating_sub(FREE_TABLE_BYTES);
        let counted_blocks = excess_bytes() / self.block_bytes;
        self.table_bytes.add(bytes as u64);
        let blocks = (excess_bytes() / self.block_bytes - counted_blocks) as u64;
        self.used_blocks.add(blocks);
        self.resident_blocks.add(blocks);
    }

    pub(super) fn base(&self) -> *const u8 {
        self.arena.base()
    }

    /// Hands `count` blocks to `accept`, or none. They come from `node` while it has any.
    pub(super) fn take(
        &self,
        count: usize,
        node: Option<u32>,
        budget: Budget,
        mut accept: impl FnMut(u32),
    ) -> bool {
        let mut regions = self.lock();
        let free = regions.iter().map(Region::free_blocks).sum::<usize>();
        let excess_bytes =
            (self.used_bytes() + count * self.block_bytes).saturating_sub(self.limit_bytes());
        let flushed_bytes = || self.flushed_bytes.get().map_or(0, |bytes| bytes());
        if count > free
            || (budget == Budget::Strict && excess_bytes > 0 && excess_bytes > flushed_bytes())
        {
            return false;
        }
        // A stale reader who sees the new holder's stores must see the old holder's retirement.
        fence(Release);
        let home = regions.iter().position(|region| region.node == node);
        for _ in 0..count {
            accept(self.take_one(&mut regions, home.unwrap_or(0)));
        }
        self.used_blocks.add(count as u64);
        self.taken_blocks.add(count as u64);
        true
    }

    fn take_one(&self, regions: &mut [Region], home: usize) -> u32 {
        if let Some(block) = regions[home].warm.pop() {
            return block;
        }
        // At the limit, a distant block is better than one more resident block.
        if self.resident_bytes() >= self.limit_bytes() + TOLERATED_SURPLUS_BYTES / 2
            && let Some(block) = regions.iter_mut().find_map(|region| region.warm.pop())
        {
            return block;
        }
        let cold = regions[home].take_cold();
        if let Some(block) = cold.or_else(|| regions.iter_mut().find_map(Region::take_cold)) {
            self.resident_blocks.increment();
            if let Some(prefaulter) = &self.prefaulter
                && self.resident_bytes() + LEAD_BYTES < self.limit_bytes()
                && regions
                    .iter()
                    .any(|region| region.untouched.start == block + 1)
            {
                prefaulter.reached(block as usize * self.block_bytes);
            }
            return block;
        }
        let warm = regions.iter_mut().find_map(|region| region.warm.pop());
        warm.expect("the free blocks were counted")
    }

    pub(super) fn give(&self, blocks: impl Iterator<Item = u32>) {
        let mut regions = self.lock();
        for block in blocks {
            let region = regions
                .iter_mut()
                .find(|region| region.all.contains(&block));
            region.expect("the block was lent").warm.push(block);
            self.used_blocks.subtract(1);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Region>> {
        self.regions.lock().expect("no holder of the pool panics")
    }
}

impl Region {
    fn free_blocks(&self) -> usize {
        self.warm.len() + self.discarded.len() + self.untouched.len()
    }

    fn take_cold(&mut self) -> Option<u32> {
        self.discarded.pop().or_else(|| self.untouched.next())
    }
}

/// The arena, and the highest limit that it can serve.
fn reserve(config: &Config, regions: usize) -> io::Result<(Arena, usize)> {
    let first_bytes = config.memory_bytes;
    let overdraft_bytes = 2 * config.max_item_bytes + (2 + regions) * HUGE_PAGE_BYTES;
    if config.reserved_huge_pages {
        let bytes = first_bytes + overdraft_bytes;
        match Arena::reserved(bytes) {
            Ok(arena) => return Ok((arena, first_bytes)),
            Err(error) => log::warn!(
                "-L has no effect: it needs {} free pages in vm.nr_hugepages ({error})",
                bytes.div_ceil(HUGE_PAGE_BYTES)
            ),
        }
    }
    // Address space is free, unless `ulimit -v` or strict overcommit says otherwise.
    let most_bytes = MAX_GROWTH * first_bytes;
    match Arena::on_demand(most_bytes + first_bytes + overdraft_bytes) {
        Ok(arena) => Ok((arena, most_bytes)),
        Err(_) => Ok((
            Arena::on_demand(first_bytes + overdraft_bytes)?,
            first_bytes,
        )),
    }
}
