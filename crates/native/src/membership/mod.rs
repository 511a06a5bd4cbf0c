//! A pool's members over time, and the old values that their changes and absences leave behind.
//!
//! One [`Membership`] serves all the routers of a process. It only keeps account; they do the work.

mod history;
mod key_filter;
mod key_map;
mod missed;
mod roster;
mod sightings;
mod stale;
mod sweep;

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use mica_protocol::{Command, Control, Request};

use crate::journal::journal;
use crate::pool::{Member, Placer, Scheme};
use history::History;
use key_filter::KeyFilter;
pub(crate) use roster::Roster;
use roster::{Layout, describe};
pub use stale::StaleCopies;
pub(crate) use stale::{Fence, Step, Verdict};
pub(crate) use sweep::DueSweep;
use sweep::{Change, Scope};

/// By then other processes will have seen the same change, and stopped using the old places.
const SWEEP_DELAY: Duration = Duration::from_secs(5);

/// A write is remembered for between one and two of these, which covers the time that a ConfigMap
/// takes to reach every pod.
const WRITE_MEMORY: Duration = Duration::from_secs(120);

/// For the keys of failed writes, and as much again for those renewed during sweeps.
const KEY_MEMORY_BYTES: usize = 32 << 20;

/// What is done about the old values on a node that was away, or whose keys have moved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OnReturn {
    /// The keys whose writes failed are deleted there, and so are those that a change of members
    /// moved away. A node that left the pool and rejoins it is flushed.
    #[default]
    Replay,
    /// The same, and a node is flushed whenever it has been down or has restarted.
    Flush,
    /// Nothing is deleted or flushed, so old values can come back.
    Keep,
}

pub struct Membership {
    scheme: Scheme,
    on_return: OnReturn,
    version: AtomicU64,
    state: Mutex<State>,
    /// The keys written in this period and in the last, and which of the two is which.
    written: Option<[KeyFilter; 2]>,
    period: AtomicUsize,
}

struct State {
    roster: Arc<Roster>,
    history: History,
    period_end: Option<Instant>,
}

impl Membership {
    /// A pool with no members.
    pub fn new(scheme: Scheme, on_return: OnReturn) -> Arc<Self> {
        Self::with_key_memory(scheme, on_return, KEY_MEMORY_BYTES)
    }

    pub(crate) fn with_key_memory(scheme: Scheme, on_return: OnReturn, bytes: usize) -> Arc<Self> {
        let roster = Roster {
            version: 0,
            members: Vec::new(),
            stale: Vec::new(),
            layout: Arc::new(Layout {
                placer: Placer::new(scheme, &[]),
                nodes: Vec::new(),
            }),
        };
        Arc::new(Self {
            scheme,
            on_return,
            version: AtomicU64::new(0),
            state: Mutex::new(State {
                roster: Arc::new(roster),
                history: History::new(on_return, bytes),
                period_end: None,
            }),
            written: (on_return != OnReturn::Keep).then(|| [KeyFilter::new(), KeyFilter::new()]),
            period: AtomicUsize::new(0),
        })
    }

    /// Every router goes by these members from its next request on.
    pub fn set_members(&self, now: Instant, members: &[Member]) {
        let placer = Placer::new(self.scheme, members);
        let mut state = self.lock();
        let before = Arc::clone(&state.roster);
        if before.version > 0 && before.members == members {
            return;
        }
        // From here routers wait for the lock, so none acts on half of the change.
        self.version.store(before.version + 1, SeqCst);

        let stale = state.history.identify(&before, members);
        let nodes = stale.iter().map(|stale| stale.number).collect();
        let after = Arc::new(Roster {
            version: before.version + 1,
            members: members.to_vec(),
            stale,
            layout: Arc::new(Layout { placer, nodes }),
        });
        if before.version > 0 {
            journal!(Info, "the pool has changed: {}", describe(&before, &after));
            self.plan_sweeps(now, &before, &after);
        }
        state.roster = after;
    }

    /// How often the members have changed since they were first set.
    pub fn changes(&self) -> u64 {
        self.version().saturating_sub(1)
    }

    /// Each member, and what it may hold that is old.
    pub fn nodes(&self) -> Vec<(Member, Arc<StaleCopies>)> {
        let roster = self.roster();
        let members = roster.members.iter().cloned();
        members.zip(roster.stale.iter().cloned()).collect()
    }

    #[inline]
    pub(crate) fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    pub(crate) fn roster(&self) -> Arc<Roster> {
        Arc::clone(&self.lock().roster)
    }

    pub(crate) fn on_return(&self) -> OnReturn {
        self.on_return
    }

    #[inline]
    pub(crate) fn note(&self, request: &Request<'_>) {
        let Some(written) = &self.written else {
            return;
        };
        let written = &written[self.period.load(Relaxed) % 2];
        match &request.command {
            Command::Control(Control::Flush(_)) => written.fill(),
            command if stale::outdates(command) => written.insert(request.hash),
            _ => {}
        }
    }

    /// Forgets the writes that are no longer recent.
    pub(crate) fn age(&self, now: Instant) {
        let mut state = self.lock();
        if let Some(written) = &self.written
            && now >= *state.period_end.get_or_insert(now + WRITE_MEMORY)
        {
            state.period_end = Some(now + WRITE_MEMORY);
            written[(self.period.load(Relaxed) + 1) % 2].clear();
            self.period.fetch_add(1, SeqCst);
        }
    }

    fn plan_sweeps(&self, now: Instant, before: &Roster, after: &Roster) {
        let Some([one, other]) = &self.written else {
            return;
        };
        if before.shares() == after.shares() {
            return;
        }
        let change = Arc::new(Change {
            before: Arc::clone(&before.layout),
            after: Arc::clone(&after.layout),
            written: one.union(other),
        });
        let has_written = !change.written.is_empty();
        for stale in &after.stale {
            if has_written || before.layout.nodes.contains(&stale.number) {
                stale.want_sweep(now, SWEEP_DELAY, Scope::Moved(Arc::clone(&change)));
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics under this lock")
    }
}
