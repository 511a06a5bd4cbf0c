//! Whatever a server answers, `mica warm` takes only possible keys and whole values within its
//! limit, each for the key that asked for it, and its errors hold no control character. From an
//! honest server it takes exactly the keys and items that were sent.

use std::io::Write;

use memchr::memmem;
use mica::cli::warm::key_file;
use mica::cli::warm::source::{Listed, Reading, Source};
use mica_fuzz::{Choices, fields};
use mica_protocol::{MAX_KEY_BYTES, escape};

use crate::Peer;

const MAX_VALUE_BYTES: usize = 100;

fn source<'a>(bytes: &'a [u8], choices: Choices<'a>) -> Source<Peer<'a>> {
    let may_block = false;
    Source::over(
        "old",
        Peer {
            bytes,
            choices,
            may_block,
        },
    )
}

fn check_failure(failure: impl std::fmt::Debug) {
    // Debugging output spells a control character with one backslash, and our escapes with two.
    let message = format!("{failure:?}").replace("\\\\", "");
    assert!(
        !["\\r", "\\n", "\\0", "\\u{1b}"]
            .iter()
            .any(|raw| message.contains(raw))
    );
}

pub fn check_listing(input: &[u8]) {
    let (stream, choices) = Choices::split(input);
    let mut source = source(&stream, choices);
    if stream.starts_with(b"S")
        && let Err(failure) = source.count_items()
    {
        return check_failure(failure);
    }
    let mut count = 0;
    let listed = source.list(|key| {
        assert!((1..=MAX_KEY_BYTES).contains(&key.len()));
        count += 1;
        Ok(())
    });
    assert!(count <= memmem::find_iter(&stream, b"key=").count());
    let has = |word: &[u8]| memmem::find(&stream, word).is_some();
    match listed {
        Ok(Listed::All) => assert!(has(b"END") || has(b"NOTSTARTED")),
        Ok(Listed::Busy) => assert_eq!(count, 0),
        Err(failure) => check_failure(failure),
    }
}

pub fn check_replies(input: &[u8]) {
    let (stream, choices) = Choices::split(input);
    let keys = [&b"a"[..], b"b c", b"d"].map(Vec::from);
    let mut expected = keys.iter();
    let outcome = source(&stream, choices).read(&keys, MAX_VALUE_BYTES, |key, reading| {
        assert_eq!(key, expected.next().unwrap());
        if let Reading::Item(item) = reading {
            assert!(item.value.len() <= MAX_VALUE_BYTES && item.ttl_seconds != Some(0));
            let line = |end: &[u8]| [b"\n", &item.value[..], end].concat();
            let is_there = |line: Vec<u8>| memmem::find(&stream, &line).is_some();
            assert!(is_there(line(b"\n")) || is_there(line(b"\r\n")));
        }
        Ok(())
    });
    match outcome {
        Ok(()) => assert!(expected.next().is_none()),
        Err(failure) => check_failure(failure),
    }
}

/// A key, a value, flags, a TTL and whether it is stale.
type Item<'a> = (&'a [u8], &'a [u8], u32, Option<u16>, bool);

pub fn check_copy(input: &[u8]) {
    let mut items: Vec<Item> = fields(input);
    items.retain(|(key, ..)| (1..=MAX_KEY_BYTES).contains(&key.len()));
    let mut stream = Vec::new();
    for (key, ..) in &items {
        writeln!(stream, "key={} exp=-1 size=9", escape::uri(key)).unwrap();
    }
    stream.extend(b"END\r\n");
    for (index, &(_, value, flags, ttl, is_stale)) in items.iter().enumerate() {
        let (bytes, ttl) = (value.len(), ttl.map_or(-1, i32::from));
        let marks = if is_stale { " X W" } else { "" };
        write!(stream, "VA {bytes} f{flags} t{ttl} c7 O{index}{marks}\r\n").unwrap();
        stream.extend([value, b"\r\n"].concat());
    }
    stream.extend(b"HD\r\n".repeat(items.iter().filter(|item| item.4).count()));

    let mut source = source(&stream, Choices::split(input).1);
    let (mut file, mut queue) = key_file::create().unwrap();
    assert!(matches!(source.list(|key| file.push(key)), Ok(Listed::All)));
    file.flush().unwrap();
    drop(file);
    let keys = queue.take(usize::MAX, usize::MAX, <[u8]>::len).unwrap();
    assert!(keys.iter().eq(items.iter().map(|item| item.0)));

    let mut items = items.into_iter();
    let outcome = source.read(&keys, MAX_VALUE_BYTES, |_, reading| {
        let (_, value, flags, ttl, is_stale) = items.next().unwrap();
        match reading {
            Reading::Item(item) => {
                assert!(!is_stale && item.value == value && item.flags == flags);
                assert_eq!(item.ttl_seconds, ttl.map(u32::from));
            }
            Reading::Invalidated => assert!(is_stale),
            Reading::TooLarge => assert!(value.len() > MAX_VALUE_BYTES),
            Reading::Gone => assert_eq!(ttl, Some(0)),
            Reading::Refused => panic!("nothing was refused"),
        }
        Ok(())
    });
    assert!(outcome.is_ok() && items.next().is_none());
}
