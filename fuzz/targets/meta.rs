//! The meta commands' decoder and encoder.

#![no_main]

use libfuzzer_sys::Corpus;
use mica_protocol::Dialect;

libfuzzer_sys::fuzz_target!(|input: &[u8]| -> Corpus {
    // They share a dialect with the text commands, which would crowd them out of the corpus.
    if !input.starts_with(b"m") {
        return Corpus::Reject;
    }
    mica_fuzz::codec::check(input, Dialect::Text);
    Corpus::Keep
});
