use std::net::SocketAddr;
use std::sync::mpsc;
use std::{fs, io};

use serde_json::Value;

use super::follower::State;
use super::*;

const SCHEMES: [(&str, Placement); 3] = [
    ("ketama", Placement::Ketama),
    ("twemproxy", Placement::Twemproxy),
    ("rendezvous", Placement::Rendezvous),
];

fn resolve(placement: Placement, servers: &[&str]) -> Result<Vec<Member>, SourceError> {
    let source = Source {
        servers: servers.iter().map(|text| text.parse().unwrap()).collect(),
        placement,
        ..Source::default()
    };
    source.resolve()
}

fn placer(placement: Placement, servers: &[&str]) -> Placer {
    let scheme = Scheme {
        placement,
        ..Scheme::default()
    };
    Placer::new(scheme, &resolve(placement, servers).unwrap())
}

fn names(members: &[Member]) -> Vec<&str> {
    members.iter().map(|member| &*member.name).collect()
}

fn keys() -> impl Iterator<Item = Vec<u8>> {
    (0..8000).map(|number| format!("{number}:key").into_bytes())
}

#[test]
fn keys_go_where_real_clients_put_them() {
    fn strings(list: &Value) -> Vec<&str> {
        let list = list.as_array().unwrap();
        list.iter().map(|text| text.as_str().unwrap()).collect()
    }
    let samples: Value = serde_json::from_str(include_str!("placement.json")).unwrap();
    let mut compared = 0;
    for pool in samples["pools"].as_array().unwrap() {
        for (name, placement) in SCHEMES {
            let Some(expected) = pool.get(name) else {
                continue;
            };
            let placer = placer(placement, &strings(&pool["servers"]));
            let keys = strings(&samples["keys"]);
            let placed = keys.iter().map(|key| placer.node_of(key.as_bytes()));
            assert_eq!(&Value::from_iter(placed), expected, "{name}");
            compared += 1;
        }
    }
    assert_eq!(compared, 5);
}

#[test]
fn a_members_share_follows_its_weight() {
    for (name, placement) in SCHEMES {
        let placer = placer(placement, &["127.0.0.1:1,weight=3", "127.0.0.1:2"]);
        let heavy = keys().filter(|key| placer.node_of(key) == 0).count();
        assert!((5400..6600).contains(&heavy), "{name}: {heavy} of 8000");
    }
}

#[test]
fn removing_a_member_moves_only_its_keys() {
    let servers = ["127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3"];
    for (_, placement) in SCHEMES {
        let (before, after) = (
            placer(placement, &servers),
            placer(placement, &servers[..2]),
        );
        for key in keys().filter(|key| before.node_of(key) != 2) {
            assert_eq!(before.node_of(&key), after.node_of(&key));
        }
    }
}

#[test]
fn members_are_named_as_tcp_clients_name_them() {
    let servers = [
        "127.0.0.1:11211",
        "127.0.0.2:9000,tcp-port=11211",
        "127.0.0.3:9000, tcp-port = 11212",
        "127.0.0.4:9000,name=cache:11211",
        "[::1]:9000",
    ];
    let ring = resolve(Placement::Ketama, &servers).unwrap();
    let rest = ["127.0.0.3:11212", "cache:11211", "::1:9000"];
    assert_eq!(names(&ring)[..2], ["127.0.0.1", "127.0.0.2"]);
    assert_eq!(names(&ring)[2..], rest);
    let contest = resolve(Placement::Rendezvous, &servers).unwrap();
    assert_eq!(names(&contest)[..2], ["127.0.0.1:11211", "127.0.0.2:11211"]);
    assert_eq!(names(&contest)[2..], rest);
}

#[test]
fn a_bad_entry_is_refused_with_its_cause() {
    for (text, cause) in [
        ("cache", "not HOST:PORT"),
        ("cache:0", "not HOST:PORT"),
        ("::1:9000", "not HOST:PORT"),
        ("10.0.0.1:11211:1", "not HOST:PORT"),
        ("a:1 b:2", "not HOST:PORT"),
        ("a:1,weight=0", "weight must be"),
        ("a:1,weight=1,weight=2", "given twice"),
        ("a:1,name=", "name must be"),
        ("a:1,b:2", "is not weight"),
        ("a:1,name=b,tcp-port=2", "give one"),
    ] {
        let error = text.parse::<Listing>().unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
    let twins = resolve(Placement::Ketama, &["[::1]:1,name=a", "[::1]:2,name=a"]);
    assert!(twins.unwrap_err().to_string().contains("the name a"));
}

#[test]
fn a_reload_adopts_a_good_file_and_names_the_line_of_a_bad_one() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let write = |text: &str| fs::write(file.path(), text).unwrap();
    write("\u{feff}# caches\r\n\r\n 127.0.0.1:1,weight=2, # old\r\n127.0.0.1:2");
    let source = Source {
        file: Some(file.path().into()),
        ..Source::default()
    };
    let (sender, changes) = mpsc::channel();
    let (follower, members) =
        Follower::start(source, move |new| sender.send(new.to_vec()).unwrap()).unwrap();
    assert_eq!(names(&members), ["127.0.0.1:1", "127.0.0.1:2"]);
    assert_eq!(members[0].weight, 2);

    for (text, cause) in [
        ("127.0.0.1:1\n\noops\n", "line 3: \"oops\""),
        ("127.0.0.1:1\n127.0.0.1:1\n", "line 2: the server"),
        ("# nothing\n", "lists no server"),
    ] {
        write(text);
        let error = follower.reload().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert!(changes.try_recv().is_err());

    write("127.0.0.1:3\n");
    follower.reload().unwrap();
    assert_eq!(names(&changes.try_recv().unwrap()), ["127.0.0.1:3"]);
}

#[test]
fn a_dns_name_is_followed_through_outages_and_rotation() {
    fn answer(hosts: &[&str]) -> impl Fn(&str, u16) -> io::Result<Vec<SocketAddr>> {
        let address = |host: &&str, port| SocketAddr::new(host.parse().unwrap(), port);
        move |_, port| Ok(hosts.iter().map(|host| address(host, port)).collect())
    }
    let source = Source {
        dns: vec!["caches:9000,tcp-port=11212".parse().unwrap()],
        ..Source::default()
    };
    let mut state = State::new(source, &answer(&[])).unwrap();
    assert_eq!(state.members, []);

    let mut changes = Vec::new();
    let mut record = |members: &[Member]| changes.push(names(members).join(" "));
    state.look_up(&answer(&["127.0.0.2", "::1", "127.0.0.1"]), &mut record);
    state.look_up(&answer(&["127.0.0.1", "127.0.0.2"]), &mut record);
    state.look_up(&|_, _| Err(io::ErrorKind::TimedOut.into()), &mut record);
    state.look_up(&answer(&["127.0.0.2"]), &mut record);
    assert_eq!(
        changes,
        ["127.0.0.1:11212 127.0.0.2:11212", "127.0.0.2:11212"]
    );
}

#[test]
fn a_host_without_an_address_keeps_its_place_and_holds_up_no_other() {
    fn answer(hosts: [Option<u8>; 2]) -> impl Fn(&str, u16) -> io::Result<Vec<SocketAddr>> {
        move |host, port| {
            let last = hosts[usize::from(host == "b")].ok_or(io::ErrorKind::NotFound)?;
            Ok(vec![([127, 0, 0, last], port).into()])
        }
    }
    let source = Source {
        servers: vec!["a:1".parse().unwrap(), "b:1".parse().unwrap()],
        ..Source::default()
    };
    let mut state = State::new(source, &answer([None, None])).unwrap();
    for (hosts, expected) in [
        ([None, Some(2)], ["0.0.0.0:0", "127.0.0.2:1"]),
        ([Some(1), None], ["127.0.0.1:1", "127.0.0.2:1"]),
        ([Some(2), None], ["127.0.0.2:1", "0.0.0.1:0"]),
    ] {
        state.look_up(&answer(hosts), &mut |_| ());
        assert_eq!(names(&state.members), ["a:1", "b:1"]);
        let addresses = state
            .members
            .iter()
            .map(|member| member.address.to_string());
        assert_eq!(addresses.collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_file_is_followed_once_it_has_settled() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "127.0.0.1:1").unwrap();
    let source = Source {
        file: Some(file.path().into()),
        ..Source::default()
    };
    let mut state = State::new(source, &source::system_lookup).unwrap();
    let mut changes = Vec::new();
    let (half, whole) = ("127.0.0.1:2", "127.0.0.1:2\n127.0.0.1:3");
    for text in [
        half, whole, whole, whole, "", "", "oops", "oops", half, half,
    ] {
        fs::write(&file, text).unwrap();
        state.watch_file(&source::system_lookup, &mut |members| {
            changes.push(names(members).join("\n"))
        });
    }
    assert_eq!(changes, [whole, half]);
}

#[test]
fn keys_with_the_same_tag_share_a_node() {
    let members = resolve(Placement::Ketama, &["[::1]:1", "[::1]:2", "[::1]:3"]).unwrap();
    for (_, placement) in SCHEMES {
        let [plain, tagged] = [None, Some(*b"{}")].map(|hash_tag| {
            let scheme = Scheme {
                placement,
                hash_tag,
                hash: None,
            };
            Placer::new(scheme, &members)
        });
        for tag in keys().take(50) {
            let key = [b"}a{", &tag[..], b"}{b}"].concat();
            assert_eq!(tagged.node_of(&key), plain.node_of(&tag));
            for key in [[b"{}", &tag[..], b"{b}"], [b"}", &tag[..], b"{"]].map(|key| key.concat()) {
                assert_eq!(tagged.node_of(&key), plain.node_of(&key));
            }
        }
    }
}
