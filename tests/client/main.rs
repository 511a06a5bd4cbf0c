//! The native client and the `mica` tool, against real servers inside the test's process.

mod bench;
mod callers;
mod commands;
mod failures;
mod tool;
mod warm;

use std::io::Write;
use std::net::SocketAddr;
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use mica::server::Server;
use mica::{Builder, Client};

/// Long enough for a machine that is busy with other tests.
const PATIENCE: Duration = Duration::from_secs(30);

fn start(flags: &[&str]) -> (Server, SocketAddr) {
    let server = Server::on_free_ports(flags).unwrap();
    let address = server.native_address().unwrap();
    (server, address)
}

fn builder() -> Builder {
    Client::builder().timeout(PATIENCE)
}

fn connect(flags: &[&str]) -> (Server, Client) {
    let (server, address) = start(flags);
    (server, builder().server(address).build().unwrap())
}

fn value_of(client: &Client, key: &str) -> Option<Vec<u8>> {
    client.get(key).wait().unwrap().map(|item| item.value)
}

fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::yield_now();
    }
}

/// Runs the tool with words parted by spaces.
fn mica(words: &str, input: &[u8]) -> Output {
    let mut child = Command::new(env!("CARGO_BIN_EXE_mica"))
        .args(words.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap()
}

/// What the tool prints for `--json`, if it succeeds.
fn json(words: &str) -> serde_json::Value {
    let output = mica(&format!("{words} --json"), b"");
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn assert_fails(words: &str, code: i32, cause: &str) {
    let output = mica(words, b"");
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{message}");
    assert!(message.contains(cause), "{message}");
}
