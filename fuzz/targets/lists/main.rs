//! The files that list users and servers, and a login against one.

#![no_main]

mod auth_file;
mod sasl;
mod server_file;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let checks = [
        auth_file::check,
        auth_file::check_database,
        sasl::check,
        server_file::check,
    ];
    mica_fuzz::check_one_of(input, &checks);
});
