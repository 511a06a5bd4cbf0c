//! One core's way into the engine: which partitions it may touch, and how.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Acquire;
use std::sync::{Arc, Mutex, MutexGuard};

use super::clock::{Deadline, Now};
use super::commands::{Call, OutOfMemory, Outcome};
use super::index::{Address, Location, Secret};
use super::maintenance::Chores;
use super::memory::WORD_BYTES;
use super::optimistic::{COPY_WORDS, CopyBuffer, Glimpse};
use super::partition::{Context, Partition, PartitionView};
use super::prefetch::{self, Hints};
use super::record::Record;
use super::room::Debt;
use super::{Engine, Eviction, Mode};
use crate::protocol::control::{Cursor, DumpPage};
use crate::protocol::{
    Command, Control, Executor, Expiry, Item, KeyHash, Reply, Request, Status, Value,
};

/// How often an optimistic get is tried before it is left to the partition's holder.
const OPTIMISTIC_ATTEMPTS: usize = 4;

/// Runs requests on one worker thread.
pub struct Core {
    pub(super) engine: Arc<Engine>,
    pub(super) number: usize,
    pub(super) access: Box<[Access]>,
    pub(super) context: Context,
    pub(super) debt: Debt,
    pub(super) chores: Chores,
    // The engine's, one pointer nearer.
    views: Arc<[PartitionView]>,
    secret: Secret,
    policy: Eviction,
    /// Present if this core reads partitions that it does not hold.
    copy: Option<Box<CopyBuffer>>,
    /// Present if the partitions that this core holds are logs of its own.
    hints: Option<Box<Hints>>,
    page: Vec<u8>,
}

/// How one core reaches one partition.
pub enum Access {
    Owned(Box<Partition>),
    /// The standard lock spins briefly and then parks, which suits more threads than cores.
    Locked(Arc<Mutex<Partition>>),
    Foreign,
}

/// A read that another core answered, for the owner to count.
pub struct RemoteRead {
    pub hash: KeyHash,
    pub at: Location,
    pub cas: u64,
}

impl Executor for Core {
    #[inline(always)]
    fn prefetch_buckets(&self, hashes: &[KeyHash]) {
        prefetch::buckets(&self.views, self.secret, hashes);
    }

    #[inline(always)]
    fn prefetch_items(&self, hashes: &[KeyHash]) {
        prefetch::items(&self.views, self.secret, hashes, self.hints.as_deref());
    }

    #[inline]
    fn execute(
        &mut self,
        request: &Request<'_>,
        room_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        let mut answer = Some(answer);
        let mut answer = |reply: &Reply<'_>| answer.take().expect("one answer")(reply);
        match &request.command {
            Command::Get => self.get(request, room_bytes, answer),
            Command::Control(control) => self.control(*control, &mut answer),
            _ => self.run(request, room_bytes, &mut answer),
        }
    }
}

impl Core {
    pub(super) fn new(engine: &Arc<Engine>, number: usize, access: Box<[Access]>) -> Self {
        let config = &engine.config;
        let is_shared = access
            .iter()
            .any(|access| matches!(access, Access::Locked(_)));
        Self {
            engine: Arc::clone(engine),
            number,
            access,
            context: Context::default(),
            debt: Debt::default(),
            chores: Chores::default(),
            views: Arc::clone(&engine.views),
            secret: Secret::new(config.secret),
            policy: config.policy(),
            copy: (config.is_concurrent() && !config.eviction.moves_on_read())
                .then(|| Box::new([[0; WORD_BYTES]; COPY_WORDS])),
            hints: (!is_shared && !config.store && !config.eviction.moves_on_read())
                .then(Hints::new),
            page: Vec::new(),
        }
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    /// Sets the time for the requests that follow.
    #[inline]
    pub fn set_time(&mut self, now: Now) {
        self.context.now = now;
        self.engine.flush_if_due(now.uptime_seconds);
    }

    /// Starts or stops keeping the items that this core evicts.
    pub fn report_evictions(&mut self, on: bool) {
        self.context.evictions.keep(on);
    }

    pub fn drain_evictions(&mut self, visit: impl FnMut(&[u8], &Item)) {
        self.context.evictions.drain(visit);
    }

    #[inline(always)]
    fn get(
        &mut self,
        request: &Request<'_>,
        room_bytes: usize,
        mut answer: impl FnMut(&Reply<'_>),
    ) {
        let number = request.hash.partition(self.access.len());
        if !matches!(self.access[number], Access::Owned(_))
            && self.get_optimistically(number, request, room_bytes, &mut answer)
        {
            return;
        }
        let Some(mut partition) = self.access[number].hold(&self.engine, self.context.now) else {
            return answer(&Reply::status(Status::WrongCore));
        };
        let mut call = Call::new(&mut partition, &mut self.context, request);
        let hint = self
            .hints
            .as_ref()
            .and_then(|hints| hints.get(request.hash));
        call.get(hint, room_bytes, answer);
        if self.policy.moves_on_read() {
            let left = Self::leave(partition, &mut self.context, &self.engine, self.number);
            self.pay_for(left);
        }
    }

    /// Returns whether it has answered.
    #[inline(never)]
    fn get_optimistically(
        &mut self,
        number: usize,
        request: &Request<'_>,
        room_bytes: usize,
        answer: &mut dyn FnMut(&Reply<'_>),
    ) -> bool {
        let Some(buffer) = &mut self.copy else {
            return false;
        };
        let (view, now) = (&self.views[number], self.context.now.uptime_seconds);
        if self.engine.epoch() != view.notices.epoch.load(Acquire) {
            answer(&Reply::status(Status::NotFound));
            return true;
        }
        let address = Address::new(request.hash, self.secret);
        let can_post = self.engine.config.mode == Mode::Crew;
        let is_plain = |record: &Record| {
            !record.deadline.has_passed(now)
                && record.value_bytes as usize <= room_bytes
                && (can_post || !self.policy.must_note_read(record, now))
        };
        for _ in 0..OPTIMISTIC_ATTEMPTS {
            match view.glimpse(address, request.key, buffer, is_plain) {
                Glimpse::Torn => std::hint::spin_loop(),
                Glimpse::Present(_, _, None) => return false,
                Glimpse::Absent => {
                    answer(&Reply::status(Status::NotFound));
                    return true;
                }
                Glimpse::Present(at, record, Some(value)) => {
                    if can_post && self.policy.must_note_read(&record, now) {
                        let (hash, cas) = (request.hash, record.cas);
                        self.engine.post_read(number, RemoteRead { hash, at, cas });
                    }
                    answer(&Reply {
                        status: Status::Ok,
                        item: record.brief(),
                        value: Some(Value::Whole(value)),
                    });
                    return true;
                }
            }
        }
        false
    }

    /// Runs any keyed command but a plain get.
    fn run(
        &mut self,
        request: &Request<'_>,
        room_bytes: usize,
        answer: &mut dyn FnMut(&Reply<'_>),
    ) {
        debug_assert!(!request.command.writes() || request.hash == KeyHash::of(request.key));
        let number = request.hash.partition(self.access.len());
        match &request.command {
            _ if matches!(self.access[number], Access::Foreign) => {}
            Command::Store(_) => {}
            // These report marks, which other cores' reads may have earned.
            _ => self.count_remote_reads(),
        }
        self.context.claim = None;
        let mut has_scavenged = false;
        loop {
            let Some(mut partition) = self.access[number].hold(&self.engine, self.context.now)
            else {
                return answer(&Reply::status(Status::WrongCore));
            };
            let mut call = Call::new(&mut partition, &mut self.context, request);
            let outcome = match &request.command {
                Command::Store(store) => call.store(store),
                Command::Fetch(fetch) => call.fetch(fetch, room_bytes),
                Command::Delete(delete) => call.delete(delete),
                Command::Arithmetic(change) => call.arithmetic(change),
                Command::Get | Command::Control(_) => unreachable!("these have their own paths"),
            };
            let outcome = match outcome {
                Ok(outcome) => outcome,
                Err(OutOfMemory) if has_scavenged => {
                    if let Command::Store(store) = &request.command {
                        call.give_up(store);
                    }
                    Outcome::from(Status::OutOfMemory)
                }
                Err(OutOfMemory) => {
                    drop(partition);
                    if !self.serve_claim(&request.command) {
                        self.scavenge(number);
                        has_scavenged = true;
                    }
                    continue;
                }
            };
            call.answer(outcome, answer);
            let left = Self::leave(partition, &mut self.context, &self.engine, self.number);
            return self.pay_for(left);
        }
    }

    /// Lets go of a partition after a request, and returns the bytes that it appended.
    #[inline(always)]
    fn leave(
        mut partition: Held<'_>,
        context: &mut Context,
        engine: &Engine,
        core: usize,
    ) -> usize {
        let appended_words = std::mem::take(&mut partition.appended_words);
        if appended_words > 0 {
            partition.relieve(context, appended_words);
        }
        let (hastened, number) = (partition.reaper.take_hastened(), partition.number);
        drop(partition);
        if hastened {
            engine.alert(engine.owner(number), core);
        }
        appended_words as usize * WORD_BYTES
    }

    #[cold]
    fn control(&mut self, control: Control, answer: &mut dyn FnMut(&Reply<'_>)) {
        let status = match control {
            Control::Flush(expiry) => {
                let due = Some(Deadline::new(expiry, self.context.now))
                    .filter(|&due| expiry != Expiry::Never && due != Deadline::PAST);
                self.engine.flush(due);
                Status::Ok
            }
            Control::MemoryLimit(mib) => match self.engine.set_memory_limit((mib as usize) << 20) {
                Ok(()) => Status::Ok,
                Err(_) => Status::Invalid,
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
        let entries = &mut self.context.scratch;
        entries.clear();
        let next = match self.access.get_mut(usize::from(cursor.partition)) {
            Some(access) => {
                (access.hold(&self.engine, self.context.now)?).dump(cursor.position, entries)
            }
            None => None,
        };
        self.page.clear();
        DumpPage { next, entries }.encode(&mut self.page);
        Some(&self.page)
    }
}

impl Access {
    /// The partition, up to date, unless only another core may hold it.
    #[inline(always)]
    pub fn hold(&mut self, engine: &Engine, now: Now) -> Option<Held<'_>> {
        let mut partition = match self {
            Self::Owned(partition) => Held::Owned(partition),
            Self::Locked(lock) => Held::Locked(lock.lock().expect("another worker has panicked")),
            Self::Foreign => return None,
        };
        partition.synchronize(now, engine.epoch());
        Some(partition)
    }
}

pub enum Held<'a> {
    Owned(&'a mut Partition),
    Locked(MutexGuard<'a, Partition>),
}

impl Deref for Held<'_> {
    type Target = Partition;

    #[inline(always)]
    fn deref(&self) -> &Partition {
        match self {
            Self::Owned(partition) => partition,
            Self::Locked(partition) => partition,
        }
    }
}

impl DerefMut for Held<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Partition {
        match self {
            Self::Owned(partition) => partition,
            Self::Locked(partition) => partition,
        }
    }
}
