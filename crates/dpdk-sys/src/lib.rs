//! Raw bindings to the part of DPDK that mica uses, generated from the installed headers.
//!
//! The names that start with `mica_` come from `shim.h`. The crate is internal to mica, and empty
//! without the feature `link`.

#![cfg(feature = "link")]
#![allow(unsafe_code, clippy::all, clippy::undocumented_unsafe_blocks)]
#![allow(non_camel_case_types, non_snake_case, non_upper_case_globals)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
