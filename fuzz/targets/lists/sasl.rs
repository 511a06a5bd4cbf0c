//! A SASL PLAIN message is accepted exactly when it is any identity, then a listed user and password.

use std::sync::LazyLock;

use mica_frontend::logins::{Answer, Logins};
use mica_protocol::Sasl;

static LOGINS: LazyLock<Logins> = LazyLock::new(mica_fuzz::logins);

pub fn check(data: &[u8]) {
    let accepted = (data.strip_suffix(b"\0u\0p")).is_some_and(|identity| !identity.contains(&0));
    let mechanism = b"PLAIN";
    let answer = LOGINS.step(Sasl::Start { mechanism, data }, &mut None);
    assert_eq!(answer, Answer::Verdict { accepted });
}
