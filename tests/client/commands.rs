use std::time::{Duration, SystemTime};

use mica::{CasOutcome, Error, Expiry, Lease, StatsGroup, Value};

use crate::{builder, connect, start, value_of};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn conditional_writes_say_whether_they_applied() -> Result<(), Error> {
    let (_server, client) = connect(&[]);
    assert!(!client.replace("key", "x").wait()? && !client.append("key", "x").wait()?);
    assert!(client.add("key", "x").wait()? && !client.add("key", "y").wait()?);
    assert!(
        client
            .replace("key", Value::new("b").flags(u32::MAX))
            .wait()?
    );
    assert!(client.append("key", "c").wait()? && client.prepend("key", "a").wait()?);
    let item = client.get("key").wait()?.unwrap();
    assert_eq!((&item.value[..], item.flags), (&b"abc"[..], u32::MAX));

    let swap = || client.compare_and_swap("key", "new", item.cas).wait();
    assert_eq!(
        (swap()?, swap()?),
        (CasOutcome::Stored, CasOutcome::Changed)
    );
    assert!(client.delete("key").wait()? && !client.delete("key").wait()?);
    assert_eq!(swap()?, CasOutcome::NotFound);
    Ok(())
}

#[test]
fn counters_wrap_up_and_stop_at_zero() -> Result<(), Error> {
    let (_server, client) = connect(&[]);
    assert_eq!(client.increment("n", 1).wait()?, None);
    client.set("n", u64::MAX.to_string()).wait()?;
    assert_eq!(client.increment("n", 3).wait()?, Some(2));
    assert_eq!(client.decrement("n", 5).wait()?, Some(0));
    client.set("n", "many").wait()?;
    assert_eq!(client.increment("n", 1).wait(), Err(Error::NotNumeric));
    Ok(())
}

#[test]
fn every_kind_of_expiry_means_what_it_says() -> Result<(), Error> {
    let (_server, client) = connect(&[]);
    let hours_left = || {
        let metadata = client.metadata("key").wait().unwrap();
        metadata.map(|item| item.time_to_live.map(|time| (time.as_secs() + 60) / 3600))
    };
    for (expiry, expected) in [
        (Expiry::Never, Some(None)),
        ((1000 * HOUR).into(), Some(Some(1000))),
        ((SystemTime::now() + HOUR).into(), Some(Some(1))),
        (Duration::ZERO.into(), None),
        (SystemTime::UNIX_EPOCH.into(), None),
    ] {
        client.set("key", Value::new("x").expiry(expiry)).wait()?;
        assert_eq!(hours_left(), expected, "{expiry:?}");
    }
    assert!(!client.touch("key", HOUR).wait()?);
    client
        .set("key", Value::new("x").expiry(Duration::MAX))
        .wait()?;
    assert!(client.touch("key", 2 * HOUR).wait()?);
    assert_eq!(hours_left(), Some(Some(2)));
    let item = client.get_and_touch("key", Expiry::Never).wait()?.unwrap();
    assert_eq!((item.value, hours_left()), (b"x".to_vec(), Some(None)));
    Ok(())
}

#[test]
fn one_caller_wins_a_lease_and_the_rest_get_the_stale_value() -> Result<(), Error> {
    let (_server, client) = connect(&[]);
    let lease = || client.get_or_lease("key", HOUR).wait().unwrap();
    let Lease::Won {
        cas, stale: None, ..
    } = lease()
    else {
        panic!("the first caller wins");
    };
    assert!(matches!(lease(), Lease::Taken { stale: None, .. }));
    client.compare_and_swap("key", "old", cas).wait()?;
    assert!(matches!(lease(), Lease::Fresh(item) if item.value == b"old"));

    assert!(client.invalidate("key", HOUR).wait()?);
    assert!(matches!(lease(), Lease::Won { stale: Some(_), .. }));
    assert!(matches!(lease(), Lease::Taken { stale: Some(item), .. } if item.value == b"old"));
    Ok(())
}

#[test]
fn a_placeholder_is_no_stale_value_and_an_abandoned_lease_lapses() -> Result<(), Error> {
    let (_server, client) = connect(&[]);
    let lease = || client.get_or_lease("key", HOUR).wait().unwrap();
    assert!(matches!(lease(), Lease::Won { stale: None, .. }));
    client.invalidate("key", HOUR).wait()?;
    assert!(matches!(lease(), Lease::Won { stale: None, .. }));
    assert!(matches!(lease(), Lease::Taken { stale: None, .. }));

    client.set("key", "old").wait()?;
    client.invalidate("key", Duration::from_secs(1)).wait()?;
    assert!(matches!(lease(), Lease::Won { .. }));
    crate::eventually(|| matches!(lease(), Lease::Won { stale: None, .. }));
    Ok(())
}

#[test]
fn keys_and_values_are_any_bytes_up_to_their_limits() -> Result<(), Error> {
    let (_server, client) = connect(&[]);
    let key: Vec<u8> = (0..250).collect();
    let large: Vec<u8> = (0..1_000_000_u32).map(|at| (at % 251) as u8).collect();
    for value in [Vec::new(), large] {
        client.set(&key, value.clone()).wait()?;
        assert!(client.get(&key).wait()?.unwrap().value == value);
    }
    assert_eq!(
        client.set(&key, vec![0; 2 << 20]).wait(),
        Err(Error::TooLarge)
    );
    assert_eq!(client.get(&key).wait()?, None);
    assert_eq!(client.get("").wait(), Err(Error::InvalidKey));
    assert_eq!(client.set([0; 251], "").wait(), Err(Error::InvalidKey));
    Ok(())
}

#[test]
fn commands_on_a_key_keep_their_order_in_every_mode() {
    for mode in ["erew", "crew", "crcw"] {
        let (_server, client) = connect(&["-t", "3", "--mode", mode]);
        // Nothing is waited for, so batches of reads are in flight when the next write is called.
        let rounds = (0..500).map(|round| {
            drop(client.set("key", round.to_string()));
            std::thread::yield_now();
            let reads = client.get_many(["key"; 6]);
            std::thread::yield_now();
            reads
        });
        for (round, reads) in rounds.collect::<Vec<_>>().into_iter().enumerate() {
            for item in reads.wait().unwrap() {
                assert_eq!(item.unwrap().value, round.to_string().as_bytes(), "{mode}");
            }
        }
    }
}

#[test]
fn a_batch_of_reads_is_spread_over_the_cores_in_crew() -> Result<(), Error> {
    let (_server, client) = connect(&["-t", "2", "--mode", "crew"]);
    client.set("hot", "x").wait()?;
    assert!(
        client
            .get_many(["hot"; 1000])
            .wait()?
            .iter()
            .all(Option::is_some)
    );
    let cores = &client.stats(StatsGroup::Cores).wait()?[0];
    for name in ["0:requests", "1:requests"] {
        let requests: u32 = cores.get(name).unwrap().parse().unwrap();
        assert!(requests >= 400, "{cores:?}");
    }
    Ok(())
}

#[test]
fn threads_and_tasks_share_a_client_and_lose_no_update() {
    let (_server, client) = connect(&[]);
    client.set("n", "0").wait().unwrap();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..100 {
                    client.increment("n", 1).wait().unwrap();
                    futures_executor::block_on(client.increment("n", 1)).unwrap();
                }
            });
        }
    });
    assert_eq!(value_of(&client, "n").unwrap(), b"800");
}

#[test]
fn a_result_can_be_waited_for_inside_its_batch_or_after_its_client() {
    let (_server, client) = connect(&[]);
    client.batch(|batch| batch.set("key", "x").wait()).unwrap();
    let read = client.get("key");
    drop(client);
    assert_eq!(read.wait().unwrap().unwrap().value, b"x");
}

#[test]
fn administration_reaches_every_node_and_a_flush_is_a_barrier() -> Result<(), Error> {
    let nodes = [start(&[]), start(&[])];
    let client = builder().server(nodes[0].1).server(nodes[1].1).build()?;
    let keys = |prefix: &'static str| (0..200).map(move |n| format!("{prefix}{n:03}").into_bytes());
    keys("old").for_each(|key| drop(client.set(key, "x")));
    let flushed = client.flush_all(Duration::ZERO);
    keys("new").for_each(|key| drop(client.set(key, "x")));
    flushed.wait()?;
    assert!(
        client
            .get_many(keys("new"))
            .wait()?
            .iter()
            .all(Option::is_some)
    );
    let mut listed = client.keys().wait()?;
    listed.sort();
    assert!(listed.into_iter().eq(keys("new")));

    client.set_memory_limit(32).wait()?;
    client.reset_stats().wait()?;
    let stats = client.stats(StatsGroup::General).wait()?;
    assert_eq!(stats.len(), 2);
    for node in stats {
        assert_ne!(node.get("curr_items"), Some("0"));
        assert_eq!(node.get("cmd_set"), Some("0"));
        assert_eq!(node.get("limit_maxbytes"), Some("33554432"));
    }
    Ok(())
}
