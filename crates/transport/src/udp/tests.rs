use super::*;

type Arrival = (Route, Vec<u8>);

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn server(addresses: &[&str]) -> (Udp, Vec<SocketAddr>) {
    let sockets = addresses.iter().map(|text| bind(address(text)).unwrap());
    let udp = Udp::new(sockets.collect()).unwrap();
    let bound = udp.local_addresses().collect();
    (udp, bound)
}

fn send(udp: &mut Udp, datagrams: impl IntoIterator<Item = Arrival>) {
    let mut outbox = Outbox::default();
    for (route, payload) in datagrams {
        outbox.push(route, |bytes| bytes.extend(payload));
    }
    udp.send(&mut outbox);
    assert!(outbox.is_empty());
}

fn take_ready(udp: &mut Udp, arrivals: &mut Vec<Arrival>) {
    while udp.receive_ready(&mut |burst| {
        arrivals.extend(burst.iter().map(|d| (d.route, d.payload.to_vec())));
    }) {}
}

fn receive(udp: &mut Udp, count: usize) -> Vec<Arrival> {
    let mut arrivals = Vec::new();
    while arrivals.len() < count {
        assert!(udp.wait(Some(Duration::from_secs(10))).unwrap());
        take_ready(udp, &mut arrivals);
    }
    assert_eq!(arrivals.len(), count);
    arrivals
}

fn payloads(arrivals: &[Arrival]) -> Vec<&[u8]> {
    arrivals.iter().map(|(_, bytes)| &bytes[..]).collect()
}

#[test]
fn datagrams_keep_their_bounds_and_order_in_both_families() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut client = Udp::client().unwrap();
    let (mut server, bound) = server(&["127.0.0.1:0", "[::1]:0"]);
    for round in 0..200 {
        let mut sent = Vec::new();
        while sent.len() < 40 {
            let size = random.choice([0, 1, 7, 100, 1399, 1400]).unwrap();
            for _ in 0..random.choice([1, 2, 5, 70]).unwrap() {
                sent.push((Route::to(bound[round % 2]), vec![random.u8(..); size]));
            }
        }
        send(&mut client, sent.clone());
        let requests = receive(&mut server, sent.len());
        send(&mut server, requests);
        let replies = receive(&mut client, sent.len());

        assert_eq!(payloads(&replies), payloads(&sent));
        assert!(replies.iter().all(|(r, _)| r.peer == bound[round % 2]));
    }
    assert_eq!(
        client.counters.datagrams_sent.get(),
        client.counters.datagrams_received.get()
    );
}

#[test]
fn the_longest_datagram_arrives_whole() {
    let (mut server, bound) = server(&["127.0.0.1:0"]);
    let sent = [(Route::to(bound[0]), vec![9; 65_507])];
    send(&mut Udp::client().unwrap(), sent.clone());
    assert_eq!(payloads(&receive(&mut server, 1)), payloads(&sent));
}

#[test]
fn a_wildcard_socket_replies_from_the_address_that_was_hit() {
    let mut client = Udp::client().unwrap();
    let (mut server, bound) = server(&["0.0.0.0:0", "[::]:0"]);
    for (ip, socket) in [("127.0.0.7", 0), ("127.0.0.8", 0), ("::1", 1)] {
        let target = SocketAddr::new(ip.parse().unwrap(), bound[socket].port());
        send(&mut client, vec![(Route::to(target), vec![1; 10]); 3]);
        let requests = receive(&mut server, 3);
        assert!(requests.iter().all(|(route, _)| route.local == target));
        send(&mut server, requests);
        assert!(receive(&mut client, 3).iter().all(|r| r.0.peer == target));
    }
}

#[test]
fn a_taken_port_is_refused_even_if_it_is_shared() {
    let sockets = bind_shared(address("127.0.0.1:0"), 3).unwrap();
    let taken = sockets[0].local_addr().unwrap();
    assert!(sockets.iter().all(|s| s.local_addr().unwrap() == taken));
    for error in [bind(taken).unwrap_err(), bind_shared(taken, 3).unwrap_err()] {
        assert_eq!(error.kind(), io::ErrorKind::AddrInUse);
        assert!(error.to_string().contains(&taken.to_string()));
    }
}

#[test]
fn only_sockets_marked_ready_are_read() {
    let (mut server, bound) = server(&["127.0.0.1:0", "127.0.0.1:0"]);
    let requests = [0, 1].map(|index| (Route::to(bound[index]), vec![index as u8]));
    send(&mut Udp::client().unwrap(), requests);

    let mut arrivals = Vec::new();
    while arrivals.is_empty() {
        server.mark_ready(server.descriptors()[1]);
        take_ready(&mut server, &mut arrivals);
    }
    assert_eq!(payloads(&arrivals), [[1]]);
    assert_eq!(payloads(&receive(&mut server, 1)), [[0]]);
    assert!(!server.wait(Some(Duration::ZERO)).unwrap());
}

#[test]
fn datagrams_with_no_way_out_are_counted_and_hold_up_no_others() {
    let (mut sender, _) = server(&["127.0.0.1:0"]);
    let (mut receiver, bound) = server(&["127.0.0.1:0"]);
    let (port_zero, other_family) = (address("127.0.0.1:0"), address("[::1]:0"));
    let peers = [bound[0], port_zero, port_zero, other_family, bound[0]];
    send(&mut sender, peers.map(|peer| (Route::to(peer), vec![1])));

    receive(&mut receiver, 2);
    assert_eq!(sender.counters.dropped_unroutable.get(), 3);
    assert_eq!(sender.max_segment_bytes, MAX_RUN_BYTES);
}

#[test]
fn a_run_that_the_kernel_refuses_leaves_in_parts() {
    let (mut sender, _) = server(&["127.0.0.1:0"]);
    let (mut receiver, bound) = server(&["127.0.0.1:0"]);
    // The kernel does not segment for a socket that sends no checksums.
    let socket = &sender.sockets[0].socket;
    system::set_option(socket, libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();

    let sent = [100, 100, 30].map(|size| (Route::to(bound[0]), vec![5; size]));
    send(&mut sender, sent.clone());
    assert_eq!(payloads(&receive(&mut receiver, 3)), payloads(&sent));
    assert_eq!(sender.max_segment_bytes, 99);
}

#[test]
fn what_overflows_a_socket_is_counted() {
    let mut client = Udp::client().unwrap();
    let (mut server, bound) = server(&["127.0.0.1:0"]);
    let socket = &server.sockets[0].socket;
    system::set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUF, 4096).unwrap();

    let request = [(Route::to(bound[0]), vec![0; 1000])];
    for _ in 0..50 {
        send(&mut client, request.clone());
    }
    while server.receive(&mut |_| {}) {}
    // The kernel reports drops with the next arrival.
    send(&mut client, request);
    receive(&mut server, 1);

    let dropped = server.counters.dropped_receive_full.get();
    assert!(dropped > 0);
    assert_eq!(dropped + server.counters.datagrams_received.get(), 51);
}

#[test]
fn a_socket_says_how_many_full_datagrams_its_buffers_hold() {
    // Debian's cap, and what this host grants.
    for cap_bytes in [Some(212_992), None] {
        let socket = bind(address("127.0.0.1:0")).unwrap();
        if let Some(bytes) = cap_bytes {
            system::set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUF, bytes).unwrap();
        }
        let route = Route::to(socket.local_addr().unwrap());
        let (mut server, mut client) = (Udp::new(vec![socket]).unwrap(), Udp::client().unwrap());
        let (count, bytes) = (
            server.buffer_datagrams().unwrap(),
            server.max_payload_bytes(),
        );
        assert!(
            count >= 64 && (cap_bytes.is_none() || bytes == 1400),
            "{count} of {bytes}"
        );
        let count = count / (bytes / 1400);
        for _ in 0..count {
            send(&mut client, [(route, vec![0; bytes])]);
        }
        assert_eq!(receive(&mut server, count).len(), count);
    }
}
