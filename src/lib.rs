//! A drop-in replacement for memcached, built on the MICA design.
//!
//! This library is its native client: start at [`Client`].
//!
//! The promised API is [`Client`] and the types in its signatures. The hidden modules are internal:
//! they serve mica's own programs, benchmarks and fuzz targets, and may change in any release.

#[warn(missing_docs)]
mod client;
mod wall_clock;

pub use client::{
    Builder, CasOutcome, Client, Error, Expiry, Item, Lease, Metadata, NodeStats, Pending,
    StatsGroup, Value,
};
#[doc(inline)]
pub use pool::Placement;

#[doc(hidden)]
pub mod cli;

#[doc(hidden)]
pub mod bench;

#[doc(hidden)]
pub mod counter;

#[doc(hidden)]
pub mod engine;

#[doc(hidden)]
pub mod protocol;

#[doc(hidden)]
pub mod net;

#[doc(hidden)]
pub mod process;

#[doc(hidden)]
pub mod native;

#[doc(hidden)]
pub mod pool;

#[doc(hidden)]
pub mod manual;

#[doc(hidden)]
pub mod connection;

#[doc(hidden)]
pub mod flags;

#[doc(hidden)]
pub mod metrics;

#[doc(hidden)]
pub mod server;
