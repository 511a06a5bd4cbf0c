//! Expiry and flushes: what they hide, and the memory that they give back.

use super::*;

#[test]
fn a_wall_clock_that_jumps_leaves_expiry_right() {
    for jump_seconds in [-86_400, 86_400] {
        let mut rig = Rig::new(config(1));
        rig.set_for(b"relative", b"v", Expiry::After(10));
        rig.set_for(
            b"absolute",
            b"v",
            Expiry::At(rig.now.unix_seconds as u32 + 10),
        );
        rig.now.unix_seconds = rig.now.unix_seconds.strict_add_signed(jump_seconds);
        rig.wait(9);
        assert!(rig.get(b"relative").is_some() && rig.get(b"absolute").is_some());
        rig.wait(1);
        assert!(rig.get(b"relative").is_none() && rig.get(b"absolute").is_none());
    }
}

#[test]
fn times_beyond_2038_work() {
    let mut rig = Rig::new(config(1));
    for unix_seconds in [1_800_000_000, 2_200_000_000, 3_999_999_999] {
        rig.now.unix_seconds = unix_seconds;
        rig.wait(0);
        rig.set_for(b"k", b"v", Expiry::At(4_000_000_000));
        assert_eq!(
            rig.peek(b"k").unwrap().ttl_seconds,
            Some(4_000_000_000 - unix_seconds as u32)
        );
    }
    rig.wait(1 << 30);
    rig.set_for(b"k", b"v", Expiry::After(5));
    assert_eq!(rig.peek(b"k").unwrap().ttl_seconds, Some(5));
}

#[test]
fn expired_items_give_their_memory_back_unasked() {
    for config in combinations(&Config {
        cores: 2,
        ..config(4)
    }) {
        let mut rig = Rig::new(config);
        let empty_bytes = rig.engine.stats().used_bytes;
        (0..10_000).for_each(|number| rig.set_for(&key(number), &[0; 100], Expiry::After(30)));
        rig.settle();
        let stored = rig.engine.stats().items;
        rig.wait(30);
        rig.settle();
        let stats = rig.engine.stats();
        assert_eq!((stats.items, stats.bytes), (0, 0));
        assert_eq!((stats.reclaimed, stats.expired_unfetched), (stored, stored));
        assert!(
            stats.used_bytes <= empty_bytes + 64 * KIB as u64,
            "{stats:?}"
        );
        assert_eq!(rig.timers, [None, None]);
    }
}

#[test]
fn expired_items_make_room_before_older_live_ones_do() {
    let mut rig = Rig::new(config(4));
    let expiry = |number| {
        if number % 2 == 0 {
            Expiry::After(5)
        } else {
            Expiry::Never
        }
    };
    (0..24_000).for_each(|number| rig.set_for(&key(number), &[0; 100], expiry(number)));
    rig.wait(5);
    rig.settle();
    (24_000..35_000).for_each(|number| rig.set(&key(number), &[0; 100]));
    assert_eq!(rig.count_present(0..35_000), 23_000);
}

#[test]
fn a_few_deadlines_among_many_items_cost_few_slices() {
    let mut rig = Rig::new(config(64));
    for number in 0..500_000 {
        let expiry = (number % 10_000 == 0).then(|| Expiry::After(1 + number as u32 / 10_000));
        rig.set_for(&key(number), b"v", expiry.unwrap_or_default());
    }
    for seconds in 1..=50 {
        rig.wait(1);
        let slices = (0..).take_while(|_| rig.tick()).count();
        assert!(slices < 10, "{slices}");
        assert_eq!(rig.engine.stats().reclaimed, seconds);
    }
}

#[test]
fn a_deadline_that_is_brought_forward_in_place_is_kept_unasked() {
    let mut rig = Rig::new(config(4));
    (0..5_000).for_each(|number| rig.set(&key(number), b"v"));
    rig.set_for(&key(1_000), b"v", Expiry::After(2));
    rig.set_for(&key(2_000), b"", Expiry::After(4));
    let touch = Some(Expiry::After(6));
    rig.run(
        &key(3_000),
        Command::Fetch(Fetch {
            touch,
            ..Fetch::default()
        }),
    );
    for reclaimed in 1..=3 {
        rig.wait(2);
        rig.settle();
        assert_eq!(rig.engine.stats().reclaimed, reclaimed);
    }
}

#[test]
fn the_ages_of_the_oldest_and_of_the_last_evicted_item_are_reported() {
    for store in [false, true] {
        let mut rig = Rig::new(Config { store, ..config(1) });
        for number in 0..3 {
            rig.set(&key(number), &[0; 1000]);
            rig.wait(10);
        }
        rig.delete(&key(0));
        assert_eq!(rig.engine.oldest_idle_seconds(30), 20);
        if !store {
            (3..1_000).for_each(|number| rig.set(&key(number), &[0; 1000]));
            rig.wait(7);
            (1_000..1_100).for_each(|number| rig.set(&key(number), &[0; 1000]));
            assert_eq!(rig.engine.stats().last_evicted_idle_seconds, 7);
        }
    }
}

#[test]
fn an_idle_engine_sleeps_until_its_first_deadline() {
    let mut rig = Rig::new(config(1));
    rig.set(b"for ever", b"v");
    assert_eq!(rig.cores[0].maintain(), None);
    rig.set_for(b"an hour", b"v", Expiry::After(3600));
    assert_eq!(rig.cores[0].maintain(), Some(Duration::from_secs(3600)));
}

#[test]
fn a_delayed_flush_drops_what_is_stored_until_its_time() {
    let mut rig = Rig::new(Config {
        cores: 2,
        mode: Mode::Crcw,
        ..config(4)
    });
    rig.set(b"before", b"v");
    rig.control(Control::Flush(Expiry::After(10)));
    rig.wait(9);
    rig.set(b"between", b"v");
    assert!(rig.get(b"before").is_some());
    assert!(rig.timers.iter().all(|&timer| timer == Some(10)));
    rig.wait(1);
    assert_eq!(rig.engine.stats().items, 0);
    assert!(rig.get(b"before").is_none() && rig.get(b"between").is_none());
    rig.set(b"after", b"v");
    rig.wait(100);
    assert!(rig.get(b"after").is_some());
}

#[test]
fn a_flush_replaces_a_delayed_one() {
    let mut rig = Rig::new(config(1));
    rig.control(Control::Flush(Expiry::After(10)));
    rig.control(Control::Flush(Expiry::Never));
    rig.set(b"k", b"v");
    rig.wait(20);
    assert!(rig.get(b"k").is_some());
}

#[test]
fn a_flush_touches_no_partition_yet_hides_every_item() {
    for mode in [Mode::Erew, Mode::Crew, Mode::Crcw] {
        let mut rig = Rig::new(Config {
            cores: 2,
            mode,
            ..config(4)
        });
        (0..5_000).for_each(|number| rig.set(&key(number), b"v"));
        let used_bytes = rig.engine.stats().used_bytes;
        rig.control(Control::Flush(Expiry::Never));
        let stats = rig.engine.stats();
        assert_eq!(
            (stats.items, stats.bytes, stats.used_bytes),
            (0, 0, used_bytes)
        );
        for number in 0..5_000 {
            assert_eq!(
                rig.offer(&Request::new(&key(number), Command::Get), 9)
                    .status,
                Status::NotFound
            );
        }
    }
}
