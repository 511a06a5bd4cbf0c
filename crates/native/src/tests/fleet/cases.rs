//! What is deleted and what is spared, case by case. Router 1 is the thread that does not lead.

use std::time::Duration;

use mica_protocol::{Command, Expiry, Fetch, Request, Store, StoreMode};

use super::model::{Fleet, Key, Kind, member};
use crate::pool::{Member, Placement, Scheme};
use crate::tests::world::{client_address, node_address};
use crate::{NodeCounters, OnReturn};

const SECOND: Duration = Duration::from_secs(1);
const KEYS: std::ops::Range<Key> = 0..200;
const ROOMY: usize = 1 << 20;

fn members(hosts: impl IntoIterator<Item = usize>) -> Vec<Member> {
    hosts.into_iter().map(|host| member(host, host)).collect()
}

/// Five nodes, of which one proxy uses the first `count`, and has filled them long ago.
fn fleet(count: usize, on_return: OnReturn, key_bytes: usize) -> Fleet {
    let mut fleet = Fleet::new(1, 5);
    (0..5).for_each(|host| fleet.start_node(host, 2, |_| ()));
    fleet.add_proxy(Scheme::default(), on_return, key_bytes, &members(0..count));
    all(&mut fleet, 0, Kind::Set, KEYS);
    forget_writes(&mut fleet);
    fleet
}

fn forget_writes(fleet: &mut Fleet) {
    for _ in 0..2 {
        fleet.now += 121 * SECOND;
        fleet.run_for(SECOND);
    }
}

/// Returns the keys that hit.
fn all(
    fleet: &mut Fleet,
    router: usize,
    kind: Kind,
    keys: impl IntoIterator<Item = Key>,
) -> Vec<Key> {
    let ask = |key| (key, fleet.ask(router, kind, key));
    let asked: Vec<_> = keys.into_iter().map(ask).collect();
    fleet.settle();
    let hit = |&(_, number): &(Key, usize)| {
        fleet.history.operations[number]
            .outcome
            .unwrap()
            .hit
            .is_some()
    };
    asked.into_iter().filter(hit).map(|(key, _)| key).collect()
}

fn held(fleet: &Fleet, host: usize) -> Vec<Key> {
    fleet.nodes[host]
        .as_ref()
        .unwrap()
        .contents
        .keys()
        .copied()
        .collect()
}

fn total(fleet: &Fleet, count: fn(&NodeCounters) -> u64) -> u64 {
    let nodes = fleet.clients.iter().flat_map(|router| router.nodes());
    nodes.map(|node| count(node.counters)).sum()
}

/// Cuts host 0 off for long enough to be down, does `meanwhile`, and lets it return.
fn outage(fleet: &mut Fleet, meanwhile: impl FnOnce(&mut Fleet)) {
    fleet.cut_off.push(node_address(0).ip());
    fleet.run_for(2 * SECOND);
    meanwhile(fleet);
    fleet.settle();
    fleet.cut_off.clear();
    fleet.run_for(SECOND);
}

#[test]
fn after_an_outage_only_the_keys_whose_writes_failed_are_gone() {
    let mut fleet = fleet(1, OnReturn::Replay, ROOMY);
    outage(&mut fleet, |fleet| {
        all(fleet, 1, Kind::Set, 0..90);
        all(fleet, 0, Kind::Delete, 50..150);
        all(fleet, 0, Kind::Get, KEYS);
        fleet.restore(0, 0, 3);
    });
    assert_eq!(held(&fleet, 0), Vec::from_iter(150..200));
    assert_eq!(total(&fleet, |node| node.replayed_keys.get()), 150);
}

#[test]
fn a_failed_command_that_would_have_left_the_value_alone_deletes_nothing() {
    let mut fleet = fleet(1, OnReturn::Replay, ROOMY);
    let touch = |expiry| {
        Command::Fetch(Fetch {
            touch: Some(expiry),
            lease: true,
            ..Fetch::default()
        })
    };
    let add = Command::Store(Store {
        mode: StoreMode::Add,
        ..Store::default()
    });
    for (key, command) in (0..).zip([touch(Expiry::EXPIRED), touch(Expiry::After(9)), add]) {
        fleet.clients[0].abandon(fleet.now, 0, &Request::new(&[key], command));
    }
    assert_eq!(all(&mut fleet, 1, Kind::Get, 0..3), [1, 2]);
}

#[test]
fn one_thread_repairs_what_another_cannot_and_closes_its_channel_to_late_writes() {
    let mut fleet = fleet(1, OnReturn::Replay, ROOMY);
    all(&mut fleet, 1, Kind::Get, KEYS);
    fleet.ask(1, Kind::Set, 7);
    fleet.step(fleet.now);
    fleet.delay_all(10 * SECOND);
    fleet.cut_off.push(client_address(1).ip());
    fleet.settle();
    assert_eq!(all(&mut fleet, 0, Kind::Get, 7..9), [8]);
    fleet.run_for(10 * SECOND);
    assert_eq!(all(&mut fleet, 0, Kind::Get, 7..9), [8]);
}

#[test]
fn a_value_stored_behind_its_keys_delete_is_kept() {
    let mut fleet = fleet(3, OnReturn::Replay, ROOMY);
    fleet.set_members(0, &members(0..4));
    fleet.set_members(0, &members(0..3));
    KEYS.for_each(|key| _ = fleet.ask(1, Kind::Set, key));
    assert_eq!(all(&mut fleet, 1, Kind::Get, KEYS).len(), KEYS.len());
    fleet.run_for(6 * SECOND);
    assert_eq!(all(&mut fleet, 0, Kind::Get, KEYS).len(), KEYS.len());
}

#[test]
fn a_node_is_flushed_after_too_many_failed_writes_a_missed_flush_or_if_so_asked() {
    type Meanwhile = fn(&mut Fleet);
    let cases: [(_, _, Meanwhile); 3] = [
        (OnReturn::Replay, 1000, |fleet| {
            _ = all(fleet, 1, Kind::Set, 0..20)
        }),
        (OnReturn::Replay, ROOMY, |fleet| {
            fleet.flush_all(1, Expiry::Never)
        }),
        (OnReturn::Flush, ROOMY, |_| ()),
    ];
    for (on_return, key_bytes, meanwhile) in cases {
        let mut fleet = fleet(1, on_return, key_bytes);
        outage(&mut fleet, meanwhile);
        assert_eq!(
            (held(&fleet, 0), total(&fleet, |node| node.flushes.get())),
            (vec![], 1)
        );
    }
}

#[test]
fn a_missed_flush_with_a_delay_still_falls_due() {
    let mut fleet = fleet(1, OnReturn::Replay, ROOMY);
    outage(&mut fleet, |fleet| {
        fleet.flush_all(0, Expiry::After(60));
        fleet.run_for(10 * SECOND);
    });
    assert_eq!(fleet.history.flushes, [Expiry::Never, Expiry::After(50)]);
}

#[test]
fn a_node_that_forbids_flushes_is_emptied_for_safety_but_not_for_a_missed_flush_all() {
    let mut fleet = fleet(1, OnReturn::Replay, 1000);
    fleet.history.forbids_flush = true;
    outage(&mut fleet, |fleet| {
        fleet.flush_all(0, Expiry::Never);
        all(fleet, 0, Kind::Set, [0]);
    });
    assert_eq!(held(&fleet, 0), Vec::from_iter(1..200));
    outage(&mut fleet, |fleet| _ = all(fleet, 1, Kind::Set, 0..20));
    assert!(held(&fleet, 0).is_empty());
}

#[test]
fn a_sweep_waits_and_then_deletes_only_what_the_node_gave_up() {
    let mut fleet = fleet(3, OnReturn::Replay, ROOMY);
    // Another client's keys, which this pool would never have put there.
    let foreign = held(&fleet, 1);
    let contents = &mut fleet.nodes[0].as_mut().unwrap().contents;
    contents.extend(foreign.iter().map(|&key| (key, 0)));
    let before = held(&fleet, 0);

    fleet.set_members(0, &members(0..4));
    fleet.run_for(4 * SECOND);
    assert_eq!(held(&fleet, 0), before);
    fleet.run_for(2 * SECOND);
    let stays = |key: &Key| fleet.clients[0].node_of(&[*key]) == 0 || foreign.contains(key);
    assert_eq!(
        held(&fleet, 0),
        Vec::from_iter(before.into_iter().filter(stays))
    );
    let hits = all(&mut fleet, 1, Kind::Get, KEYS).len();
    let swept = total(&fleet, |node| node.swept_keys.get()) as usize;
    assert!(
        hits + swept == KEYS.len() && (30..70).contains(&swept),
        "{hits} {swept}"
    );
}

#[test]
fn keys_that_move_back_have_no_old_value_whether_or_not_they_were_swept() {
    for (seconds, forbids_listing) in [(0, false), (6, false), (6, true)] {
        let mut fleet = fleet(3, OnReturn::Replay, ROOMY);
        fleet.history.forbids_listing = forbids_listing;
        fleet.set_members(0, &members(0..4));
        all(&mut fleet, 1, Kind::Set, KEYS);
        let moved = held(&fleet, 3);
        fleet.run_for(seconds * SECOND);
        if seconds > 0 {
            forget_writes(&mut fleet);
        }
        fleet.set_members(0, &members(0..3));
        let unmoved = KEYS.filter(|key| !moved.contains(key));
        assert_eq!(all(&mut fleet, 1, Kind::Get, KEYS), Vec::from_iter(unmoved));
    }
}

#[test]
fn a_write_that_lands_after_its_key_was_swept_is_deleted_too() {
    let mut fleet = Fleet::new(1, 2);
    (0..2).for_each(|host| fleet.start_node(host, 1, |_| ()));
    fleet.add_proxy(Scheme::default(), OnReturn::Replay, ROOMY, &members([0]));
    let membership = fleet.clients[0].membership().clone();
    fleet.add_router(membership, |config| {
        (config.patience, config.leads) = (60 * SECOND, false)
    });
    fleet.cut_off.push(client_address(2).ip());
    KEYS.for_each(|key| _ = fleet.ask(2, Kind::Set, key));
    fleet.set_members(0, &members(0..2));
    fleet.run_for(8 * SECOND);
    fleet.cut_off.clear();
    fleet.run_for(SECOND);
    let its_own = KEYS.filter(|&key| fleet.clients[0].node_of(&[key]) == 0);
    assert_eq!(held(&fleet, 0), Vec::from_iter(its_own));
}

#[test]
fn a_node_that_comes_back_from_elsewhere_is_flushed_and_one_that_moves_is_not() {
    for (between, flushes) in [
        (vec![member(1, 1)], 1),
        (vec![member(0, 2), member(1, 1)], 1),
        (vec![member(0, 4), member(1, 1)], 0),
    ] {
        let mut fleet = fleet(2, OnReturn::Replay, ROOMY);
        fleet.nodes[4] = None;
        for members in [between, members(0..2)] {
            fleet.set_members(0, &members);
            fleet.run_for(SECOND / 2);
        }
        assert_eq!(
            (fleet.history.flushes.len(), held(&fleet, 0).is_empty()),
            (flushes, flushes == 1)
        );
    }
}

#[test]
fn missed_writes_follow_a_node_to_its_new_address() {
    let mut fleet = fleet(1, OnReturn::Replay, ROOMY);
    fleet.restore(0, 4, 1);
    all(&mut fleet, 1, Kind::Delete, 0..100);
    fleet.set_members(0, &[member(0, 4)]);
    assert_eq!(
        all(&mut fleet, 0, Kind::Get, KEYS),
        Vec::from_iter(100..200)
    );
}

#[test]
fn a_proxy_that_learns_of_its_nodes_late_deletes_only_what_it_wrote_meanwhile() {
    let unresolved = |host| Member {
        address: (node_address(host).ip(), 0).into(),
        ..member(host, host)
    };
    let beginnings = [vec![], (0..3).map(unresolved).collect()];
    for (beginning, on_return) in beginnings
        .iter()
        .flat_map(|list| [(list, OnReturn::Replay), (list, OnReturn::Flush)])
    {
        let mut fleet = fleet(3, OnReturn::Replay, ROOMY);
        fleet.add_proxy(Scheme::default(), on_return, 1000, beginning);
        all(&mut fleet, 3, Kind::Set, 0..100);
        fleet.set_members(1, &members(0..3));
        assert_eq!(
            all(&mut fleet, 3, Kind::Get, 50..200),
            Vec::from_iter(100..200)
        );
        fleet.run_for(6 * SECOND);
        assert_eq!(
            all(&mut fleet, 0, Kind::Get, KEYS),
            Vec::from_iter(100..200)
        );
    }
}

#[test]
fn a_pool_that_grows_and_shrinks_in_quick_steps_flushes_no_node_that_stays() {
    let mut fleet = Fleet::new(1, 5);
    (0..5).for_each(|host| fleet.start_node(host, 1, |_| ()));
    let scheme = Scheme {
        placement: Placement::Modula,
        ..Scheme::default()
    };
    fleet.add_proxy(scheme, OnReturn::Replay, ROOMY, &members([0]));
    for count in [2, 3, 4, 5, 4, 3] {
        fleet.set_members(0, &members(0..count));
        all(&mut fleet, 1, Kind::Set, KEYS);
    }
    fleet.run_for(6 * SECOND);
    assert_eq!(fleet.history.flushes, []);
    assert_eq!(
        (0..3).map(|host| held(&fleet, host).len()).sum::<usize>(),
        KEYS.len()
    );
}

#[test]
fn a_node_that_never_came_up_leaves_the_others_room_for_their_missed_keys() {
    let mut fleet = fleet(1, OnReturn::Replay, ROOMY);
    fleet.nodes[1] = None;
    fleet.add_proxy(Scheme::default(), OnReturn::Replay, 1000, &members(0..2));
    let (spared, absent): (Vec<_>, Vec<_>) =
        KEYS.partition(|&key| fleet.clients[2].node_of(&[key]) == 0);
    all(&mut fleet, 2, Kind::Set, absent);
    outage(&mut fleet, |fleet| {
        all(fleet, 2, Kind::Delete, spared[..10].to_vec());
    });
    assert_eq!(all(&mut fleet, 3, Kind::Get, spared.clone()), spared[10..]);
}

#[test]
fn writes_that_went_to_the_heir_of_a_nodes_address_leave_no_old_value_on_the_node() {
    let mut fleet = fleet(1, OnReturn::Replay, ROOMY);
    fleet.restore(0, 4, 1);
    fleet.start_node(0, 1, |_| ());
    fleet.run_for(SECOND);
    all(&mut fleet, 1, Kind::Delete, KEYS);
    fleet.set_members(0, &[member(0, 4)]);
    assert!(all(&mut fleet, 0, Kind::Get, KEYS).is_empty());
}

#[test]
fn a_node_that_moves_long_after_a_restart_keeps_its_items() {
    let mut fleet = fleet(1, OnReturn::Replay, ROOMY);
    fleet.restore(0, 0, 1);
    fleet.run_for(SECOND);
    fleet.now += 3600 * SECOND;
    fleet.restore(0, 4, 1);
    fleet.set_members(0, &[member(0, 4)]);
    assert_eq!(all(&mut fleet, 0, Kind::Get, KEYS), Vec::from_iter(KEYS));
}

#[test]
fn a_moved_key_is_read_back_after_it_is_stored_though_too_many_have_moved_to_remember() {
    let mut fleet = fleet(3, OnReturn::Replay, 1000);
    all(&mut fleet, 0, Kind::Set, KEYS);
    fleet.set_members(0, &members(0..2));
    for key in KEYS {
        all(&mut fleet, 0, Kind::Set, [key]);
        assert_eq!(all(&mut fleet, 1, Kind::Get, [key]), [key]);
    }
}

#[test]
fn a_node_whose_keys_are_asked_for_is_swept_before_those_that_only_gave_some_up() {
    let mut fleet = fleet(3, OnReturn::Replay, ROOMY);
    let foreign = (0..=Key::MAX).map(|key| (key, 0));
    for node in fleet.nodes[..3].iter_mut().flatten() {
        node.contents.extend(foreign.clone());
    }
    all(&mut fleet, 0, Kind::Set, KEYS);
    fleet.set_members(0, &members(0..4));
    all(&mut fleet, 0, Kind::Set, KEYS);
    let nodes = fleet.clients[0].membership().nodes();
    while nodes[3].1.pending_sweeps() > 0 {
        assert!(nodes[..3].iter().all(|node| node.1.pending_sweeps() == 1));
        fleet.run_for(SECOND / 1000);
    }
}

#[test]
fn a_node_that_missed_writes_is_used_within_25_ms_of_its_return() {
    for milliseconds in (0..200).step_by(23) {
        let mut fleet = fleet(1, OnReturn::Replay, ROOMY);
        fleet.cut_off.push(node_address(0).ip());
        all(&mut fleet, 0, Kind::Delete, [0]);
        fleet.run_for(2 * SECOND + Duration::from_millis(milliseconds));
        fleet.restore(0, 0, 2);
        fleet.cut_off.clear();
        fleet.run_for(Duration::from_millis(25));
        assert_eq!(all(&mut fleet, 1, Kind::Get, 0..2), [1]);
    }
}
