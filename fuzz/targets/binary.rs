//! The binary protocol's decoder and encoders.

#![no_main]

use mica_protocol::Dialect;

libfuzzer_sys::fuzz_target!(|input: &[u8]| mica_fuzz::codec::check(input, Dialect::Binary));
