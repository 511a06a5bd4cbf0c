use std::net::UdpSocket;

use serde_json::json;

use crate::{assert_fails, builder, eventually, json, mica, start};

#[test]
fn a_value_passes_through_pipes_unchanged() {
    let (_server, address) = start(&[]);
    let value: Vec<u8> = (0..=255).cycle().take(300_000).collect();
    assert!(
        mica(&format!("--server {address} set key"), &value)
            .status
            .success()
    );
    assert!(mica(&format!("get key --server {address}"), b"").stdout == value);
}

#[test]
fn json_carries_flags_versions_and_bytes_that_are_not_text() {
    let (_server, address) = start(&[]);
    let on = |words: &str| format!("--server {address} {words}");
    mica(&on("set key --flags 7 --ttl 9999999"), b"\xff");
    let item = json(&on("get key"));
    let cas = &item["cas"];
    let expected =
        json!({"key": "key", "found": true, "value_base64": "/w==", "flags": 7, "cas": cas});
    assert_eq!(item, expected);

    let swap = on(&format!("set key -1 --cas {cas}"));
    assert_eq!(json(&swap), json!({"key": "key", "stored": true}));
    assert_fails(&swap, 1, "has changed");
    assert_eq!(json(&on("get key"))["value"], "-1");
    assert_eq!(json(&on("stats"))["stats"]["curr_items"], 1);
    assert_eq!(json(&on("delete key"))["deleted"], true);
}

#[test]
fn the_exit_code_tells_what_went_wrong() {
    let (_server, address) = start(&[]);
    let on = |words: &str| format!("--server {address} {words}");
    mica(&on("set here x"), b"");
    assert_fails(&on("get here gone"), 1, "not found: gone");
    assert_eq!(mica(&on("get here gone here"), b"").stdout, b"x\nx\n");
    assert_fails(&on("delete gone"), 1, "not found: gone");
    assert_fails(&on("set here y --add"), 1, "not stored");
    assert_fails(&on("set gone y --replace"), 1, "not stored");
    assert_fails("get key", 2, "--server");
    assert_fails(&on("get key --server 127.0.0.1:1"), 2, "all before");
    assert_fails(&on(&format!("get {}", "k".repeat(251))), 2, "250 bytes");
    assert_eq!(
        mica(&on("set big"), &vec![0; 2 << 20]).status.code(),
        Some(5)
    );

    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let silent = format!("--server {} --timeout 0.7", silent.local_addr().unwrap());
    for reading in ["get key", "stats", "top"] {
        assert_fails(&format!("{silent} {reading}"), 3, "--native-port");
    }
    assert_fails(&format!("{silent} set key x"), 4, "may or may not");
}

#[test]
fn top_shows_rates_and_an_escaped_hot_key() {
    let (_server, address) = start(&["-t", "2"]);
    let client = builder().server(address).build().unwrap();
    let key = "hot\x1b[2J";
    client.set(key, "x").wait().unwrap();
    let top = format!("--server {address} top --count 1 --interval 0.3");
    let (mut screen, mut report) = Default::default();
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            eventually(|| {
                screen = String::from_utf8(mica(&top, b"").stdout).unwrap();
                screen.contains("hot\\x1b[2J")
            });
            report = json(&top);
        });
        while !watcher.is_finished() {
            client.get_many([key; 100]).wait().unwrap();
        }
    });
    assert!(!screen.contains('\x1b'));
    assert_eq!(report["hot_keys"][0]["key"], key);
    assert_eq!(
        (&report["hit_ratio"], &report["items"]),
        (&json!(1.0), &json!(1))
    );
    assert!(report["gets_per_second"].as_f64().unwrap() > 0.0);
    assert_eq!(report["cores"].as_array().unwrap().len(), 2);
}

#[test]
fn top_says_when_keys_are_hidden() {
    let (_server, address) = start(&["-X"]);
    let output = mica(
        &format!("--server {address} top --count 1 --interval 0.01"),
        b"",
    );
    assert!(String::from_utf8_lossy(&output.stdout).contains("hidden by"));
}

#[test]
fn completions_and_the_man_page_reach_the_deepest_flags() {
    for (words, flag) in [
        ("completions bash", "--keys-per-get"),
        ("man", r"keys\-per\-get"),
    ] {
        assert!(String::from_utf8_lossy(&mica(words, b"").stdout).contains(flag));
    }
}

#[test]
fn a_closed_output_neither_stops_a_delete_nor_hides_a_miss() {
    let (_server, address) = start(&[]);
    let client = crate::builder().server(address).build().unwrap();
    client.set("last", "x").wait().unwrap();
    let (_, closed) = std::io::pipe().unwrap();
    let mut delete = std::process::Command::new(env!("CARGO_BIN_EXE_mica"));
    delete.args([
        "--server",
        &address.to_string(),
        "--json",
        "delete",
        "absent",
        "last",
    ]);
    assert_eq!(
        delete.stdout(closed).output().unwrap().status.code(),
        Some(1)
    );
    assert_eq!(client.get("last").wait(), Ok(None));
}

#[test]
fn with_one_node_down_the_others_answers_are_printed_and_it_is_named() {
    let ((_server, address), silent) = (start(&[]), UdpSocket::bind("127.0.0.1:0").unwrap());
    let silent = silent.local_addr().unwrap();
    let direct = builder().server(address).build().unwrap();
    let pool = builder().server(address).server(silent).build().unwrap();
    let keys = || (0..).map(|number| format!("key{number}"));
    let [kept, lost] = [address, silent].map(|node| {
        keys()
            .find(|key| pool.node_of(key).unwrap().address == node)
            .unwrap()
    });
    direct.set(&kept, "x").wait().unwrap();

    let on = |words: String| format!("--server {address} --server {silent} {words}");
    let get = on(format!("get {lost} {kept}"));
    assert_eq!(mica(&get, b"").stdout, b"x\n");
    for words in [
        get,
        on(format!("set {lost} y")),
        on(format!("delete {lost}")),
        on("stats".into()),
    ] {
        assert_fails(&words, 3, &format!("{silent} does not answer on UDP port"));
    }
}
