//! What a pool's caller can count on, in timing as well as in outcome.

use std::time::Duration;

use mica_protocol::Mode;
use mica_protocol::{Status, StoreMode};

use super::world::{Faults, World, client_address, members, node_address};
use crate::*;

const SET: Option<(StoreMode, usize)> = Some((StoreMode::Set, 10));
const SECOND: Duration = Duration::from_secs(1);
const MOMENT: Duration = Duration::from_millis(1);

/// One client, with its channels open to nodes of two cores.
fn world(nodes: usize, adjust: impl FnOnce(&mut RouterConfig)) -> World {
    let mut world = <World>::new(1, nodes);
    (0..nodes).for_each(|node| world.start_node(node, 2, |_| ()));
    world.add_client(adjust);
    (0..32).for_each(|key| _ = world.submit(0, key, SET));
    world.settle();
    world
}

fn key_of(world: &World, node: usize) -> u8 {
    (0..32)
        .find(|&key| world.clients[0].node_of(&[key]) == node)
        .unwrap()
}

/// The status of one operation, and how long it took.
fn run(world: &mut World, key: u8, write: Option<(StoreMode, usize)>) -> (Status, Duration) {
    let operation = world.submit(0, key, write);
    let time = world.settle();
    (world.status(operation).unwrap(), time)
}

fn counters(world: &World) -> &NodeCounters {
    world.clients[0].nodes().next().unwrap().counters
}

fn server_counts(world: &World, count: fn(&ServerCounters) -> u64) -> Vec<u64> {
    let servers = &world.nodes[0].as_ref().unwrap().servers;
    servers
        .iter()
        .map(|server| count(server.counters()))
        .collect()
}

#[test]
fn a_dead_node_fails_at_once_spares_the_others_and_is_used_within_a_second_of_its_return() {
    let mut world = world(2, |_| ());
    let (doomed, spared) = (key_of(&world, 0), key_of(&world, 1));
    world.nodes[0] = None;
    let (status, time) = run(&mut world, doomed, SET);
    assert!(
        status == Status::Unknown && (SECOND..2 * SECOND).contains(&time),
        "{status:?} {time:?}"
    );

    assert_eq!(
        run(&mut world, doomed, SET),
        (Status::Unavailable, Duration::ZERO)
    );
    let (status, time) = run(&mut world, spared, None);
    assert!(status == Status::Ok && time < MOMENT);

    world.start_node(0, 3, |_| ());
    world.run_for(SECOND * 7 / 10);
    assert_eq!(run(&mut world, doomed, SET).0, Status::Ok);
    assert_eq!(
        (
            counters(&world).outages.get(),
            counters(&world).restarts.get()
        ),
        (1, 1)
    );
}

#[test]
fn a_node_that_is_silent_for_most_of_a_second_is_not_dead() {
    let mut world = world(1, |_| ());
    world.cut_off.push(node_address(0).ip());
    let operation = world.submit(0, 0, SET);
    world.run_for(SECOND * 8 / 10);
    world.cut_off.clear();
    world.settle();
    assert_eq!(world.status(operation), Some(Status::Ok));
}

#[test]
fn requests_for_a_node_that_was_never_up_wait_only_so_long() {
    let mut world = <World>::new(1, 1);
    world.add_client(|_| ());
    assert_eq!(run(&mut world, 0, SET), (Status::Unavailable, SECOND));
}

#[test]
fn a_caller_that_comes_back_after_a_while_notices_no_expiry_restart_or_outage() {
    let mut world = world(1, |_| ());
    world.now += 100 * SECOND;
    assert_eq!(run(&mut world, 0, SET).0, Status::Ok);
    assert_eq!(counters(&world).channels_lost.get(), 0);

    world.start_node(0, 1, |_| ());
    world.now += SECOND;
    assert_eq!(run(&mut world, 0, SET).0, Status::Ok);

    world.nodes[0] = None;
    assert_eq!(run(&mut world, 0, None).0, Status::Unavailable);
    world.start_node(0, 4, |_| ());
    world.now += SECOND;
    assert_eq!(run(&mut world, 0, SET).0, Status::Ok);
}

#[test]
fn a_channel_evicted_without_notice_is_invisible_to_callers() {
    let mut world = <World>::new(1, 1);
    world.start_node(0, 1, |config| config.max_channels = 1);
    (0..2).for_each(|_| world.add_client(|_| ()));
    run(&mut world, 0, SET);
    world.cut_off.push(client_address(0).ip());
    world.submit(1, 0, SET);
    world.settle();
    world.cut_off.clear();
    assert_eq!(run(&mut world, 0, SET).0, Status::Ok);
    assert_eq!(counters(&world).channels_lost.get(), 1);
}

#[test]
fn a_write_that_was_given_up_cannot_undo_a_later_one() {
    let mut world = world(1, |_| ());
    let late = world.submit(0, 0, SET);
    world.step(world.now);
    world.delay_all(10 * SECOND);
    world.faults = Faults {
        loss: 1.0,
        ..Faults::default()
    };
    world.settle();
    assert_eq!(world.status(late), Some(Status::Unknown));

    world.faults = Faults::default();
    world.run_for(SECOND);
    assert_eq!(run(&mut world, 0, SET).0, Status::Ok);
    world.run_for(10 * SECOND);
    assert_eq!(
        server_counts(&world, |counters| counters.dropped_unknown_channel.get())
            .iter()
            .sum::<u64>(),
        1
    );
    world.history.check();
}

#[test]
fn a_change_of_members_disturbs_no_channel_and_loses_no_request() {
    let mut world = world(3, |_| ());
    let leaving = key_of(&world, 2);
    let operation = world.submit(0, leaving, SET);
    world.clients[0].set_members(world.now, &members([1, 0]));
    (0..32).for_each(|key| _ = world.submit(0, key, SET));
    world.settle();
    assert_eq!(world.status(operation), Some(Status::Ok));
    assert_eq!(
        server_counts(&world, |counters| counters.channels_opened.get()),
        [1, 1]
    );
}

#[test]
fn requests_share_datagrams_unless_asked_not_to() {
    for (one_each, datagrams) in [(false, 3), (true, 100)] {
        let mut world = world(1, |config| config.one_request_per_datagram = one_each);
        let before = counters(&world).datagrams_sent.get();
        (0..100).for_each(|_| _ = world.submit(0, 0, None));
        world.settle();
        assert_eq!(counters(&world).datagrams_sent.get() - before, datagrams);
    }
}

#[test]
fn a_large_value_crosses_a_lossy_link_mostly_without_waiting_for_timers() {
    let mut world = world(1, |_| ());
    world.faults = Faults {
        loss: 0.05,
        duplication: 0.05,
        ..Faults::default()
    };
    for write in [Some((StoreMode::Set, 1_000_000)), None] {
        let (status, time) = run(&mut world, 0, write);
        // Some 70 datagrams are lost on the way in, and a timeout is 5 ms.
        assert!(
            status == Status::Ok && time < 150 * MOMENT,
            "{status:?} {time:?}"
        );
    }
}

#[test]
fn spread_reads_reach_every_core_and_fall_back_to_the_owner() {
    let mut world = world(1, |config| config.steering = Steering::SpreadReads);
    for (mode, requests) in [
        (Mode::Erew, [0, 10]),
        (Mode::Crew, [5, 10]),
        (Mode::Crcw, [5, 5]),
    ] {
        world.start_node(0, 2, |config| config.directory.mode = mode);
        world.run_for(SECOND);
        // The simulated crew refuses every read of another core's key.
        assert!((0..10).all(|_| run(&mut world, 0, None).0 == Status::NotFound));
        let mut counts = server_counts(&world, |counters| counters.requests.get());
        counts.sort();
        assert_eq!(counts, requests, "{mode:?}");
    }
}

#[test]
fn a_directory_of_many_pages_is_read_whole() {
    let mut world = <World>::new(1, 1);
    let owners: Vec<u16> = (0..5000).map(|partition| partition % 3).collect();
    world.start_node(0, 3, |config| config.directory.owners.clone_from(&owners));
    world.add_client(|_| ());
    let (status, time) = run(&mut world, 0, SET);
    assert!(status == Status::Ok && time < 5 * MOMENT);
    assert_eq!(
        world.clients[0]
            .nodes()
            .next()
            .unwrap()
            .directory
            .unwrap()
            .owners,
        owners
    );
}

#[test]
fn damaged_replies_never_stop_a_pool_or_strand_a_request() {
    for seed in 0..100 {
        let mut world = world(1, |_| ());
        world.rng.seed(seed);
        world.faults.damage = 0.2;
        world.history.trusting = true;
        for round in 0..20 {
            world.submit(0, round, Some((StoreMode::Set, 200 * usize::from(round))));
            (0..20).for_each(|key| _ = world.submit(0, key, None));
            world.run_for(SECOND / 10);
        }
        world.settle();
    }
}

#[test]
fn a_request_that_waits_for_the_directory_keeps_its_steering() {
    let mut world = <World>::new(1, 1);
    world.start_node(0, 2, |config| config.directory.mode = Mode::Crcw);
    world.add_client(|_| ());
    world.submit(0, 0, Some((StoreMode::Set, 100_000)));
    (0..4).for_each(|_| _ = world.submit(0, 0, None));
    world.clients[0].set_steering(Steering::SpreadReads);
    world.settle();
    world.history.check();
}

#[test]
fn a_slow_path_works_within_the_patience_and_fails_beyond_it() {
    for (round_trip_millis, patience_seconds, status) in [
        (920, 1, Status::Ok),
        (2500, 5, Status::Ok),
        (2500, 1, Status::Unavailable),
    ] {
        let mut world = <World>::new(1, 1);
        world.latency = round_trip_millis / 2 * MOMENT;
        world.start_node(0, 1, |_| ());
        world.add_client(|config| config.patience = patience_seconds * SECOND);
        for _ in 0..3 {
            assert_eq!(run(&mut world, 0, SET).0, status, "{round_trip_millis}");
            world.run_for(3 * SECOND);
        }
    }
}

#[test]
fn a_node_that_is_down_costs_few_bytes_and_one_without_an_address_none() {
    let mut world = <World>::new(1, 1);
    world.add_client(|_| ());
    run(&mut world, 0, SET);
    world.sent_bytes = 0;
    world.run_for(6 * SECOND);
    assert_eq!(std::mem::take(&mut world.sent_bytes), 10 * 36);

    let nowhere = std::net::SocketAddr::from(([0; 4], 0));
    world.clients[0].set_members(world.now, &[nowhere.into()]);
    assert_eq!(
        run(&mut world, 0, SET),
        (Status::Unavailable, Duration::ZERO)
    );
    world.run_for(SECOND);
    assert_eq!(world.sent_bytes, 0);
}

#[test]
fn large_transfers_beyond_the_memory_cap_wait_their_turn() {
    let mut world = <World>::new(1, 1);
    world.start_node(0, 1, |config| config.max_buffer_bytes = 1 << 20);
    (0..30).for_each(|_| world.add_client(|_| ()));
    for write in [Some((StoreMode::Set, 100_000)), None] {
        let operations: Vec<_> = (0..60)
            .map(|number| world.submit(number % 30, number as u8, write))
            .collect();
        world.settle();
        assert!(
            operations
                .iter()
                .all(|&number| world.status(number) == Some(Status::Ok))
        );
        assert_eq!(
            server_counts(&world, |counters| counters.channels_evicted.get()),
            [0],
            "{write:?}"
        );
    }
    world.history.check();
}
