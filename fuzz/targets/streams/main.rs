//! The readers of streams other than a stock client's: a scraper's, and that of a server being copied.

#![no_main]

mod http;
mod warm;

use std::io::{self, ErrorKind, Read, Write};

use mica_fuzz::Choices;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let checks = [
        http::check,
        warm::check_listing,
        warm::check_replies,
        warm::check_copy,
    ];
    mica_fuzz::check_one_of(input, &checks);
});

/// Sends its bytes in the pieces that the fuzzer chooses, and takes whatever it is sent.
struct Peer<'a> {
    bytes: &'a [u8],
    choices: Choices<'a>,
    may_block: bool,
}

impl Read for Peer<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.may_block && self.choices.below(4) == 0 {
            return Err(ErrorKind::WouldBlock.into());
        }
        let most_bytes = self.choices.read_bytes().min(buffer.len());
        self.bytes.read(&mut buffer[..most_bytes])
    }
}

impl Write for Peer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
