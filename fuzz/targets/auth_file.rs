//! An auth file lets in exactly those whom it lists, in any encoding. An error names a line and
//! does not repeat it.

#![no_main]

use std::path::Path;

use mica_base::text_file::{Error, TextFile};
use mica_frontend::connection::users::{self, Users, UsersFile};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(file) = TextFile::decode(Path::new("users"), input) else {
        return;
    };
    let entries = match users::parse(&file) {
        Ok(entries) => entries,
        Err(Error::Malformed { line, reason, .. }) => {
            let line = file.lines().find(|other| other.number == line).unwrap();
            // No reason has a digit but the count of users, which no input reaches.
            assert!(!line.text.contains(char::is_numeric) || !reason.contains(line.text));
            return;
        }
        Err(error) => panic!("{error}"),
    };

    let mut text = String::from("\u{feff}");
    for (user, password) in &entries {
        assert!(!user.is_empty() && !password.is_empty() && !user.contains(':'));
        assert!(
            ![user, password]
                .iter()
                .any(|word| word.contains(['\r', '\n', '\0']))
        );
        text += &format!("{user}:{password}\r\n");
    }
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        let again = TextFile::decode(Path::new("users"), bytes).unwrap();
        assert_eq!(users::parse(&again).unwrap(), entries);
    }

    let loaded = mica_fuzz::with_file(input, |path| {
        Users::load(&UsersFile {
            path: path.into(),
            sasl_realm: None,
        })
    });
    assert_eq!(loaded.is_ok(), !entries.is_empty());
    let Ok(users) = loaded else { return };
    for (&(user, password), &(_, others)) in entries.iter().zip(entries.iter().rev()).take(4) {
        let (head, tail) = password.split_at(password.ceil_char_boundary(1));
        let longer = format!("{user}{head}");
        for login in [
            (user, password),
            (user, others),
            (user, tail),
            (&longer, tail),
        ] {
            let accepted = users.verify(login.0.as_bytes(), login.1.as_bytes());
            assert_eq!(accepted, entries.contains(&login));
        }
    }
});
