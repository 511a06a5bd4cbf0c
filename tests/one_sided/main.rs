//! One-sided gets against a real `micad`. Shared memory runs anywhere. With the feature `rdma`, the
//! tests in `rdma` need a RoCE device at 10.77.0.1, which `compat-tests/rdma/run` gives them.

mod racing;
#[cfg(feature = "rdma")]
mod rdma;
mod shared;

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use mica::Client;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

const PATIENCE: Duration = Duration::from_secs(60);

/// A server in a process of its own, which ends with this.
struct Node {
    child: Child,
    port: u16,
    flags: Vec<String>,
}

impl Node {
    fn start(flags: &[&str]) -> Self {
        let flags: Vec<_> = flags.iter().map(|&flag| flag.into()).collect();
        let ports = std::iter::repeat_with(|| fastrand::u16(12_000..32_000));
        (ports.take(10).find_map(|port| Self::on_port(port, &flags))).expect("micad starts")
    }

    fn on_port(port: u16, flags: &[String]) -> Option<Self> {
        let mut child = Command::new(env!("CARGO_BIN_EXE_micad"))
            .args([
                "-l",
                "127.0.0.1",
                "-p",
                "0",
                "-t",
                "2",
                "--native-port",
                &port.to_string(),
            ])
            .args(flags)
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let log = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut log = log.map_while(Result::ok).inspect(|line| println!("{line}"));
        let flags = flags.to_vec();
        let node = Self { child, port, flags };
        log.find(|line| line.contains("is serving"))?;
        std::thread::spawn(|| log.count());
        Some(node)
    }

    fn client(&self, one_sided: bool) -> Client {
        let client = Client::builder().server(format!("127.0.0.1:{}", self.port));
        let client = client
            .one_sided(one_sided)
            .timeout(PATIENCE)
            .node_timeout(PATIENCE);
        let client = client.build().unwrap();
        client.wait_until_up(PATIENCE).wait().unwrap();
        client
    }

    fn stat(&self, name: &str) -> u64 {
        let stats = self
            .client(false)
            .stats(mica::StatsGroup::General)
            .wait()
            .unwrap();
        stats[0].get(name).unwrap().parse().unwrap()
    }

    fn signal(&self, signal: Signal) {
        let pid = Pid::from_raw(self.child.id() as i32);
        kill(pid, signal).unwrap();
        if signal == Signal::SIGSTOP {
            waitpid(pid, Some(WaitPidFlag::WUNTRACED)).unwrap();
        }
    }

    fn restart(&mut self, signal: Signal) {
        self.signal(signal);
        self.child.wait().unwrap();
        *self = Self::on_port(self.port, &self.flags).unwrap();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

fn value(number: usize, bytes: usize) -> Vec<u8> {
    let word = format!("{number:09} ");
    word.repeat(bytes.div_ceil(word.len())).as_bytes()[..bytes].to_vec()
}

fn get(client: &Client, key: &str) -> Option<Vec<u8>> {
    client.get(key).wait().unwrap().map(|item| item.value)
}

fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Reads a key until that reaches no worker.
fn warm(client: &Client, key: &str, expected: &[u8]) {
    let hits = client.one_sided_counts().hits;
    let is_hit = || {
        assert!(get(client, key).is_some_and(|found| found == expected));
        client.one_sided_counts().hits > hits
    };
    if !(is_hit() || is_hit()) {
        wait_until("a get is one-sided", is_hit);
    }
}

/// A thousand keys of each of the paper's sizes, read again while the server is stopped.
fn repeated_gets_reach_no_worker(flags: &[&str]) {
    let node = Node::start(&[&["-m", "160"], flags].concat());
    let client = node.client(true);
    for bytes in [1000, 10_000, 100_000] {
        let keys = || (0..1000).map(|number| (format!("{bytes}:{number}"), value(number, bytes)));
        keys().for_each(|(key, value)| client.set(key, value).wait().unwrap());
        keys().for_each(|(key, value)| warm(&client, &key, &value));

        let (before, served) = (client.one_sided_counts(), node.stat("cmd_get"));
        node.signal(Signal::SIGSTOP);
        let reads: Vec<_> = keys().map(|(key, _)| client.get(key)).collect();
        let hits = client.one_sided_counts().hits - before.hits;
        node.signal(Signal::SIGCONT);
        for (read, (_, value)) in reads.into_iter().zip(keys()) {
            assert!(read.wait().unwrap().unwrap().value == value);
        }
        println!("{hits} of 1000 gets of {bytes} bytes were answered while the server was stopped");
        assert!(hits >= 990 && node.stat("cmd_get") - served == 1000 - hits);
    }
    assert_eq!(
        node.stat("one_sided_tickets"),
        client.one_sided_counts().tickets
    );
}

fn a_restart_is_noticed_and_recovered_from(flags: &[&str]) {
    let mut node = Node::start(flags);
    let client = node.client(true);
    for (round, signal) in [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGKILL]
        .into_iter()
        .enumerate()
    {
        node.client(false)
            .set("key", value(round, 600_000))
            .wait()
            .unwrap();
        // Until then the client may have taken the node for down.
        wait_until("the node is used", || {
            client.get("key").wait().is_ok_and(|item| {
                assert!(
                    item.as_ref()
                        .is_none_or(|item| item.value == value(round, 600_000))
                );
                item.is_some()
            })
        });
        warm(&client, "key", &value(round, 600_000));
        node.restart(signal);
    }
}
