//! The command line: the flags shared with `micad`, the pool and DPDK.

use std::ffi::OsString;
use std::time::Duration;

use clap::CommandFactory;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use mica_frontend::flags::{self, Common, CommonArgs, Stop, extended};
use mica_frontend::listen::Host;
use mica_native::pool::Source;
use mica_native::{OnReturn, RouterConfig};
use mica_transport::dpdk;

const EXAMPLES: &str = "\
Examples:
  mica-proxy --server 10.0.0.5:11211 --server 10.0.0.6:11211
  mica-proxy --server-file /etc/mica/servers --metrics 127.0.0.1:9151
  mica-proxy -l 0.0.0.0 --server-dns mica.default.svc:11211";

/// Serves stock memcached clients from a pool of micad nodes
#[derive(Debug, clap::Parser)]
#[command(name = "mica-proxy", version, max_term_width = 100)]
#[command(after_help = format!("{}\n\n{EXAMPLES}", extended::HELP))]
struct Args {
    #[command(flatten)]
    source: Source,

    /// How long a node may be silent before its keys miss and its writes fail [default: 1]
    #[arg(long, value_name = "SECONDS", value_parser = node_timeout, help_heading = "Servers")]
    node_timeout: Option<Duration>,

    /// What to do about old values on a node that was away, or whose keys have moved
    #[arg(long, value_name = "POLICY", default_value = "replay", value_parser = policies(), help_heading = "Servers")]
    on_return: OnReturn,

    #[command(flatten)]
    common: CommonArgs,

    #[command(flatten)]
    dpdk: dpdk::Args,
}

#[derive(Debug)]
pub struct Settings {
    pub common: Common,
    pub source: Source,
    pub node_timeout: Duration,
    pub on_return: OnReturn,
    pub dpdk: dpdk::Args,
}

fn node_timeout(text: &str) -> Result<Duration, &'static str> {
    let time = text
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    time.filter(|time| RouterConfig::PATIENCES.contains(time))
        .ok_or("it must be a number of seconds from 0.2 to 60")
}

fn policies() -> impl TypedValueParser<Value = OnReturn> {
    let values = [
        PossibleValue::new("replay")
            .help("Delete the keys whose writes failed, and those that moved"),
        PossibleValue::new("flush").help("Also flush a node whenever it was down or has restarted"),
        PossibleValue::new("keep").help("Delete nothing, so that old values can come back"),
    ];
    PossibleValuesParser::new(values).map(|name| match name.as_str() {
        "flush" => OnReturn::Flush,
        "keep" => OnReturn::Keep,
        _ => OnReturn::Replay,
    })
}

pub fn parse(words: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Settings, Stop> {
    let Args {
        mut source,
        node_timeout,
        on_return,
        common,
        dpdk,
    } = flags::parse(Args::command(), words)?;
    if source.is_empty() {
        return Err(Stop::refusal(
            "name the nodes with --server, --server-file or --server-dns",
        ));
    }
    source.check().map_err(Stop::refusal)?;
    // A daemon leaves its directory before the file is read again.
    source.file = source
        .file
        .map(std::path::absolute)
        .transpose()
        .map_err(Stop::refusal)?;
    let mut common = common.resolve(Host::Loopback).map_err(Stop::refusal)?;
    if common.track_sizes {
        common
            .notices
            .add("-o track_sizes has no effect: it is the nodes that count");
    }
    Ok(Settings {
        common,
        source,
        node_timeout: node_timeout.unwrap_or(RouterConfig::DEFAULT_PATIENCE),
        on_return,
        dpdk,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_must_be_named() {
        assert!(parse(["mica-proxy", "-p", "1"]).is_err());
        let settings = parse(["mica-proxy", "-t2", "--server-file", "servers"]).unwrap();
        assert_eq!(settings.common.threads, 2);
        assert!(settings.source.file.unwrap().is_absolute());
    }
}
