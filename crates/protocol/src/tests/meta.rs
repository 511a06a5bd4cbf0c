use super::*;

fn mg() -> Fetch {
    Fetch {
        lease: true,
        ..Fetch::default()
    }
}

const fn after(seconds: u32) -> Option<Expiry> {
    Some(Expiry::After(seconds))
}

#[test]
fn flags_decode_to_their_requests() {
    let stale = Store {
        flags: 3,
        compare_cas: Some(4),
        new_cas: Some(5),
        invalidate: true,
        ..set(b"v")
    };
    let append = Store {
        mode: StoreMode::Append,
        vivify: true,
        expiry: Expiry::After(9),
        ..set(b"v")
    };
    let emptied = Delete {
        invalidate: true,
        empty: Some(3),
        expiry: after(9),
        ..Delete::default()
    };
    let counter = Arithmetic {
        delta: 1,
        initial: 7,
        vivify: after(9),
        ..Arithmetic::default()
    };
    let table = [
        (
            "mg k v u C4 Pa Lb\r\n",
            Command::Fetch(Fetch {
                value: true,
                peek: true,
                unless_cas: Some(4),
                ..mg()
            }),
        ),
        ("mg aw== b\r\n", Command::Fetch(mg())),
        (
            "me k\r\n",
            Command::Fetch(Fetch {
                peek: true,
                ..Fetch::default()
            }),
        ),
        ("ms k 1 F3 C4 E5 I MR\r\nv\r\n", Command::Store(stale)),
        ("ms k 1 MA N9 T1\r\nv\r\n", Command::Store(append)),
        ("md k I x F3 T9\r\n", Command::Delete(emptied)),
        ("ma k N9 J7 C0\r\n", Command::Arithmetic(counter)),
    ];
    for (input, command) in table {
        assert_actions(input, &[run("k", command)]);
    }
}

#[test]
fn flags_act_in_the_order_given() {
    let touch = Fetch {
        touch: after(9),
        ..mg()
    };
    let table = [
        (
            "mg k T9 t R5\r\n",
            Fetch {
                recache: after(5),
                ..touch
            },
        ),
        (
            "mg k t T9\r\n",
            Fetch {
                ttl_before_touch: true,
                ..touch
            },
        ),
        (
            "mg k R5 T9\r\n",
            Fetch {
                recache: after(5),
                recache_before_touch: true,
                ..touch
            },
        ),
        (
            "mg k N5 T9\r\n",
            Fetch {
                vivify: after(9),
                ..touch
            },
        ),
        (
            "mg k T9 N5\r\n",
            Fetch {
                vivify: after(5),
                ..touch
            },
        ),
    ];
    for (input, fetch) in table {
        assert_actions(input, &[run("k", Command::Fetch(fetch))]);
    }

    let mut created = hit();
    created.item.created = true;
    assert_answers(
        &created,
        &[
            ("ma k t N30\r\n", "HD t-1\r\n"),
            ("ma k N30 t\r\n", "HD t30\r\n"),
        ],
    );
}

#[test]
fn a_hit_answers_the_flags_that_were_asked() {
    assert_answers(
        &hit(),
        &[
            ("mg k\r\n", "HD\r\n"),
            (
                "mg k s v t Oab c f l h k q\r\n",
                "VA 2 s2 t30 Oab c77 f5 l4 h1 kk\r\n42\r\n",
            ),
            ("mg YSBi k b\r\n", "HD kYSBi b\r\n"),
            ("ms k 0 s c f\r\n\r\n", "HD s2 c77\r\n"),
            ("ma k v t\r\n", "VA 2 t30\r\n42\r\n"),
            ("md k c O1\r\n", "HD O1\r\n"),
            ("ms k 0 q\r\n\r\nmd k q\r\nma k q v\r\nmn\r\n", "MN\r\n"),
            (
                "me k\r\n",
                "ME k exp=30 la=4 cas=77 fetch=yes cls=1 size=3\r\n",
            ),
        ],
    );

    let mut stale = hit();
    (stale.item.stale, stale.item.won) = (true, true);
    assert_answers(&stale, &[("mg k s\r\n", "HD s2 X W\r\n")]);
}

#[test]
fn quiet_hides_a_read_that_misses_but_not_a_write() {
    assert_answers(
        &Reply::status(Status::NotFound),
        &[
            ("mg k v s k O1\r\n", "EN kk O1\r\n"),
            ("mg k v q\r\n", ""),
            ("md k q O1\r\n", "NF O1\r\n"),
            ("ma k q v\r\n", "NF\r\n"),
            ("ms k 1 q C1 c s\r\nv\r\n", "NF c0 s1\r\n"),
        ],
    );
}

#[test]
fn a_malformed_command_gets_one_error_even_when_quiet() {
    let table = [
        ("mg\r\n", "bad command line format"),
        ("mg k q !\r\n", "bad command line format"),
        ("mg k \u{e9}\r\n", "bad command line format"),
        ("ms k 1 !\r\n", "bad command line format"),
        ("mg k q y\r\n", "invalid flag"),
        ("mg k v v\r\n", "duplicate flag"),
        ("mg k Tx\r\n", "bad token in command line format"),
        ("mg k! b\r\n", "error decoding key"),
        (
            "md k O12345678901234567890123456789012\r\n",
            "opaque token too long",
        ),
        ("ms k 4 q Mx\r\nquit\r\n", "invalid mode for ms M token"),
        ("ms k 1 q\r\nv??", "bad data chunk"),
        ("ma k Dx\r\n", "invalid or duplicate flag"),
    ];
    for (input, error) in table {
        assert_answers(&hit(), &[(input, &format!("CLIENT_ERROR {error}\r\n"))]);
    }
}
