//! What one core counts of the requests that it runs, however they arrived.

use mica_base::counter::{Counter, Histogram};
use mica_base::counters;
use mica_protocol::{Command, Direction, Reply, Status, StoreMode};

counters! {
    /// The names are those of `stats`.
    pub struct Commands {
        /// Keys that were read and found.
        get_hits,
        /// Keys that were read and not found.
        get_misses,
        /// Storage commands but those in the three `cas` counts, which `stats` adds.
        cmd_set,
        /// Flush commands.
        cmd_flush,
        /// Items whose expiry was changed.
        touch_hits,
        /// Touches of keys that were not found.
        touch_misses,
        /// Items deleted.
        delete_hits,
        /// Deletes that removed nothing.
        delete_misses,
        /// Counters incremented.
        incr_hits,
        /// Increments of keys that were not found.
        incr_misses,
        /// Counters decremented.
        decr_hits,
        /// Decrements of keys that were not found.
        decr_misses,
        /// Compare-and-swaps that stored.
        cas_hits,
        /// Compare-and-swaps of keys that were not found.
        cas_misses,
        /// Compare-and-swaps of items that had changed.
        cas_badval,
        /// Writes refused for want of memory.
        store_no_memory,
        /// Gets that were answered with a ticket for one-sided reads.
        one_sided_tickets,
    }
}

counters! {
    /// The names are those of `stats cores`.
    pub struct Load {
        /// Requests that the core has run.
        requests,
        /// Turns of the core's loop that ran requests.
        bursts,
        /// The time that the core has worked, estimated from a sample of its turns.
        busy_nanoseconds,
        /// Stock clients' requests that the core handed to their partitions' owners.
        handoffs,
        /// Stock UDP datagrams dropped because their senders are not allowed.
        udp_not_allowed,
    }
}

/// All of one core's measurements.
#[derive(Debug, Default)]
pub struct CoreCounters {
    pub commands: Commands,
    pub load: Load,
    /// How many requests each burst ran.
    pub burst_requests: Histogram,
    /// For a sample of bursts, the time from waking to the end of the turn.
    pub burst_microseconds: Histogram,
}

impl Commands {
    /// Counts a request that has run, as memcached would.
    #[inline(always)]
    pub fn record(&self, command: &Command<'_>, reply: &Reply<'_>) {
        match (command, reply.status) {
            (Command::Get, Status::Ok) => self.get_hits.increment(),
            _ => self.record_any(command, reply),
        }
    }

    #[inline(never)]
    fn record_any(&self, command: &Command<'_>, reply: &Reply<'_>) {
        let ok = reply.status == Status::Ok;
        let outcome = |hits: &Counter, misses: &Counter| {
            if ok {
                hits.increment()
            } else {
                misses.increment()
            }
        };

        match command {
            Command::Get => return outcome(&self.get_hits, &self.get_misses),
            Command::Locate(_) => {
                let bytes = reply.value.map_or(0, |value| value.len());
                (self.one_sided_tickets).add((bytes > reply.item.value_bytes as usize).into());
                outcome(&self.get_hits, &self.get_misses)
            }
            Command::Fetch(fetch) if fetch.touch.is_some() => {
                outcome(&self.touch_hits, &self.touch_misses)
            }
            // `me` only looks.
            Command::Fetch(fetch) if fetch.peek && !fetch.lease => {}
            Command::Fetch(_) => outcome(&self.get_hits, &self.get_misses),
            Command::Store(store) => match reply.status {
                _ if store.mode != StoreMode::Set || store.compare_cas.is_none() => {
                    self.cmd_set.increment()
                }
                Status::Ok => self.cas_hits.increment(),
                Status::NotFound => self.cas_misses.increment(),
                Status::Exists => self.cas_badval.increment(),
                _ => self.cmd_set.increment(),
            },
            Command::Delete(_) => outcome(&self.delete_hits, &self.delete_misses),
            Command::Arithmetic(arithmetic) => {
                let (hits, misses) = match arithmetic.direction {
                    Direction::Increment => (&self.incr_hits, &self.incr_misses),
                    Direction::Decrement => (&self.decr_hits, &self.decr_misses),
                };
                match reply.status {
                    Status::Ok if !reply.item.created => hits.increment(),
                    Status::Ok | Status::NotFound => misses.increment(),
                    _ => {}
                }
            }
            Command::Control(_) => {}
        }

        if reply.status == Status::OutOfMemory {
            self.store_no_memory.increment();
        }
    }
}
