//! Who may log in: a file of `user:password` lines.
//!
//! Only digests are kept, and a check compares against all of them in constant time, so its
//! duration tells nothing of which users exist or how long their passwords are.

use std::path::{self, PathBuf};
use std::sync::RwLock;

use aws_lc_rs::digest::{self, Digest, SHA256};
use mica_base::text_file::{Error, TextFile};
use subtle::{Choice, ConstantTimeEq};

const MAX_USERS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UsersFile {
    pub path: PathBuf,
    /// Cyrus SASL adds `@host` to a bare name before memcached looks it up, so existing password
    /// databases spell names that way. Such a user of this host may log in with or without it.
    pub sasl_realm: Option<String>,
}

#[derive(Debug)]
pub struct Users {
    file: UsersFile,
    logins: RwLock<Vec<Digest>>,
}

impl Users {
    pub fn load(file: &UsersFile) -> Result<Self, Error> {
        let logins = RwLock::new(read(file)?);
        // A daemon leaves its working directory before it reloads.
        let mut file = file.clone();
        file.path = path::absolute(&file.path).unwrap_or(file.path);
        Ok(Self { file, logins })
    }

    /// Reads the file again. On an error the users stay as they were.
    pub fn reload(&self) -> Result<(), Error> {
        let logins = read(&self.file)?;
        *self.logins.write().expect("a panic ends the process") = logins;
        Ok(())
    }

    pub fn verify(&self, user: &[u8], password: &[u8]) -> bool {
        let offered = login(user, password);
        let logins = self.logins.read().expect("a panic ends the process");
        let matches = logins
            .iter()
            .map(|known| known.as_ref().ct_eq(offered.as_ref()));
        matches.fold(Choice::from(0), |any, one| any | one).into()
    }
}

/// The names and passwords in a file. No error repeats a line, since it may hold a password.
pub fn parse(file: &TextFile) -> Result<Vec<(&str, &str)>, Error> {
    let entries = file.lines().enumerate().map(|(count, line)| {
        let reason = match line.text.split_once(':') {
            _ if count == MAX_USERS => format!("there are more than {MAX_USERS} users"),
            None => "expected user:password".into(),
            Some(("", _)) => "the user's name is empty".into(),
            Some((_, "")) => "the password is empty".into(),
            Some((user, password)) if user.ends_with(' ') || password.starts_with(' ') => {
                "remove the spaces around the colon".into()
            }
            Some(entry) => return Ok(entry),
        };
        Err(file.error(line, reason))
    });
    entries.collect()
}

fn read(source: &UsersFile) -> Result<Vec<Digest>, Error> {
    let file = TextFile::read(&source.path)?;
    let realm = source.sasl_realm.as_deref();
    let mut logins = Vec::new();
    for (user, password) in parse(&file)? {
        let bare = realm.and_then(|realm| user.strip_suffix(realm)?.strip_suffix('@'));
        let names = [user].into_iter().chain(bare);
        logins.extend(names.map(|name| login(name.as_bytes(), password.as_bytes())));
    }
    if logins.is_empty() {
        return Err(Error::Unreadable {
            path: source.path.clone(),
            cause: std::io::Error::other("it holds no user:password line"),
        });
    }
    Ok(logins)
}

fn login(user: &[u8], password: &[u8]) -> Digest {
    let mut context = digest::Context::new(&SHA256);
    context.update(&user.len().to_le_bytes());
    context.update(user);
    context.update(password);
    context.finish()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::NamedTempFile;

    use super::*;

    fn load(text: &str, realm: Option<&str>) -> (NamedTempFile, Result<Users, Error>) {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        let users = Users::load(&UsersFile {
            path: file.path().into(),
            sasl_realm: realm.map(Into::into),
        });
        (file, users)
    }

    #[test]
    fn only_a_whole_name_with_its_own_password_logs_in() {
        let text = "\u{feff}ann:se:cret\r\n\r\n#old:gone\r\nbob:hunter2";
        let users = load(text, None).1.unwrap();
        assert!(users.verify(b"ann", b"se:cret"));
        assert!(users.verify(b"bob", b"hunter2"));
        for (user, password) in [
            ("ann", "hunter2"),
            ("ann", "se"),
            ("ann:se", "cret"),
            ("bo", "bhunter2"),
            ("#old", "gone"),
            ("", ""),
        ] {
            assert!(!users.verify(user.as_bytes(), password.as_bytes()));
        }
    }

    #[test]
    fn a_sasl_user_of_this_host_may_leave_out_the_realm() {
        let users = load("ann@here:a\nbob@there:b", Some("here")).1.unwrap();
        assert!(users.verify(b"ann", b"a") && users.verify(b"ann@here", b"a"));
        assert!(!users.verify(b"bob", b"b") && users.verify(b"bob@there", b"b"));
    }

    #[test]
    fn a_bad_file_is_refused_with_its_line_and_without_its_secrets() {
        for (text, ending) in [
            ("a:b\nann secret", "line 2: expected user:password"),
            (":secret", "line 1: the user's name is empty"),
            ("ann:", "line 1: the password is empty"),
            ("ann: secret", "line 1: remove the spaces around the colon"),
            ("\n# nobody\n", "it holds no user:password line"),
            (&"a:b\n".repeat(4097), "more than 4096 users"),
        ] {
            let error = load(text, None).1.unwrap_err().to_string();
            assert!(error.ends_with(ending), "{error}");
        }
    }

    #[test]
    fn a_reload_replaces_the_users_unless_the_file_is_bad() {
        let (file, users) = load("ann:a", None);
        let users = users.unwrap();
        fs::write(&file, "bob:b\nbroken").unwrap();
        assert!(users.reload().is_err());
        assert!(users.verify(b"ann", b"a") && !users.verify(b"bob", b"b"));
        fs::write(&file, "bob:b").unwrap();
        users.reload().unwrap();
        assert!(!users.verify(b"ann", b"a") && users.verify(b"bob", b"b"));
    }
}
