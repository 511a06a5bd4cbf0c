//! The life of a server process: logs, limits, privileges, readiness and signals.
//!
//! A program calls [`Process::start`] before it has any thread, binds its sockets, calls
//! [`Process::drop_privileges`], starts its workers, calls [`Process::ready`], and then loops on
//! [`Process::wait`].

pub mod cores;
pub mod cpus;
mod daemon;
mod limits;
pub mod logs;
mod panics;
mod systemd;

use std::fmt::Display;
use std::path::{self, PathBuf};
use std::process::ExitCode;
use std::{fs, io};

use log::{debug, info, warn};
use nix::errno::Errno;
use nix::unistd::{self, User};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use daemon::Daemon;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// How often `-v` was given.
    pub verbosity: u32,
    pub daemon: bool,
    pub pid_file: Option<PathBuf>,
    /// Whom to become, if started by root.
    pub user: Option<String>,
    pub core_dumps: bool,
    pub lock_memory: bool,
    /// The open-file limit is raised to at least this.
    pub open_files: u64,
}

/// This process. Dropping it removes the pid file.
pub struct Process {
    config: Config,
    user: Option<User>,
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
        let user = find_user(config.user.as_deref())?;
        limits::raise(config)?;
        Ok(Self {
            config: config.clone(),
            user,
            daemon: config.daemon.then(Daemon::fork).transpose()?,
            signals: Signals::new([SIGTERM, SIGINT, SIGUSR1, SIGHUP])?,
            written_pid_file: None,
        })
    }

    /// The user that [`Self::drop_privileges`] will become, who should own the files that we make.
    pub fn user(&self) -> Option<&User> {
        self.user.as_ref()
    }

    /// Gives up root for good, groups included, and then writes the pid file.
    pub fn drop_privileges(&mut self) -> io::Result<()> {
        if let Some(user) = &self.user {
            become_user(user).annotate(format_args!("cannot become the user {}", user.name))?;
        }
        if self.config.core_dumps {
            // A change of user turns dumps off.
            nix::sys::prctl::set_dumpable(true).annotate("cannot allow core dumps")?;
        }
        if let Some(path) = &self.config.pid_file {
            // memcached serves on without one, and existing command lines rely on that.
            match fs::write(path, format!("{}\n", std::process::id())) {
                Ok(()) => self.written_pid_file = path::absolute(path).ok(),
                Err(error) => warn!("cannot write the pid file {}: {error}", path.display()),
            }
        }
        Ok(())
    }

    /// Tells whoever started us, be it systemd or the parent of a daemon, that we serve.
    pub fn ready(&mut self) -> io::Result<()> {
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
    outcome
        .inspect_err(|error| log::error!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// Makes [`Process::wait`] return [`Signal::Stop`]. Any thread may call it.
pub fn request_stop() {
    signal_hook::low_level::raise(SIGTERM).expect("SIGTERM is a valid signal");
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

fn find_user(name: Option<&str>) -> io::Result<Option<User>> {
    let root = unistd::geteuid().is_root();
    let Some(name) = name else {
        if root {
            warn!("running as root; -u USER drops privileges once the ports are bound");
        }
        return Ok(None);
    };
    let found = User::from_name(name).annotate(format_args!("cannot look up the user {name}"));
    if root {
        let missing = || io::Error::other(format!("-u: there is no user named {name}"));
        return found?.ok_or_else(missing).map(Some);
    }
    if !matches!(found, Ok(Some(user)) if user.uid == unistd::geteuid()) {
        warn!("-u {name} has no effect: only root can change its user");
    }
    Ok(None)
}

fn become_user(user: &User) -> nix::Result<()> {
    match unistd::setgroups(&[]) {
        // User namespaces may forbid the call. Nothing privileged is kept by staying root there.
        Err(Errno::EPERM) if user.uid.is_root() || unistd::getgroups()?.is_empty() => {}
        result => result?,
    }
    unistd::setgid(user.gid)?;
    unistd::setuid(user.uid)
}
