//! What an engine is asked to be, and the sizes that follow from it.

use std::{fmt, io};

use clap::ValueEnum;
pub use mica_protocol::Mode;

use super::queue::Queue;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// Bounds the items and the index together.
    pub memory_bytes: usize,
    /// The limit that [`item_fits`](mica_protocol::item_fits) applies.
    pub max_item_bytes: usize,
    pub cores: usize,
    pub mode: Mode,
    pub index: IndexKind,
    pub eviction: Eviction,
    /// Answer out-of-memory instead of evicting.
    pub store: bool,
    /// Values go to a flash tier instead of being evicted.
    pub has_flash: bool,
    pub readers: Readers,
    /// Without it every CAS reads zero.
    pub cas: bool,
    /// Count the items of each size.
    pub track_sizes: bool,
    /// Try the huge pages in `vm.nr_hugepages` before transparent ones.
    pub reserved_huge_pages: bool,
    /// Each core's NUMA node, where it is known. May be empty.
    pub numa_nodes: Vec<Option<u32>>,
    /// Decides which keys share a bucket. Draw it at random.
    pub secret: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            memory_bytes: 64 * MIB,
            max_item_bytes: MIB,
            cores: 1,
            mode: Mode::Erew,
            index: IndexKind::default(),
            eviction: Eviction::default(),
            store: false,
            has_flash: false,
            readers: Readers::None,
            cas: true,
            track_sizes: false,
            reserved_huge_pages: false,
            numa_nodes: Vec::new(),
            secret: 0,
        }
    }
}

/// Who reads the memory besides the engine. While anybody does, none is given back to the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readers {
    None,
    /// An RDMA device.
    Device,
    /// Other processes, and perhaps a device too.
    Processes,
}

/// What the index does when a bucket is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum IndexKind {
    /// Evict the bucket's oldest item
    Lossy,
    /// Link a spare bucket
    Chained,
    /// Move an entry to its other bucket
    #[default]
    Cuckoo,
}

/// Which items leave when memory is full.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Eviction {
    /// The oldest written
    Fifo,
    /// The least recently used; every read moves its item
    Lru,
    /// As lru, but only items in the older half move
    ApproxLru,
    /// The oldest, unless it has been used since its last turn
    Clock,
    /// New items that nobody asks for, then as clock
    #[value(name = "s3fifo")]
    S3Fifo,
    /// Between clock and s3fifo as the traffic rewards, and small or rare sizes stay longer
    #[default]
    Adaptive,
}

impl Eviction {
    #[inline(always)]
    pub(super) fn moves_on_read(self) -> bool {
        matches!(self, Self::Lru | Self::ApproxLru)
    }
}

macro_rules! display_as_flag_value {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                let value = self.to_possible_value().expect("no variant is hidden");
                formatter.pad(value.get_name())
            }
        }
    )*};
}

display_as_flag_value!(IndexKind, Eviction);

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("-t must be between 1 and {MAX_PARTITIONS}")]
    Cores,
    #[error("-m must be between 1 MiB and 64 TiB")]
    Memory,
    #[error("-I cannot be more than half of -m, nor more than 1 GiB")]
    ItemSize,
    #[error("-M promises to keep every item, but --index lossy drops some: use chained or cuckoo")]
    LossyStore,
    #[error("-M promises to keep every item, but -o ext_path drops the oldest: choose one")]
    FlashStore,
    #[error("-M never evicts, so --eviction {0} would do nothing")]
    EvictingStore(Eviction),
    #[error(
        "--eviction {0} moves an item when it is read, which readers may not do under --mode crew: \
         use adaptive, s3fifo, clock or fifo"
    )]
    MovingReads(Eviction),
    #[error("cannot reserve the memory that -m asks for: {0}")]
    Reserve(io::Error),
}

const MAX_PARTITIONS: usize = 1 << 15;

/// Partitions are this large while there are at most [`AMPLE_PARTITIONS`]. In larger ones, fewer of
/// a tag's bits are left to tell the keys of one bucket apart.
const USUAL_SHARE_BYTES: usize = 256 * MIB;

/// Every partition costs memory at the start, and time whenever room is made.
const AMPLE_PARTITIONS: usize = 256;

/// The largest index has room for this much of the smallest items.
const MAX_SHARE_BYTES: usize = 4096 * MIB;

/// With less, a partition's smallest index and partly filled blocks would weigh too much.
const MIN_SHARE_BYTES: usize = 512 * KIB;

/// In `crcw` a core gets this many partitions, to keep locks free, if each has this much.
const LOCKED_PARTITIONS: usize = 4;
const MIN_LOCKED_SHARE_BYTES: usize = 2 * MIB;

/// How far the limit may be raised while running, as a multiple of the first.
pub(super) const MAX_GROWTH: usize = 16;

impl Config {
    /// Refuses combinations that make no sense.
    pub fn check(&self) -> Result<(), ConfigError> {
        if !(1..=MAX_PARTITIONS).contains(&self.cores) {
            Err(ConfigError::Cores)
        } else if !(MIB..=64 << 40).contains(&self.memory_bytes) {
            Err(ConfigError::Memory)
        } else if self.max_item_bytes > (self.memory_bytes / 2).min(1 << 30) {
            Err(ConfigError::ItemSize)
        } else if self.store && self.index == IndexKind::Lossy {
            Err(ConfigError::LossyStore)
        } else if self.store && self.has_flash {
            Err(ConfigError::FlashStore)
        } else if self.store && !matches!(self.eviction, Eviction::Adaptive | Eviction::S3Fifo) {
            Err(ConfigError::EvictingStore(self.eviction))
        } else if self.mode == Mode::Crew && self.eviction.moves_on_read() {
            Err(ConfigError::MovingReads(self.eviction))
        } else {
            Ok(())
        }
    }

    /// Whether one core may read a partition while another writes it.
    pub(super) fn is_concurrent(&self) -> bool {
        self.cores > 1 && self.mode != Mode::Erew
    }

    /// A store evicts nothing, so its reads need count no more than FIFO's.
    pub(super) fn policy(&self) -> Eviction {
        match self.store {
            true => Eviction::Fifo,
            false => self.eviction,
        }
    }

    /// The queues that the policy puts items in.
    pub(super) fn queues(&self) -> &'static [Queue] {
        match self.policy() {
            _ if self.has_flash => &Queue::ALL,
            Eviction::Adaptive => &Queue::ALL[..Queue::Flash as usize],
            Eviction::S3Fifo => &[Queue::Probation, Queue::Main],
            _ => &[Queue::Main],
        }
    }

    pub(super) fn partitions(&self) -> usize {
        let for_size = (self.memory_bytes.div_ceil(USUAL_SHARE_BYTES))
            .min(AMPLE_PARTITIONS)
            .max(self.memory_bytes.div_ceil(MAX_SHARE_BYTES));
        let for_locks = match self.is_concurrent() && self.mode == Mode::Crcw {
            true => LOCKED_PARTITIONS.min(self.memory_bytes / MIN_LOCKED_SHARE_BYTES / self.cores),
            false => 1,
        };
        let per_core = for_size.div_ceil(self.cores).max(for_locks);
        let most = (self.memory_bytes / MIN_SHARE_BYTES).min(MAX_PARTITIONS);
        let mut partitions = match per_core.min(most / self.cores) {
            0 => most,
            per_core => per_core * self.cores,
        };
        // Every partition needs a table for the largest items, and fewer have larger blocks too.
        while self.log_table_bytes(partitions) > 16 * MIB + self.memory_bytes / 8 {
            partitions = match partitions / self.cores / 2 {
                0 => partitions / 2,
                per_core => per_core * self.cores,
            };
        }
        partitions
    }

    pub(super) fn block_bytes(&self) -> usize {
        self.block_bytes_for(self.partitions())
    }

    fn block_bytes_for(&self, partitions: usize) -> usize {
        let blocks = (256 * partitions).max(4096);
        1 << (self.memory_bytes / blocks)
            .clamp(4 * KIB, 256 * KIB)
            .ilog2()
    }

    /// How long a queue can be: enough for a raised limit, and for its largest items while others
    /// are being moved.
    pub(super) fn queue_capacity_bytes(&self, partitions: usize) -> usize {
        (self.memory_bytes / partitions * 2 * MAX_GROWTH).max(8 * self.max_item_bytes)
    }

    /// The address space of the logs' block tables, of which little is ever resident.
    fn log_table_bytes(&self, partitions: usize) -> usize {
        let blocks = self.queue_capacity_bytes(partitions) / self.block_bytes_for(partitions);
        let logs = partitions * self.queues().len() * 2;
        logs * blocks.next_power_of_two() * size_of::<u32>()
    }

    /// A partition's even share of the memory at the start.
    pub(super) fn share_bytes(&self) -> usize {
        self.memory_bytes / self.partitions()
    }

    pub(super) fn numa_node(&self, core: usize) -> Option<u32> {
        self.numa_nodes.get(core).copied().flatten()
    }
}
