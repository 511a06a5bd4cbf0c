//! What each mode lets a core do with a partition that it does not own.

use super::*;
use crate::engine::queue::Queue;
use crate::engine::storage::Destination;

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
fn a_read_marks_the_item_that_it_saw_whatever_another_core_does_before_its_batch_ends() {
    type Meanwhile = fn(&mut Core);
    fn write(core: &mut Core, value: &[u8]) {
        ask(core, &Request::new(b"k", Command::Store(set(value))), 0);
    }
    let cases: [(Meanwhile, bool); 5] = [
        (|_| {}, true),
        (
            |core| {
                let hash = KeyHash::of(b"k");
                let number = hash.partition(core.engine().partitions());
                let mut partition = core.hold(number).unwrap();
                let found = partition.find(hash, b"k", &Default::default()).unwrap();
                let to = Destination {
                    queue: Queue::Main,
                    joined: 0,
                };
                partition.requeue(&found, to).unwrap();
            },
            true,
        ),
        (|core| write(core, b"new"), false),
        (|core| write(core, &[0; 100]), false),
        (
            |core| {
                ask(core, &Request::control(Control::Flush(Expiry::Never)), 0);
                write(core, b"new");
            },
            false,
        ),
    ];
    for (case, (meanwhile, is_fetched)) in cases.into_iter().enumerate() {
        let mut rig = Rig::new(Config {
            cores: 2,
            mode: Mode::Crcw,
            ..config(4)
        });
        rig.set(b"k", b"old");
        let [reader, other] = &mut rig.cores[..] else {
            unreachable!()
        };
        let get = [Request::new(b"k", Command::Get)];
        let hash_of = |get: &Request<'_>| Some(get.hash);
        pipeline(reader, &get, hash_of, |reader, get| {
            assert_eq!(execute(reader, get, 9).value.unwrap(), b"old");
            meanwhile(other);
        });
        let peek = Command::Fetch(Fetch {
            peek: true,
            ..Fetch::default()
        });
        let item = ask(other, &Request::new(b"k", peek), 0).item;
        assert_eq!(item.fetched, is_fetched, "case {case}");
        rig.audit();
    }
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
