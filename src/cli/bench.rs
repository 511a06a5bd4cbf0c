//! `mica bench`.

use std::io::Write;
use std::time::Duration;

use clap::{Arg, Args, Command};
use mica_native::pool::Source;

use super::{Common, Failure};
use crate::bench::{client, engine, hit_ratio, memory, native, tcp};

#[derive(Debug, clap::Subcommand)]
pub enum Bench {
    /// Load any memcached-compatible server over TCP
    ///
    /// The keys are stored first, and may evict others.
    #[command(arg = tcp_server())]
    Tcp(tcp::Args),
    /// Load mica servers over the native protocol, through the kernel or DPDK
    ///
    /// The keys are stored first, and may evict others.
    Native(native::Args),
    /// Load mica servers through mica::Client, from threads that block or from async tasks
    ///
    /// The keys are stored first, and may evict others. With --one-sided, each is then read once.
    Client(client::Args),
    /// Run mica's engine in this process, with no server and no sockets
    Engine(engine::Args),
    /// Count the items that any memcached-compatible server holds when it is full
    ///
    /// What the server held before is evicted.
    #[command(arg = tcp_server())]
    Memory(memory::Args),
    /// Count how often any memcached-compatible server misses, when each miss is followed by a set
    ///
    /// What the server held before may be evicted.
    #[command(arg = tcp_server())]
    HitRatio(hit_ratio::Args),
}

/// The tool's `--server`, with the help that is true of a benchmark over TCP.
fn tcp_server() -> Arg {
    let flags = Source::augment_args(Command::new("source"));
    let server = (flags.get_arguments()).find(|flag| flag.get_long() == Some("server"));
    (server.expect("a source has servers").clone())
        .value_name("HOST:PORT")
        .help("The one server to measure, by its TCP port")
        .long_help(None)
}

pub fn run(common: &Common, bench: &Bench, out: &mut dyn Write) -> Result<(), Failure> {
    if common.timeout.is_some() {
        return Err(Failure::Usage("a benchmark takes no --timeout".into()));
    }
    if common.one_sided && !matches!(bench, Bench::Client(_)) {
        return Err(Failure::Usage(
            "of the benchmarks, only client takes --one-sided".into(),
        ));
    }
    let report = match bench {
        Bench::Engine(_) if !common.source.is_empty() => {
            return Err(Failure::Usage("this benchmark takes no server".into()));
        }
        Bench::Client(args) => client::run(
            args,
            &common.client_with(Some(Duration::from_secs(5)))?,
            common.one_sided,
        ),
        Bench::Engine(args) => engine::run(args),
        Bench::Memory(args) => memory::run(args, common.only_server()?),
        Bench::HitRatio(args) => hit_ratio::run(args, common.only_server()?),
        Bench::Tcp(args) => tcp::run(args, common.only_server()?),
        Bench::Native(args) => {
            let source = common.source()?;
            native::run(args, source.scheme(), &source.resolve()?)
        }
    };
    let report = report.map_err(|error| Failure::Other(error.to_string()))?;
    if common.json {
        return Ok(writeln!(out, "{}", report.to_json())?);
    }
    Ok(write!(out, "{report}")?)
}
