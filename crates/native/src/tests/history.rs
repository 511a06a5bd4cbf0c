//! What clients asked and were told, what nodes really did, and the checks between the two.
//!
//! A write carries its operation's number as its new CAS. Every write and restart takes the next
//! version, and a read answers with the version of its key as its CAS.

use std::collections::HashMap;
use std::time::Instant;

use mica_protocol::Mode;
use mica_protocol::*;

use super::world::Model;
use crate::Directory;

pub type Key = u8;

#[derive(Debug)]
pub struct Operation {
    pub client: usize,
    pub node: usize,
    pub key: Key,
    /// A write's length. It sets or appends.
    pub write: Option<(StoreMode, usize)>,
    /// The key's latest version that any client had been told of when this was submitted.
    floor: u64,
    /// The version that a write made.
    applied: Option<u64>,
    /// The reply's status and version.
    pub outcome: Option<(Status, u64)>,
}

/// A value, as the writes that made it.
type Pieces = Vec<(usize, usize)>;

#[derive(Default)]
pub struct History {
    pub operations: Vec<Operation>,
    pub unanswered: usize,
    /// Replies may be damaged, so only their number is checked.
    pub trusting: bool,
    /// Each version's value. A restart's is absent.
    versions: Vec<Option<Pieces>>,
    acknowledged: HashMap<(usize, Key), u64>,
    last_write: HashMap<(usize, usize, Key), usize>,
}

/// One run of one node.
pub struct Contents {
    pub directory: Directory,
    started: u64,
    versions: HashMap<Key, u64>,
}

pub struct Core<'a> {
    pub number: u16,
    pub node: usize,
    pub contents: &'a mut Contents,
    pub history: &'a mut History,
}

/// The bytes that an operation writes.
pub fn piece(operation: usize, bytes: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251.min(bytes))
        .map(|index| (index * 7 + operation) as u8)
        .collect();
    let mut piece = period.repeat(bytes.div_ceil(251));
    piece.truncate(bytes);
    piece
}

impl Model for History {
    type Contents = Contents;

    fn start(&mut self, directory: Directory) -> Contents {
        let started = self.next_version(None);
        Contents {
            directory,
            started,
            versions: HashMap::new(),
        }
    }

    fn core<'a>(
        &'a mut self,
        node: usize,
        number: u16,
        contents: &'a mut Contents,
    ) -> impl Executor {
        Core {
            number,
            node,
            contents,
            history: self,
        }
    }

    fn complete(&mut self, _: Instant, number: usize, reply: &Reply<'_>) {
        let version = reply.item.cas;
        let answered = matches!(reply.status, Status::Ok | Status::NotFound);
        let operation = &mut self.operations[number];
        let earlier = operation.outcome.replace((reply.status, version));
        assert_eq!(earlier, None, "answered twice: {operation:?}");
        self.unanswered -= 1;
        if !answered || self.trusting {
            return;
        }
        assert!(
            version >= operation.floor,
            "older than an acknowledged write: {operation:?}"
        );
        let latest = self
            .acknowledged
            .entry((operation.node, operation.key))
            .or_default();
        *latest = version.max(*latest);
        if operation.write.is_some() {
            assert_eq!(
                operation.applied,
                Some(version),
                "acknowledged wrongly: {operation:?}"
            );
        } else {
            let value = reply.value.map(|value| value.to_vec());
            assert!(
                value == self.value(version),
                "operation {number} read a wrong value"
            );
        }
    }

    fn unanswered(&self) -> usize {
        self.unanswered
    }
}

impl History {
    pub fn submit(
        &mut self,
        client: usize,
        node: usize,
        key: Key,
        write: Option<(StoreMode, usize)>,
    ) -> usize {
        let floor = self.acknowledged.get(&(node, key)).copied().unwrap_or(0);
        self.operations.push(Operation {
            client,
            node,
            key,
            write,
            floor,
            applied: None,
            outcome: None,
        });
        self.unanswered += 1;
        self.operations.len() - 1
    }

    /// The checks that need the whole history, once the network is empty.
    pub fn check(&self) {
        for (number, operation) in self.operations.iter().enumerate() {
            match operation.outcome.expect("every operation is answered") {
                (Status::Unavailable, _) => assert_eq!(operation.applied, None, "{operation:?}"),
                (Status::Unknown, _) => assert!(operation.write.is_some(), "{operation:?}"),
                (Status::Ok | Status::NotFound, version) => self.check_order(number, version),
                _ => panic!("unexpected status: {operation:?}"),
            }
        }
    }

    /// An operation sees its client's earlier writes to its key, and none of the later.
    fn check_order(&self, number: usize, version: u64) {
        let subject = |operation: &Operation| (operation.client, operation.node, operation.key);
        let operation = &self.operations[number];
        for (other_number, other) in self.operations.iter().enumerate() {
            if let Some(applied) = other
                .applied
                .filter(|_| subject(other) == subject(operation))
            {
                assert_eq!(
                    other_number <= number,
                    applied <= version,
                    "{other:?} and {operation:?}"
                );
            }
        }
    }

    fn next_version(&mut self, value: Option<Pieces>) -> u64 {
        self.versions.push(value);
        self.versions.len() as u64 - 1
    }

    fn value(&self, version: u64) -> Option<Vec<u8>> {
        let pieces = self.versions[version as usize].as_ref()?;
        let pieces: Vec<_> = pieces
            .iter()
            .map(|&(number, bytes)| piece(number, bytes))
            .collect();
        Some(pieces.concat())
    }
}

impl Core<'_> {
    fn write(&mut self, key: Key, version: u64, store: &Store<'_>) -> u64 {
        let history = &mut *self.history;
        let number = store.new_cas.unwrap() as usize;
        let operation = &history.operations[number];
        assert_eq!(operation.applied, None, "applied twice: {operation:?}");
        assert_eq!((operation.node, operation.key), (self.node, key));
        assert_eq!(operation.write, Some((store.mode, store.value.len())));
        assert!(
            store.value == piece(number, store.value.len()),
            "damaged: {operation:?}"
        );
        let last = history
            .last_write
            .insert((operation.client, self.node, key), number);
        assert!(
            last < Some(number),
            "applied after a later write: {operation:?}"
        );

        let old = history.versions[version as usize].clone();
        let mut pieces = old
            .filter(|_| store.mode == StoreMode::Append)
            .unwrap_or_default();
        pieces.push((number, store.value.len()));
        let version = history.next_version(Some(pieces));
        history.operations[number].applied = Some(version);
        self.contents.versions.insert(key, version);
        version
    }
}

impl Executor for Core<'_> {
    fn execute(
        &mut self,
        request: &Request<'_>,
        max_value_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        let Contents {
            directory,
            started,
            versions,
        } = &*self.contents;
        let owner = directory.owners[request.hash.partition(directory.partitions())];
        if owner != self.number && directory.mode != Mode::Crcw {
            return answer(&Reply::status(Status::WrongCore));
        }
        let key = request.key[0];
        let mut cas = *versions.get(&key).unwrap_or(started);
        let mut value = None;
        let mut status = Status::Ok;
        if let Command::Store(store) = &request.command {
            cas = self.write(key, cas, store);
        } else {
            value = self.history.value(cas);
            status = if value.is_some() {
                status
            } else {
                Status::NotFound
            };
        }
        let value = value.as_deref().map(Value::Whole);
        let value_bytes = value.map_or(0, |value| value.len() as u32);
        let (status, value) = match value_bytes as usize > max_value_bytes {
            true => (Status::Deferred, None),
            false => (status, value),
        };
        answer(&Reply {
            status,
            item: Item {
                cas,
                value_bytes,
                ..Item::default()
            },
            value,
        });
    }
}
