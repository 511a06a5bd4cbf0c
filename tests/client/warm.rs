//! `mica warm` from sources that misbehave. compat-tests/test_warm.py has the real ones.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use serde_json::Value;

use crate::{assert_fails, builder, mica, start, value_of};

const STATS: &str = "STAT curr_items 2\r\nEND\r\n";
const TWO_KEYS: &str = "key=a exp=-1\nkey=b exp=-1\nEND\r\n";
const FIRST: &str = "VA 1 f0 t-1 c1 O0\r\nx\r\n";
const SECOND: &str = "VA 1 f0 t-1 c2 O1\r\ny\r\n";

/// Answers each line, on any connection, with the script's next text. It hangs up after a text that
/// ends in mid-line.
fn scripted(script: &[&str]) -> SocketAddr {
    let script: Vec<String> = script.iter().rev().map(|&text| text.into()).collect();
    let script = Arc::new(Mutex::new(script));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let script = Arc::clone(&script);
            thread::spawn(move || {
                let lines = BufReader::new(stream.try_clone().unwrap()).lines();
                for _ in lines.map_while(Result::ok) {
                    let text = script.lock().unwrap().pop().unwrap_or_default();
                    if stream.write_all(text.as_bytes()).is_err() || !text.ends_with('\n') {
                        return;
                    }
                }
            });
        }
    });
    address
}

/// Copies the scripted source. Returns the summary, and the values of `a` and `b` at the target.
#[track_caller]
fn warm(script: &[&str], code: i32, news: &str) -> (Value, String) {
    let ((_server, target), source) = (start(&[]), scripted(script));
    let output = mica(
        &format!("--server {target} warm --from {source} --json"),
        b"",
    );
    let told = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{told}");
    assert!(told.contains(news), "{told}");
    let client = builder().server(target).build().unwrap();
    let values = ["a", "b"].map(|key| value_of(&client, key).unwrap_or(b"-".into()));
    let summary = serde_json::from_slice(&output.stdout).unwrap();
    (summary, String::from_utf8(values.concat()).unwrap())
}

#[test]
fn a_busy_crawler_is_waited_for_and_a_dump_may_begin_with_ok() {
    let script = [
        STATS,
        "BUSY currently processing crawler request\r\n",
        "OK\r\nERROR locked try again later\r\n",
        &format!("OK\r\n{TWO_KEYS}"),
        FIRST,
        SECOND,
    ];
    let (summary, values) = warm(&script, 0, "crawler is busy");
    assert_eq!((&summary["copied"], &*values), (&2.into(), "xy"));
}

#[test]
fn of_a_dump_that_is_cut_short_the_whole_lines_are_copied() {
    for (rest, cause) in [
        ("key=b", "it closed the connection"),
        (
            "SERVER_ERROR no\x1b\r\n",
            r#"it said "SERVER_ERROR no\u{1b}""#,
        ),
        ("key= exp=-1\n", "it listed an impossible key"),
        (&"k".repeat(5000), "it sent an endless line"),
    ] {
        let news = format!("short after 1 keys, so the others were not copied: {cause}");
        let (summary, values) = warm(&[STATS, &format!("key=a \n{rest}"), FIRST], 5, &news);
        assert_eq!((&summary["listed"], &*values), (&1.into(), "x-"));
    }
}

#[test]
fn no_value_is_stored_that_is_cut_or_may_be_another_keys() {
    for (second, news) in [
        ("VA 5 f0 t-1 c2 O1\r\nyy", "was lost"),
        ("VA 99999999999 f0 t-1 c2 O1\r\nyy", "was lost"),
        ("VA 1 f0 t-1 c2 O1\r\nyy\r\n", "longer than it said"),
        ("VA 1 f0 c2 O1\r\ny\r\n", "answered mg with"),
        (FIRST, "answered mg with"),
    ] {
        let (summary, values) = warm(&[STATS, TWO_KEYS, FIRST, second], 5, news);
        assert_eq!((&summary["copied"], &*values), (&1.into(), "x-"));
    }
}

#[test]
fn an_item_that_cannot_be_copied_is_counted_and_the_next_is_copied() {
    for (first, count) in [
        ("EN\r\n", "gone"),
        ("VA 1 f0 t0 c1 O0\r\nx\r\n", "gone"),
        ("VA 1 f4294967296 t-1 c1 O0\r\nx\r\n", "unreadable"),
        ("SERVER_ERROR refcount overflow\r\n", "unreadable"),
    ] {
        let (summary, values) = warm(&[STATS, TWO_KEYS, first, SECOND], 0, "");
        assert_eq!((&summary[count], &*values), (&1.into(), "-y"));
    }
}

#[test]
fn a_source_that_cannot_be_used_is_named_with_the_cause() {
    let (_server, target) = start(&[]);
    let from = |source: &str| format!("--server {target} warm --from {source}");
    let locked = scripted(&["CLIENT_ERROR unauthenticated\r\n"]).to_string();
    assert_fails(&from(&locked), 5, "without a login");
    assert_fails(&from("127.0.0.1"), 2, "not HOST:PORT");
    assert_fails(&from("127.0.0.1 --rate 0"), 2, "--rate");
    // A port that is taken, and on which nothing listens.
    let stream = TcpStream::connect(scripted(&[])).unwrap();
    let address = stream.local_addr().unwrap().to_string();
    assert_fails(&from(&address), 3, "cannot reach");
}
