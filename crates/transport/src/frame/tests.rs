use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use super::checksum::Sum;
use super::*;

const CLIENT: Host = host(1);
const SERVER: Host = host(2);
/// Where things lie in an untagged frame.
const IP: usize = 14;
const UDP: usize = 34;

const fn host(number: u8) -> Host {
    Host {
        mac: Mac([2, 0, 0, 0, 0, number]),
        address: ipnet::Ipv4Net::new_assert(Ipv4Addr::new(10, 0, 0, number), 24),
        vlan: 0,
        mtu_bytes: 1500,
    }
}

/// The checksum as RFC 1071 defines it.
fn reference_checksum(bytes: &[u8]) -> [u8; 2] {
    let mut sum = 0;
    for pair in bytes.chunks(2) {
        sum += u32::from(u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
        sum = (sum & 0xffff) + (sum >> 16);
    }
    (!(sum as u16)).to_be_bytes()
}

fn build(write: impl FnOnce(&mut [u8]) -> usize) -> Vec<u8> {
    let mut frame = vec![0xee; 10_000];
    let length = write(&mut frame);
    frame.truncate(length);
    frame
}

fn udp_from(sender: &Host, payload: &[u8], checksums: Checksums) -> Vec<u8> {
    let to = (SERVER.mac, SocketAddrV4::new(SERVER.address.addr(), 7000));
    build(|frame| sender.write_udp(frame, to, 40_000, payload, checksums))
}

fn request(payload: &[u8]) -> Vec<u8> {
    udp_from(&CLIENT, payload, Checksums::Software)
}

fn ping(body: &[u8]) -> Vec<u8> {
    let to = (SERVER.mac, SERVER.address.addr());
    let mut frame = build(|frame| CLIENT.write_echo_reply(frame, to, body));
    frame[UDP..UDP + 4].copy_from_slice(&[8, 0, 0, 0]);
    let checksum = reference_checksum(&frame[UDP..]);
    frame[UDP + 2..UDP + 4].copy_from_slice(&checksum);
    frame
}

/// A request with some bytes replaced, a right IP checksum and no UDP checksum.
fn altered(offset: usize, bytes: &[u8]) -> Vec<u8> {
    let mut frame = request(&[7; 30]);
    frame[offset..offset + bytes.len()].copy_from_slice(bytes);
    frame[UDP + 6..UDP + 8].fill(0);
    mend_ip_checksum(&mut frame, 20);
    frame
}

fn mend_ip_checksum(frame: &mut [u8], header_bytes: usize) {
    frame[IP + 10..IP + 12].fill(0);
    let checksum = reference_checksum(&frame[IP..IP + header_bytes]);
    frame[IP + 10..IP + 12].copy_from_slice(&checksum);
}

fn accept(frame: &[u8]) -> Result<Packet<'_>, Rejection> {
    Ok(SERVER.accept(frame, Hints::default())?.1)
}

fn datagram(payload: &[u8]) -> Packet<'_> {
    Packet::Udp {
        peer: SocketAddrV4::new(CLIENT.address.addr(), 40_000),
        port: 7000,
        payload,
    }
}

#[test]
fn the_checksum_agrees_with_its_definition() {
    let mut random = fastrand::Rng::with_seed(1);
    for length in (0..300).chain([1472, 9001, 65_535]) {
        let noise: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
        for bytes in [noise, vec![0xff; length], vec![0; length]] {
            let (head, tail) = bytes.split_at(random.usize(..=length) & !1);
            assert_eq!(Sum::of(head).and(tail).finish(), reference_checksum(&bytes));
        }
    }
}

#[test]
fn a_datagram_has_the_standard_bytes_and_zeros_for_padding() {
    let ethernet = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0];
    let ip = [0x45, 0, 0, 31, 0, 0, 0x40, 0, 64, 17, 0x26, 0xcc];
    let addresses = [10, 0, 0, 1, 10, 0, 0, 2];
    let udp = [0x9c, 0x40, 0x1b, 0x58, 0, 11, 0x6f, 0xda];
    let expected = [&ethernet[..], &ip, &addresses, &udp, b"abc", &[0; 15]].concat();
    assert_eq!(request(b"abc"), expected);
}

#[test]
fn payloads_of_every_length_arrive_with_and_without_a_tag() {
    for vlan in [0, 4094] {
        let (client, server) = (Host { vlan, ..CLIENT }, Host { vlan, ..SERVER });
        for length in 0..=client.max_payload_bytes() {
            let payload: Vec<u8> = (0..length).map(|index| (index * 7) as u8).collect();
            let frame = udp_from(&client, &payload, Checksums::Software);
            assert_eq!(frame.len(), client.frame_bytes(length));
            let accepted = server.accept(&frame, Hints::default());
            assert_eq!(accepted, Ok((CLIENT.mac, datagram(&payload))));
        }
    }
}

#[test]
fn a_checksum_of_zero_is_sent_as_all_ones() {
    let cancelling = request(&[0, 0])[UDP + 6..UDP + 8].to_vec();
    let frame = request(&cancelling);
    assert_eq!(frame[UDP + 6..UDP + 8], [0xff; 2]);
    assert_eq!(accept(&frame), Ok(datagram(&cancelling)));
}

#[test]
fn a_nic_completes_an_offloaded_frame_into_the_software_one() {
    let mut frame = udp_from(&CLIENT, &[9; 41], Checksums::Offloaded);
    for (start, end, field) in [(IP, UDP, IP + 10), (UDP, frame.len(), UDP + 6)] {
        let checksum = reference_checksum(&frame[start..end]);
        frame[field..field + 2].copy_from_slice(&checksum);
    }
    assert_eq!(frame, request(&[9; 41]));
}

#[test]
fn every_flipped_bit_and_every_cut_is_caught() {
    for frame in [request(&[3; 33]), ping(&[3; 33])] {
        assert!(accept(&frame).is_ok());
        for bit in IP * 8..frame.len() * 8 {
            let mut damaged = frame.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(accept(&damaged).is_err(), "bit {bit}");
        }
        for length in 0..frame.len() {
            assert_eq!(accept(&frame[..length]), Err(Rejection::Malformed));
        }
    }
}

#[test]
fn each_fault_has_its_reason() {
    use Rejection::*;
    let cases: &[(usize, &[u8], Rejection)] = &[
        (0, &[2, 0, 0, 0, 0, 9], Foreign),
        (0, &[0xff; 6], Foreign),
        (6, &[0xff; 6], Malformed),
        (12, &[0x86, 0xdd], Foreign),
        (IP, &[0x65], Malformed),
        (IP, &[0x44], Malformed),
        (IP + 2, &[0, 19], Malformed),
        (IP + 2, &[0, 59], Malformed),
        (IP + 6, &[0x20, 0], Fragment),
        (IP + 6, &[0, 1], Fragment),
        (IP + 9, &[6], Foreign),
        (IP + 12, &[0; 4], Malformed),
        (IP + 12, &[10, 0, 0, 2], Malformed),
        (IP + 12, &[10, 0, 0, 255], Malformed),
        (IP + 12, &[127, 0, 0, 1], Malformed),
        (IP + 12, &[224, 0, 0, 1], Malformed),
        (IP + 16, &[10, 0, 0, 3], Foreign),
        (UDP, &[0, 0], Malformed),
        (UDP + 4, &[0, 7], Malformed),
        (UDP + 4, &[0, 39], Malformed),
    ];
    assert_eq!(accept(&altered(0, &[])), Ok(datagram(&[7; 30])));
    for &(offset, bytes, reason) in cases {
        let frame = altered(offset, bytes);
        assert_eq!(accept(&frame), Err(reason), "{bytes:?} at {offset}");
    }
    assert_eq!(accept(&request(&[0; 1473])), Err(Malformed));
}

#[test]
fn ip_options_are_skipped() {
    let mut frame = request(&[7; 30]);
    frame.splice(UDP..UDP, [1, 1, 1, 0]);
    frame[IP] += 1;
    frame[IP + 3] += 4;
    mend_ip_checksum(&mut frame, 24);
    assert_eq!(accept(&frame), Ok(datagram(&[7; 30])));
}

#[test]
fn only_a_checksum_that_the_nic_verified_is_trusted() {
    let frame = udp_from(&CLIENT, b"x", Checksums::Offloaded);
    for (ip_verified, udp_verified) in [(false, true), (true, false), (true, true)] {
        let hints = Hints {
            ip_verified,
            udp_verified,
            stripped_tag: 0,
        };
        let expected = (!(ip_verified && udp_verified)).then_some(Rejection::BadChecksum);
        assert_eq!(SERVER.accept(&frame, hints).err(), expected);
    }
}

#[test]
fn only_our_vlan_is_heard_whoever_removes_the_tag() {
    let hears = |ours, in_frame, stripped_tag| {
        let client = Host {
            vlan: in_frame,
            ..CLIENT
        };
        let frame = udp_from(&client, b"x", Checksums::Software);
        let hints = Hints {
            stripped_tag,
            ..Hints::default()
        };
        let vlan = ours;
        Host { vlan, ..SERVER }.accept(&frame, hints).is_ok()
    };
    let priority = 0xe000;
    assert!(hears(5, 5 | priority, 0) && hears(5, 0, 5 | priority) && hears(0, priority, 0));
    assert!(!hears(5, 0, 0) && !hears(0, 5, 0) && !hears(5, 6, 0) && !hears(5, 5, 5));
}

#[test]
fn an_arp_reply_tells_the_asker_our_address() {
    let question = build(|frame| CLIENT.write_arp_request(frame, SERVER.address.addr()));
    let Ok(Packet::Arp(asked)) = accept(&question) else {
        panic!("not ARP");
    };
    let answer = build(|frame| SERVER.write_arp_reply(frame, &asked));
    let expected = Arp {
        is_request: false,
        sender_mac: SERVER.mac,
        sender_ip: SERVER.address.addr(),
        target_mac: CLIENT.mac,
        target_ip: CLIENT.address.addr(),
    };
    assert!(asked.is_request && asked.target_ip == expected.sender_ip);
    let accepted = CLIENT.accept(&answer, Hints::default());
    assert_eq!(accepted, Ok((SERVER.mac, Packet::Arp(expected))));
}

#[test]
fn whatever_is_accepted_can_be_answered_within_its_own_length() {
    let mut random = fastrand::Rng::with_seed(2);
    let seeds = [request(&[1; 40]), ping(&[1; 40])];
    let mut answered = 0;
    for _ in 0..200_000 {
        let mut frame = seeds[random.usize(..2)].clone();
        for _ in 0..random.usize(..4) {
            frame[random.usize(12..UDP + 8)] = random.u8(..);
        }
        frame.truncate(random.usize(..400));
        let hints = Hints {
            ip_verified: true,
            udp_verified: random.bool(),
            stripped_tag: 0,
        };
        let mut reply = vec![0; frame.len().max(60)];
        let length = match SERVER.accept(&frame, hints) {
            Ok((mac, Packet::Udp { peer, payload, .. })) => {
                SERVER.write_udp(&mut reply, (mac, peer), 1, payload, Checksums::Software)
            }
            Ok((mac, Packet::Echo { peer, body })) => {
                SERVER.write_echo_reply(&mut reply, (mac, peer), body)
            }
            _ => continue,
        };
        assert_eq!(reference_checksum(&reply[..length][IP..UDP]), [0, 0]);
        answered += 1;
    }
    assert!(answered > 10_000);
}

#[test]
fn a_neighbor_is_asked_for_at_a_pace_and_again_when_stale() {
    let (start, ip) = (Instant::now(), SERVER.address.addr());
    let at = |milliseconds| start + Duration::from_millis(milliseconds);
    let [first, moved] = [SERVER.mac, CLIENT.mac].map(|mac| NextHop { port: 0, mac });
    let lookup = |link, ask| Lookup { link, ask };
    let mut neighbors = Neighbors::default();

    assert!(!neighbors.learn(at(0), ip, moved), "nobody asked");
    assert_eq!(neighbors.look_up(at(0), ip), lookup(None, true));
    assert_eq!(neighbors.look_up(at(199), ip), lookup(None, false));
    assert_eq!(neighbors.look_up(at(200), ip), lookup(None, true));
    assert!(neighbors.learn(at(201), ip, first) && !neighbors.learn(at(202), ip, first));
    assert_eq!(neighbors.look_up(at(9000), ip), lookup(Some(first), false));
    assert_eq!(neighbors.look_up(at(40_000), ip), lookup(Some(first), true));
    assert!(neighbors.learn(at(40_001), ip, moved));
    assert_eq!(neighbors.look_up(at(40_002), ip).link, Some(moved));
}

#[test]
fn a_full_table_forgets_its_stalest_neighbor() {
    let start = Instant::now();
    let mut neighbors = Neighbors::default();
    for number in 0..=MAX_NEIGHBORS as u32 {
        neighbors.look_up(start + Duration::from_secs(number.into()), number.into());
    }
    let link = NextHop::from_note(u64::MAX).unwrap();
    assert!(!neighbors.learn(start, 0.into(), link));
    assert!(neighbors.learn(start, 1.into(), link));
}

#[test]
fn a_link_survives_its_note_which_is_never_zero() {
    for (port, mac) in [(0, Mac([0; 6])), (31, SERVER.mac)] {
        let link = NextHop { port, mac };
        assert_eq!(NextHop::from_note(link.to_note()), Some(link));
    }
    assert_eq!(NextHop::from_note(0), None);
}
