//! The flags that only `micad` has, as they are typed, and their help.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::time::Duration;

use clap::value_parser;
use ipnet::IpNet;
use mica_frontend::flags::values;
use mica_frontend::flags::{CommonArgs, extended};
use mica_transport::dpdk;

use crate::engine::{Eviction, IndexKind, Mode};

/// The alias keeps clap from taking the list for several values.
type Cpus = Vec<usize>;

const EXAMPLES: &str = "\
Examples:
  micad                              64 MiB on 127.0.0.1:11211
  micad -l 10.0.0.5 -m 4096 -t 8     4 GiB and eight cores, for the network
  micad --native-port 11211 --metrics 127.0.0.1:9150";

/// A cache server that takes memcached's clients and flags
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "micad", version, max_term_width = 100)]
#[command(after_help = format!("{}\n\n{}\n\n{EXAMPLES}", extended::HELP, super::flash::HELP))]
pub struct Args {
    /// Memory for items and their index
    #[arg(
        short,
        long,
        value_name = "MIB",
        default_value = "64",
        help_heading = "Memory"
    )]
    pub memory_limit: String,

    /// When memory is full, refuse writes instead of evicting
    #[arg(short = 'M', long, help_heading = "Memory")]
    pub disable_evictions: bool,

    /// Use huge pages reserved in vm.nr_hugepages
    #[arg(short = 'L', long, help_heading = "Memory")]
    pub enable_largepages: bool,

    /// Keep no CAS values
    #[arg(short = 'C', long, help_heading = "Memory")]
    pub disable_cas: bool,

    /// Save the cache in this file on stopping, and take it back on starting
    #[arg(short = 'e', long, value_name = "PATH", help_heading = "Warm restart")]
    pub memory_file: Option<OsString>,

    /// End the save after this long, with what has been written [default: 25s]
    #[arg(long, value_name = "TIME", value_parser = values::duration, help_heading = "Warm restart")]
    pub save_timeout: Option<Duration>,

    /// Start empty if the file is older than this [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = values::duration, help_heading = "Warm restart")]
    pub restore_max_age: Option<Duration>,

    #[command(flatten)]
    pub common: CommonArgs,

    /// Port for memcached's plain UDP; 0 is off, -1 is any free port [default: 0]
    #[arg(short = 'U', long, value_name = "PORT", help_heading = "Listening")]
    pub udp_port: Option<String>,

    /// Serve native clients and mica-proxy on UDP: this port, and one more for each thread
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..), help_heading = "Listening")]
    pub native_port: Option<u16>,

    /// Let native clients on this host read the memory for themselves, if they can open this socket
    #[arg(long, value_name = "PATH", help_heading = "Listening")]
    pub one_sided_socket: Option<OsString>,

    /// Let native clients read the memory over RoCE; they meet at this TCP address of the device
    #[arg(long, value_name = "ADDRESS:PORT", help_heading = "Listening")]
    pub rdma: Option<SocketAddr>,

    /// Answer UDP and RDMA only from these networks; they have no logins or TLS
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',', value_parser = values::network, help_heading = "Security")]
    pub native_allow: Vec<IpNet>,

    /// Count requests by the prefix of their key up to this character
    #[arg(short = 'D', value_name = "CHARACTER", help_heading = "Monitoring")]
    pub delimiter: Option<OsString>,

    /// Which cores may touch a partition [default: crcw; erew with only native ports]
    #[arg(long, help_heading = "Engine")]
    pub mode: Option<Mode>,

    /// Which item leaves when memory is full
    #[arg(long, value_name = "POLICY", default_value_t, help_heading = "Engine")]
    pub eviction: Eviction,

    /// What a full bucket of the index does
    #[arg(long, value_name = "KIND", default_value_t, help_heading = "Engine")]
    pub index: IndexKind,

    /// Keep each worker on one CPU, from a list such as 2-5 or else from all
    #[arg(long, value_name = "CPUS", value_parser = values::cpu_list, help_heading = "Engine")]
    pub pin_cores: Option<Option<Cpus>>,

    #[command(flatten)]
    pub dpdk: dpdk::Args,

    /// Print the licence
    #[arg(short = 'i', long, help_heading = None)]
    pub license: bool,

    #[arg(short = 'f', long, hide = true)]
    pub slab_growth_factor: Option<String>,

    #[arg(short = 'n', long, hide = true)]
    pub slab_min_size: Option<String>,

    #[arg(short = 'N', long, alias = "napi_ids", hide = true)]
    pub napi_ids: Option<String>,
}
