//! The user of `-u`.
//!
//! memcached becomes that user before it makes or reads most files, so they get that user's rights
//! and group, even where root has been stripped of its own. We stay root until ports and devices
//! are open, and meanwhile act as the user for each file.

use std::ffi::OsStr;
use std::io;

use log::warn;
use nix::errno::Errno;
use nix::unistd::{self, ResGid, ResUid, User};

use super::Annotate;

/// Whom the process is to become. The default is whoever it already is.
#[derive(Clone, Debug, Default)]
pub struct Account(Option<User>);

impl Account {
    pub(super) fn find(name: Option<&OsStr>) -> io::Result<Self> {
        let root = unistd::geteuid().is_root();
        let Some(name) = name.filter(|name| !name.is_empty()) else {
            if root {
                warn!("running as root; -u USER drops privileges once the ports are bound");
            }
            return Ok(Self(None));
        };
        let name = name.to_string_lossy();
        let found = User::from_name(&name).annotate(format_args!("cannot look up the user {name}"));
        if root {
            let missing = || io::Error::other(format!("-u: there is no user named {name}"));
            return Ok(Self(Some(found?.ok_or_else(missing)?)));
        }
        if !matches!(found, Ok(Some(user)) if user.uid == unistd::geteuid()) {
            warn!("-u {name} has no effect: only root can change its user");
        }
        Ok(Self(None))
    }

    pub fn user(&self) -> Option<&User> {
        self.0.as_ref()
    }

    /// Does `work` as the user, in every thread, and returns to being root.
    pub fn act<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let Some(user) = &self.0 else {
            return work();
        };
        let (users, groups) = (unistd::getresuid()?, unistd::getresgid()?);
        let outcome = unistd::setresgid(user.gid, user.gid, groups.effective)
            .and_then(|()| unistd::setresuid(user.uid, user.uid, users.effective))
            .annotate(format_args!("cannot become the user {}", user.name))
            .and_then(|()| work());
        restore(users, groups).annotate("cannot return to being root")?;
        outcome
    }

    /// Does `work` as the user or, where that fails, as root.
    pub fn act_or_root<T>(&self, work: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match (self.act(&work), &self.0) {
            (Err(first), Some(user)) => {
                work().map_err(|second| match first.to_string() == second.to_string() {
                    true => first,
                    false => {
                        io::Error::other(format!("as {}, {first}; as root, {second}", user.name))
                    }
                })
            }
            (outcome, _) => outcome,
        }
    }

    /// Gives up root for good, groups included.
    pub(super) fn assume(&self) -> io::Result<()> {
        let Some(user) = &self.0 else {
            return Ok(());
        };
        match unistd::setgroups(&[]) {
            // User namespaces may forbid the call.
            Err(Errno::EPERM) if user.uid.is_root() || unistd::getgroups()?.is_empty() => {}
            Err(Errno::EPERM) => warn!("root's other groups are kept: leaving them is forbidden"),
            outcome => outcome.annotate("cannot leave root's groups")?,
        }
        unistd::setresgid(user.gid, user.gid, user.gid)
            .and_then(|()| unistd::setresuid(user.uid, user.uid, user.uid))
            .annotate(format_args!("cannot become the user {}", user.name))
    }
}

fn restore(users: ResUid, groups: ResGid) -> nix::Result<()> {
    // The right to set the others comes back with the effective user.
    unistd::seteuid(users.effective)?;
    unistd::setresuid(users.real, users.effective, users.saved)?;
    unistd::setresgid(groups.real, groups.effective, groups.saved)
}
