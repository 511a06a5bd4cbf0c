//! The keys whose writes a node has missed, each until some thread has deleted it there.

use std::collections::VecDeque;
use std::sync::Arc;

use mica_protocol::KeyHash;

use super::key_filter::KeyFilter;
use super::key_map::{Allowance, KeyMap};

pub struct MissedKeys {
    keys: KeyMap<Missed>,
    /// Those that no thread is deleting, and some that have been deleted since they were queued.
    unclaimed: VecDeque<Arc<[u8]>>,
}

struct Missed {
    stamp: u64,
    is_unclaimed: bool,
}

impl MissedKeys {
    pub fn new(allowance: Allowance) -> Self {
        Self {
            keys: KeyMap::new(allowance),
            unclaimed: VecDeque::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn has_unclaimed(&self) -> bool {
        !self.unclaimed.is_empty()
    }

    /// That of the key's last failed write.
    pub fn stamp_of(&self, key: &[u8]) -> Option<u64> {
        self.keys.get(key).map(|missed| missed.stamp)
    }

    /// Returns false if the allowance is spent.
    pub fn insert(&mut self, key: &[u8], stamp: u64) -> bool {
        if let Some(known) = self.keys.get_mut(key) {
            known.stamp = stamp;
            self.unclaim(key);
            return true;
        }
        let missed = Missed {
            stamp,
            is_unclaimed: true,
        };
        let key = Arc::<[u8]>::from(key);
        let fits = self.keys.insert(Arc::clone(&key), missed);
        self.unclaimed.extend(fits.then_some(key));
        fits
    }

    pub fn claim(&mut self, count: usize) -> Vec<Arc<[u8]>> {
        let mut keys = Vec::new();
        while keys.len() < count
            && let Some(key) = self.unclaimed.pop_front()
        {
            if let Some(missed) = self.keys.get_mut(&key) {
                missed.is_unclaimed = false;
                keys.push(key);
            }
        }
        if self.unclaimed.is_empty() {
            self.unclaimed.shrink_to_fit();
        }
        keys
    }

    /// Leaves the key, if it is missed, to whichever thread comes next.
    pub fn unclaim(&mut self, key: &[u8]) {
        if let Some(missed) = self.keys.get_mut(key)
            && !std::mem::replace(&mut missed.is_unclaimed, true)
        {
            self.unclaimed.push_back(key.into());
        }
    }

    /// Notes a delete that was sent at `clock`. Returns whether it made up for a failed write.
    pub fn remove(&mut self, key: &[u8], clock: u64) -> bool {
        let is_covered = self.stamp_of(key).is_some_and(|stamp| stamp <= clock);
        if is_covered {
            self.keys.remove(key);
        }
        is_covered
    }

    pub fn remove_up_to(&mut self, clock: u64) {
        self.keys.retain(|missed| missed.stamp > clock);
        self.unclaimed.retain(|key| self.keys.get(key).is_some());
        self.unclaimed.shrink_to_fit();
    }

    pub fn to_filter(&self) -> KeyFilter {
        let filter = KeyFilter::new();
        for key in self.keys.keys() {
            filter.insert(KeyHash::of(key));
        }
        filter
    }
}
