//! How often a memcached-compatible server misses, for a client that sets what it fails to get.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use clap::value_parser;

use super::load::within;
use super::session::Session;
use super::{Error, Keys, Popularity, Progress, Report};

/// How many gets share a round trip. A window ends before any key's second get, so that this
/// changes only the order of a few different keys' commands.
const MAX_WINDOW_ITEMS: usize = 32;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "hit-ratio")]
pub struct Args {
    /// Replay this file of big-endian 32-bit keys instead of drawing keys
    #[arg(long, value_name = "FILE", conflicts_with_all = ["requests", "keys", "zipf", "one_off_percent"])]
    pub trace: Option<PathBuf>,

    /// How many gets are drawn
    #[arg(long, value_name = "N", default_value_t = 1_500_000, value_parser = value_parser!(u32).range(1..1 << 31))]
    pub requests: u32,

    /// How many keys they are drawn from
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1..1 << 31))]
    pub keys: u32,

    /// The exponent of Zipf's law, by which they are drawn
    #[arg(long, value_name = "EXPONENT", default_value_t = 0.99, value_parser = |text: &str| within(text, 0.0, 10.0))]
    pub zipf: f64,

    /// The share of gets that are for a key never seen again
    #[arg(long, value_name = "PERCENT", default_value_t = 5, value_parser = value_parser!(u8).range(..=100))]
    pub one_off_percent: u8,

    /// The share of gets, at the start, that are not counted
    #[arg(long, value_name = "PERCENT", default_value_t = 50, value_parser = value_parser!(u8).range(..100))]
    pub warm_up_percent: u8,

    /// The size of a key, from 8 to 250
    #[arg(long, value_name = "N", default_value_t = 20)]
    pub key_bytes: usize,

    /// The sizes of values, of which each key has one
    #[arg(long, value_name = "N,..", value_delimiter = ',', default_value = "40,100,100,273", value_parser = value_parser!(u32).range(..=1 << 30))]
    pub value_bytes: Vec<u32>,
}

pub fn run(args: &Args, server: SocketAddr) -> Result<Report, Error> {
    let items = match &args.trace {
        Some(path) => read_trace(path)?,
        None => args.draw(),
    };
    let (warm_up, counted) = items.split_at(items.len() * usize::from(args.warm_up_percent) / 100);
    let value_bytes = |item: u32| {
        let mixed = u64::from(item.wrapping_mul(0x9e37_79b9));
        args.value_bytes[((mixed * args.value_bytes.len() as u64) >> 32) as usize] as usize
    };
    let mut session = Session::open(server, Keys::new(args.key_bytes)?, value_bytes)?;
    let progress = Progress::new("replaying", items.len() as u64);

    let mut missed = Vec::new();
    let mut replay = |mut items: &[u32]| -> Result<usize, Error> {
        let mut misses = 0;
        while !items.is_empty() {
            let most = items.len().min(MAX_WINDOW_ITEMS);
            let repeat = (1..most).find(|&end| items[..end].contains(&items[end]));
            let window;
            (window, items) = items.split_at(repeat.unwrap_or(most));
            missed = session.exchange(&missed, window)?;
            misses += missed.len();
            progress.advance(window.len() as u64);
        }
        Ok(misses)
    };
    replay(warm_up)?;
    let misses = replay(counted)?;
    Ok(Report::default()
        .with("counted_gets", counted.len())
        .with("misses", misses)
        .with("miss_ratio", misses as f64 / counted.len() as f64))
}

impl Args {
    fn draw(&self) -> Vec<u32> {
        let popularity = Popularity::zipf(self.keys, self.zipf);
        let mut rng = fastrand::Rng::with_seed(1);
        let draw = |turn| match rng.u8(..100) < self.one_off_percent {
            true => self.keys + turn,
            false => popularity.sample(&mut rng),
        };
        (0..self.requests).map(draw).collect()
    }
}

fn read_trace(path: &Path) -> Result<Vec<u32>, Error> {
    let name = path.display();
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {name}: {error}"))?;
    if [&b"\xfd7zXZ"[..], b"\x1f\x8b\x08", b"\x28\xb5\x2f\xfd"]
        .iter()
        .any(|magic| bytes.starts_with(magic))
    {
        return Err(format!("{name} is compressed: unpack it first").into());
    }
    match bytes.as_chunks() {
        (keys @ [_, ..], []) => Ok(keys.iter().copied().map(u32::from_be_bytes).collect()),
        _ => Err(format!(
            "{name} is not a run of 32-bit keys: it has {} bytes",
            bytes.len()
        )
        .into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::from_flags;
    use crate::bench::session::fifo_server;

    fn replay(trace: &[u8], flags: &[&str]) -> Result<Report, Error> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, trace)?;
        let flags = [flags, &["--trace", file.path().to_str().unwrap()]].concat();
        run(&from_flags(&flags), fifo_server(100, |_| ()))
    }

    #[test]
    fn only_a_keys_first_get_misses_while_there_is_room() {
        let trace = [1, 1, 2, 1, 3, 3, 2, 3].map(u32::to_be_bytes).concat();
        assert_eq!(replay(&trace, &[]).unwrap().to_json()["miss_ratio"], 0.25);
        assert_eq!(
            replay(&trace, &["--warm-up-percent", "0"])
                .unwrap()
                .to_json()["misses"],
            3
        );
    }

    #[test]
    fn a_file_that_is_no_trace_is_refused() {
        for (bytes, cause) in [
            (&b""[..], "0 bytes"),
            (b"12345", "5 bytes"),
            (b"\xfd7zXZ\0\0\0", "unpack"),
        ] {
            assert!(replay(bytes, &[]).unwrap_err().to_string().contains(cause));
        }
    }
}
