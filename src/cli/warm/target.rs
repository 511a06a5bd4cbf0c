//! The pool that takes the copies, with a bounded number of them on their way.

use std::collections::VecDeque;
use std::time::Duration;

use super::source::Item;
use super::{Failure, Tally};
use crate::cli::stats;
use crate::{Client, Error, Expiry, Pending, StatsGroup, Value};

/// Copies wait for the oldest while this many, or this many bytes, are unanswered.
const MAX_FLIGHTS: usize = 4096;
const MAX_FLIGHT_BYTES: usize = 4 << 20;

pub struct Target<'a> {
    client: &'a Client,
    /// The largest `-I` of any node.
    max_value_bytes: usize,
    evictions_before: u64,
    unsent: Vec<(Vec<u8>, Item)>,
    flights: VecDeque<Flight>,
    /// Of the values in both.
    bytes: usize,
}

struct Flight {
    key: Vec<u8>,
    value_bytes: usize,
    added: Pending<bool>,
}

impl<'a> Target<'a> {
    /// Fails unless every node answers.
    pub fn new(client: &'a Client) -> Result<Self, Failure> {
        let limits = statistic(client, StatsGroup::Settings, "item_size_max")?;
        Ok(Self {
            client,
            max_value_bytes: limits.into_iter().max().unwrap_or(0) as usize,
            evictions_before: evictions(client)?,
            unsent: Vec::new(),
            flights: VecDeque::new(),
            bytes: 0,
        })
    }

    pub fn max_value_bytes(&self) -> usize {
        self.max_value_bytes
    }

    /// Queues a copy for the next [`Self::send`].
    pub fn add(&mut self, key: &[u8], item: Item, tally: &mut Tally) -> Result<(), Failure> {
        self.bytes += item.value.len();
        self.unsent.push((key.into(), item));
        while self.flights.len() > MAX_FLIGHTS || self.bytes > MAX_FLIGHT_BYTES {
            if self.bytes > MAX_FLIGHT_BYTES {
                self.send();
            }
            self.land_oldest(tally)?;
        }
        Ok(())
    }

    pub fn send(&mut self) {
        self.client.batch(|batch| {
            for (key, item) in self.unsent.drain(..) {
                let expiry = item.ttl_seconds.map_or(Expiry::Never, |seconds| {
                    Duration::from_secs(seconds.into()).into()
                });
                let value_bytes = item.value.len();
                let value = Value::new(item.value).flags(item.flags).expiry(expiry);
                self.flights.push_back(Flight {
                    added: batch.add(&key, value),
                    key,
                    value_bytes,
                });
            }
        });
    }

    /// Waits for every copy, also after one has failed, so that the tally is true.
    pub fn finish(mut self, tally: &mut Tally) -> Result<(), Failure> {
        self.send();
        let mut outcome = Ok(());
        while !self.flights.is_empty() {
            outcome = outcome.and(self.land_oldest(tally));
        }
        let evictions = evictions(self.client).ok();
        tally.evictions = evictions.map(|after| after.saturating_sub(self.evictions_before));
        outcome
    }

    fn land_oldest(&mut self, tally: &mut Tally) -> Result<(), Failure> {
        let flight = self.flights.pop_front().expect("some copy is on its way");
        self.bytes -= flight.value_bytes;
        match flight.added.wait() {
            Ok(true) => {
                tally.copied += 1;
                tally.copied_bytes += (flight.key.len() + flight.value_bytes) as u64;
            }
            Ok(false) => tally.already_present += 1,
            Err(Error::TooLarge) => tally.too_large.note(&flight.key),
            Err(Error::OutOfMemory) => tally.no_room.note(&flight.key),
            Err(error) => {
                let node = self.client.node_of(&flight.key);
                // The codes for one command would say that nothing was stored, or only one item.
                let failure = Failure::about("the copy is incomplete: ", &error, node);
                return Err(failure.into_other());
            }
        }
        Ok(())
    }
}

fn evictions(client: &Client) -> Result<u64, Failure> {
    let counts = statistic(client, StatsGroup::General, "evictions")?;
    Ok(counts.into_iter().fold(0, u64::saturating_add))
}

/// Each node's.
fn statistic(client: &Client, group: StatsGroup, name: &str) -> Result<Vec<u64>, Failure> {
    let nodes = client.stats(group).wait()?;
    let numbers = nodes.iter().map(|node| {
        let number = node.get(name).and_then(|text| text.parse().ok());
        number.ok_or_else(|| {
            let lacks = || Failure::Other(format!("{} does not give its {name}", node.server));
            stats::failure(client, node).unwrap_or_else(lacks)
        })
    });
    numbers.collect()
}
