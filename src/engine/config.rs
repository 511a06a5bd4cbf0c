//! What an engine is asked to be, and the sizes that follow from it.

use std::{fmt, io};

use clap::ValueEnum;
pub use mica_protocol::Mode;

use super::memory::Space;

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
            cas: true,
            track_sizes: false,
            reserved_huge_pages: false,
            numa_nodes: Vec::new(),
            secret: 0,
        }
    }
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
    #[default]
    #[value(name = "s3fifo")]
    S3Fifo,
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
    #[error("-M never evicts, so --eviction {0} would do nothing")]
    EvictingStore(Eviction),
    #[error(
        "--eviction {0} moves an item when it is read, which readers may not do under --mode crew: \
         use fifo, clock or s3fifo"
    )]
    MovingReads(Eviction),
    #[error("cannot reserve the memory that -m asks for: {0}")]
    Reserve(io::Error),
}

const MAX_PARTITIONS: usize = 1 << 15;

/// With more, too few of a tag's bits would be left to tell the keys of one bucket apart.
const MAX_SHARE_BYTES: usize = 256 * MIB;

/// With less, a partition's smallest index and partly filled blocks would weigh too much.
const MIN_SHARE_BYTES: usize = 512 * KIB;

/// Block tables may take this much beside the limit. The rest of them counts against it.
pub(super) const FREE_TABLE_BYTES: usize = 6 * MIB;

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
        } else if self.store && self.eviction != Eviction::default() {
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

    pub(super) fn partitions(&self) -> usize {
        let locked = self.cores > 1 && self.mode == Mode::Crcw;
        let per_core = (self.memory_bytes.div_ceil(MAX_SHARE_BYTES * self.cores)).max(if locked {
            4
        } else {
            1
        });
        let most = (self.memory_bytes / MIN_SHARE_BYTES).min(MAX_PARTITIONS);
        let mut partitions = match per_core.min(most / self.cores) {
            0 => most,
            per_core => per_core * self.cores,
        };
        // Every partition needs a table for the largest items, and fewer have larger blocks too.
        while self.log_table_bytes(partitions) > FREE_TABLE_BYTES + self.memory_bytes / 128 {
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
        let blocks = (128 * partitions).max(4096);
        1 << (self.memory_bytes / blocks).clamp(4 * KIB, 2 * MIB).ilog2()
    }

    /// How long a partition's small and main logs can be: enough for a raised limit, and for their
    /// largest items while others are being moved.
    pub(super) fn log_capacities(&self, partitions: usize) -> [usize; 2] {
        let capacity =
            |item_bytes: usize| (self.memory_bytes / partitions * 32).max(8 * item_bytes);
        let small_bytes = match self.policy() {
            Eviction::S3Fifo => capacity(self.max_item_bytes.min(self.memory_bytes / 64)),
            _ => 0,
        };
        [small_bytes, capacity(self.max_item_bytes)]
    }

    fn log_table_bytes(&self, partitions: usize) -> usize {
        let block_bytes = self.block_bytes_for(partitions);
        let table_bytes = |bytes| Space::table_bytes(bytes, block_bytes);
        partitions
            * self
                .log_capacities(partitions)
                .map(table_bytes)
                .iter()
                .sum::<usize>()
    }

    /// A partition's even share of the memory at the start.
    pub(super) fn share_bytes(&self) -> usize {
        self.memory_bytes / self.partitions()
    }

    pub(super) fn numa_node(&self, core: usize) -> Option<u32> {
        self.numa_nodes.get(core).copied().flatten()
    }
}
