//! A core's chores for the flash tier: dropping the stubs of reused pages, and sending idle values.

use mica_protocol::control::FlashSetting;
use mica_protocol::{Command, Request};

use super::Core;
use crate::engine::clock::Deadline;
use crate::engine::commands;
use crate::engine::policy::Goal;
use crate::engine::queue::Queue;
use crate::engine::reclaim::Sweep;

const SLICE_BYTES: usize = 32 << 10;

/// After a search for idle items a core rests a second, and one more for each so many items.
const ITEMS_PER_REST_SECOND: u64 = 1 << 19;

#[derive(Default)]
pub struct FlashChores {
    /// The core's partitions have no stubs from before this position.
    collected: u64,
    /// Which of its partitions is being searched for idle items.
    searched: usize,
    rests_until: u32,
    /// `ext_item_age` as it last was. A new one ends the rest.
    age_seconds: u32,
    is_waiting: bool,
}

impl Core {
    /// Whether requests that were answered [`Busy`](mica_protocol::Status::Busy) are worth running
    /// again. The core is woken when they are.
    #[inline]
    pub fn take_news(&mut self) -> bool {
        let has_news =
            (self.engine.flash.as_ref()).is_some_and(|flash| flash.take_news(self.number));
        if has_news {
            self.flash_chores.is_waiting = false;
            self.engine.alert(self.number, self.number);
        }
        has_news
    }

    pub(super) fn prefetch_value(&mut self, request: &Request<'_>) {
        let (number, now) = (
            request.hash.partition(self.access.len()),
            self.workspace.now,
        );
        if let Some(tier) = &self.tier
            && !matches!(request.command, Command::Control(_))
            && let Some(partition) = self.access[number].hold(&self.engine, now)
        {
            commands::prefetch(
                &partition,
                tier,
                request.hash,
                request.key,
                &request.command,
            );
        }
    }

    /// Does a slice of the chores, and says when more are due.
    #[inline(never)]
    pub(super) fn tend_flash(&mut self) -> Deadline {
        let flash = self.engine.flash.as_ref().expect("the caller has looked");
        let (oldest, age_seconds) = (flash.oldest(), flash.settings.get(FlashSetting::ItemAge));
        if self.flash_chores.collected != oldest {
            if self.collect_stubs() {
                return Deadline::PAST;
            }
            self.flash_chores.collected = oldest;
        }
        if std::mem::replace(&mut self.flash_chores.age_seconds, age_seconds) != age_seconds {
            self.flash_chores.rests_until = 0;
        }
        let rests_until = Deadline(self.flash_chores.rests_until);
        if age_seconds == u32::MAX || self.flash_chores.is_waiting {
            Deadline::NEVER
        } else if rests_until.has_passed(self.workspace.now.uptime_seconds) {
            self.spill_idle(age_seconds);
            Deadline::PAST
        } else {
            rests_until
        }
    }

    /// Returns whether it found any.
    fn collect_stubs(&mut self) -> bool {
        let engine = &*self.engine;
        let mut owned = (self.number..engine.partitions()).step_by(engine.config.cores);
        owned.any(|number| {
            let partition = self.access[number].hold(engine, self.workspace.now);
            let mut partition = partition.expect("a core can hold what it owns");
            let (reclaimer, policy) = (&mut self.workspace.reclaimer, &engine.policy);
            let done = reclaimer.step(
                &mut partition,
                policy,
                Queue::Flash,
                Goal::Collect,
                SLICE_BYTES,
            );
            done.scanned_bytes > 0
        })
    }

    fn spill_idle(&mut self, age_seconds: u32) {
        let (engine, chores, now) = (&*self.engine, &mut self.flash_chores, self.workspace.now);
        let number = self.number + chores.searched * engine.config.cores;
        let Some(access) = self.access.get_mut(number) else {
            let counts = engine.views.iter().map(|view| &view.counters);
            let items: u64 = counts
                .map(|counts| counts.items.get().saturating_sub(counts.stubs.get()))
                .sum();
            chores.rests_until = now.uptime_seconds + 1 + (items / ITEMS_PER_REST_SECOND) as u32;
            chores.searched = 0;
            // What was sent has left dead space.
            return engine.alert(self.number, self.number);
        };
        let mut partition = (access.hold(engine, now)).expect("a core can hold what it owns");
        match (self.workspace.reclaimer).spill_idle(&mut partition, &engine.policy, age_seconds) {
            Sweep::Unfinished => {}
            Sweep::Waiting => chores.is_waiting = true,
            Sweep::Finished => chores.searched += 1,
        }
    }
}
