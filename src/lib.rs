//! A drop-in replacement for memcached, built on the MICA design.
//!
//! This library is its native client: start at [`Client`]. A program that needs nothing else can
//! depend on the package `mica-client`, which has the same types and builds far less.
//!
//! The promised API is [`Client`] and the types in its signatures. The hidden modules are internal:
//! they serve mica's own programs, tests and fuzz targets, and may change in any release.

mod bench;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod engine;
#[doc(hidden)]
pub mod flash;
#[doc(hidden)]
pub mod server;
#[doc(hidden)]
pub mod snapshot;

#[doc(inline)]
pub use mica_client::*;
