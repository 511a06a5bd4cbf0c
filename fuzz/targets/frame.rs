//! A frame is accepted only if it is ours and intact. Its reply reaches its sender, carries the
//! same data, is no longer, and holds nothing that was in the buffer before.
//!
//! An input is a byte of options and then its difference from a valid frame, so it needs no seeds.

#![no_main]

use std::net::{Ipv4Addr, SocketAddrV4};

use mica_transport::frame::{Checksums, Hints, Host, Mac, Packet};

const ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&options, difference)) = input.split_first() else {
        return;
    };
    let option = |bit: u8| options >> bit & 1 == 1;
    let host = Host {
        mac: Mac([2, 0, 0, 0, 0, 1]),
        address: "10.0.0.1/24".parse().unwrap(),
        vlan: if option(2) { 7 } else { 0 },
        mtu_bytes: 576,
    };
    let hints = Hints {
        ip_verified: option(3),
        udp_verified: option(4),
        stripped_tag: if option(5) { 7 } else { 0 },
    };
    let frame = make_frame(&host, options & 3, difference, option(5), option(6));
    let Ok((mac, packet)) = host.accept(&frame, hints) else {
        return;
    };
    assert!(mac.is_unicast() && frame[6..12] == mac.0);

    let reply = build(|room| match packet {
        Packet::Udp {
            peer,
            port,
            payload,
        } => {
            let room = &mut room[..host.frame_bytes(payload.len())];
            host.write_udp(room, (mac, peer), port, payload, Checksums::Software)
        }
        Packet::Echo { peer, body } => host.write_echo_reply(room, (mac, peer), body),
        Packet::Arp(request) => host.write_arp_reply(room, &request),
    });
    let stripped_bytes = if option(5) { 4 } else { 0 };
    assert!(reply.len() <= (frame.len() + stripped_bytes).max(60));

    if let Packet::Arp(request) = packet {
        let asker = other(&host, request.sender_mac, request.sender_ip);
        let Ok((_, Packet::Arp(answer))) = asker.accept(&reply, Hints::default()) else {
            panic!("the asker refuses the reply");
        };
        assert!(!answer.is_request && answer.target_ip == request.sender_ip);
        assert_eq!((answer.sender_mac, answer.sender_ip), (host.mac, ADDRESS));
        return;
    }

    let (header, body) = split_ip(&frame);
    let (reply_header, reply_body) = split_ip(&reply);
    assert!(frame[..6] == host.mac.0 && header[16..20] == ADDRESS.octets());
    assert!(hints.ip_verified || checksum(header) == [0; 2]);
    assert!(reply[..6] == mac.0 && reply_header[16..20] == header[12..16]);
    assert_eq!(checksum(reply_header), [0; 2]);
    if let Packet::Udp { payload, .. } = packet {
        assert!(hints.udp_verified || body[6..8] == [0; 2] || is_intact_udp(header, body));
        assert!(is_intact_udp(reply_header, reply_body));
        assert_eq!(reply_body[..4], [body[2], body[3], body[0], body[1]]);
        assert!(reply_body[8..] == *payload && body[8..].starts_with(payload));
    } else {
        assert_eq!([checksum(body), checksum(reply_body)], [[0; 2]; 2]);
        assert!(reply_body[..2] == [0; 2] && reply_body[4..] == body[4..]);
    }
});

fn make_frame(host: &Host, kind: u8, difference: &[u8], untagged: bool, mend: bool) -> Vec<u8> {
    let mut peer = other(host, Mac([2; 6]), Ipv4Addr::new(10, 0, 0, 2));
    peer.vlan = if untagged { 0 } else { host.vlan };
    let ip = peer.link_header_bytes();
    let zeros = vec![0; difference.len().saturating_sub(ip + 28)];
    let to = (host.mac, SocketAddrV4::new(ADDRESS, 7000));
    let mut frame = match kind {
        0 => build(|room| peer.write_udp(room, to, 5000, &zeros, Checksums::Software)),
        1 => build(|room| peer.write_echo_reply(room, (host.mac, ADDRESS), &zeros)),
        2 => build(|room| peer.write_arp_request(room, ADDRESS)),
        _ => return difference.to_vec(),
    };
    for (byte, change) in frame.iter_mut().zip(difference) {
        *byte ^= change;
    }
    if mend && kind < 2 {
        seal(&mut frame[ip..ip + 20], 10);
        if kind == 0 {
            frame[ip + 26..ip + 28].fill(0);
        } else {
            frame[ip + 20] ^= 8;
            seal(&mut frame[ip + 20..], 2);
        }
    }
    frame
}

fn other(host: &Host, mac: Mac, address: Ipv4Addr) -> Host {
    Host {
        mac,
        address: address.into(),
        ..*host
    }
}

fn build(write: impl Fn(&mut [u8]) -> usize) -> Vec<u8> {
    let [clean, dirty] = [0, 0xee].map(|old| {
        let mut frame = vec![old; 8192];
        let length = write(&mut frame);
        frame.truncate(length);
        frame
    });
    assert!(clean == dirty, "old bytes are sent");
    clean
}

fn split_ip(frame: &[u8]) -> (&[u8], &[u8]) {
    let packet = &frame[if frame[12] == 0x81 { 18 } else { 14 }..];
    packet[..number(packet, 2)].split_at(usize::from(packet[0] & 15) * 4)
}

fn is_intact_udp(header: &[u8], body: &[u8]) -> bool {
    let datagram = &body[..number(body, 4)];
    checksum(&[&header[12..20], &[0, 17], &body[4..6], datagram].concat()) == [0; 2]
}

fn number(bytes: &[u8], offset: usize) -> usize {
    usize::from(bytes[offset]) << 8 | usize::from(*bytes.get(offset + 1).unwrap_or(&0))
}

fn seal(bytes: &mut [u8], offset: usize) {
    bytes[offset..offset + 2].fill(0);
    let checksum = checksum(bytes);
    bytes[offset..offset + 2].copy_from_slice(&checksum);
}

/// As RFC 1071 defines it.
fn checksum(bytes: &[u8]) -> [u8; 2] {
    let words = (0..bytes.len()).step_by(2).map(|at| number(bytes, at));
    let sum = words.fold(0, |sum, word| {
        (sum + word) % 0x1_0000 + (sum + word) / 0x1_0000
    });
    (!(sum as u16)).to_be_bytes()
}
