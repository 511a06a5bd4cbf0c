use mica::StatsGroup;

use crate::{assert_fails, builder, json, mica, start};

/// Runs `test` with the start of a `mica bench` command line for each protocol.
fn on_each_protocol(test: impl Fn(&str, &mica::Client)) {
    for protocol in [
        "tcp --depth 8",
        "native --depth 8",
        "client --tasks 16",
        "client",
    ] {
        let (server, native) = start(&["-t", "2"]);
        let address = if protocol.starts_with("tcp") {
            server.tcp_address().unwrap()
        } else {
            native
        };
        let client = builder().server(native).build().unwrap();
        test(&format!("bench {protocol} --server {address}"), &client);
    }
}

#[test]
fn the_operations_reported_are_those_that_the_server_ran() {
    on_each_protocol(|bench, client| {
        let load = "--keys 999 --zipf 0.99 --keys-per-get 3 --get-percent 50";
        let report = json(&format!("{bench} {load} --threads 2 --seconds 0.2"));
        let node = &client.stats(StatsGroup::General).wait().unwrap()[0];
        let count = |name| node.get(name).unwrap().parse::<u64>().unwrap();
        assert_eq!(
            report["operations"],
            count("cmd_get") + count("cmd_set") - 999
        );
        assert_eq!(count("curr_items"), 999);
        assert_eq!(report["hit_ratio"], 1.0);
    });
}

#[test]
fn a_fixed_rate_accounts_for_every_command_that_was_due() {
    on_each_protocol(|bench, _| {
        let report = json(&format!(
            "{bench} --no-fill --get-percent 100 --rate 1000 --seconds 0.3"
        ));
        let count = |name: &str| report[name].as_u64().unwrap();
        assert!(
            (299..=300).contains(&(count("operations") + count("commands_never_sent"))),
            "{report}"
        );
        assert_eq!(report["hit_ratio"], 0.0);
    });
}

#[test]
fn values_longer_than_any_buffer_are_checked_whole() {
    on_each_protocol(|bench, _| {
        let load = "--keys 4 --value-bytes 900000 --get-percent 70 --seconds 0.2";
        assert_eq!(json(&format!("{bench} {load}"))["hit_ratio"], 1.0);
    });
}

#[test]
fn a_wrong_value_fails_the_run() {
    on_each_protocol(|bench, client| {
        client.set("aaaaaaaa", "not what was due").wait().unwrap();
        let load = "--no-fill --keys 1 --key-bytes 8 --value-bytes 16 --get-percent 100";
        assert_fails(&format!("{bench} {load}"), 5, "a wrong value");
    });
}

#[test]
fn a_benchmarks_help_says_which_port_it_wants() {
    for (bench, port) in [
        ("tcp", "TCP port"),
        ("memory", "TCP port"),
        ("hit-ratio", "TCP port"),
        ("client", "--native-port"),
    ] {
        let help = String::from_utf8(mica(&format!("bench {bench} -h"), b"").stdout).unwrap();
        let flag = help.lines().find(|line| line.contains("--server <"));
        assert!(flag.unwrap().contains(port), "{help}");
    }
}

#[test]
fn a_tcp_server_may_be_named_before_the_command() {
    let (server, _) = start(&[]);
    let address = server.tcp_address().unwrap();
    let report = json(&format!(
        "--server {address} bench tcp --keys 9 --seconds 0"
    ));
    assert_eq!(report["operations"], 9);
}
