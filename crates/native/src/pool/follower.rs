//! Keeps a pool's members current, on a thread of its own because lookups block.
//!
//! Names are looked up again every two seconds. The file is read every second, and a change counts
//! once two readings agree, since a half-written file looks like a smaller pool. A bad file leaves
//! the old pool in place, and a name whose lookup fails keeps its last answer.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use super::source::{Lookup, addresses, system_lookup};
use super::{Listing, Member, Source, SourceError};

const LOOKUP_INTERVAL: Duration = Duration::from_secs(2);
const FILE_INTERVAL: Duration = Duration::from_secs(1);

type Reload = Sender<Result<(), SourceError>>;

/// A handle on the following thread, which ends when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Follower(Sender<Reload>);

impl Follower {
    /// Returns the present members, and calls `on_change` with each later set.
    ///
    /// A name may well have no address until its node is up. Until then a listed server is a member
    /// that is down, and a followed DNS name adds none.
    pub fn start(
        source: Source,
        mut on_change: impl FnMut(&[Member]) + Send + 'static,
    ) -> Result<(Self, Vec<Member>), SourceError> {
        let state = State::new(source, &system_lookup)?;
        let members = state.members.clone();
        let (sender, reloads) = mpsc::channel();
        thread::Builder::new()
            .name("mica-members".into())
            .spawn(move || state.follow(&reloads, &mut on_change))
            .map_err(|error| SourceError::Invalid(format!("cannot start a thread: {error}")))?;
        Ok((Self(sender), members))
    }

    /// Reads the file and looks up the names now. Returns once `on_change`, if due, has run.
    pub fn reload(&self) -> Result<(), SourceError> {
        let (sender, outcome) = mpsc::channel();
        self.0
            .send(sender)
            .expect("the thread outlives its handles");
        outcome.recv().expect("the thread answers every reload")
    }
}

pub(super) struct State {
    source: Source,
    listed: Vec<Listing>,
    pub(super) members: Vec<Member>,
    answers: HashMap<(String, u16), Answer>,
    /// Whether the last answers made no pool, so that this is logged once.
    failing: bool,
    /// What the file last gave, and whether that has been acted on.
    reading: Result<Vec<Listing>, String>,
    reading_is_settled: bool,
}

/// What a host and port last stood for.
#[derive(Clone, Default)]
struct Answer {
    addresses: Vec<SocketAddr>,
    /// A lookup has failed since.
    stale: bool,
}

impl State {
    pub(super) fn new(source: Source, lookup: Lookup<'_>) -> Result<Self, SourceError> {
        let listed = source.listed()?;
        let mut state = Self {
            source,
            listed: Vec::new(),
            members: Vec::new(),
            answers: HashMap::new(),
            failing: false,
            reading: Ok(listed.clone()),
            reading_is_settled: true,
        };
        state.members = state.resolve(listed, lookup)?;
        Ok(state)
    }

    fn follow(mut self, reloads: &Receiver<Reload>, on_change: &mut dyn FnMut(&[Member])) {
        let mut next_lookup = Instant::now() + LOOKUP_INTERVAL;
        loop {
            let mut listings = self.listed.iter().chain(&self.source.dns);
            let has_names = listings.any(Listing::needs_lookup);
            let reload = if has_names || self.source.file.is_some() {
                reloads.recv_timeout(FILE_INTERVAL)
            } else {
                reloads.recv().map_err(RecvTimeoutError::from)
            };
            match reload {
                Ok(asker) => {
                    let listed = self.source.listed();
                    self.reading = listed.as_ref().cloned().map_err(ToString::to_string);
                    self.reading_is_settled = true;
                    let outcome = listed.and_then(|new| self.adopt(new, &system_lookup, on_change));
                    let _ = asker.send(outcome);
                }
                Err(RecvTimeoutError::Timeout) => {
                    self.watch_file(&system_lookup, on_change);
                    if has_names && Instant::now() >= next_lookup {
                        next_lookup = Instant::now() + LOOKUP_INTERVAL;
                        self.look_up(&system_lookup, on_change);
                    }
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    pub(super) fn watch_file(&mut self, lookup: Lookup<'_>, on_change: &mut dyn FnMut(&[Member])) {
        // A pipe can be read only once.
        if !self.source.file.as_ref().is_some_and(|path| path.is_file()) {
            return;
        }
        let reading = self.source.listed().map_err(|error| error.to_string());
        if reading != self.reading {
            (self.reading, self.reading_is_settled) = (reading, false);
        } else if !std::mem::replace(&mut self.reading_is_settled, true) {
            match reading {
                Ok(listed) => {
                    self.listed = listed;
                    self.look_up(lookup, on_change);
                }
                Err(error) => log::error!("keeping the old pool: {error}"),
            }
        }
    }

    pub(super) fn look_up(&mut self, lookup: Lookup<'_>, on_change: &mut dyn FnMut(&[Member])) {
        let outcome = self.adopt(self.listed.clone(), lookup, on_change);
        if let (Err(error), false) = (&outcome, self.failing) {
            log::warn!("{error}; the pool stays as it is");
        }
        self.failing = outcome.is_err();
    }

    fn adopt(
        &mut self,
        listed: Vec<Listing>,
        lookup: Lookup<'_>,
        on_change: &mut dyn FnMut(&[Member]),
    ) -> Result<(), SourceError> {
        let members = self.resolve(listed, lookup)?;
        if members != self.members {
            on_change(&members);
            self.members = members;
        }
        Ok(())
    }

    /// Looks up each name by itself, and keeps `listed` if it makes a pool.
    fn resolve(
        &mut self,
        listed: Vec<Listing>,
        lookup: Lookup<'_>,
    ) -> Result<Vec<Member>, SourceError> {
        let key = |listing: &Listing| (listing.host.clone(), listing.port);
        let (mut answers, mut taken) = (HashMap::new(), HashSet::new());
        for listing in listed.iter().chain(&self.source.dns) {
            let mut answer = self.answers.get(&key(listing)).cloned().unwrap_or_default();
            match addresses(listing, lookup) {
                Ok(addresses) => {
                    taken.extend(addresses.iter().copied());
                    answer = Answer {
                        addresses,
                        stale: false,
                    };
                }
                Err(error) if !answer.stale => {
                    log::warn!("{error}; it keeps its last address, and is down if it has none");
                    answer.stale = true;
                }
                Err(_) => {}
            }
            answers.insert(key(listing), answer);
        }
        // An old address may have passed to another node.
        for answer in answers.values_mut().filter(|answer| answer.stale) {
            answer.addresses.retain(|address| !taken.contains(address));
        }
        let find = |listing: &Listing| Ok(answers[&key(listing)].addresses.clone());
        let members = self.source.members(&listed, find)?;
        (self.listed, self.answers) = (listed, answers);
        Ok(members)
    }
}
