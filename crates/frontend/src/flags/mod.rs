//! The flags that `micad` and `mica-proxy` share, with memcached's spellings and meanings.
//!
//! A program flattens [`CommonArgs`] into its own parser, reads the command line with [`parse`],
//! and turns the result into [`Common`] with [`CommonArgs::resolve`].

mod args;
mod config_file;
pub mod extended;
mod getopt;
pub mod values;

use crate::connection::users::UsersFile;
use crate::listen::{self, Endpoint, Host, Protocol};
use crate::process;
pub use crate::stream::Common;
pub use args::CommonArgs;
use extended::Extended;
pub use getopt::{Stop, parse};

use crate::tls::{self, ClientCertificates};

pub const DEFAULT_PORT: u16 = 11211;

impl CommonArgs {
    /// Checks the flags against each other. Without `-l`, the server listens on `default_host`.
    pub fn resolve(&self, default_host: Host) -> Result<Common, String> {
        let mut extended = Extended::parse(&self.extended)?;
        let mut notices = std::mem::take(&mut extended.notices);
        if self.verbose > 1 {
            notices.push("-vv logs no more than -v: the watch command shows requests".into());
        }
        let tls = self.tls(&extended, &mut notices)?;
        let listen = self.listen(default_host, tls.as_ref(), &mut notices)?;
        Ok(Common {
            listen,
            users: self.users()?,
            sasl: self.enable_sasl,
            tls,
            process: process::Config {
                verbosity: self.verbose.into(),
                daemon: self.daemon,
                pid_file: self.pidfile.clone(),
                user: self.user.clone(),
                core_dumps: self.enable_coredumps,
                lock_memory: self.lock_memory,
                // Beside clients: listeners, scrapes, and each worker's poller and UDP sockets.
                open_files: u64::from(self.conn_limit) + 128 + 8 * u64::from(self.threads),
            },
            threads: self.threads.into(),
            max_connections: self.conn_limit as usize,
            requests_per_turn: self.max_reqs_per_event as usize,
            max_item_bytes: self.max_item_size,
            idle_timeout: extended.idle_timeout,
            track_sizes: extended.track_sizes,
            allow_flush: !self.disable_flush_all,
            allow_dump: !self.disable_dumping,
            allow_watch: !self.disable_watch,
            allow_shutdown: self.enable_shutdown,
            metrics: self.metrics,
            notices,
        })
    }

    fn tls(
        &self,
        extended: &Extended,
        notices: &mut Vec<String>,
    ) -> Result<Option<tls::Config>, String> {
        if !self.enable_ssl {
            if extended.tls != tls::Config::default() {
                notices.push("-o ssl_* has no effect without -Z: TLS is off".into());
            }
            return Ok(None);
        }
        if extended.tls.chain.as_os_str().is_empty() {
            return Err("-Z needs a certificate: -o ssl_chain_cert=FILE,ssl_key=FILE".into());
        }
        if self.unix_socket.is_some() {
            notices.push("-Z has no effect on a Unix socket, and -s turns TCP off".into());
        }
        Ok(Some(extended.tls.clone()))
    }

    fn listen(
        &self,
        default_host: Host,
        tls: Option<&tls::Config>,
        notices: &mut Vec<String>,
    ) -> Result<listen::Config, String> {
        let mut endpoints = self.listen.concat();
        if endpoints.is_empty() {
            endpoints.push(default_host.into());
        }
        for endpoint in &mut endpoints {
            endpoint.protocol = match endpoint.protocol {
                Some(Protocol::Auto) => Some(self.narrow(None)?),
                Some(named) => Some(self.narrow(Some(named))?),
                None => None,
            };
        }
        if endpoints.iter().any(|endpoint| endpoint.tagged) {
            notices.push("a tag in -l has no effect: only memcached's Lua proxy reads it".into());
        }
        if self.unix_socket.is_some() && self.port.is_some_and(|port| port.number().is_some()) {
            notices.push("-p has no effect: -s turns the network off".into());
        }
        let port = self.port.map_or(Some(DEFAULT_PORT), |port| port.number());
        let config = listen::Config {
            endpoints,
            tcp_port: port.filter(|_| self.unix_socket.is_none()),
            unix_socket: self.unix_socket.clone(),
            unix_mode: self.unix_mask,
            backlog: self.listen_backlog,
            protocol: self.narrow(self.protocol)?,
            tls: tls.map(|tls| tls.client_certificates),
        };
        for endpoint in &config.endpoints {
            check_tls(&config, endpoint, tls)?;
        }
        Ok(config)
    }

    /// A protocol without a way to log in must not be spoken beside one with.
    fn narrow(&self, asked: Option<Protocol>) -> Result<Protocol, String> {
        match (self.auth_file.is_some(), self.enable_sasl, asked) {
            (true, false, None | Some(Protocol::Ascii)) => Ok(Protocol::Ascii),
            (true, false, _) => Err("-Y logs in text clients only; add -S for binary ones".into()),
            (false, true, None | Some(Protocol::Binary)) => Ok(Protocol::Binary),
            (false, true, _) => Err("-S logs in binary clients only; add -Y for text ones".into()),
            _ => Ok(asked.unwrap_or(Protocol::Auto)),
        }
    }

    fn users(&self) -> Result<Option<UsersFile>, String> {
        let database = std::env::var_os("MEMCACHED_SASL_PWDB").filter(|_| self.enable_sasl);
        let path = match (self.auth_file.clone(), database) {
            (None, None) if self.enable_sasl => {
                return Err(
                    "-S needs a file of user:password lines, named by -Y or by the \
                            variable MEMCACHED_SASL_PWDB; Cyrus SASL's sasldb is not read"
                        .into(),
                );
            }
            (None, None) => return Ok(None),
            (Some(path), Some(database)) if path != database => {
                return Err("-Y and MEMCACHED_SASL_PWDB name different files; keep one".into());
            }
            (Some(path), _) => path,
            (None, Some(database)) => database.into(),
        };
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").ok();
        let host = host.map(|host| host.trim().into());
        Ok(Some(UsersFile {
            path,
            sasl_realm: host.filter(|_| self.enable_sasl),
        }))
    }
}

fn check_tls(
    config: &listen::Config,
    endpoint: &Endpoint,
    tls: Option<&tls::Config>,
) -> Result<(), String> {
    let verifies = config.tls_of(endpoint).unwrap_or_default() != ClientCertificates::Ignored;
    match tls {
        None if endpoint.security.is_some() => Err("notls:, btls: and mtls: in -l need -Z".into()),
        Some(tls) if verifies && tls.authorities.is_none() => {
            Err("checking client certificates needs -o ssl_ca_cert=FILE".into())
        }
        _ => Ok(()),
    }
}
