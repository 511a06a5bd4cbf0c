//! The metrics port holds a bounded request, and answers the same however it is cut. The answer is
//! well formed, and is a success only for a GET or HEAD of a page that exists.

use std::io::ErrorKind;

use mica_frontend::metrics::http::{MAX_REQUEST_BYTES, read_request, respond};
use mica_frontend::metrics::{Collector, Scrape};
use mica_fuzz::Choices;

use crate::Peer;

struct Starting;

impl Collector for Starting {
    fn collect(&self, _: &mut Scrape) {}

    fn ready(&self) -> Result<(), String> {
        Err("starting".into())
    }
}

pub fn check(input: &[u8]) {
    let (stream, choices) = Choices::split(input);
    let allowed = &stream[..stream.len().min(MAX_REQUEST_BYTES)];
    let mut lines = allowed.split_inclusive(|&byte| byte == b'\n').skip(1);
    let has_ended = lines.any(|line| matches!(line, b"\n" | b"\r\n"));

    let (mut request, bytes, may_block) = (Vec::new(), &stream[..], true);
    let mut peer = Peer {
        bytes,
        choices,
        may_block,
    };
    while let Err(error) = read_request(&mut peer, &mut request) {
        if error.kind() != ErrorKind::WouldBlock {
            return assert!(!has_ended && stream.len() < MAX_REQUEST_BYTES);
        }
    }
    assert!(allowed.starts_with(&request));
    let response = respond(&request, "micad", &Starting);
    assert_eq!(response, respond(allowed, "micad", &Starting));

    let asks_for = |path: &str| {
        let rest = (allowed.strip_prefix(b"GET")).or(allowed.strip_prefix(b"HEAD"));
        let target = rest.and_then(|rest| rest.get(1..)?.strip_prefix(path.as_bytes()));
        target.is_some_and(|rest| rest[0] == b'?' || rest[0].is_ascii_whitespace())
    };
    let method = allowed.split(u8::is_ascii_whitespace).next().unwrap();
    let status = match method {
        _ if !has_ended => 431,
        b"GET" | b"HEAD" if asks_for("/metrics") || asks_for("/healthz") => 200,
        b"GET" | b"HEAD" if asks_for("/readyz") => 503,
        b"GET" | b"HEAD" => 404,
        _ => 405,
    };
    let response = String::from_utf8(response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with(&format!("HTTP/1.1 {status} ")));
    match method {
        b"HEAD" => assert!(body.is_empty()),
        _ => assert!(head.contains(&format!("\r\nContent-Length: {}\r\n", body.len()))),
    }
}
