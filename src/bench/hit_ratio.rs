//! How often a memcached-compatible server misses: on a trace, on Zipf's law, or on a workload.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use clap::value_parser;

use super::load::within;
use super::look_aside::LookAside;
use super::session::Session;
use super::workloads::{self, Workload};
use super::{Error, Keys, Popularity, Progress, Report};

#[derive(Clone, Debug, clap::Args)]
#[group(id = "hit-ratio")]
pub struct Args {
    /// Replay this file of big-endian 32-bit keys instead of drawing keys
    #[arg(long, value_name = "FILE", conflicts_with_all = ["requests", "keys", "zipf", "one_off_percent"])]
    pub trace: Option<PathBuf>,

    /// Run this kind of ordinary traffic, which scales with the server's memory limit
    #[arg(long, value_name = "NAME", conflicts_with_all = ["trace", "requests", "keys", "zipf", "one_off_percent", "warm_up_percent", "value_bytes"])]
    pub workload: Option<Workload>,

    /// The workload's delay, working set or churn, as a share of the memory limit
    #[arg(long, requires = "workload", value_parser = |text: &str| within(text, 0.001, 100.0))]
    pub share: Option<f64>,

    /// The size of the values that the workload's counted gets read
    #[arg(long, value_name = "N", requires = "workload", value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub counted_bytes: Option<u32>,

    /// The size of its other values
    #[arg(long, value_name = "N", requires = "workload", value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub other_bytes: Option<u32>,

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
    let trace = args.trace.as_deref().map(read_trace).transpose()?;
    let mut session = Session::open(server, Keys::new(args.key_bytes)?)?;
    let (gets, misses) = match args.workload {
        Some(workload) => {
            let limit_bytes = session.limit_bytes()?;
            let limit_bytes = limit_bytes.ok_or("the server's stats give no limit_maxbytes")?;
            let shape = workload.shape(args.share, args.counted_bytes, args.other_bytes);
            workloads::run(workload, shape, limit_bytes, LookAside::new(session))?
        }
        None => replay(
            args,
            &trace.unwrap_or_else(|| args.draw()),
            LookAside::new(session),
        )?,
    };
    Ok(Report::default()
        .with("counted_gets", gets)
        .with("misses", misses)
        .with("miss_ratio", misses as f64 / gets as f64))
}

fn replay(args: &Args, items: &[u32], mut client: LookAside) -> Result<(u64, u64), Error> {
    let uncounted = items.len() * usize::from(args.warm_up_percent) / 100;
    let progress = Progress::new("replaying", items.len() as u64);
    for (turn, &item) in items.iter().enumerate() {
        let mixed = u64::from(item.wrapping_mul(0x9e37_79b9));
        let value_bytes =
            args.value_bytes[((mixed * args.value_bytes.len() as u64) >> 32) as usize];
        client.get_or_fill(item, value_bytes as usize, turn >= uncounted)?;
        progress.advance(1);
    }
    client.finish()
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
