//! Taking every item out of an engine that has stopped, on as many threads as there are.
//!
//! The queues come in the order of their worth, in case the caller runs out of time. Within each,
//! the oldest items of all partitions come first, so that an engine of any shape can append them.

use std::sync::{Arc, Mutex, MutexGuard};
use std::vec;

use mica_protocol::{Item, Value};

use super::access::Access;
use super::{Core, Engine};
use crate::engine::clock::Now;
use crate::engine::partition::{Drain, Span};
use crate::engine::queue::{QUEUES, Queue};
use crate::flash::Bookmark;

const QUEUES_BY_WORTH: [Queue; QUEUES] = [
    Queue::Flash,
    Queue::Main,
    Queue::Written,
    Queue::Retained,
    Queue::Probation,
];

/// Free memory goes back to the kernel whenever there is this much.
const SURPLUS_BYTES: usize = 2 << 20;

/// An item on its way from one engine to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavedItem<'a, V = &'a [u8]> {
    pub key: &'a [u8],
    pub value: V,
    pub item: Item,
    /// How often it has been used lately, from 0 to 3.
    pub frequency: u8,
}

/// Where some items stand with the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    pub queue: Queue,
    /// How many bytes have been written to the cache since they joined it.
    pub age_bytes: u64,
}

/// What an engine leaves to its successor besides its items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Legacy {
    /// No CAS that the engine chose was higher.
    pub highest_cas: u64,
    /// When a delayed flush falls due.
    pub flush_in_seconds: Option<u32>,
    /// The ring that the stubs point into, once it has been closed.
    pub flash: Option<Bookmark>,
}

pub struct Saving {
    pub legacy: Legacy,
    /// How many items there are, some of which may have expired.
    pub items: u64,
    engine: Arc<Engine>,
    now: u32,
    drains: Vec<Mutex<Drain>>,
    /// Each span with its partition, numbered.
    plan: Mutex<std::iter::Enumerate<vec::IntoIter<(usize, Span)>>>,
}

/// Some items that stand together. It keeps their partition from other threads until it is taken.
pub struct Batch<'a> {
    /// Batches count up from zero, in the order in which they should be restored.
    pub number: usize,
    pub standing: Standing,
    saving: &'a Saving,
    span: Span,
    drain: MutexGuard<'a, Drain>,
}

impl Saving {
    /// Takes all of an engine's cores. The items' times count from `now`.
    pub fn begin(mut cores: Vec<Core>, now: Now) -> Self {
        let engine = Arc::clone(&cores[0].engine);
        engine.flush_if_due(now.uptime_seconds);
        let (mut drains, mut highest_cas) = (Vec::new(), 0);
        for number in 0..engine.partitions() {
            let ways = cores.iter_mut().map(|core| &mut core.access[number]);
            let mut partition = (ways.filter_map(Access::give_up).last())
                .expect("the last core to give a partition up has it alone");
            partition.synchronize(now, engine.epoch());
            highest_cas = highest_cas.max(partition.coming_cas());
            drains.push(Drain::new(partition));
        }

        let mut plan = Vec::new();
        for queue in QUEUES_BY_WORTH {
            let start = plan.len();
            for (number, drain) in drains.iter().enumerate() {
                plan.extend(drain.spans(queue).into_iter().map(|span| (number, span)));
            }
            plan[start..].sort_by_key(|(_, span)| span.joined);
        }
        Self {
            legacy: Legacy {
                highest_cas,
                flush_in_seconds: engine.flush_due().seconds_left(now.uptime_seconds),
                flash: None,
            },
            items: engine.stats().items,
            engine,
            now: now.uptime_seconds,
            drains: drains.into_iter().map(Mutex::new).collect(),
            plan: Mutex::new(plan.into_iter().enumerate()),
        }
    }

    pub fn next_batch(&self) -> Option<Batch<'_>> {
        // The plan stays locked until the partition is, so that its spans are taken in order.
        let mut plan = self.plan.lock().expect("no saver panics");
        let (number, (partition, span)) = plan.next()?;
        Some(Batch {
            number,
            standing: Standing {
                queue: span.queue,
                age_bytes: self.engine.policy.now().saturating_sub(span.joined),
            },
            saving: self,
            span,
            drain: self.drains[partition].lock().expect("no saver panics"),
        })
    }
}

impl Batch<'_> {
    /// Shows the items, and gives their memory back to the kernel.
    pub fn take(mut self, mut visit: impl FnMut(SavedItem<'_, Value<'_>>)) {
        self.drain.take(self.span, |key, record, value| {
            visit(SavedItem {
                key,
                value: value.as_value(),
                item: record.describe(self.saving.now),
                frequency: record.marks.frequency(),
            });
        });
        drop(self.drain);
        self.saving.engine.pool.trim_all_past(SURPLUS_BYTES);
    }
}
