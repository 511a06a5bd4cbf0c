//! What goes before a command whose item may be a stub, so that the commands need not know of flash.
//!
//! A command that makes a new value from the old finds the item back in memory. Any other runs on
//! the stub, and what it says of the value is put right in its reply.

use std::sync::Arc;

use mica_protocol::control::FlashSetting;
use mica_protocol::{Command, Item, KeyHash, Reply, Status, StoreMode, Value};

use super::call::{Call, OutOfMemory, Outcome};
use super::placement::ACCESS_TIME_SLACK_SECONDS;
use crate::engine::index::Hint;
use crate::engine::partition::{Found, Partition};
use crate::engine::policy::Write;
use crate::engine::reclaim::Tier;
use crate::engine::storage::{Marks, Record};
use crate::flash::{Fetched, Lookup};

/// What a command does with an item's value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Nothing,
    /// It reports the length.
    Length,
    Read,
    Rewrite,
}

impl Call<'_> {
    /// Runs a command, or answers that it must wait for the disk.
    #[inline(never)]
    pub fn run_with_flash(
        &mut self,
        tier: &Tier,
        command: &Command<'_>,
        room_bytes: usize,
    ) -> Outcome {
        let pool = self.partition.storage().pool();
        let is_short = pool.used_bytes() > pool.limit_bytes() && tier.flash.is_behind(tier.core);
        if is_short && matches!(command, Command::Store(_)) {
            tier.flash.counters.extstore_write_waits.add(1);
            return self.refuse(Status::Busy);
        }
        let Some(found) = find_stub(self.partition, self.hash, self.key, self.hint) else {
            return self.run(command, room_bytes);
        };
        let stub = self.partition.stub(found.at, &found.record);
        let stub = stub.expect("a stub was found");
        let value = match need(command, &found.record) {
            _ if stub.position < tier.flash.oldest() => {
                return self.run_without(&found, command, room_bytes);
            }
            Need::Nothing => return self.run(command, room_bytes),
            Need::Length => return self.run_on_stub(command, stub.value_bytes, None),
            Need::Read if stub.value_bytes as usize > room_bytes => {
                tier.flash.prefetch(stub, self.key);
                let value_bytes = stub.value_bytes;
                return self.defer(&Record {
                    value_bytes,
                    ..found.record
                });
            }
            Need::Read | Need::Rewrite => match tier.flash.fetch(stub, self.key, tier.core) {
                Lookup::Found(value) => value,
                Lookup::Lost => return self.run_without(&found, command, room_bytes),
                Lookup::Pending => return self.refuse(Status::Busy),
            },
        };

        let must = need(command, &found.record) == Need::Rewrite;
        let may = !must
            && !is_short
            && self.earns_recache(tier, command, &found.record)
            && tier.flash.allowance.spend(stub.value_bytes.into());
        if must || may {
            let write = Write {
                bytes: value.len(),
                limit_bytes: self.partition.storage().pool().limit_bytes(),
            };
            let joined = (self.policy).note_write(&mut self.workspace.sampler, write, false);
            if self.partition.recache(&found, joined, self.key, &value) {
                tier.flash.counters.recache_from_extstore.add(1);
                return self.run(command, room_bytes);
            } else if must {
                return Err(OutOfMemory);
            }
        }
        self.run_on_stub(command, stub.value_bytes, Some(value))
    }

    fn run_without(&mut self, lost: &Found, command: &Command<'_>, room_bytes: usize) -> Outcome {
        (self.partition).remove_lost(&mut self.workspace.reclaimer.reports, lost);
        self.run(command, room_bytes)
    }

    fn run_on_stub(
        &mut self,
        command: &Command<'_>,
        value_bytes: u32,
        value: Option<Arc<Fetched>>,
    ) -> Outcome {
        let mut answer = |reply: &Reply<'_>| match reply.status {
            Status::Ok => (self.answer)(&Reply {
                status: Status::Ok,
                item: Item {
                    value_bytes,
                    ..reply.item
                },
                value: value.as_ref().map(|value| Value::Whole(value)),
            }),
            _ => (self.answer)(reply),
        };
        let mut call = Call {
            partition: self.partition,
            policy: self.policy,
            workspace: self.workspace,
            hash: self.hash,
            key: self.key,
            hint: self.hint,
            answer: &mut answer,
        };
        call.run(command, usize::MAX)
    }

    /// Whether this is a second hit, and one of those that bring a value back.
    fn earns_recache(&mut self, tier: &Tier, command: &Command<'_>, record: &Record) -> bool {
        let counts_uses = self.policy.kind().max_frequency() > 0;
        let is_second = record.marks.has(Marks::FETCHED)
            && (record.marks.frequency() > 0 || !counts_uses)
            && record.idle_seconds(self.partition.now()) < ACCESS_TIME_SLACK_SECONDS
            && !matches!(command, Command::Fetch(fetch) if fetch.peek);
        let rate = u64::from(tier.flash.settings.get(FlashSetting::RecacheRate));
        is_second && rate > 0 && {
            self.workspace.second_hits += 1;
            (self.workspace.second_hits - 1).is_multiple_of(rate)
        }
    }
}

/// Starts reading the value that a command will need, if that is on flash.
pub fn prefetch(
    partition: &Partition,
    tier: &Tier,
    hash: KeyHash,
    key: &[u8],
    command: &Command<'_>,
) {
    if let Some(found) = find_stub(partition, hash, key, &Hint::default())
        && matches!(need(command, &found.record), Need::Read | Need::Rewrite)
        && let Some(stub) = partition.stub(found.at, &found.record)
        && stub.position >= tier.flash.oldest()
    {
        tier.flash.prefetch(stub, key);
    }
}

fn find_stub(partition: &Partition, hash: KeyHash, key: &[u8], hint: &Hint) -> Option<Found> {
    (partition.find(hash, key, hint))
        .filter(|found| found.at.is_stub() && !found.record.deadline.has_passed(partition.now()))
}

fn need(command: &Command<'_>, record: &Record) -> Need {
    match command {
        Command::Get | Command::Locate(_) => Need::Read,
        Command::Fetch(fetch) if fetch.value && fetch.unless_cas != Some(record.cas) => Need::Read,
        Command::Fetch(_) => Need::Length,
        Command::Store(store) if matches!(store.mode, StoreMode::Append | StoreMode::Prepend) => {
            Need::Rewrite
        }
        Command::Arithmetic(_) => Need::Rewrite,
        Command::Delete(delete) if delete.empty.is_some() => Need::Nothing,
        Command::Delete(delete) if delete.invalidate => Need::Rewrite,
        Command::Delete(_) => Need::Length,
        Command::Store(_) | Command::Control(_) => Need::Nothing,
    }
}
