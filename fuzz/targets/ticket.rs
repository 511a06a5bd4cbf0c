//! A ticket that is accepted covers exactly its value, has a stamp that can be loaded, and is written
//! back as it came. An offer is read without a panic.

#![no_main]

use mica_protocol::one_sided::{MAX_EXTENTS, Offer, Ticket};

libfuzzer_sys::fuzz_target!(|input: (u16, &[u8])| {
    let (value_bytes, bytes) = input;
    Offer::read(bytes);
    if let Some(ticket) = Ticket::decode(bytes, value_bytes.into()) {
        let lengths = ticket.extents.iter().map(|extent| u64::from(extent.bytes));
        assert!(lengths.len() <= MAX_EXTENTS && lengths.sum::<u64>() == value_bytes.into());
        assert!(ticket.stamp_place.bytes == 8 && ticket.stamp_place.offset % 8 == 0);
        let mut again = Vec::new();
        ticket.encode(&mut again);
        assert_eq!(again, bytes);
    }
});
