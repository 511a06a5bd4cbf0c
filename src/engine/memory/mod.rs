//! All the engine's memory: one [`arena`] from the kernel, cut into blocks that a [`Pool`] lends
//! to [`Space`]s.
//!
//! A block belongs to one space at a time, and only that space writes it, with atomic stores and
//! through `&mut`. So its holder may read it as plain bytes, and everybody else, through a
//! [`View`], with atomic loads that are safe however stale the address is.

mod arena;
mod pool;
mod prefault;
mod space;

pub use arena::Pages;
pub use pool::{Budget, Pool};
pub use space::{Place, Reader, Space, Stretch, View, Word, little_endian};

pub const WORD_BYTES: usize = 8;

const _: () = assert!(
    cfg!(all(target_endian = "little", target_pointer_width = "64")),
    "records are packed into the words of a 64-bit little-endian machine"
);
