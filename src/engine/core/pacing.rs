//! Keeping the engine under its memory limit: how much reclaiming each request does, and where.
//!
//! Writers reclaim in steps, in proportion to what they write and up to a bound, and leave the rest
//! to the background. It starts early enough that a writer seldom finds the pool empty. Only one
//! partition is held at a time.

use std::sync::atomic::Ordering::Relaxed;

use mica_protocol::{Command, StoreMode};

use super::access::Access;
use super::survey::{Choice, Ranking, Survey};
use super::{Core, Engine};
use crate::engine::commands::LONG_VALUE_BYTES;
use crate::engine::memory::overdraft_bytes;
use crate::engine::partition::{Churn, Partition};
use crate::engine::policy::{Goal, Plan, Policy};
use crate::engine::reclaim::{Progress, Reclaimer};

/// How many bytes a head may advance for each byte that a request appends or removes.
const PACE: usize = 32;

/// The most that one request moves, which takes a few milliseconds.
const MAX_MOVES: usize = 16 << 10;
const MAX_MOVED_BYTES: usize = 8 << 20;

/// Churn is acted on once it adds up to this.
const MIN_CHURN_BYTES: usize = 1 << 10;

/// How far a head advances while its partition is held, unless surveys are costly.
const STEP_BYTES: usize = 16 << 10;

/// A survey is worth this much reclaiming for each partition that it looks at.
const STEP_BYTES_PER_PARTITION: usize = 512;

#[derive(Default)]
pub struct Pacer {
    churn_bytes: usize,
    /// The churn that can go by before it is worth surveying the partitions again.
    quiet_bytes: usize,
}

/// How much reclaiming a caller takes on.
#[derive(Clone, Copy)]
struct Effort {
    /// How far heads may advance at leisure.
    scan_bytes: usize,
    /// What must be freed, by force if need be, while the pool is far past its limit.
    least_bytes: usize,
    /// The size of a write that waits for memory.
    incoming_bytes: usize,
}

impl Core {
    /// Reclaims for what a request has done.
    #[inline(always)]
    pub(super) fn keep_pace(&mut self, churn: Churn) {
        self.pacer.churn_bytes += churn.appended_bytes + churn.removed_bytes;
        if self.pacer.churn_bytes >= MIN_CHURN_BYTES {
            let bytes = std::mem::take(&mut self.pacer.churn_bytes);
            self.pacer.quiet_bytes = self.pacer.quiet_bytes.saturating_sub(bytes);
            let pool = &self.engine.pool;
            if self.pacer.quiet_bytes == 0
                || pool.used_bytes() > Policy::eviction_threshold_bytes(pool.limit_bytes())
            {
                self.reclaim_for(bytes);
            }
        }
    }

    #[inline(never)]
    fn reclaim_for(&mut self, bytes: usize) {
        self.note_long_write(bytes);
        let effort = Effort {
            scan_bytes: PACE * bytes,
            least_bytes: 2 * bytes,
            incoming_bytes: 0,
        };
        if self.reclaim(effort) {
            self.engine.alert(self.number, self.number);
        }
    }

    /// Frees the memory that a write has asked for. Returns whether it had asked for any.
    #[cold]
    pub(super) fn free_wanted(&mut self, command: &Command<'_>) -> bool {
        let bytes = self.workspace.wanted_bytes.replace(0).unwrap_or(0);
        if matches!(command, Command::Store(store) if store.mode == StoreMode::Set && store.compare_cas.is_none())
        {
            self.workspace.reclaimer.protected = None;
        }
        self.free_for(bytes);
        self.workspace.reclaimer.protected = None;
        self.note_long_write(bytes);
        bytes > 0
    }

    /// Reclaims until a write of so many bytes would leave the pool within its limit.
    pub(super) fn free_for(&mut self, bytes: usize) {
        self.reclaim(Effort {
            scan_bytes: PACE * bytes,
            least_bytes: bytes,
            incoming_bytes: bytes,
        });
    }

    /// Takes one step, if there is any to take. Returns whether there was.
    pub(super) fn reclaim_a_little(&mut self) -> bool {
        self.reclaim(Effort {
            scan_bytes: 1,
            least_bytes: 0,
            incoming_bytes: 0,
        })
    }

    /// Returns whether it stopped with more that it could do.
    #[inline(never)]
    fn reclaim(&mut self, effort: Effort) -> bool {
        if self.engine.config.store {
            self.pacer.quiet_bytes = usize::MAX;
            return false;
        }
        let mut done = Progress::default();
        loop {
            let pool = &self.engine.pool;
            let (used_bytes, limit_bytes) = (
                pool.used_bytes() + effort.incoming_bytes,
                pool.limit_bytes(),
            );
            if effort.incoming_bytes > 0 && used_bytes <= limit_bytes {
                return true;
            }
            let is_spent = done.scanned_bytes >= effort.scan_bytes
                || done.moves >= MAX_MOVES
                || done.moved_bytes >= MAX_MOVED_BYTES;
            let is_urgent = used_bytes > limit_bytes + overdraft_bytes(limit_bytes)
                && done.scanned_bytes - done.moved_bytes < effort.least_bytes;
            if is_spent && !is_urgent {
                return true;
            }

            // Other cores' reads name a record by its place, which it may be about to leave.
            self.count_remote_reads();
            let survey = Survey::take(&self.engine, self.number, effort.incoming_bytes);
            let Some(progress) = self.take_step(&survey, is_spent) else {
                self.pacer.quiet_bytes = self.step_bytes().max(self.engine.pool.block_bytes());
                return false;
            };
            done.scanned_bytes += progress.scanned_bytes;
            done.moved_bytes += progress.moved_bytes;
            done.moves += progress.moves;
        }
    }

    /// Carries out one step of the policy's plan, if there is one and this core can.
    fn take_step(&mut self, survey: &Survey, is_forced: bool) -> Option<Progress> {
        let usage = &survey.usage;
        if let Some(flushed) = survey.flushed.own.or(survey.flushed.any) {
            // Holding a partition is all that it takes.
            if self.hold(flushed.partition).is_some() {
                return Some(Progress {
                    scanned_bytes: 1,
                    ..Progress::default()
                });
            }
            self.alert_owner(flushed);
            if !self.is_overdrawn() {
                return None;
            }
        }

        let progress = match self.engine.policy.plan(usage)? {
            _ if is_forced => Progress::default(),
            Plan::Clean => self.advance(Goal::Clean, survey.emptiest)?,
            Plan::Evict(queue) => self.advance(Goal::Evict, survey.oldest[queue as usize])?,
        };
        if progress.scanned_bytes > 0 {
            return Some(progress);
        }
        if (self.tier.as_ref()).is_some_and(|tier| tier.flash.is_behind(tier.core)) {
            return None;
        }
        // With no time to move records, or no block to move them to, only evicting frees any.
        let is_past_limit = self.engine.pool.used_bytes() > usage.limit_bytes;
        let queue = self
            .engine
            .policy
            .queue_to_force(usage)
            .filter(|_| is_forced || is_past_limit)?;
        let progress = self.advance(Goal::Force, survey.oldest[queue as usize])?;
        (progress.scanned_bytes > 0).then_some(progress)
    }

    /// Takes one step on the best queue, or on one of this core's own that is nearly as good. If the
    /// best is out of reach, its owner is woken instead.
    fn advance(&mut self, goal: Goal, ranking: Ranking) -> Option<Progress> {
        let any = ranking.any?;
        let choice = match ranking.own {
            Some(own) if own.score * 32 >= any.score * 31 => own,
            _ if !matches!(self.access[any.partition], Access::Foreign) => any,
            own => {
                self.alert_owner(any);
                let least_score = match goal {
                    Goal::Clean => any.score / 4,
                    _ => (any.score / 2).min(self.engine.pool.limit_bytes() as u64 / 4),
                };
                own.filter(|own| self.is_overdrawn() && own.score > least_score)?
            }
        };
        let (engine, bytes) = (&*self.engine, self.step_bytes());
        let mut partition = self.access[choice.partition].hold(engine, self.workspace.now)?;
        let reclaimer = &mut self.workspace.reclaimer;
        Some(reclaimer.step(&mut partition, &engine.policy, choice.queue, goal, bytes))
    }

    fn step_bytes(&self) -> usize {
        let bytes = STEP_BYTES.max(STEP_BYTES_PER_PARTITION * self.access.len());
        bytes.min(self.engine.pool.block_bytes())
    }

    fn alert_owner(&self, choice: Choice) {
        (self.engine).alert(self.engine.owner(choice.partition), self.number);
    }

    /// Keeps the overdraft of one long write from being taken for an owner's stall.
    fn note_long_write(&self, bytes: usize) {
        let Engine {
            long_write_bytes,
            pool,
            ..
        } = &*self.engine;
        if bytes >= LONG_VALUE_BYTES {
            long_write_bytes.fetch_max(bytes, Relaxed);
        } else if long_write_bytes.load(Relaxed) > 0 && pool.used_bytes() <= pool.limit_bytes() {
            long_write_bytes.store(0, Relaxed);
        }
    }

    /// Whether the pool is so far past its limit that other owners cannot be keeping up.
    fn is_overdrawn(&self) -> bool {
        let Engine {
            long_write_bytes,
            pool,
            ..
        } = &*self.engine;
        let limit_bytes = pool.limit_bytes();
        pool.used_bytes()
            > limit_bytes + overdraft_bytes(limit_bytes) + long_write_bytes.load(Relaxed)
    }
}

/// Shortens a queue that is about to outgrow its block tables, as one that gets most of the writes
/// can while the pool still has room. Its writer does all of that.
#[inline]
pub fn relieve(
    partition: &mut Partition,
    reclaimer: &mut Reclaimer,
    engine: &Engine,
    churn: Churn,
) {
    if let Some((queue, capacity_words)) = partition.cramped_queue() {
        let (usage, eighth_words) = (partition.storage().usage(queue), capacity_words / 8);
        let goal = match usage.live_words() / eighth_words {
            0..5 => Goal::Clean,
            5 if usage.span_words() < 7 * eighth_words => Goal::Evict,
            _ => Goal::Force,
        };
        // Cleaning may have to empty the back log before it can begin on the front one.
        let mut bytes = PACE * churn.appended_bytes;
        while bytes > 0 && partition.cramped_queue().is_some() {
            match reclaimer
                .step(
                    partition,
                    &engine.policy,
                    queue,
                    goal,
                    bytes.min(STEP_BYTES),
                )
                .scanned_bytes
            {
                0 => break,
                scanned_bytes => bytes = bytes.saturating_sub(scanned_bytes),
            }
        }
    }
}
