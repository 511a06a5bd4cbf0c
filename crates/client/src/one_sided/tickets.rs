//! The tickets that a client holds, in a bounded table.
//!
//! A get must not pass the same client's earlier write, even one that has not reached its node or
//! never will. So a write, once it is queued, removes its key's ticket and voids those on their way.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use mica_protocol::KeyHash;
use mica_protocol::one_sided::Ticket;

use super::links::Link;

const SHARDS: usize = 256;

/// Each shard's share of about 64 MiB.
const SHARD_BYTES: usize = 256 << 10;

pub struct Tickets(Box<[Mutex<Shard>]>);

#[derive(Default)]
#[repr(align(64))]
struct Shard {
    held: HashMap<KeyHash, Arc<Held>>,
    bytes: usize,
    /// Counts the writes to its keys.
    version: u64,
    hits: u64,
    fallbacks: u64,
}

/// A ticket, and what came with it.
pub struct Held {
    pub key: Box<[u8]>,
    pub link: Arc<Link>,
    pub ticket: Ticket,
    pub expires: Instant,
    pub value_bytes: usize,
    pub value_hash: u64,
    pub flags: u32,
    pub cas: u64,
}

impl Tickets {
    pub fn new() -> Self {
        Self((0..SHARDS).map(|_| Mutex::default()).collect())
    }

    pub(super) fn find(&self, key: &[u8], hash: KeyHash) -> Option<Arc<Held>> {
        let shard = self.shard(hash);
        shard
            .held
            .get(&hash)
            .filter(|held| *held.key == *key)
            .cloned()
    }

    /// Counts the use of a ticket, and drops one that failed.
    pub(super) fn note(&self, hash: KeyHash, is_hit: bool) {
        let mut shard = self.shard(hash);
        if is_hit {
            shard.hits += 1;
        } else {
            shard.fallbacks += 1;
            shard.remove(hash);
        }
    }

    /// To be taken before a ticket is asked for.
    pub(super) fn version(&self, hash: KeyHash) -> u64 {
        self.shard(hash).version
    }

    /// Keeps a ticket, unless its key may have been written since it was asked for.
    pub(super) fn keep(&self, hash: KeyHash, version: u64, held: Held) {
        let mut shard = self.shard(hash);
        if shard.version != version {
            return;
        }
        shard.remove(hash);
        if shard.bytes >= SHARD_BYTES {
            // A quarter at once, at random, and all that are over.
            let (mut count, now) = (0, Instant::now());
            shard.held.retain(|_, held| {
                count += 1;
                count % 4 != 0 && now < held.expires
            });
            shard.bytes = shard.held.values().map(|held| held.bytes()).sum();
        }
        shard.bytes += held.bytes();
        shard.held.insert(hash, Arc::new(held));
    }

    pub fn forget(&self, hash: KeyHash) {
        let mut shard = self.shard(hash);
        shard.version += 1;
        shard.remove(hash);
    }

    pub fn forget_all(&self) {
        for mut shard in self.0.iter().map(lock) {
            shard.version += 1;
            (shard.held, shard.bytes) = Default::default();
        }
    }

    /// Hits and fall-backs.
    pub(super) fn counts(&self) -> (u64, u64) {
        (self.0.iter().map(lock)).fold((0, 0), |sum, shard| {
            (sum.0 + shard.hits, sum.1 + shard.fallbacks)
        })
    }

    fn shard(&self, hash: KeyHash) -> MutexGuard<'_, Shard> {
        lock(&self.0[hash.0 as usize % SHARDS])
    }
}

impl Shard {
    fn remove(&mut self, hash: KeyHash) {
        self.bytes -= self.held.remove(&hash).map_or(0, |held| held.bytes());
    }
}

impl Held {
    fn bytes(&self) -> usize {
        size_of::<Self>() + 64 + self.key.len() + size_of_val(&self.ticket.extents[..])
    }
}

fn lock(shard: &Mutex<Shard>) -> MutexGuard<'_, Shard> {
    shard.lock().expect("nothing panics under this lock")
}
