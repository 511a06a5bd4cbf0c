//! What the fuzz targets share. All randomness comes from the input, so a failure can be replayed.

pub mod codec;

use std::cell::Cell;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, process};

use fastrand::Rng;
use libfuzzer_sys::arbitrary::{Arbitrary, Unstructured};
use mica::engine::{Config, Core, Engine, Now};
use mica_frontend::logins::{self, Logins};
use mica_frontend::process::Account;
use mica_protocol::{Control, Executor, Expiry, KeyHash, MAX_KEY_BYTES, Request};

pub const MAX_ITEM_BYTES: usize = 40_000;
const MEMORY_BYTES: usize = 2 << 20;

/// The fuzzer's decisions: one byte each while they last, and then seeded by the whole input.
pub struct Choices<'a> {
    bytes: &'a [u8],
    random: Rng,
}

impl<'a> Choices<'a> {
    /// Reads an input as a stream for [`inflate`] and, after `@@`, the choices.
    pub fn split(input: &'a [u8]) -> (Vec<u8>, Self) {
        let mut parts = records(input);
        let stream = inflate(parts.next().unwrap_or_default());
        let choices = Self {
            bytes: parts.next().unwrap_or_default(),
            random: Rng::with_seed(KeyHash::of(input).0),
        };
        (stream, choices)
    }

    pub fn below(&mut self, limit: usize) -> usize {
        match self.bytes.split_off_first() {
            Some(&byte) => usize::from(byte) % limit,
            None => self.random.usize(..limit),
        }
    }

    pub fn among<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }

    /// How much of a stream the next read brings.
    pub fn read_bytes(&mut self) -> usize {
        self.among(&[1, 1, 1, 2, 3, 7, 23, 100, 2_000, 50_000])
    }
}

/// The parts of an input, between each `@@` and the next.
pub fn records(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(input);
    std::iter::from_fn(move || {
        let bytes = rest?;
        let end = memchr::memmem::find(bytes, b"@@");
        rest = end.map(|end| &bytes[end + 2..]);
        Some(&bytes[..end.unwrap_or(bytes.len())])
    })
}

/// Lets short inputs reach the limits: `@k` is a longest key, and `@v` a value of 9,000 bytes.
pub fn inflate(mut input: &[u8]) -> Vec<u8> {
    let mut stream = Vec::new();
    while let Some(at) = memchr::memchr(b'@', input).filter(|_| stream.len() < 100_000) {
        stream.extend_from_slice(&input[..at]);
        let (bytes, rest): (&[u8], _) = match &input[at + 1..] {
            [b'k', rest @ ..] => (&[b'k'; MAX_KEY_BYTES], rest),
            [b'v', rest @ ..] => (&[b'v'; 9_000], rest),
            rest => (b"@", rest),
        };
        stream.extend_from_slice(bytes);
        input = rest;
    }
    stream.extend_from_slice(input);
    stream
}

/// Lends a small, empty engine with one core, made from the first call's `config`. It is flushed
/// and kept, because making one costs far more than running an input.
pub fn with_engine<T>(config: Config, run: impl FnOnce(&mut Core) -> T) -> T {
    thread_local!(static KEPT: Cell<Option<Core>> = const { Cell::new(None) });

    let config = Config {
        memory_bytes: MEMORY_BYTES,
        max_item_bytes: MAX_ITEM_BYTES,
        ..config
    };
    let mut core =
        (KEPT.take()).unwrap_or_else(|| Engine::new(config, |_| {}).unwrap().1.remove(0));
    core.set_time(Now {
        uptime_seconds: 1,
        unix_seconds: 1_800_000_000,
    });
    let result = run(&mut core);

    core.engine().set_memory_limit(MEMORY_BYTES).unwrap();
    core.execute(&Request::control(Control::Flush(Expiry::Never)), 0, |_| {});
    while core.maintain() == Some(Duration::ZERO) {}
    KEPT.set(Some(core));
    result
}

/// Calls `read` with the path of a file that holds `content`.
pub fn with_file<T>(content: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    let path = own_path("file");
    let mut file = fs::File::create_new(&path).unwrap();
    file.write_all(content).unwrap();
    let result = read(&path);
    fs::remove_file(&path).unwrap();
    result
}

/// Lets in the user `u` with the password `p`, by text and by SASL.
pub fn logins() -> Logins {
    with_file(b"u:p", |path| {
        let config = logins::Config {
            auth_file: Some(path.into()),
            sasl: true,
            password_database: None,
        };
        Logins::load(&config, &Account::default()).unwrap()
    })
}

/// A path that is this process's alone. The caller removes what it puts there.
pub fn own_path(name: &str) -> PathBuf {
    env::temp_dir().join(format!("mica-fuzz-{}-{name}", process::id()))
}

/// Lets parsers share a target: an input's first byte says which of them gets the rest.
pub fn check_one_of(input: &[u8], checks: &[fn(&[u8])]) {
    if let [choice, rest @ ..] = input {
        checks[usize::from(*choice) % checks.len()](rest);
    }
}

/// Reads numbers, slices and lists of them out of an input. Those that it is too short for are zero.
pub fn fields<'a, T: Arbitrary<'a>>(input: &'a [u8]) -> T {
    T::arbitrary_take_rest(Unstructured::new(input)).unwrap()
}
