//! `mica get`, `set` and `delete`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use super::{Common, Failure, json_bytes, printable};
use crate::{CasOutcome, Expiry, Value};

/// The most that any server's `-I` allows.
const MAX_VALUE_BYTES: u64 = 1 << 30;

#[derive(Debug, clap::Args)]
pub struct Set {
    /// The key to store under
    key: OsString,

    /// The value; without it, all of standard input
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,

    /// Expire after this many seconds; 0 is never
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    ttl: u32,

    /// A 32-bit number to store with the value
    #[arg(long, value_name = "N", default_value_t = 0)]
    flags: u32,

    /// Store only if the key has no item
    #[arg(long, group = "condition")]
    add: bool,

    /// Store only if the key has an item
    #[arg(long, group = "condition")]
    replace: bool,

    /// Store only if the item is still the version that `get --json` gave this number
    #[arg(long, value_name = "N", group = "condition")]
    cas: Option<u64>,
}

pub fn get(common: &Common, keys: &[OsString], out: &mut dyn Write) -> Result<(), Failure> {
    let names = keys.iter().map(|key| key.as_bytes());
    let items = common.client()?.get_many(names).wait()?;
    for (key, item) in keys.iter().zip(&items) {
        match item {
            _ if common.json => {
                let mut object = item.as_ref().map_or_else(Default::default, |item| {
                    let mut object = json_bytes("value", &item.value);
                    object["flags"] = item.flags.into();
                    object["cas"] = item.cas.into();
                    object
                });
                object["found"] = item.is_some().into();
                print_json(key, object, out)?;
            }
            Some(item) if io::stdout().is_terminal() => {
                let text = printable(&item.value, true);
                writeln!(out, "{}", text.strip_suffix('\n').unwrap_or(&text))?;
            }
            Some(item) => {
                out.write_all(&item.value)?;
                if keys.len() > 1 {
                    writeln!(out)?;
                }
            }
            None => {}
        }
    }
    all_found(keys, items.iter().map(Option::is_some))
}

pub fn set(common: &Common, set: Set, out: &mut dyn Write) -> Result<(), Failure> {
    let client = common.client()?;
    let bytes = match set.value {
        Some(argument) => argument.into_vec(),
        None => read_standard_input()?,
    };
    let value = Value::new(bytes).flags(set.flags).expiry(match set.ttl {
        0 => Expiry::Never,
        seconds => Duration::from_secs(seconds.into()).into(),
    });

    let key = set.key.as_bytes();
    let refusal = if let Some(cas) = set.cas {
        match client.compare_and_swap(key, value, cas).wait()? {
            CasOutcome::Stored => None,
            CasOutcome::Changed => Some("the item has changed"),
            CasOutcome::NotFound => Some("the key has no item"),
        }
    } else if set.add {
        (!client.add(key, value).wait()?).then_some("the key has an item")
    } else if set.replace {
        (!client.replace(key, value).wait()?).then_some("the key has no item")
    } else {
        client.set(key, value).wait()?;
        None
    };
    if common.json {
        print_change(&set.key, "stored", refusal.is_none(), out)?;
    }
    refusal.map_or(Ok(()), |why| Err(Failure::No(format!("not stored: {why}"))))
}

pub fn delete(common: &Common, keys: &[OsString], out: &mut dyn Write) -> Result<(), Failure> {
    let client = common.client()?;
    let mut found = Vec::new();
    // One at a time, so that a failure leaves a plain state: the keys before it are gone.
    for key in keys {
        let subject = format!("{}: ", printable(key.as_bytes(), false));
        let deleted = client.delete(key.as_bytes()).wait();
        let deleted = deleted.map_err(|error| Failure::about(&subject, &error))?;
        if common.json {
            print_change(key, "deleted", deleted, out)?;
        }
        found.push(deleted);
    }
    all_found(keys, found.into_iter())
}

fn all_found(keys: &[OsString], found: impl Iterator<Item = bool>) -> Result<(), Failure> {
    let missing = keys.iter().zip(found).filter(|(_, found)| !found);
    let missing: Vec<_> = missing
        .map(|(key, _)| printable(key.as_bytes(), false))
        .collect();
    if missing.is_empty() {
        return Ok(());
    }
    Err(Failure::No(format!("not found: {}", missing.join(" "))))
}

/// A reader who has had enough neither stops the changes nor hides how they went.
fn print_change(key: &OsString, change: &str, made: bool, out: &mut dyn Write) -> io::Result<()> {
    match print_json(key, serde_json::json!({ change: made }), out) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

fn print_json(key: &OsString, fields: serde_json::Value, out: &mut dyn Write) -> io::Result<()> {
    let mut object = json_bytes("key", key.as_bytes());
    for (name, value) in fields.as_object().into_iter().flatten() {
        object[name] = value.clone();
    }
    writeln!(out, "{object}")
}

fn read_standard_input() -> Result<Vec<u8>, Failure> {
    if io::stdin().is_terminal() {
        eprintln!("mica: reading the value from the terminal; end it with Ctrl-D");
    }
    let mut bytes = Vec::new();
    let mut input = io::stdin().take(MAX_VALUE_BYTES + 1);
    input.read_to_end(&mut bytes)?;
    if input.limit() == 0 {
        return Err(Failure::Other("no server holds a value over 1 GiB".into()));
    }
    Ok(bytes)
}
