//! Keeps each key's commands in order although reads may go to any core.
//!
//! A channel orders what is sent to a key's owner. A read that goes elsewhere is outside that
//! order, so it never travels at the same time as a write to its key.

use std::collections::hash_map::{Entry, HashMap};
use std::hash::{BuildHasher, Hasher, RandomState};

use mica_protocol::KeyHash;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// `T` is a command that has to wait.
pub struct Order<T>(HashMap<KeyHash, Traffic<T>, Mixer>);

/// How a command travels, to be shown to [`Order::finish`] when it is answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    OwnerRead,
    SpreadRead(KeyHash),
    Write(KeyHash),
}

/// What is in flight for one key: never both kinds.
struct Traffic<T> {
    writes: usize,
    spread_reads: usize,
    /// A write that waits for the spread reads, and all that came after it.
    held: Vec<T>,
}

/// Cheaper than the standard hasher. Its seed is random, since anyone can work out a key's hash.
#[derive(Clone, Copy)]
struct Mixer(u64);

impl<T> Order<T> {
    pub fn new() -> Self {
        Self(HashMap::with_hasher(Mixer(RandomState::new().hash_one(()))))
    }

    /// Gives a claim if the command may go now. Otherwise it takes `command`, until [`Self::finish`].
    #[inline]
    pub fn admit(
        &mut self,
        hash: KeyHash,
        writes: bool,
        may_spread: bool,
        command: impl FnOnce() -> T,
    ) -> Option<Claim> {
        let traffic = match self.0.entry(hash) {
            Entry::Vacant(_) if !writes && !may_spread => return Some(Claim::OwnerRead),
            entry => entry.or_insert(Traffic {
                writes: 0,
                spread_reads: 0,
                held: Vec::new(),
            }),
        };
        let claim = if !traffic.held.is_empty() || (writes && traffic.spread_reads > 0) {
            traffic.held.push(command());
            return None;
        } else if writes {
            traffic.writes += 1;
            Claim::Write(hash)
        } else if may_spread && traffic.writes == 0 {
            traffic.spread_reads += 1;
            Claim::SpreadRead(hash)
        } else {
            Claim::OwnerRead
        };
        Some(claim)
    }

    /// Returns the commands that waited for this one, to be admitted again before any other.
    pub fn finish(&mut self, claim: Claim) -> Vec<T> {
        let (Claim::SpreadRead(hash) | Claim::Write(hash)) = claim else {
            return Vec::new();
        };
        let Entry::Occupied(mut entry) = self.0.entry(hash) else {
            unreachable!("a claim keeps its key's entry");
        };
        let traffic = entry.get_mut();
        match claim {
            Claim::Write(_) => traffic.writes -= 1,
            _ => traffic.spread_reads -= 1,
        }
        match traffic.writes + traffic.spread_reads {
            0 => entry.remove().held,
            _ => Vec::new(),
        }
    }
}

impl BuildHasher for Mixer {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Mixer {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh3_64_with_seed(bytes, self.0);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: KeyHash = KeyHash(1);

    #[test]
    fn a_read_behind_a_write_goes_to_the_owner() {
        let mut order = Order::new();
        let write = order.admit(KEY, true, true, || "set").unwrap();
        let read = order.admit(KEY, false, true, || "get");
        assert_eq!(read, Some(Claim::OwnerRead));
        assert!(order.finish(write).is_empty());
        let read = order.admit(KEY, false, true, || "get");
        assert_eq!(read, Some(Claim::SpreadRead(KEY)));
    }

    #[test]
    fn a_write_waits_for_its_keys_spread_reads_and_holds_up_no_other_key() {
        let mut order = Order::new();
        let reads = [(); 2].map(|()| order.admit(KEY, false, true, || "get").unwrap());
        assert_eq!(order.admit(KEY, true, false, || "set"), None);
        assert_eq!(order.admit(KEY, false, true, || "later get"), None);
        let other = order.admit(KeyHash(2), true, false, || "other").unwrap();

        assert!(order.finish(reads[0]).is_empty());
        assert_eq!(order.finish(reads[1]), ["set", "later get"]);
        order.finish(other);
        assert!(order.0.is_empty());
    }
}
