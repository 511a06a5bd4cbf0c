//! One core's way into the engine: the cheapest means by which it can run each request.

mod access;
mod engine;
mod flash;
mod maintenance;
pub(super) mod optimistic;
mod pacing;
mod prefetch;
mod reads;
mod restoring;
mod saving;
mod stats;
mod survey;

use std::sync::Arc;

use mica_protocol::control::{Cursor, DumpPage};
use mica_protocol::{
    Command, Control, Executor, Expiry, Item, KeyHash, Reply, Request, Status, Store,
};

use access::Access;
pub(super) use access::Held;
pub use engine::Engine;
use flash::FlashChores;
use maintenance::Chores;
use optimistic::{COPY_WORDS, CopyBuffer};
use pacing::Pacer;
use prefetch::Lookahead;
pub use restoring::{Restored, Restoring};
pub use saving::{Legacy, SavedItem, Saving, Standing};
pub use stats::Stats;

use super::clock::{Deadline, Now};
use super::commands::{self, Call, Hit, OutOfMemory, Workspace};
use super::config::Eviction;
use super::index::{Entry, Hint, Secret};
use super::memory::WORD_BYTES;
use super::memory::vector::prefetch_to_write;
use super::partition::{Churn, PartitionView};
use super::reclaim::Tier;
use super::storage::Record;

/// Runs requests on one worker thread.
pub struct Core {
    engine: Arc<Engine>,
    number: usize,
    access: Box<[Access]>,
    workspace: Workspace,
    pacer: Pacer,
    chores: Chores,
    flash_chores: FlashChores,
    tier: Option<Tier>,
    // The engine's, one pointer nearer.
    views: Arc<[PartitionView]>,
    secret: Secret,
    policy: Eviction,
    /// Present if this core reads partitions that it does not hold.
    copy: Option<Box<CopyBuffer>>,
    /// The partitions for which it may be keeping reads.
    unmarked: Vec<usize>,
    lookahead: Box<Lookahead>,
    page: Vec<u8>,
}

impl Executor for Core {
    #[inline(always)]
    fn look_ahead(&mut self, hashes: &[KeyHash]) {
        self.lookahead.advance(&self.views, self.secret, hashes);
    }

    #[inline(always)]
    fn end_batch(&mut self) {
        self.lookahead.end_batch();
        if !self.unmarked.is_empty() {
            self.count_own_reads();
        }
    }

    #[inline(always)]
    fn execute(
        &mut self,
        request: &Request<'_>,
        room_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        debug_assert!(
            !request.command.writes()
                || request.key.is_empty()
                || request.hash == KeyHash::of(request.key)
        );
        let hint = self.lookahead.take(request.hash);
        match &request.command {
            Command::Get if let Some(found) = self.get_quickly(request, &hint, room_bytes) => {
                return answer(&found.map_or(Reply::status(Status::NotFound), Hit::reply));
            }
            Command::Store(store) if let Some(record) = self.set_quickly(request, &hint, store) => {
                return answer(&Reply {
                    item: record.describe(record.accessed),
                    ..Reply::status(Status::Ok)
                });
            }
            _ => {}
        }
        let mut answer = Some(answer);
        self.run(request, hint, room_bytes, &mut |reply| {
            answer.take().expect("one answer")(reply)
        });
    }

    fn prepare(&mut self, request: &Request<'_>) {
        self.prefetch_value(request);
    }
}

impl Core {
    fn new(engine: &Arc<Engine>, number: usize, access: Box<[Access]>) -> Self {
        let config = &engine.config;
        let tier = (engine.flash.clone()).map(|flash| Tier {
            flash,
            core: number,
        });
        let mut workspace = Workspace::default();
        workspace.reclaimer.tier = tier.clone();
        Self {
            engine: Arc::clone(engine),
            number,
            access,
            workspace,
            tier,
            flash_chores: FlashChores::default(),
            pacer: Pacer::default(),
            chores: Chores::default(),
            views: Arc::clone(&engine.views),
            secret: Secret::new(config.secret),
            policy: config.policy(),
            copy: (config.is_concurrent() && !config.eviction.moves_on_read())
                .then(|| Box::new([[0; WORD_BYTES]; COPY_WORDS])),
            unmarked: Vec::new(),
            lookahead: Lookahead::new(),
            page: Vec::new(),
        }
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    /// Sets the time for the requests that follow.
    #[inline]
    pub fn set_time(&mut self, now: Now) {
        self.workspace.now = now;
        self.engine.flush_if_due(now.uptime_seconds);
    }

    /// Starts or stops keeping the items that this core evicts.
    pub fn report_evictions(&mut self, on: bool) {
        self.workspace.reclaimer.reports.keep(on);
    }

    pub fn drain_evictions(&mut self, visit: impl FnMut(&[u8], &Item)) {
        self.workspace.reclaimer.reports.drain(visit);
    }

    /// Takes a partition, if this core may.
    #[inline]
    pub(super) fn hold(&mut self, partition: usize) -> Option<Held<'_>> {
        self.access[partition].hold(&self.engine, self.workspace.now)
    }

    /// What a get finds, if that can be told without taking a lock or making room.
    #[inline(always)]
    fn get_quickly(
        &mut self,
        request: &Request<'_>,
        hint: &Hint,
        room_bytes: usize,
    ) -> Option<Option<Hit<'_>>> {
        let number = request.hash.partition(self.access.len());
        if !matches!(self.access[number], Access::Owned(_)) {
            return self.get_optimistically(number, request, hint, room_bytes);
        }
        let partition = self.access[number].own(&self.engine, self.workspace.now)?;
        if hint.entry == Entry::EMPTY && partition.lacks_tag(request.hash) {
            self.engine.policy.note_miss(request.hash);
            return Some(None);
        }
        commands::get_hinted(partition, self.policy, request.key, hint, room_bytes).map(Some)
    }

    #[inline(never)]
    fn set_quickly(
        &mut self,
        request: &Request<'_>,
        hint: &Hint,
        store: &Store<'_>,
    ) -> Option<Record> {
        let number = request.hash.partition(self.access.len());
        if !commands::is_plain_set(store, hint) || self.engine.config.store {
            return None;
        }
        // The lock's line and this one then come from the last writer together.
        prefetch_to_write(Arc::as_ptr(&self.views[number].counters).addr());
        let now = self.workspace.now;
        let mut partition = self.access[number].hold(&self.engine, now)?;
        let record =
            commands::set_hinted(&mut partition, self.policy, request.key, hint, store, now)?;
        if partition.take_expiry_hastened() {
            drop(partition);
            self.engine.alert(self.engine.owner(number), self.number);
        }
        Some(record)
    }

    #[inline(never)]
    fn run(
        &mut self,
        request: &Request<'_>,
        hint: Hint,
        room_bytes: usize,
        answer: &mut dyn FnMut(&Reply<'_>),
    ) {
        if let Command::Control(control) = request.command {
            return self.control(control, answer);
        }
        let number = request.hash.partition(self.access.len());
        match &request.command {
            _ if matches!(self.access[number], Access::Foreign) => {}
            Command::Get | Command::Store(_) => {}
            Command::Locate(_) => self.workspace.terms = self.engine.ticket_terms(),
            // These report marks, which other cores' reads may have earned.
            _ => self.count_remote_reads(),
        }
        self.workspace.wanted_bytes = None;
        if self
            .attempt(request, &hint, room_bytes, false, answer)
            .is_err()
        {
            self.retry(request, &hint, room_bytes, answer);
        }
    }

    /// Frees the memory that a write asked for, then looks for any memory at all, and then gives up.
    #[cold]
    fn retry(
        &mut self,
        request: &Request<'_>,
        hint: &Hint,
        room_bytes: usize,
        answer: &mut dyn FnMut(&Reply<'_>),
    ) {
        loop {
            let is_last = !self.free_wanted(&request.command);
            if is_last {
                self.scavenge(request.hash.partition(self.access.len()));
            }
            if self
                .attempt(request, hint, room_bytes, is_last, answer)
                .is_ok()
            {
                return;
            }
        }
    }

    /// The last attempt always answers.
    #[inline(always)]
    fn attempt(
        &mut self,
        &Request {
            hash,
            key,
            ref command,
        }: &Request<'_>,
        hint: &Hint,
        room_bytes: usize,
        is_last: bool,
        answer: &mut dyn FnMut(&Reply<'_>),
    ) -> Result<(), OutOfMemory> {
        let number = hash.partition(self.access.len());
        let Some(mut partition) = self.access[number].hold(&self.engine, self.workspace.now) else {
            answer(&Reply::status(Status::WrongCore));
            return Ok(());
        };
        let mut call = Call {
            partition: &mut partition,
            policy: &self.engine.policy,
            workspace: &mut self.workspace,
            hash,
            key,
            hint,
            answer,
        };
        let mut outcome = match &self.tier {
            None => call.run(command, room_bytes),
            Some(tier) => call.run_with_flash(tier, command, room_bytes),
        };
        if is_last && outcome.is_err() {
            if let Command::Store(store) = command {
                call.give_up(store);
            }
            outcome = call.refuse(Status::OutOfMemory);
        }
        outcome?;
        let churn = Self::leave(partition, &mut self.workspace, &self.engine, self.number);
        self.keep_pace(churn);
        Ok(())
    }

    /// Lets go of a partition after a request.
    #[inline(always)]
    fn leave(
        mut partition: Held<'_>,
        workspace: &mut Workspace,
        engine: &Engine,
        core: usize,
    ) -> Churn {
        let churn = partition.take_churn();
        if churn.appended_bytes > 0 {
            pacing::relieve(&mut partition, &mut workspace.reclaimer, engine, churn);
        }
        let (hastened, number) = (partition.take_expiry_hastened(), partition.number());
        drop(partition);
        if hastened {
            engine.alert(engine.owner(number), core);
        }
        churn
    }

    #[cold]
    fn control(&mut self, control: Control, answer: &mut dyn FnMut(&Reply<'_>)) {
        let status = match control {
            Control::Flush(expiry) => {
                let due = Some(Deadline::new(expiry, self.workspace.now))
                    .filter(|&due| expiry != Expiry::Never && due != Deadline::PAST);
                self.engine.flush(due);
                Status::Ok
            }
            Control::MemoryLimit(mib) => match self.engine.set_memory_limit((mib as usize) << 20) {
                Ok(()) => Status::Ok,
                Err(_) => Status::Invalid,
            },
            Control::Flash(setting, value) => match &self.engine.flash {
                Some(flash) => {
                    flash.settings.set(setting, value);
                    self.engine.alert_all();
                    Status::Ok
                }
                None => Status::Invalid,
            },
            Control::Dump(cursor) => match self.dump(cursor) {
                Some(page) => return answer(&Reply::payload(page)),
                None => Status::WrongCore,
            },
            _ => Status::Invalid,
        };
        answer(&Reply::status(status));
    }

    fn dump(&mut self, cursor: Cursor) -> Option<&[u8]> {
        let entries = &mut self.workspace.scratch;
        entries.clear();
        let next = match self.access.get_mut(usize::from(cursor.partition)) {
            Some(access) => {
                (access.hold(&self.engine, self.workspace.now)?).dump(cursor.position, entries)
            }
            None => None,
        };
        self.page.clear();
        DumpPage { next, entries }.encode(&mut self.page);
        Some(&self.page)
    }
}
