//! Old copies that can be found only by listing a node's keys.

use std::sync::Arc;

use mica_protocol::KeyHash;

use super::key_filter::KeyFilter;
use crate::pool::Placer;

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

/// Which node has each key.
pub struct Layout {
    pub placer: Placer,
    /// The members' numbers, which outlast their places in the list.
    pub nodes: Vec<u64>,
}

impl Scope {
    pub fn holds(&self, node: u64, key: &[u8], hash: KeyHash) -> bool {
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

impl Layout {
    pub fn places_on(&self, node: u64, key: &[u8]) -> bool {
        self.nodes.get(self.placer.node_of(key)) == Some(&node)
    }
}
