//! The small formats that travel inside or beside the protocols.

#![no_main]

mod control;
mod one_sided;
mod udp;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let checks = [
        control::check_dump,
        control::check_statistics,
        one_sided::check_offer,
        one_sided::check_ticket,
        one_sided::check_hello,
        one_sided::check_mapping,
        udp::check,
    ];
    mica_fuzz::check_one_of(input, &checks);
});
