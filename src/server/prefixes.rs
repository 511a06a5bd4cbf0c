//! `stats detail`: counts of requests by the part of the key before a delimiter.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use mica_protocol::control::put_stat;
use mica_protocol::{Command, Reply, Request, Status, escape};

/// Prefixes after this many are not counted.
const MAX_PREFIXES: usize = 4096;

#[derive(Debug)]
pub struct Prefixes {
    pub delimiter: u8,
    enabled: AtomicBool,
    counts: Mutex<BTreeMap<Vec<u8>, Counts>>,
}

#[derive(Debug, Default)]
struct Counts {
    gets: u64,
    hits: u64,
    sets: u64,
    deletes: u64,
}

impl Prefixes {
    /// Choosing a delimiter turns the counting on.
    pub fn new(delimiter: Option<u8>) -> Self {
        Self {
            delimiter: delimiter.unwrap_or(b':'),
            enabled: delimiter.is_some().into(),
            counts: Mutex::default(),
        }
    }

    #[inline]
    pub fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    pub fn set_enabled(&self, enabled: bool) {
        self.enabled.store(enabled, Relaxed);
    }

    pub fn record(&self, request: &Request<'_>, reply: &Reply<'_>) {
        let Some(end) =
            memchr::memchr(self.delimiter, request.key).filter(|&end| end > 0 && self.is_enabled())
        else {
            return;
        };
        let mut all = self.lock();
        if !all.contains_key(&request.key[..end]) && all.len() < MAX_PREFIXES {
            all.insert(request.key[..end].to_vec(), Counts::default());
        }
        let Some(counts) = all.get_mut(&request.key[..end]) else {
            return;
        };

        match request.command {
            Command::Get | Command::Locate(_) | Command::Fetch(_) => {
                counts.gets += 1;
                counts.hits += u64::from(reply.status == Status::Ok);
            }
            Command::Store(_) => counts.sets += 1,
            Command::Delete(_) => counts.deletes += 1,
            Command::Arithmetic(_) | Command::Control(_) => {}
        }
    }

    pub fn put_stats(&self, payload: &mut Vec<u8>) {
        for (
            prefix,
            Counts {
                gets,
                hits,
                sets,
                deletes,
            },
        ) in self.lock().iter()
        {
            let counts = format_args!("get {gets} hit {hits} set {sets} del {deletes}");
            put_stat(payload, escape::printable(prefix), counts);
        }
    }

    pub fn reset(&self) {
        self.lock().clear();
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<Vec<u8>, Counts>> {
        self.counts.lock().expect("a panic ends the process")
    }
}
