//! The shared flags as they are typed, and their help.
//!
//! Values stay text, since only the last of a repeated flag has to make sense.

use std::ffi::OsString;

use clap::{ArgAction, ValueHint};

use crate::listen::Protocol;
use crate::metrics::Binding;

#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct CommonArgs {
    /// Addresses or host names, each with an optional :PORT; * is every interface [default: loopback]
    #[arg(short, long, value_name = "ADDRESS,...", help_heading = "Listening")]
    pub listen: Vec<String>,

    /// TCP port; 0 is off, -1 is any free port [default: 11211]
    #[arg(short, long, help_heading = "Listening")]
    pub port: Option<String>,

    /// Listen on a Unix socket instead of the network
    #[arg(short = 's', long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = "Listening")]
    pub unix_socket: Option<OsString>,

    /// The Unix socket's permissions, in octal
    #[arg(
        short = 'a',
        long,
        value_name = "MODE",
        default_value = "700",
        help_heading = "Listening"
    )]
    pub unix_mask: String,

    /// What clients may speak [default: auto]
    #[arg(short = 'B', long, value_name = "NAME", help_heading = "Listening")]
    pub protocol: Option<Protocol>,

    /// Connections that may wait to be accepted
    #[arg(
        short = 'b',
        long,
        value_name = "COUNT",
        default_value = "1024",
        help_heading = "Listening"
    )]
    pub listen_backlog: String,

    /// Worker threads; give each a core
    #[arg(
        short,
        long,
        value_name = "COUNT",
        default_value = "4",
        help_heading = "Limits"
    )]
    pub threads: String,

    /// Most clients at once
    #[arg(
        short,
        long,
        value_name = "COUNT",
        default_value = "1024",
        help_heading = "Limits"
    )]
    pub conn_limit: String,

    /// Largest item, from 1k to 1024m
    #[arg(
        short = 'I',
        long,
        value_name = "SIZE",
        default_value = "1m",
        help_heading = "Limits"
    )]
    pub max_item_size: String,

    /// Commands that one client may run before others get a turn
    #[arg(
        short = 'R',
        long,
        value_name = "COUNT",
        default_value = "1024",
        help_heading = "Limits"
    )]
    pub max_reqs_per_event: String,

    /// Make text clients log in; the file has user:password lines
    #[arg(short = 'Y', long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = "Security")]
    pub auth_file: Option<OsString>,

    /// Make binary clients log in with SASL, against $MEMCACHED_SASL_PWDB, -Y's file or else Cyrus SASL
    #[arg(short = 'S', long, help_heading = "Security")]
    pub enable_sasl: bool,

    /// Speak TLS on TCP; needs -o ssl_chain_cert
    #[arg(short = 'Z', long, help_heading = "Security")]
    pub enable_ssl: bool,

    /// Refuse flush_all
    #[arg(short = 'F', long, help_heading = "Security")]
    pub disable_flush_all: bool,

    /// Refuse the commands that list keys
    #[arg(short = 'X', long, help_heading = "Security")]
    pub disable_dumping: bool,

    /// Refuse watch
    #[arg(short = 'W', long, help_heading = "Security")]
    pub disable_watch: bool,

    /// Let clients stop the process with shutdown
    #[arg(short = 'A', long, help_heading = "Security")]
    pub enable_shutdown: bool,

    /// Serve /metrics, /healthz and /readyz over HTTP; :PORT is every IPv4 and IPv6 address
    #[arg(long, value_name = "ADDRESS:PORT", help_heading = "Monitoring")]
    pub metrics: Option<Binding>,

    /// Also log connections and their errors
    #[arg(short, long, action = ArgAction::Count, help_heading = "Monitoring")]
    pub verbose: u8,

    /// When started by root, become this user once the ports are bound
    #[arg(short, long, help_heading = "Process")]
    pub user: Option<OsString>,

    /// Go into the background once serving
    #[arg(short, long, help_heading = "Process")]
    pub daemon: bool,

    /// Write the process id to a file
    #[arg(short = 'P', long, value_name = "FILE", value_hint = ValueHint::FilePath, help_heading = "Process")]
    pub pidfile: Option<OsString>,

    /// Keep memory from being swapped
    #[arg(short = 'k', long, help_heading = "Process")]
    pub lock_memory: bool,

    /// Allow core dumps of any size
    #[arg(short = 'r', long, help_heading = "Process")]
    pub enable_coredumps: bool,

    /// Options from the list below
    #[arg(
        short = 'o',
        long,
        value_name = "NAME[=VALUE],...",
        help_heading = "Process"
    )]
    pub extended: Vec<String>,

    /// Words that belong to no flag, which memcached ignores
    #[arg(hide = true)]
    pub stray: Vec<OsString>,
}
