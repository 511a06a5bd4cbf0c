//! Only a whole request is taken from a datagram. Its reply's datagrams fit a link, carry its id,
//! count themselves, and join up to the reply.

use mica_protocol::datagram::{Outbox, Route};
use mica_protocol::udp;

pub fn check(input: &[u8]) {
    // Most values of the count of datagrams are refused alike.
    let mut input = input.to_vec();
    input.iter_mut().skip(4).take(2).for_each(|byte| *byte %= 3);
    let is_whole = input.len() > 8 && input[4..6] == [0, 1];
    let Some((id, commands)) = udp::parse(&input) else {
        return assert!(!is_whole);
    };
    assert!(is_whole && id.to_be_bytes() == input[..2] && commands == &input[8..]);

    let (reply, mut outbox) = (
        commands.repeat(usize::from(input[7] % 8)),
        Outbox::default(),
    );
    let route = Route::to(([127, 0, 0, 1], 1).into());
    let sent_bytes = udp::send(id, &reply, route, &mut outbox);
    assert_eq!(sent_bytes, outbox.bytes().len());
    let mut joined = Vec::new();
    for (sequence, datagram) in (0..).zip(outbox.iter()) {
        let (header, body) = datagram.payload.split_at(8);
        let expected = [id, sequence, outbox.len() as u16, 0].map(u16::to_be_bytes);
        assert!(header == expected.as_flattened() && (1..=1392).contains(&body.len()));
        joined.extend_from_slice(body);
    }
    assert_eq!(joined, reply);
}
