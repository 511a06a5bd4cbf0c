//! Moves the process into the background.
//!
//! The parent stays until the daemon serves, so start-up errors reach the terminal and the exit
//! status tells the truth.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};

use nix::unistd::{self, ForkResult};

use super::{Annotate, Config};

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
        match unsafe { unistd::fork() }.annotate("cannot fork a daemon")? {
            ForkResult::Parent { .. } => {
                drop(parent);
                let failed = child.read_exact(&mut [0]).is_err();
                std::process::exit(failed.into())
            }
            ForkResult::Child => {
                unistd::setsid().annotate("cannot leave the terminal's session")?;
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
        let null = null.annotate("cannot open /dev/null")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        // A terminal or a pipe must be let go, but a file was asked for.
        if config.verbosity == 0 && !fs::metadata("/proc/self/fd/2").is_ok_and(|log| log.is_file())
        {
            unistd::dup2_stderr(&null)?;
        }
        // A parent that was killed meanwhile is no reason to stop serving.
        let _ = self.parent.write_all(&[1]);
        Ok(())
    }
}
