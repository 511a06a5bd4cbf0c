use std::fs;

use tempfile::NamedTempFile;

use super::*;

const AUTH_FILE: Format = Format::AuthFile { realm: None };

fn load(content: impl AsRef<[u8]>, format: &Format) -> (NamedTempFile, io::Result<Users>) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, content).unwrap();
    let users = Users::load(file.path(), format);
    (file, users)
}

#[test]
fn only_a_whole_name_with_its_own_password_logs_in() {
    let text = "\u{feff}ann:se:cret\r\n\r\n#old:gone\r\nbob:hunter2\n:nameless\ncarol:";
    let users = load(text, &AUTH_FILE).1.unwrap();
    assert!(users.verify(b"ann", b"se:cret"));
    assert!(users.verify(b"bob", b"hunter2"));
    for (user, password) in [
        ("ann", "hunter2"),
        ("ann", "se"),
        ("ann:se", "cret"),
        ("bo", "bhunter2"),
        ("#old", "gone"),
        ("", "nameless"),
        ("carol", ""),
        ("", ""),
    ] {
        assert!(!users.verify(user.as_bytes(), password.as_bytes()));
    }
}

#[test]
fn a_password_is_bytes_in_whatever_encoding() {
    let users = load(b"zo\xeb:caf\xe9\n", &AUTH_FILE).1.unwrap();
    assert!(users.verify(b"zo\xeb", b"caf\xe9") && !users.verify(b"zo\xeb", b"caf\xe8"));
}

#[test]
fn a_password_database_has_realms_and_comments() {
    let realm = Some(b"here".to_vec());
    let text = "a remark\nann@here:a\nbob@there:b\napp:secret:comment\nopen::comment";
    let users = load(text, &Format::PasswordDatabase { realm }).1.unwrap();
    assert!(users.verify(b"ann", b"a") && users.verify(b"ann@here", b"a"));
    assert!(!users.verify(b"bob", b"b") && users.verify(b"bob@there", b"b"));
    assert!(users.verify(b"app", b"secret") && users.verify(b"app", b"secret:comment"));
    assert!(!users.verify(b"app", b"comment") && !users.verify(b"open", b""));
}

#[test]
fn a_line_that_memcached_refuses_is_named_without_its_secrets() {
    let error = load("a:b\nann secret", &AUTH_FILE).1.unwrap_err();
    assert!(
        error
            .to_string()
            .ends_with("line 2: expected user:password")
    );
    assert!(load("a:b\n".repeat(8) + "ann secret", &AUTH_FILE).1.is_ok());
}

#[test]
fn a_reload_replaces_the_users_unless_the_file_is_bad() {
    let (file, users) = load("ann:a", &AUTH_FILE);
    let users = users.unwrap();
    fs::write(&file, "bob:b\nbroken").unwrap();
    assert!(users.reload().is_err());
    assert!(users.verify(b"ann", b"a") && !users.verify(b"bob", b"b"));
    fs::write(&file, "bob:b").unwrap();
    users.reload().unwrap();
    assert!(!users.verify(b"ann", b"a") && users.verify(b"bob", b"b"));
}
