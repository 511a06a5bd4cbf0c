use std::time::Duration;

use mica_frontend::flags::extended::{ALWAYS_SO, HELP, NOTICED, REFUSED};
use mica_frontend::listen::Protocol;
use mica_frontend::tls::ClientCertificates;

use super::*;

fn settings(line: &str) -> Settings {
    parse(line.split(' ')).unwrap_or_else(|stop| panic!("{line}: {stop}"))
}

fn stop(line: &str) -> String {
    parse(line.split(' ')).expect_err(line).to_string()
}

#[test]
fn the_defaults_are_memcacheds_but_for_the_address() {
    let Settings {
        common,
        engine,
        udp_port,
        native_port,
        ..
    } = settings("micad");
    assert_eq!(common.listen.endpoints, [Host::Loopback.into()]);
    assert_eq!((common.listen.tcp_port, udp_port), (Some(11211), None));
    assert_eq!((native_port, common.metrics), (None, None));
    assert_eq!(
        (engine.memory_bytes, engine.max_item_bytes),
        (64 << 20, 1 << 20)
    );
    assert_eq!((common.threads, common.max_connections), (4, 1024));
    assert!(common.notices.0.is_empty());
}

#[test]
fn under_memcacheds_name_it_listens_everywhere_and_gives_that_version() {
    let endpoints = settings("/usr/bin/memcached").common.listen.endpoints;
    assert_eq!(endpoints, [Host::Any.into()]);
    assert_eq!(stop("memcached -V"), "memcached 1.6.45\n");
    assert!(stop("/opt/memcached/micad -V").starts_with("micad "));
    assert!(stop("micad -i").contains("Permission is hereby granted"));
}

#[test]
fn getopts_habits_hold() {
    let Settings { common, engine, .. } =
        settings("micad -m64 -vvd --verbose=3 -m 2g --thr=2 -I512K -MC -l a,b -l c -d");
    assert_eq!(
        (engine.memory_bytes, engine.max_item_bytes),
        (2 << 30, 512 << 10)
    );
    assert_eq!((common.process.verbosity, common.threads), (3, 2));
    assert!(common.process.daemon && engine.store && !engine.cas);
    assert_eq!(common.listen.endpoints.len(), 3);
    assert!(common.notices.0[0].starts_with("-vv logs no more"));
}

#[test]
fn a_flag_may_share_a_word_with_its_value_except_inside_dpdks() {
    let eal = "-l 0 --no-pci";
    let words = [
        "micad",
        "-o ",
        "-m 128",
        "-U 9",
        "--dpdk",
        eal,
        "--dpdk-ip=10.0.0.2/8",
    ];
    let settings = parse(words).unwrap();
    assert_eq!(settings.engine.memory_bytes, 128 << 20);
    assert_eq!(settings.dpdk.eal.as_deref(), Some(eal));
}

#[test]
fn a_flag_takes_the_next_word_whatever_it_is_and_other_words_are_ignored() {
    let Settings { common, engine, .. } = settings("micad one -P -M --con 9 two -- -m 8");
    assert_eq!(common.process.pid_file.unwrap(), Path::new("-M"));
    assert_eq!((common.max_connections, engine.store), (9, false));
    assert_eq!(engine.memory_bytes, 64 << 20);
    assert!(common.notices.0[0].ends_with(r#""one" "two" "-m" "8""#));
}

#[test]
fn a_sloppy_size_is_read_as_memcached_reads_it_with_a_notice() {
    for (flags, memory_mib, item_kib, notices) in [
        ("-m 4g -I 2MB", 4096, 2048, 0),
        ("-m=32 -I +1m", 32, 1024, 0),
        ("-m 0 -m 64.5", 64, 1024, 1),
        ("-m 1024k -I 1.5m", 1024, 1024, 2),
        ("-I 4294968320", 64, 1, 1),
    ] {
        let Settings { common, engine, .. } = settings(&format!("micad {flags}"));
        let read = (engine.memory_bytes >> 20, engine.max_item_bytes >> 10);
        assert_eq!(read, (memory_mib, item_kib), "{flags}");
        assert_eq!(common.notices.0.len(), notices, "{flags}");
    }
}

#[test]
fn ports_follow_memcacheds_rules() {
    for (flags, tcp, udp) in [
        ("-p 0", None, None),
        ("-p -1", Some(0), None),
        ("-U 0", Some(11211), None),
        ("-U 7", Some(7), Some(7)),
        ("-U -1", Some(0), Some(0)),
        ("-p 5 -U 7", Some(5), Some(7)),
        ("-s socket -p 5 -U 7", None, None),
    ] {
        let settings = settings(&format!("micad {flags}"));
        assert_eq!(
            (settings.common.listen.tcp_port, settings.udp_port),
            (tcp, udp),
            "{flags}"
        );
    }
}

#[test]
fn the_mode_suits_the_open_ports_unless_it_is_given() {
    for (flags, mode) in [
        ("--native-port 9", Mode::Crcw),
        ("--native-port 9 -p 0", Mode::Erew),
        ("--native-port 9 -p 0 -U 7", Mode::Crcw),
        ("--native-port 9 -s socket", Mode::Crcw),
        ("--mode crew", Mode::Crew),
    ] {
        assert_eq!(
            settings(&format!("micad {flags}")).engine.mode,
            mode,
            "{flags}"
        );
    }
}

#[test]
fn extstore_options_are_read_as_memcached_reads_them() {
    let line = "micad -o ext_wbuf_size=16,ext_path=/a:1G,idle_timeout=5 -o ext_path=/b:1.5t:old,ext_item_age=9";
    let settings = settings(line);
    let expected = crate::flash::Config {
        files: vec![("/a".into(), 1 << 30), ("/b".into(), 1 << 40)],
        buffer_bytes: 16 << 20,
        item_age_seconds: 9,
        ..Default::default()
    };
    assert_eq!(settings.flash, Some(expected));
    assert!(settings.engine.has_flash && settings.common.idle_timeout.is_some());
    assert_eq!(settings.common.notices.0.len(), 2);

    for (options, cause) in [
        ("ext_path", "FILE:SIZE"),
        ("ext_path=/a", "FILE:SIZE"),
        ("ext_path=/a:100", "ends in M"),
        ("ext_path=/a:8m", "less than ext_page_size"),
        ("ext_path=/a:1g,ext_threads=many", "whole number"),
        ("ext_path=/a:1g,ext_speed=1", "no such option"),
        ("ext_path=/a:1g -M", "choose one"),
    ] {
        assert!(
            stop(&format!("micad -o {options}")).contains(cause),
            "{options}"
        );
    }
}

#[test]
fn one_sided_reads_are_refused_beside_whatever_guards_keys_or_values() {
    for way in ["--one-sided-socket s", "--rdma 10.0.0.1:1"] {
        let line = format!("micad --native-port 9 --native-allow 10.0.0.0/8 {way}");
        assert!(settings(&line).common.notices.0.is_empty());
        for guard in ["-Y users", "-S", "-Z -o ssl_chain_cert=c", "-X"] {
            assert!(
                stop(&format!("{line} {guard}")).contains("sees every key"),
                "{guard}"
            );
        }
    }
}

#[test]
fn logins_leave_no_protocol_open() {
    let listen = settings("micad -Y users -l proto[negotiating]:a")
        .common
        .listen;
    assert_eq!(listen.protocol, Protocol::Ascii);
    assert_eq!(listen.endpoints[0].protocol, Some(Protocol::Ascii));
    assert_eq!(
        settings("micad -Y users -S").common.listen.protocol,
        Protocol::Auto
    );
    for flags in [
        "-Y u -B auto",
        "-Y u -l proto[binary]:a",
        "-S -B ascii",
        "-S -l proto[ascii]:a",
    ] {
        assert!(
            stop(&format!("micad {flags}")).contains("clients only"),
            "{flags}"
        );
    }
}

#[test]
fn udp_opens_beside_logins_or_tls_only_for_listed_addresses() {
    for guard in ["-Y users", "-S", "-Z -o ssl_chain_cert=c -l a,mtls:b"] {
        for udp in ["-U 7", "-U -1", "--native-port 9"] {
            let line = format!("micad {guard} {udp}");
            assert!(stop(&line).contains("--native-allow"), "{line}");
            let allowed = settings(&format!("{line} --native-allow 10.0.0.0/8,::1")).udp_allow;
            assert_eq!(format!("{allowed:?}"), "[10.0.0.0/8, ::1/128]");
        }
    }
}

#[test]
fn extended_options_add_up() {
    let line = "micad -Z -o idle_timeout=3,ssl_chain_cert=c -o ssl_verify_mode=2,ssl_ca_cert=a";
    let common = settings(line).common;
    assert_eq!(common.idle_timeout, Some(Duration::from_secs(3)));
    assert_eq!(common.listen.tls, Some(ClientCertificates::Required));
    assert_eq!(common.tls.unwrap().chain, Path::new("c"));
}

#[test]
fn workers_are_pinned_in_the_order_given() {
    assert_eq!(
        settings("micad -t 3 --pin-cores 7,2-5").cpus,
        Some(vec![7, 2, 3])
    );
    let first = cpus::allowed().unwrap()[0];
    assert_eq!(settings("micad --pin-cores -t 1").cpus, Some(vec![first]));
}

#[test]
fn what_cannot_be_honoured_is_refused_with_its_cause() {
    for (flags, cause) in [
        ("-c 0", "-c 0: expected"),
        ("-c -1", "-c -1: expected"),
        ("-t many", "-t many: expected"),
        ("-m", "a value is required"),
        ("--turbo", "--turbo"),
        ("-vQ", "-Q"),
        ("-p 65536", "65535"),
        ("-B http", "ascii"),
        ("-l ,", "expected an address"),
        ("-m lots", "MiB"),
        ("-I 1000", "1k"),
        ("-I 256m", "half of -m"),
        ("-o idle_timeout", "expected a value"),
        ("-o ssl_verify_mode=yes", "expected 0"),
        ("-o turbo", "-o turbo: no such option"),
        ("-Z", "ssl_chain_cert"),
        ("-l notls:a", "need -Z"),
        ("-Z -o ssl_chain_cert=c --native-port 9", "--native-allow"),
        ("--native-port 65532", "no room"),
        ("--native-port 9 -U 13", "9 to 13"),
        ("--pin-cores 0-2", "3 CPUs for 4 threads"),
        ("--dpdk=x --dpdk-ip=10.0.0.2/8", "needs --native-port"),
    ] {
        let message = stop(&format!("micad {flags}"));
        assert!(message.contains(cause), "{flags}: {message}");
    }
}

/// memcached's test suite assumes each feature that the help mentions.
#[test]
fn the_help_mentions_only_features_that_exist() {
    let help = stop("memcached -h").to_lowercase();
    assert!(help.starts_with("memcached 1.6.45"));
    for word in ["unix-socket", "sasl", "enable-ssl", "ext_path"] {
        assert!(help.contains(word), "{word}");
    }
    for word in ["proxy_config", "no_drop_privileges"] {
        assert!(!help.contains(word), "{word}");
    }
}

/// The words in backticks in the first column of the tables under a heading of docs/flags.md.
fn documented(heading: &str) -> Vec<&'static str> {
    let mut sections = include_str!("../../../docs/flags.md").split("\n## ");
    let section = sections
        .find(|text| text.starts_with(&format!("Flags {heading}")))
        .expect(heading);
    let cells = section
        .lines()
        .filter_map(|row| row.strip_prefix("| ")?.split(" | ").next());
    let spans = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    spans
        .filter_map(|span| span.split([' ', '=']).next())
        .collect()
}

/// A command line with the documented flag or `-o` option.
fn line_with(word: &str) -> String {
    match word.starts_with('-') {
        true => format!("micad {word} 2"),
        false => format!("micad -o {word}"),
    }
}

#[test]
fn the_manual_lists_every_flag_and_option_once() {
    let mut known = vec!["--config".to_owned(), "--generate".to_owned()];
    let mut command = Args::command();
    command.build();
    for argument in command.get_arguments() {
        known.extend(argument.get_short().map(|short| format!("-{short}")));
        known.extend(argument.get_long().map(|long| format!("--{long}")));
    }
    let working = (HELP.lines().chain(flash::HELP.lines()))
        .filter_map(|line| line.strip_prefix("  ")?.split([' ', '=']).next());
    let others = NOTICED
        .iter()
        .chain(&REFUSED)
        .map(|&(names, _)| names)
        .chain([ALWAYS_SO]);
    known.extend(
        working
            .chain(others.flat_map(|names| names.split(' ')))
            .map(String::from),
    );
    known.sort();
    known.dedup();

    let mut listed = ["that work", "accepted", "that are refused", "added"]
        .map(documented)
        .concat();
    listed.sort();
    assert_eq!(listed, known);
}

#[test]
fn each_flag_behaves_as_its_group_in_the_manual_says() {
    for word in documented("accepted") {
        let notices = settings(&line_with(word)).common.notices.0;
        assert!(
            matches!(&notices[..], [one] if one.contains("has no effect")),
            "{word}"
        );
    }
    for word in documented("that are refused") {
        let message = stop(&line_with(word));
        assert!(
            !message.contains("no such option") && !message.contains("unexpected"),
            "{word}"
        );
    }
    for word in ALWAYS_SO.split(' ') {
        assert!(
            settings(&line_with(word)).common.notices.0.is_empty(),
            "{word}"
        );
    }
}
