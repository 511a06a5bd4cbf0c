use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use mica::{Client, Error, OnReturn, StatsGroup};

use crate::{PATIENCE, builder, connect, eventually, start, value_of};

#[test]
fn bad_settings_are_refused_with_their_cause() {
    for (builder, cause) in [
        (builder(), "no server"),
        (builder().server("cache"), "not HOST:PORT"),
        (
            builder().server("127.0.0.1:1").server("127.0.0.1:1"),
            "twice",
        ),
        (builder().server_file("/dev/null/servers"), "cannot read"),
        (
            builder().server("127.0.0.1:1").timeout(Duration::ZERO),
            "timeout",
        ),
        (
            builder().server("127.0.0.1:1").node_timeout(Duration::ZERO),
            "node timeout",
        ),
    ] {
        let error = builder.build().unwrap_err();
        assert!(
            matches!(&error, Error::Setup(text) if text.contains(cause)),
            "{error}"
        );
    }
}

#[test]
fn a_write_that_times_out_has_an_unknown_outcome_and_a_read_does_not() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let client = Client::builder().server(silent.local_addr().unwrap());
    let client = client.timeout(Duration::from_millis(700)).build().unwrap();
    let (write, read) = (client.increment("n", 1), client.get("other"));
    assert_eq!(write.wait(), Err(Error::UnknownOutcome));
    assert_eq!(read.wait(), Err(Error::Timeout));
}

#[test]
fn a_dead_nodes_keys_miss_until_it_returns_and_the_others_stay() {
    let ((_alive, alive), (doomed, address)) = (start(&[]), start(&["-t", "2"]));
    let pool = builder().server(alive).server(address);
    let client = pool.clone().build().unwrap();
    let keys: Vec<_> = (0..100).map(|number| format!("key{number}")).collect();
    keys.iter()
        .for_each(|key| client.set(key, "x").wait().unwrap());
    let direct = builder().server(address).build().unwrap();
    let (lost, kept): (Vec<_>, Vec<_>) = keys.iter().partition(|k| value_of(&direct, k).is_some());

    drop(doomed);
    assert_eq!(value_of(&client, lost[0]), None);
    assert_eq!(client.set(lost[0], "y").wait(), Err(Error::Unavailable));
    assert!(
        client
            .get_many(&kept)
            .wait()
            .unwrap()
            .iter()
            .all(Option::is_some)
    );
    let strict = pool.report_down_nodes(true).build().unwrap();
    assert_eq!(strict.get(lost[0]).wait(), Err(Error::Unavailable));
    let stats = client.stats(StatsGroup::General).wait().unwrap();
    assert!(stats[0].stats.is_ok() && stats[1].stats == Err(Error::Unavailable));
    assert_eq!(
        client.flush_all(Duration::ZERO).wait(),
        Err(Error::UnknownOutcome)
    );

    let _back = start(&["-t", "1", "--native-port", &address.port().to_string()]);
    eventually(|| client.set(lost[0], "z").wait().is_ok());
    assert_eq!(value_of(&client, lost[0]).unwrap(), b"z");
}

#[test]
fn a_reload_moves_to_a_good_file_and_ignores_a_bad_one() {
    let nodes = [start(&[]), start(&[])];
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, nodes[0].1.to_string()).unwrap();
    let client = builder().server_file(file.path()).build().unwrap();
    client.set("key", "x").wait().unwrap();

    fs::write(&file, format!("{}\nnonsense", nodes[1].1)).unwrap();
    assert!(client.reload().unwrap_err().to_string().contains("line 2"));
    assert!(value_of(&client, "key").is_some());

    fs::write(&file, nodes[1].1.to_string()).unwrap();
    client.reload().unwrap();
    assert!(client.add("key", "y").wait().unwrap());
}

#[test]
fn a_followed_name_finds_its_node() {
    let (_server, address) = start(&[]);
    let name = format!("localhost:{}", address.port());
    let client = builder().server_dns(name).build().unwrap();
    assert_eq!(
        client.stats(StatsGroup::General).wait().unwrap()[0].address,
        address
    );
    client.set("key", "x").wait().unwrap();
}

#[test]
fn what_a_nodes_flags_refuse_is_a_typed_error() {
    let (_server, client) = connect(&["-F", "-X", "-M", "-m", "4"]);
    assert_eq!(
        client.flush_all(Duration::ZERO).wait(),
        Err(Error::Forbidden)
    );
    assert_eq!(client.keys().wait(), Err(Error::Forbidden));
    let mut stores = (0..100).map(|number| client.set([number], vec![0; 100_000]).wait());
    assert_eq!(stores.find(Result::is_err), Some(Err(Error::OutOfMemory)));
}

#[test]
fn a_silent_node_is_waited_for_until_the_node_timeout() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let client = Client::builder().server(silent.local_addr().unwrap());
    let client = client.timeout(Duration::from_millis(1500));
    let client = client.node_timeout(Duration::from_secs(60)).build();
    assert_eq!(client.unwrap().get("key").wait(), Err(Error::Timeout));
}

#[test]
fn a_backlog_for_a_silent_node_holds_up_no_other_node() {
    let (silent, (_server, address)) = (UdpSocket::bind("127.0.0.1:0").unwrap(), start(&[]));
    let pool = builder()
        .server(silent.local_addr().unwrap())
        .server(address);
    let client = pool.node_timeout(Duration::from_secs(60)).build().unwrap();
    let _writes: Vec<_> = (0..200)
        .map(|key| client.set([key], vec![0; 1_000_000]))
        .collect();

    let direct = builder().server(address).build().unwrap();
    eventually(|| (170..200).any(|key| direct.get([key]).wait().unwrap().is_some()));
}

#[test]
fn get_many_fails_as_a_whole_if_one_key_does() {
    let (_server, client) = connect(&[]);
    assert_eq!(client.get_many(["a", ""]).wait(), Err(Error::InvalidKey));
}

#[test]
fn many_clients_move_large_values_through_one_core_without_a_failure() {
    let (_server, address) = start(&["-t", "1", "-m", "256"]);
    let patient = builder().node_timeout(Duration::from_secs(30));
    let connect = |_| patient.clone().server(address).build().unwrap();
    let clients: Vec<_> = (0..80).map(connect).collect();
    let value = |key: u8| vec![key; 1_000_000];
    let each = || (0..).zip(&clients);
    let writes = each().map(|(key, client)| client.set([key], value(key)));
    for write in writes.collect::<Vec<_>>() {
        write.wait().unwrap();
    }
    let reads = each().map(|(key, client)| (key, client.get([key])));
    for (key, read) in reads.collect::<Vec<_>>() {
        assert!(read.wait().unwrap().unwrap().value == value(key));
    }
}

#[test]
fn a_program_can_ask_why_a_key_misses_and_wait_for_a_node() {
    let (server, address) = start(&[]);
    drop(server);
    let client = builder().server(address).build().unwrap();
    assert_eq!(client.get("key").wait(), Ok(None));
    let node = client.node_of("key").unwrap();
    assert!(!node.is_up() && client.nodes() == [node.clone()]);
    let problem = node.problem.unwrap();
    assert!(problem.contains(&address.to_string()) && problem.contains("is micad running"));
    assert_eq!(
        client.wait_until_up(Duration::ZERO).wait(),
        Err(Error::NoNodeUp(problem))
    );

    let up = client.wait_until_up(PATIENCE);
    let _back = start(&["--native-port", &address.port().to_string()]);
    up.wait().unwrap();
    assert!(client.nodes()[0].is_up());
}

#[test]
fn no_value_comes_back_when_a_node_joins_and_leaves_unless_asked_to() {
    for (on_return, comes_back) in [(OnReturn::Replay, false), (OnReturn::Keep, true)] {
        let nodes = [start(&[]), start(&[])];
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, nodes[0].1.to_string()).unwrap();
        let pool = builder().server_file(file.path()).node_timeout(PATIENCE);
        let client = pool.on_return(on_return).build().unwrap();
        let keys: Vec<_> = (0..100).map(|number| format!("key{number}")).collect();
        keys.iter()
            .for_each(|key| client.set(key, "old").wait().unwrap());

        fs::write(&file, format!("{}\n{}", nodes[0].1, nodes[1].1)).unwrap();
        eventually(|| client.nodes().len() == 2);
        keys.iter()
            .for_each(|key| _ = client.delete(key).wait().unwrap());
        fs::write(&file, nodes[0].1.to_string()).unwrap();
        client.reload().unwrap();
        let items = client.get_many(&keys).wait().unwrap();
        assert_eq!(items.iter().any(Option::is_some), comes_back);
    }
}
