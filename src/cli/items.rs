//! `mica get`, `set` and `delete`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use super::{Common, Failure, json_bytes, printable};
use crate::{CasOutcome, Client, Error, Expiry, Value};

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

/// Prints what the nodes that are up have, and then fails if any key's node is not.
pub fn get(common: &Common, keys: &[OsString], out: &mut dyn Write) -> Result<(), Failure> {
    let client = common.client()?;
    let reads: Vec<_> =
        client.batch(|batch| keys.iter().map(|key| batch.get(key.as_bytes())).collect());
    let reads: Vec<_> = reads.into_iter().map(|read| read.wait()).collect();
    if reads.contains(&Err(Error::InvalidKey)) {
        return Err(Error::InvalidKey.into());
    }
    let mut failed = BTreeMap::new();
    for (key, read) in keys.iter().zip(&reads) {
        let item = match read {
            Ok(item) => item,
            Err(error) => {
                let node = client.node_of(key.as_bytes());
                let server = node.as_ref().map(|node| node.server.clone());
                let (_, _, names) = failed.entry(server).or_insert((error, node, Vec::new()));
                names.push(printable(key.as_bytes(), false));
                continue;
            }
        };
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
    let missing = all_found(keys, reads.iter().map(|read| *read != Ok(None))).err();
    let failures = failed
        .into_values()
        .map(|(error, node, names)| Failure::about(&format!("{}: ", names.join(" ")), error, node));
    Failure::of_all(failures.chain(missing))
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
    let failure = |error| failure_for(&client, key, &error);
    let refusal = if let Some(cas) = set.cas {
        match client
            .compare_and_swap(key, value, cas)
            .wait()
            .map_err(failure)?
        {
            CasOutcome::Stored => None,
            CasOutcome::Changed => Some("the item has changed"),
            CasOutcome::NotFound => Some("the key has no item"),
        }
    } else if set.add {
        (!client.add(key, value).wait().map_err(failure)?).then_some("the key has an item")
    } else if set.replace {
        (!client.replace(key, value).wait().map_err(failure)?).then_some("the key has no item")
    } else {
        client.set(key, value).wait().map_err(failure)?;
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
        let deleted = client.delete(key.as_bytes()).wait();
        let deleted = deleted.map_err(|error| failure_for(&client, key.as_bytes(), &error))?;
        if common.json {
            print_change(key, "deleted", deleted, out)?;
        }
        found.push(deleted);
    }
    all_found(keys, found.into_iter())
}

fn failure_for(client: &Client, key: &[u8], error: &Error) -> Failure {
    let subject = format!("{}: ", printable(key, false));
    Failure::about(&subject, error, client.node_of(key))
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
