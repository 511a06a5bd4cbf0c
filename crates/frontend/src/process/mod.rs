//! The life of a server process: logs, limits, privileges, readiness and signals.
//!
//! A program calls [`Process::start`] before it has any thread, binds its sockets, calls
//! [`Process::drop_privileges`], starts its workers, calls [`Process::ready`], and then loops on
//! [`Process::wait`].

mod account;
pub mod cores;
pub mod cpus;
mod daemon;
mod limits;
pub mod logs;
mod panics;
mod systemd;

use std::ffi::OsString;
use std::fmt::Display;
use std::path::{self, Path, PathBuf};
use std::process::ExitCode;
use std::sync::OnceLock;
use std::{fs, io};

use log::{debug, info, warn};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

pub use account::Account;
use daemon::Daemon;

/// The first reason given to [`fail`].
static FAILURE: OnceLock<String> = OnceLock::new();

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// How often `-v` was given.
    pub verbosity: u32,
    pub daemon: bool,
    pub pid_file: Option<PathBuf>,
    /// Whom to become, if started by root.
    pub user: Option<OsString>,
    pub core_dumps: bool,
    pub lock_memory: bool,
    /// The open-file limit is raised to at least this.
    pub open_files: u64,
}

/// This process. Dropping it removes the pid file.
pub struct Process {
    config: Config,
    account: Account,
    daemon: Option<Daemon>,
    signals: Signals,
    written_pid_file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// SIGTERM, SIGINT, SIGUSR1 or [`request_stop`].
    Stop,
    /// SIGHUP.
    Reload,
}

impl Process {
    /// Starts the log, raises limits and forks a daemon. From here on, a panic in any thread ends
    /// the process, and signals wait for [`Self::wait`].
    pub fn start(config: &Config) -> io::Result<Self> {
        logs::start(config.verbosity);
        panics::abort_on_any();
        let account = Account::find(config.user.as_deref())?;
        limits::raise(config)?;
        limits::spare_address_space();
        Ok(Self {
            config: config.clone(),
            account,
            daemon: config.daemon.then(Daemon::fork).transpose()?,
            signals: Signals::new([SIGTERM, SIGINT, SIGUSR1, SIGHUP])?,
            written_pid_file: None,
        })
    }

    /// Whom [`Self::drop_privileges`] will become.
    pub fn account(&self) -> &Account {
        &self.account
    }

    /// Gives up root for good, groups included.
    pub fn drop_privileges(&self) -> io::Result<()> {
        self.account.assume()?;
        if self.config.core_dumps {
            // A change of user turns dumps off.
            nix::sys::prctl::set_dumpable(true).annotate("cannot allow core dumps")?;
        }
        Ok(())
    }

    /// Tells whoever started us that we serve: systemd, a daemon's parent, or a reader of the pid file.
    pub fn ready(&mut self) -> io::Result<()> {
        if let Some(path) = &self.config.pid_file {
            // memcached serves on without one, and existing command lines rely on that.
            match publish(path, &format!("{}\n", std::process::id())) {
                Ok(()) => {
                    self.written_pid_file = path::absolute(path).ok().filter(|path| path.is_file())
                }
                Err(error) => warn!("cannot write the pid file {}: {error}", path.display()),
            }
        }
        if self.config.lock_memory
            && let Err(error) = limits::lock_memory()
        {
            warn!("-k: cannot lock memory, so it may be swapped ({error}); raise `ulimit -l`");
        }
        systemd::notify(&format!("READY=1\nMAINPID={}", std::process::id()));
        match self.daemon.take() {
            Some(daemon) => daemon.detach(&self.config),
            None => Ok(()),
        }
    }

    /// Sleeps until a signal arrives.
    pub fn wait(&mut self) -> Signal {
        if self.signals.forever().next() == Some(SIGHUP) {
            return Signal::Reload;
        }
        info!("stopping");
        systemd::notify("STOPPING=1");
        Signal::Stop
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Some(path) = &self.written_pid_file
            && let Err(error) = fs::remove_file(path)
        {
            debug!("cannot remove the pid file {}: {error}", path.display());
        }
    }
}

/// Logs why a program could not serve, and gives its exit status.
pub fn exit_status(outcome: io::Result<()>) -> ExitCode {
    let failure = FAILURE
        .get()
        .map(|reason| io::Error::other(reason.as_str()));
    (outcome.and(failure.map_or(Ok(()), Err)))
        .inspect_err(|error| log::error!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Makes [`Process::wait`] return [`Signal::Stop`]. Any thread may call it.
pub fn request_stop() {
    signal_hook::low_level::raise(SIGTERM).expect("SIGTERM is a valid signal");
}

/// Stops as cleanly as [`request_stop`], but with a status that has the process restarted.
pub fn fail(reason: impl Display) {
    FAILURE.get_or_init(|| reason.to_string());
    request_stop();
}

/// Puts what was being attempted in front of a system error.
pub trait Annotate<T> {
    fn annotate(self, attempt: impl Display) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> Annotate<T> for Result<T, E> {
    fn annotate(self, attempt: impl Display) -> io::Result<T> {
        self.map_err(|error| {
            let error = error.into();
            io::Error::new(error.kind(), format!("{attempt}: {error}"))
        })
    }
}

/// Writes a file that others poll for, so that it appears whole if its directory allows that.
pub(crate) fn publish(path: &Path, content: &str) -> io::Result<()> {
    let replaceable = fs::symlink_metadata(path).map_or(true, |old| old.is_file());
    let unfinished = path.with_added_extension("tmp");
    if replaceable && fs::write(&unfinished, content).is_ok() {
        if fs::rename(&unfinished, path).is_ok() {
            return Ok(());
        }
        fs::remove_file(&unfinished)?;
    }
    fs::write(path, content)
}
