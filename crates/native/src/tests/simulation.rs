//! Random workloads under random faults. `MICA_SEEDS=FIRST..END` replays or widens the search.

use std::panic::catch_unwind;
use std::time::Duration;

use mica_protocol::{Status, StoreMode};

use super::world::{Faults, World, client_address, members, node_address, seeds};

const KEYS: u8 = 12;

#[test]
fn every_history_is_right_under_loss_duplication_delay_disk_waits_eviction_and_restarts() {
    let mut statuses = Vec::new();
    for seed in seeds(0..600) {
        let outcome = catch_unwind(|| simulate(seed, true));
        statuses.extend(
            outcome.unwrap_or_else(|_| panic!("replay with MICA_SEEDS={seed}..{}", seed + 1)),
        );
    }
    // Otherwise the faults have become too mild to prove anything.
    if std::env::var_os("MICA_SEEDS").is_none() {
        for status in [Status::Ok, Status::Unavailable, Status::Unknown] {
            assert!(
                statuses.iter().filter(|&&seen| seen == status).count() > 1000,
                "{status:?}"
            );
        }
    }
}

#[test]
fn without_deduplication_the_simulation_finds_a_write_applied_twice() {
    let failure = (0..20).find_map(|seed| catch_unwind(|| simulate(seed, false)).err());
    let message = failure.expect("a seed fails").downcast::<String>().unwrap();
    assert!(message.contains("applied twice"), "{message}");
}

#[test]
fn a_lossy_link_and_a_slow_disk_fail_no_request() {
    for seed in seeds(0..120) {
        let mut world = <World>::new(seed, 2);
        world.disk_waits = [0.0, 0.3][seed as usize % 2];
        world.faults = Faults {
            loss: 0.1,
            duplication: 0.1,
            reordering: 0.1,
            long_delay: 0.001,
            damage: 0.0,
        };
        (0..2).for_each(|node| world.start_node(node, 2, |_| ()));
        world.add_client(|_| ());
        (0..20).for_each(|_| work(&mut world));
        world.settle();
        world.history.check();
        assert!(all_succeeded(&world, 0), "seed {seed}");
    }
}

/// Returns how each operation ended.
fn simulate(seed: u64, deduplicate: bool) -> Vec<Status> {
    let nodes = 1 + seed as usize % 3;
    let mut world = <World>::new(seed, nodes);
    let mut chance = |most: f64| world.rng.f64() * most * f64::from(world.rng.u8(..4) > 0);
    world.faults = Faults {
        loss: chance(0.3),
        duplication: chance(0.3),
        reordering: chance(0.5),
        long_delay: chance(0.1),
        damage: 0.0,
    };
    world.disk_waits = [0.0, 0.0, 0.05, 0.5][seed as usize % 4];
    (0..nodes).for_each(|node| restart(&mut world, node, deduplicate, true));
    for _ in 0..world.rng.usize(1..=3) {
        let mut rng = world.rng.fork();
        world.add_client(|config| {
            config.max_payload_bytes = [300, 1232, 1472][rng.usize(..3)];
            config.window_datagrams = [1, 16, 64, 2000][rng.usize(..4)];
            config.one_request_per_datagram = rng.u8(..4) == 0;
        });
    }

    for _ in 0..30 {
        work(&mut world);
        let (node, client) = (
            world.rng.usize(..nodes),
            world.rng.usize(..world.clients.len()),
        );
        match world.rng.u8(..40) {
            0 | 1 => restart(&mut world, node, deduplicate, true),
            2 => world.nodes[node] = None,
            3 => world.cut_off.push(node_address(node).ip()),
            4 => world.cut_off.push(client_address(client).ip()),
            5..12 => world.cut_off.clear(),
            12 | 13 => world.clients[client].set_members(world.now, &members(node..nodes)),
            14..18 => world.run_for(Duration::from_millis(1500)),
            _ => {}
        }
    }
    world.settle();

    // Once all is well again, and the last stragglers have landed, nothing fails.
    (world.faults, world.cut_off) = (Faults::default(), Vec::new());
    world.run_for(Duration::from_secs(5));
    (0..nodes).for_each(|node| restart(&mut world, node, deduplicate, false));
    world.run_for(Duration::from_secs(1));
    let healed = world.history.operations.len();
    work(&mut world);
    world.settle();
    assert!(all_succeeded(&world, healed));
    assert!(
        world
            .clients
            .iter()
            .all(|router| (router.queued_requests(), router.queued_bytes()) == (0, 0))
    );

    world.history.check();
    (0..healed)
        .filter_map(|operation| world.status(operation))
        .collect()
}

fn restart(world: &mut World, node: usize, deduplicate: bool, cramped: bool) {
    let cores = world.rng.u16(1..=4);
    let [few_channels, little_memory, small_datagrams] =
        [(); 3].map(|()| cramped && world.rng.u8(..4) == 0);
    world.start_node(node, cores, |config| {
        config.max_channels = if few_channels { 1 } else { config.max_channels };
        config.max_buffer_bytes = if little_memory {
            30_000
        } else {
            config.max_buffer_bytes
        };
        config.max_payload_bytes = if small_datagrams {
            500
        } else {
            config.max_payload_bytes
        };
    });
    for server in &mut world.nodes[node].as_mut().unwrap().servers {
        server.duplicates = (!deduplicate).then(Vec::new);
    }
}

/// Submits a burst, and lets some of it finish.
fn work(world: &mut World) {
    for _ in 0..world.rng.usize(1..20) {
        let rng = &mut world.rng;
        let most_bytes = match rng.u16(..1000) {
            0 => 400_000,
            1..40 => 20_000,
            _ => 100,
        };
        let bytes = rng.usize(..most_bytes);
        let write = [
            None,
            None,
            Some((StoreMode::Set, bytes)),
            Some((StoreMode::Append, bytes.min(5000))),
        ];
        let (client, key, write) = (
            rng.usize(..world.clients.len()),
            rng.u8(..KEYS),
            write[rng.usize(..4)],
        );
        world.submit(client, key, write);
    }
    let most_microseconds = [300, 5_000, 200_000][world.rng.usize(..3)];
    let pause = Duration::from_micros(world.rng.u64(..most_microseconds));
    world.run_for(pause);
}

fn all_succeeded(world: &World, first: usize) -> bool {
    (first..world.history.operations.len())
        .all(|operation| matches!(world.status(operation), Some(Status::Ok | Status::NotFound)))
}
