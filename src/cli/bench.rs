//! `mica bench`.

use std::io::Write;

use super::{Common, Failure};
use crate::bench::{native, tcp};

#[derive(Debug, clap::Subcommand)]
pub enum Bench {
    /// Load any memcached-compatible server over TCP
    ///
    /// Here --server takes the server's TCP port. The keys are stored first, and may evict others.
    Tcp(tcp::Args),
    /// Load mica servers over the native protocol, through the kernel or DPDK
    ///
    /// The keys are stored first, and may evict others.
    Native(native::Args),
}

pub fn run(common: &Common, bench: &Bench, out: &mut dyn Write) -> Result<(), Failure> {
    if common.timeout.is_some() {
        return Err(Failure::Usage("a benchmark takes no --timeout".into()));
    }
    let report = match bench {
        Bench::Tcp(args) => tcp::run(args, common.only_server()?),
        Bench::Native(args) => {
            let source = common.source()?;
            native::run(args, source.placement, &source.resolve()?)
        }
    };
    let report = report.map_err(|error| Failure::Other(error.to_string()))?;
    if common.json {
        return Ok(writeln!(out, "{}", report.to_json())?);
    }
    Ok(write!(out, "{report}")?)
}
