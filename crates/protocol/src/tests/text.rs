use super::*;
use crate::text::{MAX_GET_LINE_BYTES, MAX_LINE_BYTES};

const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format\r\n";

#[test]
fn commands_decode_to_their_requests() {
    let touch = |value, expiry| {
        Command::Fetch(Fetch {
            value,
            touch: Some(expiry),
            ..Fetch::default()
        })
    };
    let store = |store| run("k", Command::Store(store));
    let flush = |when| Action::Run(Request::control(Control::Flush(when)));
    let decrement = Arithmetic {
        direction: Direction::Decrement,
        delta: u64::MAX,
        ..Arithmetic::default()
    };
    let table = [
        ("get k\n", run("k", Command::Get)),
        ("gat 9 k\r\n", run("k", touch(true, Expiry::After(9)))),
        ("touch k -1\r\n", run("k", touch(false, Expiry::EXPIRED))),
        (
            "touch k 2592001\r\n",
            run("k", touch(false, Expiry::At(2_592_001))),
        ),
        (
            "touch k 4000000000\r\n",
            run("k", touch(false, Expiry::At(4_000_000_000))),
        ),
        (
            "set k 4294967295 0 2 \r\n\r\n\r\n",
            store(Store {
                flags: u32::MAX,
                ..set(b"\r\n")
            }),
        ),
        (
            "prepend  k 0 0 0\r\n\r\n",
            store(Store {
                mode: StoreMode::Prepend,
                ..set(b"")
            }),
        ),
        (
            "cas k 0 0 1 8\r\nv\r\n",
            store(Store {
                compare_cas: Some(8),
                ..set(b"v")
            }),
        ),
        (
            "delete k 10\r\n",
            run("k", Command::Delete(Delete::default())),
        ),
        (
            "decr k 18446744073709551615\r\n",
            run("k", Command::Arithmetic(decrement)),
        ),
        ("flush_all noreply\r\n", flush(Expiry::Never)),
        ("flush_all 5 noreply\r\n", flush(Expiry::After(5))),
        ("watch\r\n", Action::Watch(Topics::FETCHES)),
        ("quit\r\n", Action::Quit(None)),
        ("POST / HTTP/1.1\r\n", Action::Close(None)),
    ];
    for (input, action) in table {
        assert_actions(input, &[action]);
    }
}

#[test]
fn successes_are_spelled_as_memcached_spells_them() {
    assert_answers(
        &hit(),
        &[
            (
                "get a  b a \r\n",
                "VALUE a 5 2\r\n42\r\nVALUE b 5 2\r\n42\r\nVALUE a 5 2\r\n42\r\nEND\r\n",
            ),
            ("gats 0 a\r\n", "VALUE a 5 2 77\r\n42\r\nEND\r\n"),
            ("get noreply\r\n", "VALUE noreply 5 2\r\n42\r\nEND\r\n"),
            ("add k 0 0 1\r\nv\r\n", "STORED\r\n"),
            ("incr k 1\r\n", "42\r\n"),
            ("touch k 1\r\n", "TOUCHED\r\n"),
            ("delete k\r\n", "DELETED\r\n"),
            ("flush_all\r\n", "OK\r\n"),
            ("stats reset\r\n", "RESET\r\n"),
            ("version\r\n", "VERSION 1.6.45\r\n"),
        ],
    );
    assert_answers(
        &Reply::payload(b"pid 7\nversion 1 2\n"),
        &[("stats \r\n", "STAT pid 7\r\nSTAT version 1 2\r\nEND\r\n")],
    );
}

#[test]
fn failures_are_spelled_as_memcached_spells_them() {
    let table = [
        (Status::NotFound, "get a b\r\n", "END\r\n"),
        (Status::Unavailable, "get a\r\n", "END\r\n"),
        (Status::NotFound, "incr k 1\r\n", "NOT_FOUND\r\n"),
        (Status::Exists, "cas k 0 0 0 1\r\n\r\n", "EXISTS\r\n"),
        (Status::NotStored, "add k 0 0 0\r\n\r\n", "NOT_STORED\r\n"),
        (
            Status::OutOfMemory,
            "set k 0 0 0\r\n\r\n",
            "SERVER_ERROR out of memory storing object\r\n",
        ),
        (
            Status::Forbidden,
            "flush_all\r\n",
            "CLIENT_ERROR flush_all not allowed\r\n",
        ),
        (Status::NotNumeric, "incr k 1 noreply\r\n", ""),
    ];
    for (status, input, expected) in table {
        assert_answers(&Reply::status(status), &[(input, expected)]);
    }
}

#[test]
fn a_malformed_command_gets_one_error() {
    let long_key = "k".repeat(MAX_KEY_BYTES + 1);
    assert_answers(
        &hit(),
        &[
            ("bogus\r\n", "ERROR\r\n"),
            ("\r\n", BAD_FORMAT),
            ("get\r\n", BAD_FORMAT),
            (&format!("get a {long_key} b\r\n"), BAD_FORMAT),
            (&format!("set {long_key} 0 0 4\r\nquit\r\n"), BAD_FORMAT),
            ("set k x 0 4\r\nquit\r\n", BAD_FORMAT),
            ("set k 0 0 -1\r\n", BAD_FORMAT),
            ("set k 0 0 1\r\nv??", "CLIENT_ERROR bad data chunk\r\n"),
            ("set k x 0 1 noreply\r\nv\r\n", ""),
            ("delete a b c d e\r\n", "ERROR\r\n"),
            (
                "gat soon k\r\n",
                "CLIENT_ERROR invalid exptime argument\r\n",
            ),
            (
                "incr k -1\r\n",
                "CLIENT_ERROR invalid numeric delta argument\r\n",
            ),
        ],
    );
}

#[test]
fn an_oversized_value_is_swallowed_and_only_a_set_drops_the_old_one() {
    let drop_old = Request::new(b"k", Command::Delete(Delete::default()));
    let largest = "v".repeat(964);
    let store = |name, value: &str| format!("{name} k 0 0 {}\r\n{value}\r\nquit\r\n", value.len());
    let table = [
        (
            store("set", &largest),
            run("k", Command::Store(set(largest.as_bytes()))),
        ),
        (
            store("set", &"v".repeat(965)),
            Action::TooLarge(Some(drop_old)),
        ),
        (store("append", &"v".repeat(965)), Action::TooLarge(None)),
    ];
    for (input, action) in table {
        assert_actions(input, &[action, Action::Quit(None)]);
    }
}

#[test]
fn only_a_retrieval_may_have_a_very_long_line() {
    let too_long = [Action::Close(Some(Phrase::line(
        "CLIENT_ERROR line too long",
    )))];
    let padded = |start: &str, bytes: usize| start.to_owned() + &" ".repeat(bytes);
    assert_actions(padded("delete k", MAX_LINE_BYTES), &[Action::Close(None)]);
    assert_actions(
        padded("get k", MAX_LINE_BYTES) + "\r\n",
        &[run("k", Command::Get)],
    );
    assert_actions(padded("get k", MAX_GET_LINE_BYTES), &too_long);
}

#[test]
fn before_a_login_nothing_else_is_decoded() {
    let mut actions = [
        Action::Say(Phrase::line("CLIENT_ERROR unauthenticated")),
        Action::LogIn {
            user: b"me",
            password: b"a b",
        },
    ]
    .into_iter();
    let input = b"flush_all\r\nset x 0 0 6\r\nme a b\r\n";
    decode_each(
        Decoder::new(None, true, MAX_ITEM_BYTES),
        [&input[..]],
        |message| {
            assert_eq!(Some(message.action), actions.next());
        },
    );
    assert_eq!(actions.next(), None);
}

#[test]
fn a_dump_escapes_a_key_that_could_forge_a_line() {
    let table = [
        (
            "lru_crawler metadump all\r\n",
            "key=a%0D%0AEND exp=1030 la=996 cas=77 fetch=yes cls=1 size=8 flags=5 \nEND\r\n",
        ),
        ("lru_crawler mgdump all\r\n", "mg YQ0KRU5E b\r\nEN\r\n"),
        (
            "stats cachedump 1 0\r\n",
            "ITEM a%0D%0AEND [2 b; 1030 s]\r\nEND\r\n",
        ),
        ("stats cachedump 2 0\r\n", "END\r\n"),
    ];
    for (input, expected) in table {
        let mut out = Vec::new();
        decode_each(decoder(), [input.as_bytes()], |message| {
            if let Action::Dump(mut dump) = message.action {
                dump.put(b"a\r\nEND", &hit().item, 1000, &mut out);
                dump.finish(Status::Ok, &mut out);
            }
        });
        assert_eq!(String::from_utf8_lossy(&out), expected);
    }
}
