//! A file of `user:password` lines.
//!
//! Only digests are kept, and a check compares against all of them in constant time, so its
//! duration tells nothing of which users exist or how long their passwords are. No message repeats
//! a line, since it may hold a password.

use std::io;
use std::path::{self, Path, PathBuf};
use std::sync::RwLock;

use aws_lc_rs::digest::{self, Digest, SHA256};
use log::warn;
use mica_base::text_file::{byte_lines, read_bounded};
use subtle::{Choice, ConstantTimeEq};

use crate::process::Annotate;

const MAX_USERS: usize = 4096;

/// memcached reads no more of `-Y`'s file than this, so it takes any text beyond.
const STRICT_LINES: usize = 8;

/// The longest line that memcached reads of a password database.
const DATABASE_LINE_BYTES: usize = 256;

/// Cyrus SASL adds `@host` to a bare name before memcached looks it up, so existing files spell
/// names that way. A user of the `realm` may log in with or without it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Format {
    /// All after the first colon is the password.
    AuthFile { realm: Option<Vec<u8>> },
    /// A further colon may end the password, and begin a comment.
    PasswordDatabase { realm: Option<Vec<u8>> },
}

#[derive(Debug)]
pub struct Users {
    path: PathBuf,
    format: Format,
    logins: RwLock<Vec<Digest>>,
}

impl Users {
    pub fn load(path: &Path, format: &Format) -> io::Result<Self> {
        let users = Self {
            // A daemon leaves its working directory before it reloads.
            path: path::absolute(path).unwrap_or_else(|_| path.into()),
            format: format.clone(),
            logins: RwLock::default(),
        };
        users.reload()?;
        Ok(users)
    }

    /// Reads the file again. On an error the users stay as they were.
    pub fn reload(&self) -> io::Result<()> {
        let path = self.path.display();
        let logins = read(&self.path, &self.format, |line, remark| {
            warn!("{path}, line {line}: {remark}");
        })?;
        if logins.is_empty() {
            warn!("nobody can log in: {path} holds no user:password line");
        }
        *self.logins.write().expect("a panic ends the process") = logins;
        Ok(())
    }

    pub fn verify(&self, user: &[u8], password: &[u8]) -> bool {
        let logins = self.logins.read().expect("a panic ends the process");
        contains(&logins, user, password)
    }
}

/// Checks a login against what the file holds at this moment.
pub fn verify_now(path: &Path, format: &Format, user: &[u8], password: &[u8]) -> io::Result<bool> {
    Ok(contains(&read(path, format, |_, _| {})?, user, password))
}

fn read(
    path: &Path,
    format: &Format,
    mut remark: impl FnMut(usize, &str),
) -> io::Result<Vec<Digest>> {
    let bytes = read_bounded(path).annotate(format_args!("cannot read {}", path.display()))?;
    let (Format::AuthFile { realm } | Format::PasswordDatabase { realm }) = format;
    let has_comments = matches!(format, Format::PasswordDatabase { .. });

    let mut logins = Vec::new();
    for (count, (number, line)) in byte_lines(&bytes).into_iter().enumerate() {
        if count == MAX_USERS {
            remark(number, "this line and the rest are left out, as too many");
            break;
        }
        let Some(colon) = memchr::memchr(b':', &line) else {
            if count < STRICT_LINES && !has_comments {
                let path = path.display();
                let message = format!("{path}, line {number}: expected user:password");
                return Err(io::Error::other(message));
            }
            remark(number, "left out, since it is not user:password");
            continue;
        };
        let (user, rest) = (&line[..colon], &line[colon + 1..]);
        if user.is_empty() || rest.is_empty() {
            remark(number, "left out, since the name or the password is empty");
            continue;
        }
        if user.ends_with(b" ") || rest.starts_with(b" ") {
            remark(number, "a space by the colon counts as part of the login");
        }

        let comments = memchr::memchr_iter(b':', rest)
            .filter(|end| has_comments && (1..DATABASE_LINE_BYTES).contains(end));
        let bare =
            (realm.as_deref()).and_then(|realm| user.strip_suffix(realm)?.strip_suffix(b"@"));
        for end in comments.chain([rest.len()]) {
            let names = [user].into_iter().chain(bare);
            logins.extend(names.map(|name| login(name, &rest[..end])));
        }
    }
    Ok(logins)
}

fn contains(logins: &[Digest], user: &[u8], password: &[u8]) -> bool {
    let offered = login(user, password);
    let matches = logins
        .iter()
        .map(|known| known.as_ref().ct_eq(offered.as_ref()));
    matches.fold(Choice::from(0), |any, one| any | one).into()
}

fn login(user: &[u8], password: &[u8]) -> Digest {
    let mut context = digest::Context::new(&SHA256);
    context.update(&user.len().to_le_bytes());
    context.update(user);
    context.update(password);
    context.finish()
}
