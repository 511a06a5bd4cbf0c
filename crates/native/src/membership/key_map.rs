//! Keys with a value each, in memory that is drawn from a limit which many maps share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// About what an entry takes besides its key, with a place in a queue.
const ENTRY_BYTES: usize = 96;

/// The bytes that the maps may still take.
#[derive(Clone)]
pub struct Allowance(Arc<AtomicUsize>);

impl Allowance {
    pub fn new(bytes: usize) -> Self {
        Self(Arc::new(AtomicUsize::new(bytes)))
    }
}

pub struct KeyMap<V> {
    entries: HashMap<Arc<[u8]>, V>,
    allowance: Allowance,
}

impl<V> KeyMap<V> {
    pub fn new(allowance: Allowance) -> Self {
        Self {
            entries: HashMap::new(),
            allowance,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.entries.keys().map(|key| &**key)
    }

    pub fn get(&self, key: &[u8]) -> Option<&V> {
        self.entries.get(key)
    }

    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut V> {
        self.entries.get_mut(key)
    }

    /// Returns false if the allowance is spent.
    pub fn insert(&mut self, key: Arc<[u8]>, value: V) -> bool {
        let take = |left: usize| left.checked_sub(key.len() + ENTRY_BYTES);
        let fits = self.entries.contains_key(&key)
            || self.allowance.0.try_update(Relaxed, Relaxed, take).is_ok();
        if fits {
            self.entries.insert(key, value);
        }
        fits
    }

    pub fn remove(&mut self, key: &[u8]) {
        if self.entries.remove(key).is_some() {
            self.allowance.0.fetch_add(key.len() + ENTRY_BYTES, Relaxed);
        }
        if self.entries.is_empty() {
            self.entries.shrink_to_fit();
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&V) -> bool) {
        let removed = self.entries.extract_if(|_, value| !keep(value));
        let bytes = removed.map(|(key, _)| key.len() + ENTRY_BYTES).sum();
        self.allowance.0.fetch_add(bytes, Relaxed);
        self.entries.shrink_to_fit();
    }

    pub fn clear(&mut self) {
        self.retain(|_| false);
    }
}
