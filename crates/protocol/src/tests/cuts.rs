use fastrand::Rng;

use super::binary::request;
use super::*;

fn messages<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<String> {
    let mut messages = Vec::new();
    decode_each(decoder(), pieces, |message| {
        messages.push(format!("{message:?}"))
    });
    messages
}

/// Strings `samples` together at random, with a few bytes damaged, and cuts that in several ways.
fn assert_cuts_change_nothing(samples: &[Vec<u8>]) {
    let mut decoded = 0;
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let mut stream: Vec<u8> = (0..12)
            .flat_map(|_| samples[rng.usize(..samples.len())].clone())
            .collect();
        for _ in 0..rng.usize(..4) {
            let place = rng.usize(..stream.len());
            stream[place] = rng.choice(*b"\0\x01\n\r 9q\xff").unwrap();
        }

        let whole = messages([&stream[..]]);
        for piece_bytes in [1, 2, rng.usize(3..100)] {
            assert_eq!(messages(stream.chunks(piece_bytes)), whole, "seed {seed}");
        }
        decoded += whole.len();
    }
    assert!(decoded > 2000, "only {decoded} messages");
}

#[test]
fn text_and_meta_decode_the_same_however_they_are_cut() {
    let oversized = format!("set k 0 0 1000\r\n{}\r\n", "get k\r\n   ".repeat(100));
    let samples = [
        "get a  bb ccc \r\n",
        "gats 5 a b\n",
        "set k 1 2 4 noreply\r\n\r\n\r\n\r\n",
        "cas k 0 0 1 x\r\nv\r\n",
        "incr k 10\r\n",
        "stats items\r\n",
        "mg YSBi b v k O12 T5\r\n",
        "ms k 3 q MA\r\nabc\r\n",
        "mn\r\n",
        &oversized,
    ];
    assert_cuts_change_nothing(&samples.map(|sample| sample.as_bytes().to_vec()));
}

#[test]
fn binary_decodes_the_same_however_it_is_cut() {
    assert_cuts_change_nothing(&[
        request(0x0d, 0, [b"", b"key", b""]),
        request(0x11, 7, [&[1; 8], b"key", b"value"]),
        request(0x05, 0, [&[2; 20], b"n", b""]),
        request(0x01, 0, [&[0; 8], b"k", &[0x80; 1000]]),
        request(0x77, 0, [b"", b"", b"unknown"]),
        request(0x0a, 0, [b"", b"", b""]),
    ]);
}
