//! The settings that `micad` and the proxy have in common, once their flags have been checked.

use std::time::Duration;

use crate::flags::Notices;
use crate::metrics::Binding;
use crate::{listen, logins, process, tls};

/// What both programs need to serve stock clients. Its parts agree with each other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Common {
    /// `-l -p -s -a -b -B`.
    pub listen: listen::Config,
    /// `-Y` and `-S`. The listeners' protocols are already narrowed to those that can log in.
    pub logins: logins::Config,
    /// `-Z` and `-o ssl_*`.
    pub tls: Option<tls::Config>,
    /// `-d -P -u -r -k -v`.
    pub process: process::Config,
    /// `-t`, at least 1.
    pub threads: usize,
    /// `-c`, at least 1.
    pub max_connections: usize,
    /// `-R`, at least 1.
    pub requests_per_turn: usize,
    /// `-I`, from 1 KiB to 1 GiB.
    pub max_item_bytes: usize,
    /// `-o idle_timeout`.
    pub idle_timeout: Option<Duration>,
    /// `-o track_sizes`.
    pub track_sizes: bool,
    /// Not `-F`.
    pub allow_flush: bool,
    /// Not `-X`.
    pub allow_dump: bool,
    /// Not `-W`.
    pub allow_watch: bool,
    /// `-A`.
    pub allow_shutdown: bool,
    /// `--metrics`.
    pub metrics: Option<Binding>,
    pub notices: Notices,
}
