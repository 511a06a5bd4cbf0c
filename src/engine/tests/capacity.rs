//! What fits, what stays, and what it costs.

use fastrand::Rng;

use super::*;

const MODES: [Mode; 2] = [Mode::Erew, Mode::Crcw];

#[test]
fn nothing_is_lost_below_85_percent_whatever_the_size() {
    for (memory_mib, value_bytes) in [(4, 0), (4, 1000), (64, 1_000_000)] {
        for mode in MODES {
            let mut rig = Rig::new(Config {
                cores: 4,
                mode,
                ..config(memory_mib)
            });
            let (value, mut rng) = (vec![7; value_bytes], Rng::with_seed(1));
            let mut count = 0;
            while rig.engine.stats().bytes as usize + value_bytes < memory_mib * MIB / 100 * 85 {
                rig.set(&key(count), &value);
                count += 1;
            }
            // Deleting leaves dead space behind, and three times the items must be cleaned past.
            for _ in 0..3 * count {
                let key = key(rng.usize(..count));
                assert_eq!(rig.delete(&key), Status::Ok);
                rig.set(&key, &value);
            }
            assert_eq!(rig.count_present(0..count), count);
            let stats = rig.engine.stats();
            assert!(stats.moves > 0 && stats.evictions == 0);
            assert!(
                stats.resident_bytes <= stats.limit_bytes + 4 * value_bytes as u64,
                "{stats:?}"
            );
        }
    }
}

#[test]
fn one_key_rewritten_for_ever_evicts_nothing() {
    let mut rig = Rig::new(Config {
        cores: 64,
        max_item_bytes: 64 * KIB,
        ..config(32)
    });
    (0..10_000).for_each(|number| rig.set(&key(number), &[0; 1000]));
    for _ in 0..1_500 {
        rig.delete(b"hot");
        rig.set(b"hot", &[1; 40 * KIB]);
    }
    assert_eq!(rig.count_present(0..10_000), 10_000);
}

#[test]
fn a_full_cache_spends_little_on_each_item() {
    for (value_bytes, most_bytes) in [(32, 77), (104, 151), (1014, 1090)] {
        let mut rig = Rig::new(Config {
            cores: 2,
            mode: Mode::Crcw,
            ..config(16)
        });
        let value = vec![0; value_bytes];
        (0..20 * MIB / most_bytes).for_each(|number| rig.set(&key(number), &value));
        let stats = rig.engine.stats();
        assert!(stats.resident_bytes <= stats.limit_bytes && stats.index_evictions == 0);
        assert!(
            stats.limit_bytes / stats.items <= most_bytes as u64,
            "{stats:?}"
        );
    }
}

#[test]
fn large_values_displace_small_ones_and_their_index() {
    for mode in MODES {
        let mut rig = Rig::new(Config {
            cores: 4,
            mode,
            ..config(16)
        });
        (0..150_000).for_each(|number| rig.set(&key(number), &[0; 100]));
        let index_bytes = rig.engine.stats().index_bytes;
        (200_000..200_500).for_each(|number| rig.set(&key(number), &[1; 10_000]));
        assert_eq!(rig.count_present(200_000..200_500), 500);
        (200_500..202_500).for_each(|number| rig.set(&key(number), &[1; 10_000]));
        assert!(rig.engine.stats().index_bytes < index_bytes / 2);
    }
}

#[test]
fn new_items_stay_however_long_the_cache_has_been_flooded() {
    let mut rig = Rig::new(config(1));
    (0..400_000).for_each(|number| rig.set(&key(number), &[0; 100]));
    assert_eq!(rig.count_present(397_000..400_000), 3_000);
}

#[test]
fn any_value_up_to_the_item_limit_fits_at_any_core_count() {
    let cases = [
        (64, 32, MIB, 8),
        (64, 32, 32 * MIB, 1),
        (64, 1, 32 * MIB, 1),
        (2, 64, MIB, 1),
    ];
    for (memory_mib, cores, max_item_bytes, count) in cases {
        for (mode, store) in [(Mode::Erew, false), (Mode::Crcw, false), (Mode::Erew, true)] {
            let mut rig = Rig::new(Config {
                cores,
                mode,
                store,
                max_item_bytes,
                ..config(memory_mib)
            });
            if !store {
                (100..100 + memory_mib * 300).for_each(|number| rig.set(&key(number), &[0; 4000]));
            }
            let value: Vec<u8> = (0..=250)
                .collect::<Vec<_>>()
                .repeat((max_item_bytes - 80) / 251);
            (0..count).for_each(|number| rig.set(&key(number), &value));
            rig.set(b"one more", b"v");
            rig.settle();
            let is_whole = (0..count).all(|number| rig.get(&key(number)).as_ref() == Some(&value));
            assert!(
                is_whole,
                "{:?} {:?}",
                rig.engine.config(),
                rig.engine.stats()
            );
            let stats = rig.engine.stats();
            assert!(stats.used_bytes <= stats.limit_bytes);
            assert!(stats.resident_bytes <= stats.limit_bytes + 6 * MIB as u64);
        }
    }
}

#[test]
fn items_in_use_outlive_a_flood_under_every_policy_but_fifo() {
    for &eviction in Eviction::value_variants() {
        let mut rig = Rig::new(Config {
            eviction,
            ..config(2)
        });
        (0..100).for_each(|number| rig.set(&key(number), &[0; 100]));
        for number in 100..60_000 {
            rig.set(&key(number), &[0; 100]);
            rig.get(&key(number / 10 % 100));
        }
        assert_eq!(
            rig.count_present(0..100),
            if eviction == Eviction::Fifo { 0 } else { 100 },
            "{eviction}"
        );
    }
}

#[test]
fn s3fifo_keeps_a_key_that_comes_back_through_a_scan() {
    let mut rig = Rig::new(Config {
        eviction: Eviction::S3Fifo,
        ..config(2)
    });
    (0..17_000).for_each(|number| rig.set(&key(number), &[0; 100]));
    assert!(rig.count_present(1_000..2_000) < 100);
    (1_000..2_000).for_each(|number| rig.set(&key(number), &[0; 100]));
    (17_000..40_000).for_each(|number| rig.set(&key(number), &[0; 100]));
    assert!(rig.count_present(1_000..2_000) > 950);
}

#[test]
fn a_full_store_refuses_keeps_everything_and_reuses_what_is_freed() {
    for index in [IndexKind::Chained, IndexKind::Cuckoo] {
        let mut rig = Rig::new(Config {
            store: true,
            index,
            cores: 2,
            mode: Mode::Crcw,
            ..config(4)
        });
        let fill = |rig: &mut Rig, first: usize, store: Store<'_>| {
            (first..)
                .take_while(|&number| rig.store(&key(number), store) == Status::Ok)
                .count()
        };
        let small = fill(&mut rig, 0, set(&[0; 32]));
        assert!(small > 4 * MIB / 100);
        assert_eq!(rig.count_present(0..small), small);

        // Neighbours merge, whichever goes first, and make room for another size.
        let (even, odd) = ((2..small - 50).step_by(2), (3..small - 50).step_by(2));
        even.chain(odd)
            .for_each(|number| assert_eq!(rig.delete(&key(number)), Status::Ok));
        let expiring = Store {
            expiry: Expiry::After(5),
            ..set(&[1; 50_000])
        };
        assert!(fill(&mut rig, small, expiring) > 70);

        rig.wait(5);
        let request = Request::new(b"k", Command::Store(set(&[2; 900_000])));
        assert_eq!(rig.offer(&request, 0).status, Status::Ok);
        assert_eq!(rig.count_present(0..small), 52);
        assert_eq!(rig.engine.stats().evictions, 0);
        rig.audit();
    }
}

#[test]
fn the_memory_limit_moves_both_ways() {
    let mut rig = Rig::new(Config {
        cores: 2,
        ..config(8)
    });
    assert_eq!(rig.control(Control::MemoryLimit(48)).status, Status::Ok);
    (0..40_000).for_each(|number| rig.set(&key(number), &[0; 1000]));
    assert_eq!(rig.engine.stats().evictions, 0);

    assert_eq!(rig.control(Control::MemoryLimit(4)).status, Status::Ok);
    rig.settle();
    let stats = rig.engine.stats();
    assert!(stats.used_bytes <= 4 << 20 && stats.resident_bytes <= 6 << 20 && stats.items > 3_700);
    assert_eq!(rig.get(&key(39_999)).unwrap(), [0; 1000]);

    for mib in [0, 1, 129] {
        assert_eq!(
            rig.control(Control::MemoryLimit(mib)).status,
            Status::Invalid
        );
    }
    assert_eq!(rig.engine.memory_limit(), 4 * MIB);
}

#[test]
fn memory_on_request_of_huge_pages_and_numa_nodes_serves_whatever_the_host_has() {
    let numa_nodes = vec![Some(0), None, Some(1)];
    let mut rig = Rig::new(Config {
        cores: 3,
        reserved_huge_pages: true,
        numa_nodes,
        ..config(8)
    });
    (0..20_000).for_each(|number| rig.set(&key(number), &[0; 1000]));
    assert_eq!(rig.count_present(14_000..20_000), 6_000);
    rig.audit();
}
