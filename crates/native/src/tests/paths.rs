//! Paths that are narrow or partly closed, and sockets that hold little.

use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mica_protocol::{Status, StoreMode};

use super::world::{PORT, World};
use crate::{Health, NodeView};

const SECOND: Duration = Duration::from_secs(1);
const LARGE: Option<(StoreMode, usize)> = Some((StoreMode::Set, 20_000));

type Path = fn(SocketAddr, SocketAddr, usize) -> bool;

fn is_node(address: SocketAddr) -> bool {
    address.port() >= PORT
}

fn world(cores: u16, passes: Path) -> World {
    let mut world = <World>::new(1, 1);
    world.passes = passes;
    world.start_node(0, cores, |_| ());
    world.add_client(|_| ());
    world
}

fn node(world: &World) -> NodeView<'_> {
    world.clients[0].nodes().next().unwrap()
}

/// Whether large values can be written and read on every core, and how long that took.
fn works(world: &mut World) -> (bool, Duration) {
    let first = world.history.operations.len();
    for write in [LARGE, None] {
        (0..16).for_each(|key| _ = world.submit(0, key, write));
    }
    let time = world.settle();
    let mut operations = first..world.history.operations.len();
    (
        operations.all(|number| world.status(number) == Some(Status::Ok)),
        time,
    )
}

#[test]
fn a_channel_gets_the_largest_datagrams_that_cross_its_path_both_ways() {
    let paths: [(Path, u64); 5] = [
        (|_, _, _| true, 1472),
        (|_, _, bytes| bytes <= 1422, 1400),
        (|_, _, bytes| bytes <= 1392, 1232),
        (|from, _, bytes| is_node(from) || bytes <= 1232, 1232),
        (|_, to, bytes| is_node(to) || bytes <= 1232, 1232),
    ];
    for (path, bytes) in paths {
        let mut world = world(2, path);
        let (worked, time) = works(&mut world);
        assert!(worked && time < SECOND / 10, "{bytes} {time:?}");
        assert_eq!(node(&world).counters.datagram_bytes.get(), bytes);
    }
}

#[test]
fn datagrams_shrink_with_their_path_and_grow_with_it_again() {
    let mut world = world(2, |_, _, _| true);
    assert!(works(&mut world).0);
    world.passes = |_, _, bytes| bytes <= 1252;
    assert!(!works(&mut world).0 && works(&mut world).0);

    world.passes = |_, _, _| true;
    for _ in 0..7 {
        world.run_for(10 * SECOND);
        assert!(works(&mut world).0);
    }
    assert_eq!(node(&world).counters.datagram_bytes.get(), 1472);
}

#[test]
fn a_narrow_way_back_from_a_server_that_does_not_test_it_costs_one_stall() {
    let mut world = <World>::new(1, 1);
    world.passes = |_, to, bytes| is_node(to) || bytes <= 1232;
    world.short_opened = true;
    world.start_node(0, 2, |_| ());
    world.add_client(|_| ());
    assert!(!works(&mut world).0);
    for _ in 0..3 {
        assert!(works(&mut world).0);
        world.run_for(70 * SECOND);
    }
}

#[test]
fn a_node_with_a_closed_core_port_is_down_within_the_patience_and_says_which_to_open() {
    let paths: [Path; 3] = [
        |_, to, _| to.port() <= PORT,
        |_, to, _| to.port() != PORT + 3,
        |from, _, _| from.port() != PORT + 1,
    ];
    for (path, was_open) in paths
        .into_iter()
        .flat_map(|path| [(path, false), (path, true)])
    {
        let mut world = world(3, |_, _, _| true);
        assert!(!was_open || works(&mut world).0);
        world.passes = path;
        let (worked, time) = works(&mut world);
        assert!(!worked && time <= SECOND * 11 / 10, "{time:?}");
        for _ in 0..20 {
            assert_eq!(works(&mut world), (false, Duration::ZERO));
            let problem = node(&world).problem.unwrap();
            assert!(problem.contains("open UDP ports 7000 to 7003"), "{problem}");
            world.run_for(SECOND / 7);
        }
        assert_eq!(node(&world).counters.outages.get(), 1);

        world.passes = |_, _, _| true;
        world.run_for(SECOND);
        assert!(works(&mut world).0);
    }
}

#[test]
fn an_idle_client_notices_a_closed_core_port_and_does_not_blame_one_for_a_dead_node() {
    let mut world = world(40, |_, _, _| true);
    world.run_for(SECOND);
    world.passes = |_, to, _| to.port() != PORT + 1;
    world.run_for(4 * SECOND);
    assert_eq!(node(&world).health, Health::Down);

    world.nodes[0] = None;
    world.run_for(2 * SECOND);
    assert!(node(&world).problem.unwrap().contains("is micad running"));
}

#[test]
fn many_clients_together_keep_within_the_servers_buffer() {
    const BUFFER_DATAGRAMS: usize = 128;
    let mut world = <World>::new(1, 1);
    world.start_node(0, 1, |config| {
        config.buffer_datagrams = Some(BUFFER_DATAGRAMS)
    });
    (0..8).for_each(|_| world.add_client(|_| ()));
    let mut most = Vec::new();
    for clients in [8, 1] {
        for client in (0..clients).cycle().take(16) {
            world.submit(client, 0, Some((StoreMode::Set, 500_000)));
        }
        let mut in_flight = Vec::new();
        while world.history.unanswered > 0 {
            world.step(world.now + SECOND);
            in_flight.push(world.in_flight());
        }
        most.extend(in_flight.into_iter().max());
        world.run_for(2 * SECOND);
    }
    // Each Window is one more datagram, and a lone client has all that it wants.
    assert!(
        most[0] <= BUFFER_DATAGRAMS + 16 && most[1] >= 64,
        "{most:?}"
    );
}

#[test]
fn many_channels_together_keep_within_the_clients_buffer() {
    let mut world = <World>::new(1, 1);
    world.start_node(0, 16, |_| ());
    world.add_client(|config| config.buffer_datagrams = Some(32));
    (0..100).for_each(|key| _ = world.submit(0, key, LARGE));
    world.settle();
    (0..100).for_each(|key| _ = world.submit(0, key, None));
    while world.history.unanswered > 0 {
        world.step(world.now + SECOND);
        assert!(world.in_flight() <= 40, "{}", world.in_flight());
    }
}

#[test]
fn the_replies_to_a_burst_fill_their_datagrams_and_take_one_round_trip() {
    const GETS: usize = 400;
    const VALUE_BYTES: usize = 64;
    static SHORT_PARTS: AtomicUsize = AtomicUsize::new(0);
    let mut world = world(1, |from, _, bytes| {
        SHORT_PARTS.fetch_add(usize::from(is_node(from) && bytes < 1472), Relaxed);
        true
    });
    world.latency = Duration::from_micros(500);
    world.submit(0, 0, Some((StoreMode::Set, VALUE_BYTES)));
    // The first burst shows how long the replies are.
    let mut time = Duration::ZERO;
    for _ in 0..2 {
        SHORT_PARTS.store(0, Relaxed);
        (0..GETS).for_each(|_| _ = world.submit(0, 0, None));
        time = world.settle();
    }
    // The requests take eleven exchanges.
    let short_parts = SHORT_PARTS.load(Relaxed);
    assert!(
        short_parts <= 2 && time < 4 * world.latency,
        "{short_parts} {time:?}"
    );
}

#[test]
fn both_ends_agree_on_the_size_when_a_slow_path_has_an_open_repeated() {
    let mut world = world(1, |_, _, _| true);
    world.latency = Duration::from_millis(1);
    world.run_for(SECOND);
    world.submit(0, 0, None);
    // The challenge comes at the old speed, and the rest takes longer than the timer.
    world.run_for(Duration::from_micros(1500));
    world.latency = Duration::from_millis(20);
    world.settle();
    assert_eq!(node(&world).counters.datagram_bytes.get(), 1232);
}
