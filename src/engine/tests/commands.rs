//! The corners of memcached's commands that the model does not reach.

use super::*;

fn increment(rig: &mut Rig, text: &[u8], delta: u64) -> Result<String, Status> {
    rig.set(b"n", text);
    let answer = rig.run(
        b"n",
        Command::Arithmetic(Arithmetic {
            delta,
            ..Arithmetic::default()
        }),
    );
    answer
        .value
        .map(|digits| String::from_utf8(digits).unwrap())
        .ok_or(answer.status)
}

#[test]
fn counters_are_read_as_strtoull_reads_them() {
    let mut rig = Rig::new(config(2));
    let numbers = [
        ("7", "8"),
        ("007", "8"),
        (" \t\x0b+7", "8"),
        ("7 apples", "8"),
        ("7\0x", "8"),
        ("-0", "1"),
        ("-18446744073709551615", "2"),
        ("18446744073709551615", "0"),
        ("000000000000000000000000000009", "10"),
    ];
    for (text, next) in numbers {
        assert_eq!(
            increment(&mut rig, text.as_bytes(), 1).as_deref(),
            Ok(next),
            "{text:?}"
        );
        assert_eq!(rig.get(b"n").unwrap(), next.as_bytes());
    }
    let padded = format!("7{}", " ".repeat(512 * KIB));
    for text in [
        "",
        " ",
        "+",
        "-5",
        "++1",
        "+ 1",
        "7x",
        "1.5",
        "18446744073709551616",
        &padded,
    ] {
        assert_eq!(
            increment(&mut rig, text.as_bytes(), 1),
            Err(Status::NotNumeric)
        );
        assert_eq!(rig.get(b"n").unwrap(), text.as_bytes());
    }
}

#[test]
fn the_item_limit_is_memcacheds() {
    let mut rig = Rig::new(config(8));
    let value = vec![b'v'; MIB - 59 - 1];
    rig.set(b"k", &value);
    assert_eq!(
        rig.store(
            b"k",
            Store {
                mode: StoreMode::Append,
                ..set(b"x")
            }
        ),
        Status::NotStored
    );
    assert_eq!(
        rig.store(
            b"k",
            Store {
                mode: StoreMode::Replace,
                flags: 1,
                ..set(&value)
            }
        ),
        Status::TooLarge
    );
    assert_eq!(rig.get(b"k").unwrap(), value);
    assert_eq!(
        rig.store(
            b"k",
            Store {
                flags: 1,
                ..set(&value)
            }
        ),
        Status::TooLarge
    );
    assert_eq!(rig.get(b"k"), None);
}

#[test]
fn a_key_of_an_impossible_length_is_refused() {
    let mut rig = Rig::new(config(1));
    let vivify = Some(Expiry::Never);
    for key in [&[][..], &[b'k'; 251], &[b'k'; 257]] {
        let commands = [
            Command::Store(set(b"v")),
            Command::Fetch(Fetch {
                vivify,
                ..Fetch::default()
            }),
            Command::Arithmetic(Arithmetic {
                vivify,
                ..Arithmetic::default()
            }),
        ];
        for command in commands {
            assert_eq!(rig.run(key, command).status, Status::Invalid);
        }
        assert_eq!(rig.get(key), None);
    }
    assert_eq!(rig.engine.stats().items, 0);
}

#[test]
fn a_read_with_another_keys_hash_misses() {
    let mut rig = Rig::new(config(1));
    rig.set(b"a", b"1");
    rig.set(b"b", b"2");
    let request = Request {
        key: b"a",
        ..Request::new(b"b", Command::Get)
    };
    assert_eq!(rig.offer(&request, usize::MAX).status, Status::NotFound);
}

#[test]
fn without_cas_every_cas_reads_zero_and_matches_nothing() {
    let mut rig = Rig::new(Config {
        cas: false,
        ..config(1)
    });
    assert_eq!(
        rig.store(
            b"k",
            Store {
                new_cas: Some(9),
                ..set(b"v")
            }
        ),
        Status::Ok
    );
    assert_eq!(rig.peek(b"k").unwrap().cas, 0);
    for cas in [0, 9] {
        assert_eq!(
            rig.store(
                b"k",
                Store {
                    compare_cas: Some(cas),
                    ..set(b"w")
                }
            ),
            Status::Exists
        );
    }
}

#[test]
fn idle_time_counts_from_the_last_use() {
    let mut rig = Rig::new(config(1));
    let idle_after = |rig: &mut Rig, command| {
        rig.wait(100);
        rig.run(b"k", command);
        rig.wait(5);
        rig.peek(b"k").unwrap().idle_seconds
    };
    assert_eq!(idle_after(&mut rig, Command::Store(set(b"v"))), 5);
    assert_eq!(
        idle_after(
            &mut rig,
            Command::Store(Store {
                mode: StoreMode::Add,
                ..set(b"w")
            })
        ),
        5
    );
    assert!(!rig.peek(b"k").unwrap().fetched);
    for _ in 0..5 {
        assert_eq!(idle_after(&mut rig, Command::Get), 5);
    }
    assert_eq!(
        idle_after(
            &mut rig,
            Command::Fetch(Fetch {
                peek: true,
                ..Fetch::default()
            })
        ),
        110
    );
}

#[test]
fn senseless_combinations_are_refused_with_a_reason() {
    let refusals = [
        (
            Config {
                store: true,
                index: IndexKind::Lossy,
                ..config(8)
            },
            "--index lossy",
        ),
        (
            Config {
                store: true,
                eviction: Eviction::Clock,
                ..config(8)
            },
            "--eviction clock",
        ),
        (
            Config {
                mode: Mode::Crew,
                eviction: Eviction::ApproxLru,
                ..config(8)
            },
            "--eviction approx-lru",
        ),
        (
            Config {
                max_item_bytes: 5 * MIB,
                ..config(8)
            },
            "-I",
        ),
        (
            Config {
                cores: 0,
                ..config(8)
            },
            "-t",
        ),
        (config(0), "-m"),
    ];
    for (config, cause) in refusals {
        let error = Engine::new(config, |_| ()).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn requests_allocate_nothing() {
    for config in combinations(&Config {
        cores: 2,
        ..config(1)
    }) {
        let mut rig = Rig::new(config);
        let keys: Vec<_> = (0..6_000).map(key).collect();
        let commands = [
            Command::Store(set(&[b'v'; 300])),
            Command::Get,
            Command::Store(Store {
                mode: StoreMode::Append,
                ..set(b"more")
            }),
            Command::Fetch(Fetch {
                touch: Some(Expiry::After(9)),
                ..Fetch::default()
            }),
            Command::Arithmetic(Arithmetic::default()),
        ];
        let mut answers = 0;
        let mut round = || {
            for (key, command) in keys
                .iter()
                .flat_map(|key| commands.map(|command| (key, command)))
            {
                for core in &mut rig.cores {
                    core.execute(&Request::new(key, command), usize::MAX, |_| answers += 1);
                    core.maintain();
                }
            }
        };
        round();
        // A table that follows the memory in use may still double.
        assert!(allocation_counter::measure(round).count_total <= 4);
        assert_eq!(answers, 120_000);
    }
}
