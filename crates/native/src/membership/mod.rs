//! A pool's members over time, and the old values that their changes and absences leave behind.
//!
//! One [`Membership`] serves all the routers of a process. It only keeps account; they do the work.
//! A node is the same node while it keeps its name or its address.

mod key_filter;
mod key_map;
mod stale;
mod sweep;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use mica_protocol::{Command, Control, Request};

use crate::pool::{MAX_MEMBERS, Member, Placer, Scheme};
use key_filter::KeyFilter;
use key_map::Allowance;
pub use stale::StaleCopies;
pub(crate) use stale::{Fence, Step, Verdict};
use sweep::{Change, Layout, Scope};

/// By then other processes will have seen the same change, and stopped using the old places.
const SWEEP_DELAY: Duration = Duration::from_secs(5);

/// A write is remembered for between one and two of these, which covers the time that a ConfigMap
/// takes to reach every pod.
const WRITE_MEMORY: Duration = Duration::from_secs(120);

/// For the keys of failed writes, and as much again for those renewed during sweeps.
const KEY_MEMORY_BYTES: usize = 32 << 20;

/// How many nodes that have left, and how many of their addresses, are remembered.
const MAX_FORMER: usize = 4 * MAX_MEMBERS;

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
    history: Mutex<History>,
    /// The keys written in this period and in the last, and which of the two is which.
    written: Option<[KeyFilter; 2]>,
    period: AtomicUsize,
    allowances: [Allowance; 2],
}

/// The members at one time.
pub(crate) struct Roster {
    pub version: u64,
    pub members: Vec<Member>,
    /// For each member.
    pub stale: Vec<Arc<StaleCopies>>,
    pub layout: Arc<Layout>,
}

struct History {
    roster: Arc<Roster>,
    /// Nodes that have left, with their last names.
    departed: VecDeque<(String, Arc<StaleCopies>)>,
    /// Addresses that nodes have moved away from, each after its node's number.
    vacated: VecDeque<(u64, SocketAddr)>,
    nodes_ever: u64,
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
            history: Mutex::new(History {
                roster: Arc::new(roster),
                departed: VecDeque::new(),
                vacated: VecDeque::new(),
                nodes_ever: 0,
                period_end: None,
            }),
            written: (on_return != OnReturn::Keep).then(|| [KeyFilter::new(), KeyFilter::new()]),
            period: AtomicUsize::new(0),
            allowances: [Allowance::new(bytes), Allowance::new(bytes)],
        })
    }

    /// Every router goes by these members from its next request on.
    pub fn set_members(&self, now: Instant, members: &[Member]) {
        let placer = Placer::new(self.scheme, members);
        let mut history = self.lock();
        let before = Arc::clone(&history.roster);
        if before.version > 0 && before.members == members {
            return;
        }
        // From here routers wait for the lock, so none acts on half of the change.
        self.version.store(before.version + 1, SeqCst);

        let stale = self.identify(&mut history, members);
        let nodes = stale.iter().map(|stale| stale.number).collect();
        let after = Arc::new(Roster {
            version: before.version + 1,
            members: members.to_vec(),
            stale,
            layout: Arc::new(Layout { placer, nodes }),
        });
        if before.version > 0 {
            log::info!("the pool has changed: {}", describe(&before, &after));
            self.plan_sweeps(now, &before, &after);
        }
        history.roster = after;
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
        let mut history = self.lock();
        if let Some(written) = &self.written
            && now >= *history.period_end.get_or_insert(now + WRITE_MEMORY)
        {
            history.period_end = Some(now + WRITE_MEMORY);
            written[(self.period.load(Relaxed) + 1) % 2].clear();
            self.period.fetch_add(1, SeqCst);
        }
    }

    /// Finds out which node each member is, and flushes those that come back from elsewhere.
    fn identify(&self, history: &mut History, members: &[Member]) -> Vec<Arc<StaleCopies>> {
        let before = Arc::clone(&history.roster);
        let names = before.members.iter().map(|member| member.name.clone());
        let mut left: Vec<_> = names.zip(before.stale.iter().cloned()).collect();
        let known = history.departed.iter().chain(&left);
        let mut used: Vec<_> = known
            .map(|(_, stale)| (stale.number, stale.address()))
            .collect();
        used.extend(&history.vacated);

        let by_name: Vec<_> = (members.iter())
            .map(|member| take(&mut left, |name, _| name == member.name))
            .collect();
        let mut nodes = Vec::new();
        for (member, by_name) in members.iter().zip(by_name) {
            let is_here = |stale: &StaleCopies| {
                Member::is_resolved(member.address) && stale.address() == member.address
            };
            let staying = by_name.or_else(|| take(&mut left, |_, stale| is_here(stale)));
            let departed = history.departed.make_contiguous();
            let returning = (departed.iter().position(|(_, stale)| is_here(stale)))
                .or_else(|| departed.iter().position(|(name, _)| *name == member.name))
                .filter(|_| staying.is_none())
                .and_then(|index| history.departed.remove(index));
            let has_returned = returning.is_some();
            let stale = staying.or(returning.map(|(_, stale)| stale));

            let has_arrived =
                Member::is_resolved(member.address) && !stale.as_deref().is_some_and(is_here);
            let stale = stale.unwrap_or_else(|| {
                history.nodes_ever += 1;
                let allowances = self.allowances.clone();
                let stale =
                    StaleCopies::new(history.nodes_ever, member, self.on_return, allowances);
                if self.on_return != OnReturn::Keep && !before.members.is_empty() {
                    stale.want_inspection();
                }
                Arc::new(stale)
            });
            let former_address = stale.address();
            stale.stays(member);
            if stale.address() != former_address {
                remember(&mut history.vacated, (stale.number, former_address));
            }
            let was_another = |&(number, address): &(u64, SocketAddr)| {
                address == member.address && number != stale.number
            };
            if self.on_return != OnReturn::Keep
                && (has_returned || (has_arrived && used.iter().any(was_another)))
            {
                stale.want_flush("it has been in the pool before, and may hold old values");
            }
            nodes.push(stale);
        }
        for (name, stale) in left {
            stale.leaves();
            remember(&mut history.departed, (name, stale));
        }
        nodes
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

    fn lock(&self) -> MutexGuard<'_, History> {
        self.history.lock().expect("nothing panics under this lock")
    }
}

impl Roster {
    /// All that placement depends on.
    fn shares(&self) -> Vec<(u64, &str, u32)> {
        let nodes = self.layout.nodes.iter().zip(&self.members);
        let mut shares: Vec<_> = nodes
            .map(|(&number, member)| (number, &*member.name, member.weight))
            .collect();
        shares.sort_unstable();
        shares
    }

    fn member(&self, number: u64) -> Option<&Member> {
        let index = self.layout.nodes.iter().position(|&node| node == number)?;
        Some(&self.members[index])
    }
}

fn take(
    nodes: &mut Vec<(String, Arc<StaleCopies>)>,
    is_wanted: impl Fn(&str, &StaleCopies) -> bool,
) -> Option<Arc<StaleCopies>> {
    let index = nodes
        .iter()
        .position(|(name, stale)| is_wanted(name, stale))?;
    Some(nodes.swap_remove(index).1)
}

fn remember<T>(former: &mut VecDeque<T>, item: T) {
    if former.len() == MAX_FORMER {
        former.pop_front();
    }
    former.push_back(item);
}

fn describe(before: &Roster, after: &Roster) -> String {
    let mut news = Vec::new();
    for (&number, old) in before.layout.nodes.iter().zip(&before.members) {
        if after.member(number).is_none() {
            news.push(format!("{} left", old.server));
        }
    }
    for (&number, new) in after.layout.nodes.iter().zip(&after.members) {
        let server = &new.server;
        news.push(match before.member(number) {
            None => format!("{server} joined"),
            Some(old) if (&old.name, old.weight) != (&new.name, new.weight) => {
                format!(
                    "{server} has the name {} and weight {}",
                    new.name, new.weight
                )
            }
            Some(old) if old.address == new.address => continue,
            Some(_) if Member::is_resolved(new.address) => {
                format!("{server} is at {}", new.address)
            }
            Some(_) => format!("{server} has no address"),
        });
    }
    news.push(format!("servers in it: {}", after.members.len()));
    news.join("; ")
}
