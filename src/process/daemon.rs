//! Moves the process into the background, and holds the system calls that have no safe wrapper.
//!
//! The parent stays until the daemon serves, so start-up errors reach the terminal and the exit
//! status tells the truth.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::unistd::{self, ForkResult};

use super::{Config, Context};

pub struct Daemon {
    parent: PipeWriter,
}

impl Daemon {
    /// Returns only in the child.
    pub fn fork() -> io::Result<Self> {
        if fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
            return Err(io::Error::other("cannot fork a daemon once threads run"));
        }
        let (mut child, parent) = io::pipe()?;
        // SAFETY: this is the only thread, so the child inherits no lock that another one holds.
        match unsafe { unistd::fork() }.context("cannot fork a daemon")? {
            ForkResult::Parent { .. } => {
                drop(parent);
                let failed = child.read_exact(&mut [0]).is_err();
                std::process::exit(failed.into())
            }
            ForkResult::Child => {
                unistd::setsid().context("cannot leave the terminal's session")?;
                Ok(Self { parent })
            }
        }
    }

    /// Lets go of the terminal and the working directory, and lets the parent exit with success.
    pub fn detach(mut self, config: &Config) -> io::Result<()> {
        // Core dumps are written to the working directory.
        if !config.core_dumps {
            std::env::set_current_dir("/")?;
        }
        let null = File::options().read(true).write(true).open("/dev/null");
        let null = null.context("cannot open /dev/null")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        if config.verbosity == 0 {
            unistd::dup2_stderr(&null)?;
        }
        // A parent that was killed meanwhile is no reason to stop serving.
        let _ = self.parent.write_all(&[1]);
        Ok(())
    }
}

/// Keeps every page in memory from the moment that it is first touched.
pub fn lock_memory() -> io::Result<()> {
    let (limit, _) = getrlimit(Resource::RLIMIT_MEMLOCK)?;
    // Under a finite limit, locking future mappings would make allocations fail while serving.
    let future = match limit {
        RLIM_INFINITY => libc::MCL_FUTURE,
        _ => 0,
    };
    // SAFETY: the call takes no pointer and changes no memory's content.
    let result = unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_ONFAULT | future) };
    nix::errno::Errno::result(result)?;
    if future == 0 {
        log::warn!("-k: memory mapped from now on is not locked; that needs `ulimit -l unlimited`");
    }
    Ok(())
}
