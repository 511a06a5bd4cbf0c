//! All the engine's memory: one [`arena`] from the kernel, cut into blocks that a [`BlockPool`]
//! lends to [`Space`]s.
//!
//! A block belongs to one space at a time, and only that space writes it, with atomic stores and
//! through `&mut`. So its holder may read it as plain bytes, and everybody else, through a
//! [`View`], with atomic loads that are safe however stale the address is. A space may also lend bytes that
//! it will not write again, and the borrower reads those as plain bytes too.

mod arena;
mod blocks;
mod exposure;
mod loan;
mod mapping;
mod prefault;
mod region;
mod space;
mod stamps;
mod table;
pub mod vector;
pub mod version;
mod words;

use std::sync::atomic;

pub use arena::Pages;
pub use blocks::{BlockPool, Limit, overdraft_bytes};
pub use exposure::Exposure;
pub use space::{Place, Space, View};
pub use stamps::Calm;
pub use words::{Reader, Stretch, Word, little_endian};

pub const WORD_BYTES: usize = 8;

const _: () = assert!(
    cfg!(all(target_endian = "little", target_pointer_width = "64")),
    "records are packed into the words of a 64-bit little-endian machine"
);
