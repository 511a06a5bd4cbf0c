//! An auth file lets in exactly those whom it lists, in any encoding. An error names a line and
//! does not repeat it. In a password database, a password may also end at any colon.

use mica_base::text_file::byte_lines;
use mica_frontend::logins::file::{Format, Users};

const FORMAT: Format = Format::AuthFile { realm: None };

pub fn check(input: &[u8]) {
    let lines = byte_lines(input);
    let entries = lines.iter().filter_map(|(_, line)| {
        let colon = memchr::memchr(b':', line)?;
        let (user, password) = (&line[..colon], &line[colon + 1..]);
        (!user.is_empty() && !password.is_empty()).then_some((user, password))
    });
    let entries: Vec<_> = entries.collect();

    let users = match mica_fuzz::with_file(input, |path| Users::load(path, &FORMAT)) {
        Ok(users) => users,
        Err(error) => {
            let mut without_colon = lines.iter().filter(|(_, line)| !line.contains(&b':'));
            let (number, _) = without_colon.next().unwrap();
            let ending = format!(", line {number}: expected user:password");
            return assert!(error.to_string().ends_with(&ending));
        }
    };
    for (&(user, password), &(_, others)) in entries.iter().zip(entries.iter().rev()).take(4) {
        let (head, tail) = password.split_at(1);
        let longer = [user, head].concat();
        for login in [
            (user, password),
            (user, others),
            (user, tail),
            (&longer, tail),
        ] {
            assert_eq!(users.verify(login.0, login.1), entries.contains(&login));
        }
    }
}

pub fn check_database(input: &[u8]) {
    let format = Format::PasswordDatabase {
        realm: Some(b"host".into()),
    };
    let users = mica_fuzz::with_file(input, |path| Users::load(path, &format)).unwrap();
    let lines = byte_lines(input);
    let entries = lines.iter().filter_map(|(_, line)| {
        let colon = memchr::memchr(b':', line).filter(|&colon| colon > 0)?;
        Some((&line[..colon], &line[colon + 1..]))
    });
    let is_listed = |user: &[u8], password: &[u8]| {
        entries.clone().any(|(name, rest)| {
            let ends = match rest.strip_prefix(password) {
                Some([]) => true,
                Some([b':', ..]) => password.len() < 256,
                _ => false,
            };
            ends && !password.is_empty() && (name == user || name == [user, b"@host"].concat())
        })
    };
    for (name, rest) in entries.clone().take(3) {
        let bare = name.split(|&byte| byte == b'@').next().unwrap();
        let first = rest.split(|&byte| byte == b':').next().unwrap();
        for user in [name, bare] {
            for password in [rest, first, &rest[..rest.len() / 2]] {
                assert_eq!(users.verify(user, password), is_listed(user, password));
            }
        }
    }
}
