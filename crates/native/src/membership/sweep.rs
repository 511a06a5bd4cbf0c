//! Old copies that can be found only by listing a node's keys.

use std::sync::Arc;
use std::time::Instant;

use mica_protocol::KeyHash;

use super::key_filter::KeyFilter;
use super::key_map::{Allowance, KeyMap};
use super::roster::Layout;

/// Each costs every request for the node a placement or two, so past this a flush replaces them.
const MAX_SWEEPS: usize = 32;

/// The sweeps that one node has yet to have.
pub struct Sweeps {
    /// The node's `-X` forbids listing its keys.
    pub are_refused: bool,
    node: u64,
    /// Oldest first.
    pending: Vec<Sweep>,
    /// Keys in the scope of a sweep that have been deleted since the newest was stamped.
    renewed: KeyMap<()>,
}

struct Sweep {
    stamp: u64,
    due: Instant,
    scope: Scope,
}

#[derive(Clone, Copy)]
pub struct DueSweep {
    /// The sweeps up to this are due.
    pub stamp: u64,
    /// Requests ask for keys in their scope, and so lose hits until they end.
    pub is_urgent: bool,
}

/// Which keys of a node may be old.
pub enum Scope {
    Moved(Arc<Change>),
    /// Writes to these failed, and were too many to list.
    Marked(KeyFilter),
    /// It refuses to be flushed.
    Everything,
}

/// One change of members.
pub struct Change {
    pub before: Arc<Layout>,
    pub after: Arc<Layout>,
    /// The keys that this process wrote shortly before.
    pub written: KeyFilter,
}

impl Sweeps {
    pub fn new(node: u64, allowance: Allowance) -> Self {
        Self {
            are_refused: false,
            node,
            pending: Vec::new(),
            renewed: KeyMap::new(allowance),
        }
    }

    pub fn len(&self) -> usize {
        self.pending.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() == MAX_SWEEPS
    }

    pub fn push(&mut self, stamp: u64, due: Instant, scope: Scope) {
        self.pending.push(Sweep { stamp, due, scope });
        self.renewed.clear();
    }

    /// Adds a key to the marked ones, if there are any. No listing may have begun.
    pub fn mark(&mut self, hash: KeyHash) -> bool {
        let marked = self.pending.iter().find_map(|sweep| match &sweep.scope {
            Scope::Marked(keys) => Some(keys),
            _ => None,
        });
        marked.inspect(|keys| keys.insert(hash)).is_some()
    }

    pub fn due(&self, now: Instant) -> Option<DueSweep> {
        let due = self.pending.iter().take_while(|sweep| sweep.due <= now);
        due.last().map(|sweep| DueSweep {
            stamp: sweep.stamp,
            is_urgent: self.renewed.len() > 0,
        })
    }

    /// The newest sweep's stamp, if the key is in the scope of any and may still be old.
    pub fn stamp_of(&self, key: &[u8], hash: KeyHash) -> Option<u64> {
        let newest = self.pending.last()?;
        let in_scope = (self.pending.iter()).any(|sweep| sweep.scope.holds(self.node, key, hash));
        (in_scope && self.renewed.get(key).is_none()).then_some(newest.stamp)
    }

    /// Notes a delete that was sent at `clock`, after which the key's values are good. Returns false
    /// if there are too many such keys, and no listing will put an end to them.
    pub fn renew(&mut self, key: &[u8], hash: KeyHash, clock: u64) -> bool {
        let is_news = self.stamp_of(key, hash).is_some_and(|stamp| stamp <= clock);
        if !is_news || self.renewed.insert(key.into(), ()) {
            return true;
        }
        // A key that is forgotten is only deleted once more, while one that could never be
        // remembered would be deleted before each use, even just after it was stored.
        self.renewed.clear();
        self.renewed.insert(key.into(), ());
        !self.are_refused
    }

    /// Ends the sweeps up to `stamp`.
    pub fn end(&mut self, stamp: u64) {
        self.pending.retain(|sweep| sweep.stamp > stamp);
        if self.pending.is_empty() {
            self.renewed.clear();
        }
    }
}

impl Scope {
    fn holds(&self, node: u64, key: &[u8], hash: KeyHash) -> bool {
        match self {
            Self::Moved(change) => match change.before.places_on(node, key) {
                true => !change.after.places_on(node, key),
                // A process that saw the change sooner may have stored a value here, which this one
                // then outdated at the key's former node.
                false => change.written.contains(hash) && change.after.places_on(node, key),
            },
            Self::Marked(keys) => keys.contains(hash),
            Self::Everything => true,
        }
    }
}
