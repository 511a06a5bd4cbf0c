//! Values that replies borrow.

use super::*;

fn borrow(rig: &mut Rig, key: &[u8]) -> Option<Loan> {
    let (request, mut loan) = (Request::new(key, Command::Get), None);
    let core = &mut rig.cores[0];
    core.look_ahead(&[request.hash]);
    core.look_ahead(&[]);
    core.execute(&request, usize::MAX, |reply| {
        loan = reply.value.and_then(|value| value.lend());
    });
    core.end_batch();
    loan
}

#[test]
fn a_lent_value_stays_as_it_was_whatever_becomes_of_its_item() {
    // With the larger memory, a block holds a whole value.
    let configs = combinations(&config(8)).into_iter().chain([config(1024)]);
    for (seed, config) in (0..).zip(configs.filter(|config| !config.store)) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(config);
        let mut loans = Vec::new();
        for step in 0..=250 {
            let key = key(random.usize(..4));
            let value = vec![step; random.choice([33_000, 40_000, 150_000]).unwrap()];
            rig.set(&key, &value);
            if random.bool() {
                loans.push((borrow(&mut rig, &key).expect("it is large"), value));
            }
            match random.u8(..40) {
                0 => _ = rig.control(Control::Flush(Expiry::Never)),
                1..5 => _ = rig.delete(&key),
                _ => {}
            }
            if loans.len() > 12 {
                let (loan, value) = loans.swap_remove(random.usize(..loans.len()));
                assert!(Value::Scattered(&*loan).to_vec() == value, "seed {seed}");
            }
        }
        rig.audit();
        drop(loans);
        assert_eq!(rig.engine.pool.pinned_bytes(), 0);
    }
}

#[test]
fn loans_count_against_the_limit_and_leave_a_quarter_of_it() {
    let mut rig = Rig::new(config(8));
    let (value, mut loans) = (vec![7; 200 * KIB], Vec::new());
    while rig.engine.can_lend() {
        rig.set(b"lent", &value);
        loans.extend(borrow(&mut rig, b"lent"));
    }
    (0..100).for_each(|number| rig.set(&key(number), &value));
    rig.settle();
    assert!(rig.engine.pool.used_bytes() <= 8 * MIB);
    assert!((5..=10).contains(&rig.count_present(0..100)));

    drop(loans);
    (0..100).for_each(|number| rig.set(&key(number), &value));
    assert!(rig.count_present(0..100) > 30);
}

#[test]
fn a_store_lends_nothing() {
    let mut rig = Rig::new(Config {
        store: true,
        ..config(8)
    });
    rig.set(b"k", &vec![7; 200 * KIB]);
    assert!(!rig.engine.can_lend() && borrow(&mut rig, b"k").is_none());
}
