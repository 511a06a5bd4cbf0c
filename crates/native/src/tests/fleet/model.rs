//! Nodes that store, list and flush as real ones do, and a record of what proxies were told.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_protocol::control::{Cursor, DumpPage};
use mica_protocol::*;

use crate::pool::{Member, Scheme};
use crate::tests::world::{Model, World, node_address};
use crate::{Directory, Membership, OnReturn};

pub type Key = u8;

/// Each proxy has so many routers, numbered through.
pub const THREADS: usize = 2;

const PAGE_KEYS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Get,
    Set,
    Delete,
    Flush,
}

#[derive(Debug)]
pub struct Operation {
    pub proxy: usize,
    pub kind: Kind,
    /// A flush has all the keys of its node.
    pub keys: Vec<Key>,
    pub submitted: Moment,
    pub outcome: Option<Outcome>,
}

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub at: Moment,
    pub status: Status,
    /// For a hit, the set that stored the value, and the host that served it.
    pub hit: Option<(usize, usize)>,
}

/// A time, made unique by a count of events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub Instant, u64);

#[derive(Default)]
pub struct Record {
    pub operations: Vec<Operation>,
    /// As the nodes' `-F` and `-X`.
    pub forbids_flush: bool,
    pub forbids_listing: bool,
    /// The delays of the flushes that nodes have obeyed.
    pub flushes: Vec<Expiry>,
    unanswered: usize,
    events: u64,
}

/// Each key's value, which is the number of the set that stored it.
pub type Contents = BTreeMap<Key, u64>;

pub type Fleet = World<Record>;

impl Record {
    fn moment(&mut self, now: Instant) -> Moment {
        self.events += 1;
        Moment(now, self.events)
    }
}

impl Model for Record {
    type Contents = Contents;

    fn start(&mut self, _: Directory) -> Contents {
        Contents::new()
    }

    fn core<'a>(&'a mut self, host: usize, _: u16, contents: &'a mut Contents) -> impl Executor {
        Core {
            host,
            contents,
            record: self,
        }
    }

    fn complete(&mut self, now: Instant, number: usize, reply: &Reply<'_>) {
        let (at, status) = (self.moment(now), reply.status);
        let operation = &mut self.operations[number];
        let is_hit = operation.kind == Kind::Get && status == Status::Ok;
        let hit = is_hit.then_some((reply.item.cas as usize, reply.item.flags as usize));
        assert!(
            operation
                .outcome
                .replace(Outcome { at, status, hit })
                .is_none()
        );
        self.unanswered -= 1;
    }

    fn unanswered(&self) -> usize {
        self.unanswered
    }
}

struct Core<'a> {
    host: usize,
    contents: &'a mut Contents,
    record: &'a mut Record,
}

impl Executor for Core<'_> {
    fn execute(&mut self, request: &Request<'_>, _: usize, answer: impl FnOnce(&Reply<'_>)) {
        let mut reply = Reply::status(Status::Ok);
        let mut payload = Vec::new();
        let found = |value: Option<u64>| value.map_or(Status::NotFound, |_| Status::Ok);
        match request.command {
            Command::Get => {
                let value = self.contents.get(&request.key[0]).copied();
                reply.status = found(value);
                (reply.item.cas, reply.item.flags) = (value.unwrap_or(0), self.host as u32);
            }
            Command::Store(store) => {
                _ = self.contents.insert(request.key[0], store.new_cas.unwrap())
            }
            Command::Delete(_) => reply.status = found(self.contents.remove(&request.key[0])),
            Command::Control(Control::Flush(_)) if self.record.forbids_flush => {
                reply.status = Status::Forbidden
            }
            Command::Control(Control::Dump(_)) if self.record.forbids_listing => {
                reply.status = Status::Forbidden
            }
            Command::Control(Control::Flush(expiry)) => {
                self.record.flushes.push(expiry);
                self.contents.retain(|_, _| expiry != Expiry::Never);
            }
            Command::Control(Control::Dump(cursor)) => {
                let mut keys = self.contents.range(cursor.position[0] as Key..);
                let mut entries = Vec::new();
                for (&key, _) in keys.by_ref().take(PAGE_KEYS) {
                    DumpPage::put_entry(&mut entries, &[key], &Item::default());
                }
                let next = keys.next().map(|(&key, _)| Cursor {
                    position: [key.into(), 0],
                    ..cursor
                });
                DumpPage {
                    next,
                    entries: &entries,
                }
                .encode(&mut payload);
                reply = Reply::payload(&payload);
            }
            Command::Control(Control::Stats(_)) => reply = Reply::payload(&payload),
            command => panic!("{command:?}"),
        }
        answer(&reply);
    }
}

/// The member that is called `name` and runs on `host`.
pub fn member(name: usize, host: usize) -> Member {
    Member {
        name: format!("node-{name}"),
        ..node_address(host).into()
    }
}

impl Fleet {
    pub fn add_proxy(
        &mut self,
        scheme: Scheme,
        on_return: OnReturn,
        key_bytes: usize,
        members: &[Member],
    ) {
        let membership = Membership::with_key_memory(scheme, on_return, key_bytes);
        membership.set_members(self.now, members);
        for thread in 0..THREADS {
            self.add_router(Arc::clone(&membership), |config| config.leads = thread == 0);
        }
    }

    /// As a proxy's follower does, it tells no router.
    pub fn set_members(&mut self, proxy: usize, members: &[Member]) {
        let membership = self.clients[proxy * THREADS].membership();
        membership.set_members(self.now, members);
    }

    /// Restarts a node on another host, or the same, with the items that it had.
    pub fn restore(&mut self, from: usize, to: usize, cores: u16) {
        let contents = self.nodes[from].take().map(|node| node.contents);
        self.start_node(to, cores, |_| ());
        self.nodes[to].as_mut().unwrap().contents = contents.unwrap_or_default();
    }

    pub fn pause(&mut self, host: usize, time: Duration) {
        if let Some(node) = &mut self.nodes[host] {
            node.paused_until = node.paused_until.max(self.now + time);
        }
    }

    /// Returns the operation's number.
    pub fn ask(&mut self, router: usize, kind: Kind, key: Key) -> usize {
        let number = self.note(router, kind, vec![key]);
        let command = match kind {
            Kind::Get => Command::Get,
            Kind::Delete => Command::Delete(Delete::default()),
            _ => Command::Store(Store {
                new_cas: Some(number as u64),
                ..Store::default()
            }),
        };
        self.clients[router].submit(self.now, &Request::new(&[key], command), usize::MAX, number);
        number
    }

    pub fn flush_all(&mut self, router: usize, expiry: Expiry) {
        self.clients[router].follow_members(self.now);
        let nodes = self.clients[router].nodes().len();
        for node in 0..nodes {
            let keys = (0..=Key::MAX).filter(|&key| self.clients[router].node_of(&[key]) == node);
            let number = self.note(router, Kind::Flush, keys.collect());
            let flush = Request::control(Control::Flush(expiry));
            self.clients[router].submit_to(self.now, node, &flush, 0, number);
        }
    }

    fn note(&mut self, router: usize, kind: Kind, keys: Vec<Key>) -> usize {
        let submitted = self.history.moment(self.now);
        self.history.unanswered += 1;
        self.history.operations.push(Operation {
            proxy: router / THREADS,
            kind,
            keys,
            submitted,
            outcome: None,
        });
        self.history.operations.len() - 1
    }
}
