//! Keeping the engine under its memory limit: when to advance a log's head, and whose.
//!
//! Logs are compared by the age of their heads, so together they act as one queue, and a partition
//! with one huge item or many busy ones simply holds more, as far as its block tables reach. The
//! work is paid for by writers, in steps, in proportion to what they append, and starts early
//! enough that a writer seldom finds the pool empty. Only one partition is held at a time.

use std::sync::atomic::Ordering::Relaxed;

use mica_protocol::{Command, StoreMode};

use super::Engine;
use super::access::Access;
use super::eviction::{Goal, Progress};
use super::executor::Core;
use super::index::Location;
use super::memory::WORD_BYTES;
use super::partition::{Context, Partition};
use super::storage::{MAIN, SMALL};

/// Room for a value this long is made before it is written, so that it does not overdraw the pool.
pub const LONG_VALUE_BYTES: usize = 16 << 10;

/// While items take less of the limit than this, dead space is cleaned and nothing is evicted.
const SAFE_PERCENT: usize = 88;

/// Cleaning starts when this much of the limit is in use. At [`PACE`], a whole pass over the logs
/// ends before the rest is.
const CLEANING_PERCENT: usize = 95;

/// S3-FIFO's small logs are evicted from while they have more of the memory than this.
const SMALL_PERCENT: u64 = 10;

/// They may grow beyond that when the main logs' oldest items are this many times older than theirs.
/// Otherwise a main log that nothing new enters would keep its items for ever.
const MAX_AGE_RATIO: u64 = 8;

/// How many bytes a head advances for each byte appended, while memory is short.
const PACE: usize = 32;

/// Appends are paid for once they add up to this.
const MIN_PAYMENT_BYTES: usize = 1 << 10;

/// The most that one request advances heads while the pool is within its limit.
const MAX_PAYMENT_BYTES: usize = PACE * LONG_VALUE_BYTES;

/// The most that a head advances while its partition is held.
const STEP_BYTES: usize = 16 << 10;

/// How much a writer who is past the limit moves before it stops sparing items.
const PATIENCE_BYTES: usize = 256 << 10;

/// How far past the limit a core goes before it doubts that the owner it woke will make room.
const OVERDRAFT_BYTES: usize = 2 << 20;

#[derive(Default)]
pub struct Debt {
    unpaid_bytes: usize,
    /// Appends that can go by before it is worth surveying the partitions again.
    grace_bytes: usize,
}

/// The room that the request under way has asked for, which it may do once. Empty once served.
#[derive(Clone, Copy, Default)]
pub struct Claim {
    bytes: usize,
    /// The partition and place of the item to be replaced, which must outlast the making of room.
    pub old: Option<(usize, Location)>,
}

/// The log that most deserves attention, by some measure.
#[derive(Clone, Copy, Default)]
struct Choice {
    score: u64,
    partition: usize,
    log: usize,
}

/// The best choice of all, and the best among this core's own partitions.
#[derive(Clone, Copy, Default)]
struct Ranking {
    any: Choice,
    own: Choice,
}

/// One look at every partition's gauges.
#[derive(Default)]
struct Survey {
    item_bytes: usize,
    dead_bytes: usize,
    span_words: [u64; 2],
    oldest: [Ranking; 2],
    emptiest: Ranking,
    /// A partition that has yet to notice a flush.
    flushed: Ranking,
}

impl Core {
    /// Makes the room that a write has claimed. Returns whether it had claimed any.
    #[cold]
    pub(super) fn serve_claim(&mut self, command: &Command<'_>) -> bool {
        let claim = self.context.claim.get_or_insert_default();
        let bytes = claim.bytes;
        if matches!(command, Command::Store(store) if store.mode == StoreMode::Set && store.compare_cas.is_none())
        {
            claim.old = None;
        }
        self.make_room(0, bytes, bytes);
        self.context.claim = Some(Claim::default());
        self.excuse(bytes);
        bytes > 0
    }

    #[inline(always)]
    pub(super) fn pay_for(&mut self, appended_bytes: usize) {
        self.debt.unpaid_bytes += appended_bytes;
        if self.debt.unpaid_bytes >= MIN_PAYMENT_BYTES {
            let bytes = std::mem::take(&mut self.debt.unpaid_bytes);
            self.debt.grace_bytes = self.debt.grace_bytes.saturating_sub(bytes);
            let pool = &self.engine.pool;
            if self.debt.grace_bytes == 0 || pool.used_bytes() > self.eviction_threshold_bytes() {
                self.pay(bytes);
            }
        }
    }

    #[inline(never)]
    fn pay(&mut self, bytes: usize) {
        self.excuse(bytes);
        let scan_bytes = (PACE * bytes).min(MAX_PAYMENT_BYTES);
        if self.make_room(scan_bytes, 2 * bytes, 0) && scan_bytes < PACE * bytes {
            self.engine.alert(self.number, self.number);
        }
    }

    /// Keeps the overdraft of one long write from being taken for an owner's stall.
    fn excuse(&self, bytes: usize) {
        let Engine {
            excused_bytes,
            pool,
            ..
        } = &*self.engine;
        if bytes >= LONG_VALUE_BYTES {
            excused_bytes.fetch_max(bytes, Relaxed);
        } else if excused_bytes.load(Relaxed) > 0 && pool.used_bytes() <= pool.limit_bytes() {
            excused_bytes.store(0, Relaxed);
        }
    }

    /// Whether the pool is so far past its limit that other owners cannot be keeping up.
    fn is_overdrawn(&self) -> bool {
        let Engine {
            excused_bytes,
            pool,
            ..
        } = &*self.engine;
        let limit_bytes = pool.limit_bytes();
        let overdraft_bytes = OVERDRAFT_BYTES.min(limit_bytes / 16);
        pool.used_bytes() > limit_bytes + overdraft_bytes + excused_bytes.load(Relaxed)
    }

    /// Takes one step if memory is short. Returns whether it did.
    pub(super) fn make_some_room(&mut self) -> bool {
        self.make_room(1, 0, 0)
    }

    /// While memory is short, advances heads by `scan_bytes`, and further while the pool lacks room
    /// for `incoming_bytes`, until `owed_bytes` are freed. Returns whether it did anything.
    #[inline(never)]
    pub(super) fn make_room(
        &mut self,
        scan_bytes: usize,
        owed_bytes: usize,
        incoming_bytes: usize,
    ) -> bool {
        let (mut scanned_bytes, mut moved_bytes, mut worked) = (0, 0, false);
        loop {
            let pool = &self.engine.pool;
            let (used_bytes, limit_bytes) =
                (pool.used_bytes() + incoming_bytes, pool.limit_bytes());
            let is_owing = used_bytes > limit_bytes && scanned_bytes - moved_bytes < owed_bytes;
            if self.engine.config.store
                || used_bytes <= limit_bytes / 100 * CLEANING_PERCENT
                || (scanned_bytes >= scan_bytes && !is_owing)
            {
                return worked;
            }
            let Some((mut goal, ranking)) = self.plan(used_bytes, incoming_bytes) else {
                self.debt.grace_bytes = pool.block_bytes();
                return worked;
            };
            if goal == Goal::Evict && is_owing && moved_bytes > PATIENCE_BYTES + PACE * owed_bytes {
                goal = Goal::Force;
            }
            let is_past_limit = pool.used_bytes() > limit_bytes;
            // Other cores' reads name a record by its place, which it may be about to leave.
            self.count_remote_reads();
            let mut progress = self.advance(goal, ranking);
            let is_stuck =
                |progress: &Progress| goal != Goal::Collect && progress.scanned_words == 0;
            // With no block left to copy into, only evicting can free one.
            if goal == Goal::Clean && is_past_limit && progress.as_ref().is_some_and(is_stuck) {
                progress = self.advance(Goal::Evict, ranking);
            }
            let Some(progress) = progress.filter(|progress| !is_stuck(progress)) else {
                return worked;
            };
            worked = true;
            scanned_bytes += (progress.scanned_words as usize * WORD_BYTES).max(1);
            moved_bytes += progress.moved_words as usize * WORD_BYTES;
        }
    }

    /// Eviction needs only enough of a lead for other cores to wake and for hot items to be moved.
    fn eviction_threshold_bytes(&self) -> usize {
        let limit_bytes = self.engine.pool.limit_bytes();
        limit_bytes - limit_bytes / 256
    }

    fn plan(&self, used_bytes: usize, incoming_bytes: usize) -> Option<(Goal, Ranking)> {
        let survey = self.survey();
        let percent_bytes = self.engine.pool.limit_bytes() / 100;
        let Ranking { any, own } = survey.flushed;
        if any.score > 0 {
            let is_foreign = matches!(self.access[any.partition], Access::Foreign);
            if own.score > 0 || !is_foreign || !self.is_overdrawn() {
                return Some((Goal::Collect, survey.flushed));
            }
            (self.engine).alert(self.engine.owner(any.partition), self.number);
        }
        // Cleaning is for when it frees enough to be worth the copying.
        let cleaned_bytes = used_bytes.saturating_sub(survey.dead_bytes);
        if survey.item_bytes < SAFE_PERCENT * percent_bytes
            && survey.dead_bytes > 2 * percent_bytes
            && (incoming_bytes == 0 || cleaned_bytes < 99 * percent_bytes)
            && survey.emptiest.any.score > 0
        {
            return Some((Goal::Clean, survey.emptiest));
        }
        let [small_words, main_words] = survey.span_words;
        let [small_age, main_age] = survey.oldest.map(|ranking| ranking.any.score);
        let is_small_large = small_words * 100 > (small_words + main_words) * SMALL_PERCENT;
        let order = match is_small_large && main_age < small_age * MAX_AGE_RATIO {
            true => [SMALL, MAIN],
            false => [MAIN, SMALL],
        };
        let mut rankings = order.into_iter().map(|log| survey.oldest[log]);
        let ranking = rankings.find(|ranking| ranking.any.score > 0)?;
        (used_bytes > self.eviction_threshold_bytes()).then_some((Goal::Evict, ranking))
    }

    fn survey(&self) -> Survey {
        let engine = &*self.engine;
        let (ticket, epoch) = (engine.pool.ticket(), engine.epoch());
        let block_words = (engine.pool.block_bytes() / WORD_BYTES) as u64;
        let mut survey = Survey::default();
        for (partition, view) in engine.views.iter().enumerate() {
            let is_own = engine.owner(partition) == self.number;
            let rank = |ranking: &mut Ranking, log, score| {
                let choice = Choice {
                    score,
                    partition,
                    log,
                };
                if score > ranking.any.score {
                    ranking.any = choice;
                }
                if is_own && score > ranking.own.score {
                    ranking.own = choice;
                }
            };
            if view.notices.epoch.load(Relaxed) != epoch {
                rank(&mut survey.flushed, MAIN, 1);
                continue;
            }
            survey.item_bytes += engine.item_bytes(view) as usize;
            for (log, gauges) in view.logs.iter().map(|log| &log.gauges).enumerate() {
                let (span_words, dead_words) = (gauges.span_words(), gauges.dead_words());
                survey.span_words[log] += span_words;
                survey.dead_bytes += dead_words as usize * WORD_BYTES;
                rank(&mut survey.oldest[log], log, gauges.head_age(ticket));
                if dead_words >= block_words {
                    rank(
                        &mut survey.emptiest,
                        log,
                        (dead_words << 16) / span_words.max(1),
                    );
                }
            }
        }
        survey
    }

    /// Takes one step on the best log, or on one of this core's own that is nearly as good. If the
    /// best is out of reach, its owner is woken instead.
    fn advance(&mut self, goal: Goal, ranking: Ranking) -> Option<Progress> {
        let Ranking { any, own } = ranking;
        let choice = if own.score * 8 >= any.score * 7 {
            own
        } else if !matches!(self.access[any.partition], Access::Foreign) {
            any
        } else {
            self.engine
                .alert(self.engine.owner(any.partition), self.number);
            let pool = &self.engine.pool;
            let least_score = match goal {
                Goal::Clean => any.score / 4,
                _ => (pool.limit_bytes() / pool.block_bytes() / 8) as u64,
            };
            (self.is_overdrawn() && own.score > least_score).then_some(own)?
        };
        let mut partition = self.access[choice.partition].hold(&self.engine, self.context.now)?;
        let log = &partition.storage.logs[choice.log];
        let block_end = log.block_start(log.head()) + log.space.block_words();
        let words = (block_end - log.head()).min((STEP_BYTES / WORD_BYTES) as u64);
        Some(partition.reclaim(&mut self.context, choice.log, goal, words))
    }
}

impl Partition {
    /// Whether a long record must wait for room to be made, in which case that is now claimed.
    #[inline(never)]
    pub fn claims_room(&self, context: &mut Context, old: Option<Location>, words: u64) -> bool {
        let (pool, bytes) = (
            self.storage.logs[MAIN].space.pool(),
            words as usize * WORD_BYTES,
        );
        let fits = |at| words <= self.storage.record(at).words() && self.may_update_in_place(at);
        let claims = context.claim.is_none()
            && !self.storage.is_heap()
            && pool.used_bytes() + bytes > pool.limit_bytes() / 100 * CLEANING_PERCENT
            && !old.is_some_and(fits);
        if claims {
            let old = old.map(|at| (self.number, at));
            context.claim = Some(Claim { bytes, old });
        }
        claims
    }

    /// Shortens a log that is about to outgrow its block table, as one that gets most of the writes
    /// can while the pool still has room. It starts while the table has room for the longest
    /// record to be appended and for another to be moved.
    #[inline]
    pub fn relieve(&mut self, context: &mut Context, appended_words: u64) {
        for number in [SMALL, MAIN] {
            let log = &self.storage.logs[number];
            let eighth_words = log.space.capacity_words() / 8;
            if 2 * log.span_words() > 11 * eighth_words && !self.storage.is_heap() {
                let goal = match log.gauges.live_words.get() / eighth_words {
                    0..5 => Goal::Clean,
                    5 if log.span_words() < 7 * eighth_words => Goal::Evict,
                    _ => Goal::Force,
                };
                self.reclaim(context, number, goal, PACE as u64 * appended_words);
            }
        }
    }
}
