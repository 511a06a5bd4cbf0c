//! Over RDMA, with both ends on one device.

use super::*;

const FLAGS: [&str; 2] = ["--rdma", "10.77.0.1:0"];

#[test]
fn repeated_gets_reach_no_worker() {
    super::repeated_gets_reach_no_worker(&FLAGS);
}

#[test]
fn a_restart_is_noticed_and_recovered_from() {
    super::a_restart_is_noticed_and_recovered_from(&FLAGS);
}

#[test]
fn another_clients_write_is_seen_at_once() {
    let node = Node::start(&FLAGS);
    let (reader, writer) = (node.client(true), node.client(false));
    for round in 0..20 {
        writer.set("key", value(round, 5000)).wait().unwrap();
        warm(&reader, "key", &value(round, 5000));
    }
    writer.delete("key").wait().unwrap();
    assert_eq!(get(&reader, "key"), None);
    assert_eq!(reader.one_sided_counts().fallbacks, 20);
}

#[test]
fn memory_is_pinned_when_it_is_first_wanted_and_a_refusal_is_recovered_from() {
    let node = Node::start(&[&FLAGS[..], &["-m", "256", "-u", "nobody"]].concat());
    let limit = |bytes: &str| {
        let words = [
            "--pid",
            &node.child.id().to_string(),
            &format!("--memlock={bytes}"),
        ];
        assert!(
            Command::new("prlimit")
                .args(words)
                .status()
                .unwrap()
                .success()
        );
    };
    limit("8388608");
    let client = node.client(true);
    client.set("key", "value").wait().unwrap();
    assert_eq!(node.stat("rdma_pinned_bytes"), 0);
    // The stamps fit the limit, and no chunk of items does.
    wait_until("the stamps are pinned", || {
        get(&client, "key").is_some() && node.stat("rdma_pinned_bytes") > 0
    });
    (0..200).for_each(|_| assert_eq!(get(&client, "key").unwrap(), b"value"));
    assert_eq!(client.one_sided_counts().tickets, 0);

    limit("unlimited");
    warm(&client, "key", b"value");
    assert_eq!(node.stat("rdma_pinned_bytes"), (64 + 4) << 20);
}

#[test]
fn only_allowed_addresses_connect() {
    let nodes = ["127.0.0.1", "127.0.0.1,10.77.0.1"]
        .map(|allowed| Node::start(&[&FLAGS[..], &["--native-allow", allowed]].concat()));
    let clients = nodes.each_ref().map(|node| node.client(true));
    (clients.iter()).for_each(|client| client.set("key", "value").wait().unwrap());
    warm(&clients[1], "key", b"value");
    (0..200).for_each(|_| assert_eq!(get(&clients[0], "key").unwrap(), b"value"));
    assert_eq!(
        nodes.each_ref().map(|node| node.stat("rdma_connections")),
        [0, 1]
    );
    assert_eq!(clients[0].one_sided_counts().tickets, 0);
}
