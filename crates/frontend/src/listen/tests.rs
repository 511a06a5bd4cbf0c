use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use super::*;

fn tcp(list: &str, port: u16) -> Config {
    Config {
        endpoints: list.split(',').map(|text| text.parse().unwrap()).collect(),
        tcp_port: Some(port),
        unix_socket: None,
        unix_mode: 0o700,
        backlog: 16,
        protocol: Protocol::Auto,
        tls: None,
        mark: 0,
    }
}

fn unix(path: &Path) -> Config {
    Config {
        tcp_port: None,
        unix_socket: Some(path.into()),
        unix_mode: 0o770,
        ..tcp("127.0.0.1", 0)
    }
}

fn address_of(listener: &Listener) -> SocketAddr {
    listener.socket.local_addr().unwrap().as_socket().unwrap()
}

#[test]
fn hosts_and_ports_are_told_apart() {
    for (text, host, port) in [
        ("cache", "cache", None),
        ("tagus:1", "tagus", Some(1)),
        ("proto[bin]:a: +65537 -v", "a", Some(1)),
        ("::1", "::1", None),
        ("[::1]", "::1", None),
        ("[fe80::1%eth0]:2", "fe80::1%eth0", Some(2)),
        ("*:-1", "*", Some(0)),
        (
            "mtls:proto[ascii]:tag_tools_:10.0.0.1:3",
            "10.0.0.1",
            Some(3),
        ),
        ("proto[binary]:tag[a]:[::]:4", "::", Some(4)),
    ] {
        let endpoint: Endpoint = text.parse().unwrap();
        assert_eq!((&*endpoint.host.to_string(), endpoint.port), (host, port));
    }
    for text in ["", ":1", "a:b", "a:-2", "[::1", "[::1]x", "proto[proxy]:a"] {
        assert!(text.parse::<Endpoint>().is_err(), "{text}");
    }
}

#[test]
fn each_listener_has_its_own_protocol_and_tls() {
    let config = Config {
        tls: Some(ClientCertificates::Requested),
        ..tcp("127.0.0.1,notls:proto[binary]:127.0.0.2,mtls:127.0.0.3", 0)
    };
    let listeners = config.bind(&Account::default()).unwrap();
    let settings: Vec<_> = listeners.iter().map(|l| (l.protocol, l.tls)).collect();
    let expected = [
        (Protocol::Auto, Some(ClientCertificates::Requested)),
        (Protocol::Binary, None),
        (Protocol::Auto, Some(ClientCertificates::Required)),
    ];
    assert_eq!(settings, expected);
    for listener in &listeners {
        let nobody = listener.socket.accept().unwrap_err();
        assert_eq!(nobody.kind(), io::ErrorKind::WouldBlock);
        TcpStream::connect(address_of(listener)).unwrap();
    }
}

#[test]
fn a_taken_port_is_named() {
    let first = tcp("127.0.0.1", 0).bind(&Account::default()).unwrap();
    let taken = address_of(&first[0]);
    let error = tcp("127.0.0.1", taken.port())
        .bind(&Account::default())
        .unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::AddrInUse);
    assert!(error.to_string().contains(&taken.to_string()));
}

#[test]
fn udp_gets_each_address_once() {
    let shown = |addresses: io::Result<Vec<SocketAddr>>| format!("{:?}", addresses.unwrap());
    let config = tcp("127.0.0.1:7,127.0.0.1,127.0.0.1", 0);
    let mut bound = Vec::new();
    let outcome = config.bind_udp(9, |address| {
        bound.push(address);
        Ok(())
    });
    assert_eq!(shown(outcome.map(|()| bound)), "[127.0.0.1:7, 127.0.0.1:9]");
    assert_eq!(shown(config.hosts(9)), "[127.0.0.1:9]");
    assert_eq!(shown(tcp("127.0.0.1:7,0.0.0.0", 0).hosts(9)), "[0.0.0.0:9]");
}

#[test]
fn a_unix_socket_replaces_an_earlier_one_and_is_removed_at_the_end() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    drop(UnixListener::bind(&path).unwrap());
    let listeners = unix(&path).bind(&Account::default()).unwrap();
    let mode = fs::metadata(&path).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o770);

    let successors = unix(&path).bind(&Account::default()).unwrap();
    drop(listeners);
    UnixStream::connect(&path).unwrap();
    drop(successors);
    assert!(!path.exists());
}

#[test]
fn a_unix_socket_never_replaces_another_kind_of_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let error = unix(file.path())
        .bind(&Account::default())
        .unwrap_err()
        .to_string();
    assert!(error.ends_with("it exists and is not a socket"));
    assert!(file.path().is_file());
}
