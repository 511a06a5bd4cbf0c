//! What each mode lets a core do with a partition that it does not own.

use super::*;

#[test]
fn a_core_that_may_not_run_a_request_says_so_and_does_nothing() {
    use Status::{Ok, WrongCore};
    for (mode, read, write) in [
        (Mode::Erew, WrongCore, WrongCore),
        (Mode::Crew, Ok, WrongCore),
        (Mode::Crcw, Ok, Ok),
    ] {
        let mut rig = Rig::new(Config {
            cores: 2,
            mode,
            ..config(4)
        });
        rig.set(b"k", b"old");
        let other = 1 - rig
            .engine
            .owner(KeyHash::of(b"k").partition(rig.engine.partitions()));
        let mut run = |command| ask(&mut rig.cores[other], &Request::new(b"k", command), 9).status;
        assert_eq!(
            (run(Command::Get), run(Command::Store(set(b"new")))),
            (read, write)
        );
        assert_eq!(
            rig.get(b"k").unwrap(),
            if write == Ok { b"new" } else { b"old" }
        );
    }
}

#[test]
fn reads_by_other_cores_count_as_uses_under_crew() {
    let mut rig = Rig::new(Config {
        cores: 2,
        mode: Mode::Crew,
        ..config(2)
    });
    rig.set(b"k", b"v");
    let other = 1 - rig.engine.owner(KeyHash::of(b"k").partition(2));
    for number in 0..60_000 {
        rig.set(&key(number), &[0; 100]);
        assert_eq!(
            ask(&mut rig.cores[other], &Request::new(b"k", Command::Get), 9).status,
            Status::Ok
        );
    }
    assert!(rig.peek(b"k").unwrap().fetched);
}

#[test]
fn a_busy_core_takes_memory_from_an_idle_one() {
    let mut rig = Rig::new(Config {
        cores: 2,
        ..config(4)
    });
    for owner in [0, 1] {
        let keys = (0..)
            .map(key)
            .filter(|key| KeyHash::of(key).partition(2) == owner);
        keys.take(5_000).for_each(|key| rig.set(&key, &[0; 1000]));
        assert!(rig.engine.views[owner].counters.items.get() > 3_700);
    }
}

#[test]
fn a_stalled_owner_does_not_let_memory_grow_without_bound() {
    let mut rig = Rig::new(Config {
        cores: 2,
        ..config(16)
    });
    (0..20_000).for_each(|number| rig.set(&key(number), &[0; 1000]));
    for key in (20_000..200_000).map(key) {
        ask(
            &mut rig.cores[0],
            &Request::new(&key, Command::Store(set(&[0; 1000]))),
            0,
        );
    }
    assert!(rig.woken[1].load(Relaxed));
    let stats = rig.engine.stats();
    assert!(
        stats.resident_bytes < stats.limit_bytes * 3 / 2,
        "{stats:?}"
    );
}
