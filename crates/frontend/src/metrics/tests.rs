use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use mica_transport::udp;

use super::http::{MAX_PEERS, MAX_REQUEST_BYTES};
use super::*;

const PATIENCE: Duration = Duration::from_secs(60);

/// Never ready, and as many series as it is told.
struct Series(usize);

impl Collector for Series {
    fn collect(&self, scrape: &mut Scrape) {
        let padding = "x".repeat(1000);
        for index in 0..self.0 {
            scrape.counter(
                "n_total",
                "Help.",
                &[("index", &index), ("padding", &padding)],
                1,
            );
        }
    }

    fn ready(&self) -> Result<(), String> {
        Err("warming up".into())
    }
}

fn serve(series: usize, peer_timeout: Duration) -> SocketAddr {
    let mut endpoint = Exporter::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    endpoint.peer_timeout = peer_timeout;
    let address = endpoint.address();
    endpoint.serve("test", Series(series)).unwrap();
    address
}

fn send(address: SocketAddr, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE / 2)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

fn response(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

fn samples(scrape: Scrape) -> Vec<String> {
    let text = scrape.render();
    let lines = text
        .lines()
        .filter(|line| line.starts_with(char::is_alphabetic));
    lines.map(String::from).collect()
}

#[test]
fn each_request_gets_its_status_and_body() {
    let address = serve(0, PATIENCE);
    for (request, status, ending) in [
        (
            "GET /metrics?x=1 HTTP/1.1\r\nHost: a\r\n\r\n",
            200,
            "} 1\n\n",
        ),
        ("HEAD /metrics HTTP/1.1\r\n\r\n", 200, "\r\n\r\n"),
        ("GET /healthz HTTP/1.0\n\n", 200, "ok\n"),
        ("GET /readyz HTTP/1.1\r\n\r\n", 503, "warming up\n"),
        ("GET / HTTP/1.1\r\n\r\n", 404, "/readyz\n"),
        ("POST /metrics HTTP/1.1\r\n\r\n", 405, "\r\n\r\n"),
        ("\n\n", 405, "\r\n\r\n"),
        (&"G".repeat(MAX_REQUEST_BYTES), 431, "\r\n\r\n"),
    ] {
        let text = response(send(address, request));
        assert!(text.starts_with(&format!("HTTP/1.1 {status} ")), "{text}");
        assert!(text.ends_with(ending), "{text}");
    }
}

#[test]
fn stalled_peers_make_way_for_a_probe() {
    let address = serve(0, PATIENCE);
    let oldest = send(address, "");
    let _others: Vec<_> = (0..2 * MAX_PEERS).map(|_| send(address, "GET /")).collect();
    assert!(response(send(address, "GET /healthz\n\n")).ends_with("ok\n"));
    assert_eq!(response(oldest), "");
}

#[test]
fn a_silent_peer_is_dropped_in_time() {
    assert_eq!(response(send(serve(0, Duration::from_millis(1)), "")), "");
}

#[test]
fn a_slow_reader_delays_nobody_and_gets_all_of_its_answer() {
    let address = serve(8000, PATIENCE);
    let slow = send(address, "GET /metrics\n\n");
    assert!(response(send(address, "GET /healthz\n\n")).ends_with("ok\n"));
    assert_eq!(response(slow).matches("\nn_total{").count(), 8000);
}

#[test]
fn a_request_may_arrive_in_pieces() {
    let address = serve(1, PATIENCE);
    let mut first = send(address, "GET /hea");
    // Once a later peer has its answer, the first piece has been read.
    response(send(address, "GET /healthz\n\n"));
    first.write_all(b"lthz HTTP/1.1\r\n\r\n").unwrap();
    assert!(response(first).ends_with("ok\n"));
}

#[test]
fn stats_become_the_exporters_metrics() {
    let mut scrape = Scrape::new("test");
    scrape.memcached(
        b"version 1.6.45\ncmd_set 10\ncas_hits 1\ncas_misses 2\ncas_badval 3\n\
          get_hits 18446744073709551615\nbytes 7\nrusage_user 1.500000\n",
    );
    let samples = samples(scrape);
    for expected in [
        r#"memcached_version{version="1.6.45"} 1"#,
        r#"memcached_commands_total{command="set",status="hit"} 4"#,
        r#"memcached_commands_total{command="cas",status="badval"} 3"#,
        r#"memcached_commands_total{command="get",status="hit"} 18446744073709551615"#,
        "memcached_current_bytes 7",
        "memcached_process_user_cpu_seconds_total 1.5",
    ] {
        assert!(
            samples.iter().any(|line| line == expected),
            "{expected}: {samples:?}"
        );
    }
    assert!(!samples.iter().any(|line| line.contains("current_items")));
}

#[test]
fn a_histograms_buckets_are_cumulative() {
    let mut scrape = Scrape::new("test");
    let buckets = [(0.5, 1), (2.0, 2), (f64::INFINITY, 4)];
    scrape.histogram("age", "Help.", &[("node", &"a\"b")], buckets, 30.5);
    let expected = [
        r#"age_bucket{node="a\"b",le="0.5"} 1"#,
        r#"age_bucket{node="a\"b",le="2"} 3"#,
        r#"age_bucket{node="a\"b",le="+Inf"} 7"#,
        r#"age_sum{node="a\"b"} 30.5"#,
        r#"age_count{node="a\"b"} 7"#,
    ];
    assert_eq!(samples(scrape)[1..], expected);
}

#[test]
fn drops_add_up_over_cores_and_other_counts_stay_apart() {
    let counters = udp::Counters::default();
    counters.dropped_send_full.add(2);
    counters.datagrams_sent.add(5);
    let mut scrape = Scrape::new("test");
    for core in 0..2 {
        scrape.counters("udp", &[("core", &core)], counters.entries());
    }
    let samples = samples(scrape);
    assert!(
        samples.contains(&r#"mica_dropped_packets_total{layer="udp",reason="send_full"} 4"#.into())
    );
    assert!(samples.contains(&r#"mica_udp_datagrams_sent_total{core="1"} 5"#.into()));
}
