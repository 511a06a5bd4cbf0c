//! Values on their way back. A core asks for one, goes on with other work, and asks again when it has
//! news. What has been read waits in a small table until its place is needed.

use std::collections::{HashMap, VecDeque};
use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use mica_frontend::log_limited;

use super::files::Aligned;
use super::format::{self, BLOCK_BYTES, Stub};
use super::{Flash, STALL, lock};

/// The table takes no more values once it holds this much.
const TABLE_BYTES: usize = 12 << 20;

/// Guesses fill no more than this, or awaited values would push them out before they are used.
const EXPECTED_BYTES: usize = TABLE_BYTES / 2;

pub struct Reads {
    entries: HashMap<u64, Entry>,
    /// Their positions, oldest first.
    order: VecDeque<u64>,
    bytes: usize,
    /// Somebody waits for a place.
    is_crowded: bool,
    jobs: VecDeque<Job>,
    /// Jobs that are queued or under way.
    pub unfinished: usize,
    /// When a job last ended, or the first of these came.
    last_progress: Instant,
}

struct Entry {
    state: State,
    bytes: usize,
    claim: Claim,
}

enum State {
    Queued,
    Started(Instant),
    /// With `None` if the record could not be had.
    Ended(Instant, Option<Arc<Fetched>>),
}

/// Why a value is kept.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    /// It has been used.
    None,
    /// A request that is behind another will want it.
    Expected,
    /// A request waits for it.
    Awaited,
}

struct Job {
    position: u64,
    key: Box<[u8]>,
    fetched: Fetched,
    /// The blocks at its start that were no longer in a write buffer.
    disk_bytes: usize,
}

/// The blocks around a record. It derefs to the value.
pub struct Fetched {
    blocks: Aligned,
    record: Range<usize>,
    value: Range<usize>,
}

pub enum Lookup {
    Found(Arc<Fetched>),
    /// Its page has been reused, it is damaged, or the disk has failed or stalled.
    Lost,
    /// The core will have news.
    Pending,
}

impl Fetched {
    /// The table knows a record by its position, which a snapshot could give to a second stub.
    fn is_for(&self, stub: Stub, key: &[u8]) -> bool {
        self.blocks[self.record.start..self.value.start] == *key
            && self.value.len() == stub.value_bytes as usize
    }
}

impl Deref for Fetched {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.blocks[self.value.clone()]
    }
}

impl Reads {
    pub fn new() -> Self {
        Self {
            entries: HashMap::new(),
            order: VecDeque::new(),
            bytes: 0,
            is_crowded: false,
            jobs: VecDeque::new(),
            unfinished: 0,
            last_progress: Instant::now(),
        }
    }

    pub fn has_jobs(&self) -> bool {
        !self.jobs.is_empty()
    }

    fn is_stalled(&self) -> bool {
        self.unfinished > 0 && self.last_progress.elapsed() >= STALL
    }

    /// Drops values with a weaker claim, or one that seems forgotten, until there is room.
    fn make_room(&mut self, bytes: usize, claim: Claim) -> bool {
        let limit_bytes = match claim {
            Claim::Awaited => TABLE_BYTES,
            _ => EXPECTED_BYTES,
        };
        let mut place = 0;
        while self.bytes + bytes > limit_bytes && self.bytes > 0 {
            let Some(position) = self.order.get(place) else {
                // If it had to fit, a long value could wait for ever while short ones come and go.
                return claim == Claim::Awaited && self.bytes < limit_bytes;
            };
            let entry = &self.entries[position];
            match entry.state {
                State::Ended(time, _) if entry.claim < claim || time.elapsed() >= STALL => {
                    self.bytes -= entry.bytes;
                    self.entries.remove(position);
                    self.order.remove(place);
                }
                // A guess is not worth a long search.
                _ if claim == Claim::Expected && place >= 64 => return false,
                _ => place += 1,
            }
        }
        true
    }
}

impl Flash {
    /// The value of a stub whose item has this key.
    pub fn fetch(&self, stub: Stub, key: &[u8], core: usize) -> Lookup {
        let lookup = self.look_up(stub, key, core);
        if !matches!(lookup, Lookup::Pending) {
            self.counters.get_extstore.add(1);
        }
        if let Lookup::Found(value) = &lookup {
            self.allowance.note_read(value.len() as u64);
        }
        (self.counters.miss_from_extstore).add(matches!(lookup, Lookup::Lost).into());
        lookup
    }

    /// Starts reading a value that will soon be fetched, if there is room to spare.
    pub fn prefetch(&self, stub: Stub, key: &[u8]) {
        self.request(stub, key, Claim::Expected);
    }

    fn look_up(&self, stub: Stub, key: &[u8], core: usize) -> Lookup {
        self.request(stub, key, Claim::Awaited);
        let mut reads = lock(&self.reads);
        let has_stalled = match reads.entries.get_mut(&stub.position) {
            Some(Entry {
                state: State::Ended(_, fetched),
                claim,
                ..
            }) => {
                *claim = Claim::None;
                let fetched = fetched.clone().filter(|fetched| fetched.is_for(stub, key));
                let lookup = fetched.map_or(Lookup::Lost, Lookup::Found);
                if std::mem::take(&mut reads.is_crowded) {
                    self.waiters.notify();
                }
                return lookup;
            }
            Some(Entry {
                state: State::Started(time),
                ..
            }) => time.elapsed() >= STALL,
            Some(_) => reads.is_stalled(),
            None => {
                reads.is_crowded = true;
                reads.is_stalled()
            }
        };
        if has_stalled {
            self.counters.extstore_stall_drops.add(1);
            log_limited!(Warn, "values miss, because the flash disk has stalled");
            return Lookup::Lost;
        }
        self.waiters.enlist(core);
        Lookup::Pending
    }

    /// Gives a value an entry, if it has none and there is room.
    fn request(&self, stub: Stub, key: &[u8], claim: Claim) {
        let skipped = stub.position as usize % BLOCK_BYTES;
        let record = skipped..skipped + stub.record_bytes(key.len()) as usize;
        let length = record.end.next_multiple_of(BLOCK_BYTES);
        let (mut reads, bytes) = (lock(&self.reads), length + BLOCK_BYTES);
        if let Some(entry) = reads.entries.get_mut(&stub.position) {
            return entry.claim = entry.claim.max(claim);
        }
        if !reads.make_room(bytes, claim) {
            return;
        }
        let state = State::Queued;
        (reads.entries).insert(
            stub.position,
            Entry {
                state,
                bytes,
                claim,
            },
        );
        reads.order.push_back(stub.position);
        reads.bytes += bytes;
        drop(reads);

        let value_start = record.start + key.len();
        let mut fetched = Fetched {
            blocks: Aligned::new(length),
            value: value_start..value_start + stub.value_bytes as usize,
            record,
        };
        let start = stub.position - skipped as u64;
        let job = Job {
            position: stub.position,
            key: key.into(),
            disk_bytes: lock(&self.writes).copy_unwritten(start, &mut fetched.blocks),
            fetched,
        };
        if job.disk_bytes == 0 {
            return self.finish(job);
        }
        let mut reads = lock(&self.reads);
        if reads.unfinished == 0 {
            reads.last_progress = Instant::now();
        }
        reads.unfinished += 1;
        reads.jobs.push_back(job);
        drop(reads);
        self.has_reads.notify_one();
    }

    /// Does the oldest job, if there is one.
    pub fn read_one(&self) -> bool {
        let mut reads = lock(&self.reads);
        let Some(job) = reads.jobs.pop_front() else {
            return false;
        };
        let entry = reads.entries.get_mut(&job.position);
        entry.expect("it has not ended").state = State::Started(Instant::now());
        drop(reads);
        self.finish(job);
        true
    }

    fn finish(&self, mut job: Job) {
        let is_intact = self.read(&mut job);
        let (mut reads, now) = (lock(&self.reads), Instant::now());
        if job.disk_bytes > 0 {
            (reads.unfinished, reads.last_progress) = (reads.unfinished - 1, now);
        }
        let entry = reads.entries.get_mut(&job.position);
        let fetched = is_intact.then(|| job.fetched.into());
        entry.expect("it has not ended").state = State::Ended(now, fetched);
        drop(reads);
        self.waiters.notify();
    }

    fn read(&self, job: &mut Job) -> bool {
        let Fetched { blocks, record, .. } = &mut job.fetched;
        let start = job.position - record.start as u64;
        if let Err(error) = self.files.read(start, &mut blocks[..job.disk_bytes]) {
            self.counters.extstore_io_errors.add(1);
            log_limited!(Error, "cannot read from the flash file: {error}");
            return false;
        }
        self.counters.extstore_objects_read.add(1);
        self.counters.extstore_bytes_read.add(record.len() as u64);

        let identity = self.identity.load(Relaxed);
        let is_intact =
            format::is_intact(&blocks[record.clone()], &job.key, identity, job.position);
        if !is_intact && job.position >= self.oldest() {
            self.counters.badcrc_from_extstore.add(1);
            log_limited!(Error, "a record in the flash file is damaged");
        }
        is_intact
    }
}
