//! One look at every partition's gauges: the policy's input, and where its choice is carried out.
//!
//! Partitions are compared by the age of their heads, so together they act as one queue of each
//! kind, and a partition with one huge item or many busy ones simply holds more.

use super::Engine;
use crate::engine::memory::WORD_BYTES;
use crate::engine::policy::Usage;
use crate::engine::queue::{QUEUES, Queue};
use crate::engine::storage::QueueUsage;

/// A yield of one, as a score.
const FULL_YIELD: u64 = 1 << 16;

#[derive(Default)]
pub struct Survey {
    pub usage: Usage,
    /// By age, for each kind of queue.
    pub oldest: [Ranking; QUEUES],
    /// By what cleaning would yield.
    pub emptiest: Ranking,
    /// Partitions that have yet to notice a flush.
    pub flushed: Ranking,
}

/// The best choice of all, and the best among one core's own partitions.
#[derive(Clone, Copy, Default)]
pub struct Ranking {
    pub any: Option<Choice>,
    pub own: Option<Choice>,
}

#[derive(Clone, Copy)]
pub struct Choice {
    pub score: u64,
    pub partition: usize,
    pub queue: Queue,
}

impl Survey {
    pub fn take(engine: &Engine, core: usize, incoming_bytes: usize) -> Self {
        let block_words = (engine.pool.block_bytes() / WORD_BYTES) as u64;
        let now = engine.policy.now();
        let mut survey = Self::default();
        let usage = &mut survey.usage;
        usage.limit_bytes = engine.pool.limit_bytes();
        usage.used_bytes = engine.pool.used_bytes() + incoming_bytes;
        usage.item_bytes = incoming_bytes;

        for (partition, view) in engine.views.iter().enumerate() {
            let is_own = engine.owner(partition) == core;
            let choice = |queue, score| Choice {
                score,
                partition,
                queue,
            };
            if !engine.is_current(view) {
                survey.flushed.offer(choice(Queue::Main, 1), is_own);
                continue;
            }
            let items = view.counters.items.get();
            usage.items += items;
            usage.item_bytes += (items * engine.config.index.bytes_per_item()) as usize;
            for &queue in engine.policy.queues() {
                let queue_usage = view.storage.usage(queue);
                let Some(joined) = queue_usage.head_joined else {
                    continue;
                };
                let (state, age) = (
                    &mut usage.queues[queue as usize],
                    1 + now.saturating_sub(joined),
                );
                let live_bytes = queue_usage.live_words() as usize * WORD_BYTES;
                (state.live_bytes, state.age) = (state.live_bytes + live_bytes, state.age.max(age));
                usage.item_bytes += live_bytes;
                usage.dead_bytes += queue_usage.dead_words() as usize * WORD_BYTES;
                survey.oldest[queue as usize].offer(choice(queue, age), is_own);
                if queue_usage.dead_words() >= block_words {
                    let score = cleaning_yield(&queue_usage, block_words);
                    survey.emptiest.offer(choice(queue, score), is_own);
                }
            }
        }
        let best_score = survey.emptiest.any.map_or(0, |choice| choice.score);
        usage.best_yield = best_score as f32 / FULL_YIELD as f32;
        survey
    }
}

impl Ranking {
    #[inline]
    fn offer(&mut self, choice: Choice, is_own: bool) {
        let beats = |best: Option<Choice>| best.is_none_or(|best| choice.score > best.score);
        if beats(self.any) {
            self.any = Some(choice);
        }
        if is_own && beats(self.own) {
            self.own = Some(choice);
        }
    }
}

/// The dead share of what cleaning would pass: the back log alone, or else the back log and then
/// the whole queue.
fn cleaning_yield(usage: &QueueUsage, block_words: u64) -> u64 {
    let back = usage.back;
    let of_all = FULL_YIELD * usage.dead_words() / (usage.span_words() + back.live_words);
    match back.dead_words >= block_words {
        true => of_all.max(FULL_YIELD * back.dead_words / (back.dead_words + back.live_words)),
        false => of_all,
    }
}
