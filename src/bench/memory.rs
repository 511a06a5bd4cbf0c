//! How many items a memcached-compatible server holds: written past full, then counted by reading.

use std::net::SocketAddr;

use clap::value_parser;

use super::session::Session;
use super::{Error, Keys, Progress, Report};

const WINDOW_BYTES: usize = 64 << 10;
const MAX_WINDOW_ITEMS: usize = 512;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "memory")]
pub struct Args {
    /// The size of a key, from 8 to 250
    #[arg(long, value_name = "N", default_value_t = 16)]
    pub key_bytes: usize,

    /// The size of a value
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u32).range(..=1 << 30))]
    pub value_bytes: u32,

    /// The client flags of each item
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub flags: u32,

    /// How many items are written [default: enough that their keys and values alone are a quarter
    /// more than the server's limit]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub keys: Option<u32>,
}

pub fn run(args: &Args, server: SocketAddr) -> Result<Report, Error> {
    let item_bytes = args.key_bytes + args.value_bytes as usize;
    let value_bytes = args.value_bytes as usize;
    let mut session = Session::open(server, Keys::new(args.key_bytes)?)?;
    session.flags = args.flags;
    let limit_bytes = session.limit_bytes()?;
    let enough =
        limit_bytes.and_then(|bytes| (bytes / 4 * 5 / item_bytes as u64 + 1).try_into().ok());
    let written = (args.keys.or(enough))
        .ok_or("the server's stats give no usable limit_maxbytes: pass --keys")?;

    let window = (WINDOW_BYTES / item_bytes).clamp(1, MAX_WINDOW_ITEMS);
    let windows = (0..written)
        .step_by(window)
        .map(|first| (first..written).take(window).collect::<Vec<_>>());
    let progress = Progress::new("writing, then counting", 2 * u64::from(written));
    for items in windows.clone() {
        (items.iter()).for_each(|&item| session.store("set", item, value_bytes));
        session.flush()?;
        progress.advance(items.len() as u64);
    }
    let mut held = 0;
    for items in windows {
        (items.iter()).for_each(|&item| session.get(item, value_bytes));
        held += items.len() - session.flush()?.len();
        progress.advance(items.len() as u64);
    }
    Ok(Report::default()
        .with("items", held)
        .with("written", written)
        .with("limit_bytes", limit_bytes)
        .with(
            "limit_per_item_bytes",
            limit_bytes.map(|bytes| bytes as f64 / held as f64),
        ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::from_flags;
    use crate::bench::session::fifo_server;

    #[test]
    fn it_counts_what_the_server_kept() {
        let report = run(&from_flags(&[]), fifo_server(128, |_| ()))
            .unwrap()
            .to_json();
        assert_eq!(
            (&report["items"], &report["written"]),
            (&128.into(), &427.into())
        );
    }

    #[test]
    fn a_wrong_value_is_an_error() {
        let error = run(&from_flags(&[]), fifo_server(128, |value| value[9] ^= 1)).unwrap_err();
        assert!(error.to_string().contains("a wrong value"));
    }
}
