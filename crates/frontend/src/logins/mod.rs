//! Who may log in: text clients against `-Y`'s file, and binary clients with SASL.

mod cyrus;
pub mod file;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{self, Path, PathBuf};

use log::warn;
use mica_protocol::Sasl;

use crate::log_limited;
use crate::process::Account;
use cyrus::Cyrus;
pub use cyrus::Exchange;
use file::{Format, Users};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// `-Y`.
    pub auth_file: Option<PathBuf>,
    /// `-S`.
    pub sasl: bool,
    /// `MEMCACHED_SASL_PWDB`. Without it `-S` uses `-Y`'s file, and without that, Cyrus SASL.
    pub password_database: Option<PathBuf>,
}

#[derive(Debug)]
pub struct Logins {
    text: Option<Users>,
    sasl: Option<SaslAccounts>,
}

#[derive(Debug)]
enum SaslAccounts {
    /// Read at the start and at each reload.
    Loaded(Users),
    /// Read at each login, as memcached reads its password database.
    Live(PathBuf, Format),
    Cyrus(Cyrus),
}

/// What a client is told after a step of SASL.
#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    Mechanisms(String),
    Challenge(Vec<u8>),
    Verdict { accepted: bool },
}

impl Config {
    pub fn is_on(&self) -> bool {
        self.auth_file.is_some() || self.sasl
    }
}

impl Logins {
    pub fn load(config: &Config, account: &Account) -> io::Result<Self> {
        let load = |path, format: Format| account.act_or_root(|| Users::load(path, &format));
        let text = config.auth_file.as_deref();
        let sasl = match (&config.password_database, text) {
            _ if !config.sasl => None,
            (Some(path), _) => Some(password_database(path, account)?),
            (None, Some(path)) => {
                let format = Format::AuthFile { realm: realm() };
                Some(SaslAccounts::Loaded(load(path, format)?))
            }
            (None, None) => Some(SaslAccounts::Cyrus(account.act(Cyrus::load)?)),
        };
        let format = Format::AuthFile {
            realm: realm().filter(|_| config.sasl),
        };
        Ok(Self {
            text: text.map(|path| load(path, format)).transpose()?,
            sasl,
        })
    }

    /// Reads the files again. On an error the users stay as they were.
    pub fn reload(&self) -> io::Result<()> {
        self.text.iter().try_for_each(Users::reload)?;
        match &self.sasl {
            Some(SaslAccounts::Loaded(users)) => users.reload(),
            _ => Ok(()),
        }
    }

    /// Checks a text client's login.
    pub fn verify(&self, user: &[u8], password: &[u8]) -> bool {
        (self.text.as_ref()).is_some_and(|users| users.verify(user, password))
    }

    /// Takes a binary client's step. `exchange` keeps its place between steps.
    pub fn step(&self, step: Sasl<'_>, exchange: &mut Option<Exchange>) -> Answer {
        let accepted = match (&self.sasl, step) {
            (Some(SaslAccounts::Cyrus(cyrus)), _) => return cyrus.step(step, exchange),
            (Some(_), Sasl::List) => return Answer::Mechanisms("PLAIN".into()),
            (Some(accounts), Sasl::Start { mechanism, data }) => {
                mechanism.eq_ignore_ascii_case(b"PLAIN") && accounts.verify_plain(data)
            }
            _ => false,
        };
        Answer::Verdict { accepted }
    }
}

impl SaslAccounts {
    /// RFC 4616: an identity to act as, the user and the password, parted by zero bytes.
    fn verify_plain(&self, message: &[u8]) -> bool {
        let mut parts = message.splitn(3, |&byte| byte == 0).skip(1);
        let (Some(user), Some(password)) = (parts.next(), parts.next()) else {
            return false;
        };
        match self {
            Self::Loaded(users) => users.verify(user, password),
            Self::Live(path, format) => file::verify_now(path, format, user, password)
                .unwrap_or_else(|error| {
                    log_limited!(Warn, "nobody can log in: {error}");
                    false
                }),
            Self::Cyrus(_) => unreachable!("the library reads its own messages"),
        }
    }
}

fn password_database(path: &Path, account: &Account) -> io::Result<SaslAccounts> {
    // A daemon leaves its working directory.
    let path = path::absolute(path).unwrap_or_else(|_| path.into());
    let format = Format::PasswordDatabase { realm: realm() };
    let load = || Users::load(&path, &format);
    if let Err(error) = account.act(load) {
        if let Ok(users) = load() {
            warn!("{error}; root has read it once, so later changes will not count");
            return Ok(SaslAccounts::Loaded(users));
        }
        warn!("{error}; until that is mended nobody can log in");
    }
    Ok(SaslAccounts::Live(path, format))
}

fn realm() -> Option<Vec<u8>> {
    let host = nix::unistd::gethostname().ok()?;
    Some(host.into_encoded_bytes())
}
