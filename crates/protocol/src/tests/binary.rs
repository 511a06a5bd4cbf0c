use super::*;

const OPAQUE: [u8; 4] = *b"opaq";

/// The parts are the extras, the key and the value.
fn packet(magic: u8, opcode: u8, code: u16, cas: u64, parts: [&[u8]; 3]) -> Vec<u8> {
    let body = parts.concat();
    let header: [&[u8]; 7] = [
        &[magic, opcode],
        &(parts[1].len() as u16).to_be_bytes(),
        &[parts[0].len() as u8, 0],
        &code.to_be_bytes(),
        &(body.len() as u32).to_be_bytes(),
        &OPAQUE,
        &cas.to_be_bytes(),
    ];
    [header.concat(), body].concat()
}

pub fn request(opcode: u8, cas: u64, parts: [&[u8]; 3]) -> Vec<u8> {
    packet(0x80, opcode, 0, cas, parts)
}

fn keyed(opcode: u8, extras_bytes: usize) -> Vec<u8> {
    request(opcode, 0, [&vec![0; extras_bytes], b"k", b""])
}

#[test]
fn packets_decode_to_their_requests() {
    let stored = Store {
        flags: 1,
        expiry: Expiry::At(u32::MAX),
        compare_cas: Some(8),
        ..set(b"v")
    };
    let counter = |exptime: u32| {
        [
            &2_u64.to_be_bytes()[..],
            &3_u64.to_be_bytes(),
            &exptime.to_be_bytes(),
        ]
        .concat()
    };
    let increment = Arithmetic {
        delta: 2,
        initial: 3,
        ..Arithmetic::default()
    };
    let created = Arithmetic {
        vivify: Some(Expiry::After(9)),
        ..increment
    };
    let touch = Fetch {
        value: true,
        touch: Some(Expiry::Never),
        ..Fetch::default()
    };
    let table = [
        (keyed(0x0d, 0), Command::Get),
        (keyed(0x24, 4), Command::Fetch(touch)),
        (
            request(0x02, 8, [b"\0\0\0\x01\xff\xff\xff\xff", b"k", b"v"]),
            Command::Store(stored),
        ),
        (
            request(0x05, 0, [&counter(u32::MAX), b"k", b""]),
            Command::Arithmetic(increment),
        ),
        (
            request(0x15, 0, [&counter(9), b"k", b""]),
            Command::Arithmetic(created),
        ),
    ];
    for (input, command) in table {
        assert_actions(input, &[run("k", command)]);
    }
}

#[test]
fn a_get_is_answered_byte_for_byte() {
    let expected = b"\x81\x0c\0\x01\x04\0\0\0\0\0\0\x07opaq\0\0\0\0\0\0\0\x4d\0\0\0\x05k42";
    assert_eq!(answer(keyed(0x0c, 0), &hit()), expected);
}

#[test]
fn each_outcome_has_its_code_and_body() {
    let status = Reply::status;
    let table: [(_, _, _, _, _, [&[u8]; 3]); 7] = [
        (0x01, 8, hit(), 0, 77, [b"", b"", b""]),
        (0x05, 20, hit(), 0, 77, [b"", b"", &42_u64.to_be_bytes()]),
        (0x04, 0, hit(), 0, 0, [b"", b"", b""]),
        (
            0x00,
            0,
            status(Status::NotFound),
            1,
            0,
            [b"", b"", b"Not found"],
        ),
        (0x0c, 0, status(Status::NotFound), 1, 0, [b"", b"k", b""]),
        (
            0x12,
            8,
            status(Status::NotStored),
            2,
            0,
            [b"", b"", b"Data exists for key."],
        ),
        (
            0x0e,
            0,
            status(Status::NotStored),
            5,
            0,
            [b"", b"", b"Not stored."],
        ),
    ];
    for (opcode, extras_bytes, reply, code, cas, parts) in table {
        let expected = packet(0x81, opcode, code, cas, parts);
        assert_eq!(
            answer(keyed(opcode, extras_bytes), &reply),
            expected,
            "{opcode:#x}"
        );
    }
}

#[test]
fn quiet_reads_hide_misses_and_quiet_writes_hide_success() {
    let reads = [keyed(0x09, 0), keyed(0x0d, 0), keyed(0x1e, 4)].concat();
    let writes = [keyed(0x11, 8), keyed(0x14, 0), keyed(0x16, 20)].concat();
    assert_eq!(answer(reads, &Reply::status(Status::NotFound)), b"");
    assert_eq!(answer(writes, &hit()), b"");
}

#[test]
fn a_packet_of_the_wrong_shape_is_refused_and_ends_the_connection() {
    let long_key = request(0x00, 0, [b"", &[b'k'; MAX_KEY_BYTES + 1], b""]);
    for wrong in [
        keyed(0x01, 0),
        keyed(0x04, 4),
        keyed(0x05, 8),
        keyed(0x0a, 0),
        long_key,
    ] {
        let refusal = packet(0x81, wrong[1], 4, 0, [b"", b"", b"Invalid arguments"]);
        assert_eq!(answer([wrong, keyed(0x00, 0)].concat(), &hit()), refusal);
    }
}

#[test]
fn an_unknown_or_oversized_packet_is_swallowed() {
    let unknown = Action::Say(Phrase {
        code: 0x81,
        text: "Unknown command",
    });
    let table = [(0x77, unknown), (0x0e, Action::TooLarge(None))];
    for (opcode, action) in table {
        let input = [
            request(opcode, 0, [b"", b"k", &[0x80; 2000]]),
            keyed(0x00, 0),
        ]
        .concat();
        assert_actions(input, &[action, run("k", Command::Get)]);
    }
}
