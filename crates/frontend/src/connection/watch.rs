//! The `watch` command: a live log of what clients do, for those who ask.
//!
//! With no watcher, reporting an event costs one load. A slow watcher misses lines, is told how
//! many, and slows nobody.

use std::fmt::{self, Write};
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use mica_base::wall_clock;
use mica_protocol::{
    Command, Item, Reply, Request, Status, Store, StoreMode, Style, Topics, escape,
};
use slab::Slab;

const MAX_WATCHERS: usize = 20;
const MAX_BACKLOG_BYTES: usize = 256 << 10;

/// Every watcher in the process.
#[derive(Debug, Default)]
pub struct Watchers {
    /// The union of their topics.
    topics: AtomicU8,
    log: Mutex<Log>,
}

#[derive(Debug, Default)]
struct Log {
    backlogs: Slab<Backlog>,
    events: u64,
}

#[derive(Debug, Default)]
struct Backlog {
    topics: Topics,
    lines: String,
    skipped: u64,
}

/// Why a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseReason {
    Error,
    /// The client hung up or said `quit`.
    Normal,
    IdleTimeout,
    Shutdown,
}

/// One subscription, which ends when this is dropped.
#[derive(Debug)]
pub struct Watcher {
    watchers: Arc<Watchers>,
    key: usize,
}

impl Watchers {
    /// `None` if there are too many already.
    pub(super) fn add(self: &Arc<Self>, topics: Topics) -> Option<Watcher> {
        let mut log = self.lock();
        (log.backlogs.len() < MAX_WATCHERS).then(|| {
            self.topics.fetch_or(topics.0, Relaxed);
            let key = log.backlogs.insert(Backlog {
                topics,
                ..Backlog::default()
            });
            Watcher {
                watchers: Arc::clone(self),
                key,
            }
        })
    }

    pub fn count(&self) -> usize {
        self.lock().backlogs.len()
    }

    #[inline]
    pub fn topics(&self) -> Topics {
        Topics(self.topics.load(Relaxed))
    }

    #[inline]
    pub fn is_watched(&self) -> bool {
        self.topics() != Topics::default()
    }

    pub fn record_eviction(&self, key: &[u8], item: &Item) {
        let line = format_args!(
            "type=eviction key={} fetch={} ttl={} la={} clsid=1 size={}",
            escape::uri(key),
            if item.fetched { "yes" } else { "no" },
            item.ttl_seconds.map_or(-1, i64::from),
            item.idle_seconds,
            item.value_bytes,
        );
        self.publish(Topics::EVICTIONS, line);
    }

    /// Adds a line for those who watch `topic`. Any key in it must be escaped.
    pub fn publish(&self, topic: Topics, event: fmt::Arguments<'_>) {
        if !self.topics().contains(topic) {
            return;
        }
        let now = wall_clock::since_epoch();
        let event = event.to_string();

        let mut log = self.lock();
        log.events += 1;
        let (seconds, micros, id) = (now.as_secs(), now.subsec_micros(), log.events);

        for (_, backlog) in log
            .backlogs
            .iter_mut()
            .filter(|(_, backlog)| backlog.topics.contains(topic))
        {
            if backlog.lines.len() < MAX_BACKLOG_BYTES {
                writeln!(backlog.lines, "ts={seconds}.{micros:06} gid={id} {event}")
                    .expect("a string takes every write");
            } else {
                backlog.skipped += 1;
            }
        }
    }

    /// Reports a request that has run. One that came over UDP has no `descriptor`.
    #[cold]
    pub fn record(
        &self,
        request: &Request<'_>,
        reply: &Reply<'_>,
        style: Option<&Style>,
        descriptor: Option<RawFd>,
    ) {
        let descriptor = descriptor.unwrap_or(-1);
        let key = escape::uri(request.key);
        let found = reply.status == Status::Ok;
        let (class, size) = (u8::from(found), reply.item.value_bytes);

        match &request.command {
            Command::Get | Command::Locate(_) | Command::Fetch(_) => {
                let status = if found { "found" } else { "not_found" };
                let line = format_args!(
                    "type=item_get key={key} status={status} clsid={class} cfd={descriptor} size={size}"
                );
                self.publish(Topics::FETCHES, line);
            }
            Command::Store(store) => {
                let (status, name) = (store_status(reply.status), store_name(store));
                let ttl = reply.item.ttl_seconds.unwrap_or(0);
                let line = format_args!(
                    "type=item_store key={key} status={status} cmd={name} ttl={ttl} clsid={class} cfd={descriptor} size={size}"
                );
                self.publish(Topics::MUTATIONS, line);
            }
            Command::Delete(_) if found => {
                let name = match style {
                    Some(Style::Meta(_)) => "md",
                    _ => "delete",
                };
                let line = format_args!("type=deleted key={key} cmd={name} clsid=1 size={size}");
                self.publish(Topics::DELETIONS, line);
            }
            _ => {}
        }
    }

    fn lock(&self) -> MutexGuard<'_, Log> {
        self.log.lock().expect("a panic ends the process")
    }
}

impl Watcher {
    pub(super) fn drain(&self, out: &mut Vec<u8>) {
        let mut log = self.watchers.lock();
        let backlog = &mut log.backlogs[self.key];
        out.extend_from_slice(backlog.lines.as_bytes());
        backlog.lines.clear();
        if backlog.skipped > 0 {
            out.extend(format!("skipped={}\n", std::mem::take(&mut backlog.skipped)).bytes());
        }
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let mut log = self.watchers.lock();
        log.backlogs.remove(self.key);
        let topics = log
            .backlogs
            .iter()
            .fold(0, |all, (_, backlog)| all | backlog.topics.0);
        self.watchers.topics.store(topics, Relaxed);
    }
}

impl fmt::Display for CloseReason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Error => "error",
            Self::Normal => "normal",
            Self::IdleTimeout => "idle_timeout",
            Self::Shutdown => "shutdown",
        })
    }
}

fn store_name(store: &Store<'_>) -> &'static str {
    match store.mode {
        StoreMode::Set if store.compare_cas.is_some() => "cas",
        StoreMode::Set => "set",
        StoreMode::Add => "add",
        StoreMode::Replace => "replace",
        StoreMode::Append => "append",
        StoreMode::Prepend => "prepend",
    }
}

fn store_status(status: Status) -> &'static str {
    match status {
        Status::Ok => "stored",
        Status::Exists => "exists",
        Status::NotFound => "not_found",
        Status::TooLarge => "too_large",
        Status::OutOfMemory => "no_memory",
        _ => "not_stored",
    }
}
