//! What the default policy keeps, because memcached would.

use fastrand::Rng;

use super::*;

const LIMIT_MIB: usize = 8;

/// Keys from here on are sessions, and those below it pages.
const SESSIONS: usize = 1 << 30;

fn rigs() -> impl Iterator<Item = Rig> {
    let shapes = [(1, Mode::Erew), (4, Mode::Crcw), (3, Mode::Erew)];
    shapes.into_iter().map(|(cores, mode)| {
        Rig::new(Config {
            cores,
            mode,
            ..config(LIMIT_MIB)
        })
    })
}

/// How many values of a size make this share of the memory.
fn count(share: f64, value_bytes: usize) -> usize {
    (share * (LIMIT_MIB * MIB / value_bytes) as f64) as usize
}

fn get_or_fill(rig: &mut Rig, rng: &mut Rng) {
    let page = key((count(12.0, 1000) as f64).powf(rng.f64()) as usize);
    if rig.get(&page).is_none() {
        rig.set(&page, &[0; 1000]);
    }
}

#[test]
fn a_bulk_load_displaces_pages_that_were_read_once() {
    for mut rig in rigs() {
        for number in 0..count(2.0, 1000) {
            rig.set(&key(number), &[0; 1000]);
            rig.get(&key(number));
        }
        let load = SESSIONS..SESSIONS + count(0.85, 1000);
        load.clone()
            .for_each(|number| rig.set(&key(number), &[0; 1000]));
        assert_eq!(rig.count_present(load.clone()), load.len());
    }
}

#[test]
fn a_bulk_load_displaces_what_a_look_aside_client_has_left() {
    for mut rig in rigs() {
        let mut rng = Rng::with_seed(1);
        (0..count(12.0, 1000)).for_each(|_| get_or_fill(&mut rig, &mut rng));
        let load = SESSIONS..SESSIONS + count(0.5, 1000);
        load.clone()
            .for_each(|number| rig.set(&key(number), &[0; 1000]));
        assert_eq!(rig.count_present(load.clone()), load.len());
    }
}

#[test]
fn items_of_a_size_that_nothing_else_has_stay_however_long_they_idle() {
    for (session_bytes, page_bytes) in [(400, 50_000), (400, 1000), (2_000, 500)] {
        for mut rig in rigs() {
            (SESSIONS..SESSIONS + 200)
                .for_each(|number| rig.set(&key(number), &vec![0; session_bytes]));
            (0..count(6.0, page_bytes))
                .for_each(|number| rig.set(&key(number), &vec![0; page_bytes]));
            assert_eq!(rig.count_present(SESSIONS..SESSIONS + 200), 200);
        }
    }
}

#[test]
fn cleaning_keeps_the_order_in_which_items_leave() {
    for mut rig in rigs() {
        let items = count(2.0, 1000);
        for number in 0..items {
            rig.set(&key(number), &[0; 1000]);
            for _ in 0..3 {
                rig.set(b"short-lived", &[0; 1000]);
                rig.delete(b"short-lived");
            }
        }
        let newest = items - count(0.8, 1000)..items;
        assert_eq!(rig.count_present(newest.clone()), newest.len());
        assert!(rig.engine.stats().moves > 0);
        rig.audit();
    }
}

#[test]
fn a_set_that_just_fits_memcacheds_slabs_survives_being_rewritten() {
    for mut rig in rigs() {
        let (items, mut rng) = (count(0.92, 1100), Rng::with_seed(1));
        for turn in 0..4 * items {
            let key = key(if turn < items {
                turn
            } else {
                rng.usize(..items)
            });
            rig.delete(&key);
            rig.set(&key, &vec![0; rng.usize(1050..=1100)]);
        }
        assert_eq!(rig.count_present(0..items), items);
    }
}
