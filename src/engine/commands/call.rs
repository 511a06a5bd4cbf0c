//! One keyed request while its partition is held, and the ways in which it can end.

use mica_protocol::{Item, KeyHash, Reply, Status, Value};

use super::locate::{Terms, Ticketed};
use crate::engine::clock::Now;
use crate::engine::index::Hint;
use crate::engine::partition::Partition;
use crate::engine::policy::{Policy, WriteSampler};
use crate::engine::reclaim::Reclaimer;
use crate::engine::storage::{Location, Record};

/// What a core brings to the partition that it holds.
#[derive(Default)]
pub struct Workspace {
    pub now: Now,
    /// For a value that is made from an old one, and for a dump's entries.
    pub scratch: Vec<u8>,
    pub reclaimer: Reclaimer,
    pub sampler: WriteSampler,
    /// The memory that the write under way wants freed before it runs again. It may ask once, and
    /// this is zero when that has been done.
    pub wanted_bytes: Option<usize>,
    /// How many reads have found a value on flash that had been read lately.
    pub second_hits: u64,
    /// For the locate under way, unless a flush is too.
    pub terms: Option<Terms>,
}

/// A request, and all that it may use.
pub struct Call<'a> {
    pub partition: &'a mut Partition,
    pub policy: &'a Policy,
    pub workspace: &'a mut Workspace,
    pub hash: KeyHash,
    pub key: &'a [u8],
    pub hint: &'a Hint,
    pub answer: &'a mut dyn FnMut(&Reply<'_>),
}

pub type Outcome = Result<Answered, OutOfMemory>;

/// Only answering makes one. Commands answer for themselves, because a reply that is written field
/// by field and then returned whole stalls the processor.
pub struct Answered(());

/// A write found no memory, or wants some freed first. It changed nothing and has not answered.
pub struct OutOfMemory;

/// Where a reply's value is.
pub enum Source {
    None,
    Stored(Location, Record),
    Scratch,
    /// The value, and behind it the ticket in the scratch buffer.
    Ticketed(Location, Record),
}

impl Call<'_> {
    #[inline(always)]
    pub fn succeed(&mut self, item: Item, source: Source) -> Outcome {
        let (stored, ticketed);
        let value = match source {
            Source::None => None,
            Source::Scratch => Some(Value::Whole(&self.workspace.scratch)),
            Source::Stored(at, record) => {
                stored = self.partition.storage().value(at, &record);
                Some(stored.as_value())
            }
            Source::Ticketed(at, record) => {
                ticketed = Ticketed(
                    self.partition.storage().value(at, &record),
                    &self.workspace.scratch,
                );
                Some(Value::Scattered(&ticketed))
            }
        };
        let status = Status::Ok;
        (self.answer)(&Reply {
            status,
            item,
            value,
        });
        Ok(Answered(()))
    }

    /// Succeeds with all that is known of an item but its value.
    #[inline(always)]
    pub fn report(&mut self, record: &Record) -> Outcome {
        self.succeed(record.describe(self.partition.now()), Source::None)
    }

    /// Says that the item's value is longer than the room offered.
    #[inline]
    pub fn defer(&mut self, record: &Record) -> Outcome {
        (self.answer)(&Reply {
            item: record.brief(),
            ..Reply::status(Status::Deferred)
        });
        Ok(Answered(()))
    }

    #[inline]
    pub fn refuse(&mut self, status: Status) -> Outcome {
        (self.answer)(&Reply::status(status));
        Ok(Answered(()))
    }
}
