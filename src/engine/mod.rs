//! The store: keyhash partitions, each an index over circular logs or a heap.
//!
//! An [`Engine`] is what all threads share, and a [`Core`] is one worker's way into it. There are
//! no sockets and no clock here: the caller brings requests and the time. `docs/engine.md`
//! explains the design.
//!
//! Each module imports only those below it in this list, and a test holds them to that.
//!
//! | Module | Job |
//! |---|---|
//! | `core` | One worker's way in: access, prefetching, optimistic reads, maintenance, saving and restoring |
//! | `commands` | What each command means |
//! | `reclaim` | Carries out the policy's choices at the logs' heads; expiry |
//! | `policy` | What to keep, and which queue is next. Plain numbers in, a choice out |
//! | `partition` | An index and its storage, kept in step |
//! | `index` | From a key's hash to its record |
//! | `storage` | Records, in circular logs or a heap |
//! | `memory` | Blocks from the kernel, and the rules for sharing them |
//! | `config`, `queue`, `clock` | Plain values |

mod clock;
mod commands;
mod config;
mod core;
mod index;
mod memory;
mod partition;
mod policy;
mod queue;
mod reclaim;
mod storage;
#[cfg(test)]
mod tests;

pub use self::core::{
    Core, Engine, Legacy, Restored, Restoring, SavedItem, Saving, Standing, Stats,
};
pub use clock::Now;
pub use config::{Config, Eviction, IndexKind, Mode, Readers};
pub use memory::Exposure;
pub use queue::Queue;
