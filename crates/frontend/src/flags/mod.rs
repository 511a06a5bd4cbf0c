//! The flags that `micad` and `mica-proxy` share, with memcached's spellings and meanings.
//!
//! A program flattens [`CommonArgs`] into its own parser, reads the command line with [`parse`],
//! and turns the result into [`Common`] with [`CommonArgs::resolve`]. A line that memcached
//! serves with has the same effect here, with a notice wherever it was sloppy.

mod args;
mod config_file;
pub mod extended;
mod getopt;
mod lenient;
mod network;
pub mod values;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::listen::Host;
pub use crate::stream::Common;
use crate::{logins, process, tls};
pub use args::CommonArgs;
use extended::Extended;
pub use getopt::{Stop, parse};
pub use lenient::Notices;

pub const DEFAULT_PORT: u16 = 11211;

impl CommonArgs {
    /// Checks the flags against each other. Without `-l`, the server listens on `default_host`.
    pub fn resolve(&self, default_host: Host) -> Result<Common, String> {
        let mut notices = Notices::default();
        let extended = Extended::parse(&self.extended, &mut notices)?;
        if self.verbose > 1 {
            notices.add("-vv logs no more than -v: the watch command shows requests");
        }
        if !self.stray.is_empty() {
            let words: Vec<_> = self.stray.iter().map(|word| format!("{word:?}")).collect();
            notices.add(format!(
                "ignoring what belongs to no flag: {}",
                words.join(" ")
            ));
        }
        let tls = self.tls(&extended, &mut notices)?;
        let listen = self.listen(default_host, &extended, &mut notices)?;
        if listen.checks_certificates() && extended.tls.authorities.is_none() {
            notices.add("without -o ssl_ca_cert=FILE, every client's certificate is refused");
        }
        let threads = notices.threads(&self.threads)?;
        let max_connections = notices.count("-c", &self.conn_limit)?;

        Ok(Common {
            listen,
            logins: self.logins(),
            tls,
            process: process::Config {
                verbosity: self.verbose.into(),
                daemon: self.daemon,
                pid_file: (self.pidfile.as_deref()).map(|path| self.file_to_make(path)),
                user: self.user.clone(),
                core_dumps: self.enable_coredumps,
                lock_memory: self.lock_memory,
                // Beside clients: listeners, scrapes, and each worker's poller and UDP sockets.
                open_files: u64::from(max_connections) + 128 + 8 * u64::from(threads),
            },
            threads: threads as usize,
            max_connections: max_connections as usize,
            requests_per_turn: notices.count("-R", &self.max_reqs_per_event)? as usize,
            max_item_bytes: notices.item_bytes(&self.max_item_size)?,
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
        notices: &mut Notices,
    ) -> Result<Option<tls::Config>, String> {
        if !self.enable_ssl {
            if extended.tls != tls::Config::default() {
                notices.add("-o ssl_* has no effect without -Z: TLS is off");
            }
            return Ok(None);
        }
        if extended.tls.chain.as_os_str().is_empty() {
            return Err("-Z needs a certificate: -o ssl_chain_cert=FILE,ssl_key=FILE".into());
        }
        if self.unix_socket.is_some() {
            notices.add("-Z has no effect on a Unix socket, and -s turns TCP off");
        }
        notices.0.extend(extended.tls.cipher_notice());
        Ok(Some(extended.tls.clone()))
    }

    fn logins(&self) -> logins::Config {
        let database = std::env::var_os("MEMCACHED_SASL_PWDB").filter(|_| self.enable_sasl);
        logins::Config {
            auth_file: (self.auth_file.as_deref()).map(|path| self.file_to_read(path)),
            sasl: self.enable_sasl,
            password_database: database.map(|path| self.file_to_read(&path)),
        }
    }

    fn file_to_read(&self, path: &OsStr) -> PathBuf {
        self.locate(path.as_ref(), Path::exists)
    }

    pub fn file_to_make(&self, path: &OsStr) -> PathBuf {
        self.locate(path.as_ref(), |path| {
            Path::new(".").join(path).parent().is_some_and(Path::exists)
        })
    }

    /// memcached's daemon moves to `/` before it opens files, so a relative path that leads nowhere
    /// from here may be meant from there.
    fn locate(&self, path: &Path, leads_somewhere: impl Fn(&Path) -> bool) -> PathBuf {
        let from_root = Path::new("/").join(path);
        match self.daemon && !leads_somewhere(path) && leads_somewhere(&from_root) {
            true => from_root,
            false => path.into(),
        }
    }
}
