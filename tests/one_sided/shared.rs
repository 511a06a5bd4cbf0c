//! Over shared memory.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use mica::Value;
use tempfile::TempDir;

use super::*;

pub struct Socket(pub String, #[expect(dead_code)] TempDir);

impl Socket {
    pub fn new() -> Self {
        let directory = TempDir::new().unwrap();
        Self(
            directory.path().join("memory").display().to_string(),
            directory,
        )
    }

    pub fn flags(&self) -> [&str; 2] {
        ["--one-sided-socket", &self.0]
    }
}

#[test]
fn repeated_gets_reach_no_worker() {
    super::repeated_gets_reach_no_worker(&Socket::new().flags());
}

#[test]
fn a_restart_is_noticed_and_recovered_from() {
    super::a_restart_is_noticed_and_recovered_from(&Socket::new().flags());
}

#[test]
fn a_killed_servers_memory_is_not_believed_for_a_moment() {
    let socket = Socket::new();
    let mut node = Node::start(&socket.flags());
    let client = node.client(true);
    client.set("key", "value").wait().unwrap();
    warm(&client, "key", b"value");
    let hits = client.one_sided_counts().hits;
    node.signal(Signal::SIGKILL);
    node.child.wait().unwrap();
    drop(client.get("key"));
    assert_eq!(client.one_sided_counts().hits, hits);
}

#[test]
fn a_hit_has_the_flags_and_the_cas_and_ends_with_the_items_time() {
    let socket = Socket::new();
    let node = Node::start(&socket.flags());
    let client = node.client(true);
    client.set("first", "value").wait().unwrap();
    warm(&client, "first", b"value");

    let stored = Value::new("value").flags(7).expiry(Duration::from_secs(5));
    client.set("key", stored).wait().unwrap();
    let start = Instant::now();
    let item = node.client(false).get("key").wait().unwrap();
    warm(&client, "key", b"value");
    // Stopped, the server cannot reclaim the item.
    node.signal(Signal::SIGSTOP);
    assert_eq!(client.get("key").wait().unwrap(), item);
    wait_until("the ticket has ended", || {
        let (asked, hits) = (Instant::now(), client.one_sided_counts().hits);
        drop(client.get("key"));
        let is_hit = client.one_sided_counts().hits > hits;
        assert!(!is_hit || asked < start + Duration::from_secs(5));
        !is_hit
    });
}

#[test]
fn a_get_does_not_pass_the_same_clients_write_or_flush() {
    let socket = Socket::new();
    let node = Node::start(&socket.flags());
    let client = node.client(true);
    for round in 0..3 {
        client.set("key", "old").wait().unwrap();
        if round < 2 {
            warm(&client, "key", b"old");
        } else {
            // A ticket that is asked for before the write, and arrives after it was called.
            let early = client.get("key");
            wait_until("it is answered", || {
                client.metadata("key").wait().unwrap().unwrap().fetched
            });
            node.signal(Signal::SIGSTOP);
            drop(client.set("key", "new"));
            early.wait().unwrap();
            node.signal(Signal::SIGCONT);
            assert_eq!(get(&client, "key").unwrap(), b"new");
            continue;
        }
        node.signal(Signal::SIGSTOP);
        drop(if round == 0 {
            client.set("key", "new")
        } else {
            client.flush_all(Duration::ZERO)
        });
        let read = client.get("key");
        node.signal(Signal::SIGCONT);
        let expected = (round == 0).then(|| b"new".to_vec());
        assert_eq!(read.wait().unwrap().map(|item| item.value), expected);
    }
}

#[test]
fn a_node_that_offers_nothing_or_whose_socket_is_anothers_gets_ordinary_gets() {
    let socket = Socket::new();
    let nodes = [Node::start(&[]), Node::start(&socket.flags())];
    let usurper = Node::start(&socket.flags());
    let clients = [&nodes[0], &nodes[1], &usurper].map(|node| node.client(true));
    (clients.iter()).for_each(|client| client.set("key", "value").wait().unwrap());
    warm(&clients[2], "key", b"value");
    for client in &clients[..2] {
        (0..300).for_each(|_| assert_eq!(get(client, "key").unwrap(), b"value"));
        assert_eq!(client.one_sided_counts(), Default::default());
    }
}

#[test]
fn the_socket_is_for_its_owner_unless_a_mask_says_otherwise() {
    let socket = Socket::new();
    for (mask, mode) in [(&[][..], 0o700), (&["-a", "770"], 0o770)] {
        let _node = Node::start(&[&socket.flags(), mask].concat());
        assert_eq!(
            std::fs::metadata(&socket.0).unwrap().permissions().mode() & 0o777,
            mode
        );
    }
}

#[test]
fn the_tool_measures_the_client_with_and_without_them() {
    let socket = Socket::new();
    let node = Node::start(&socket.flags());
    for flags in [
        "",
        "--tasks 8 --keys-per-get 3",
        "--tasks 4 --rate 2000",
        "--one-sided --get-percent 100",
    ] {
        let output = Command::new(env!("CARGO_BIN_EXE_mica"))
            .args(["--json", "--server", &format!("127.0.0.1:{}", node.port)])
            .args(
                "bench client --keys 100 --seconds 0.2"
                    .split(' ')
                    .chain(flags.split_whitespace()),
            )
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["hit_ratio"], 1.0);
        assert_eq!(
            report["one_sided_hits"] == report["operations"],
            flags.contains("one-sided")
        );
    }
}
