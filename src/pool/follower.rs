//! Keeps a pool's members current, on a thread of its own because lookups block.
//!
//! Names are looked up again every two seconds. The file is read again only on request, since a
//! half-written file looks like a smaller pool. Whatever fails leaves the old pool in place.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use super::source::{Lookup, system_lookup};
use super::{Entry, Member, Source, SourceError};

const LOOKUP_INTERVAL: Duration = Duration::from_secs(2);

type Reload = Sender<Result<(), SourceError>>;

/// A handle on the following thread, which ends when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Follower(Sender<Reload>);

impl Follower {
    /// Returns the present members, and calls `on_change` with each later set.
    ///
    /// A followed DNS name may well have no address until its first node is up. So a pool that has
    /// one starts empty, with a warning, if a lookup fails.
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
    listed: Vec<Entry>,
    pub(super) members: Vec<Member>,
    /// Whether the last lookup failed, so that an outage is logged once.
    failing: bool,
}

impl State {
    pub(super) fn new(source: Source, lookup: Lookup<'_>) -> Result<Self, SourceError> {
        let listed = source.listed()?;
        let members = match source.members(&listed, lookup) {
            Err(error @ SourceError::Lookup { .. }) if !source.dns.is_empty() => {
                log::warn!("{error}; the pool is empty until that works");
                Vec::new()
            }
            members => members?,
        };
        Ok(Self {
            source,
            listed,
            failing: members.is_empty(),
            members,
        })
    }

    fn follow(mut self, reloads: &Receiver<Reload>, on_change: &mut dyn FnMut(&[Member])) {
        loop {
            let mut entries = self.listed.iter().chain(&self.source.dns);
            let reload = if entries.any(Entry::needs_lookup) {
                reloads.recv_timeout(LOOKUP_INTERVAL)
            } else {
                reloads.recv().map_err(RecvTimeoutError::from)
            };
            match reload {
                Ok(asker) => {
                    let listed = self.source.listed();
                    let outcome = listed.and_then(|new| self.adopt(new, &system_lookup, on_change));
                    let _ = asker.send(outcome);
                }
                Err(RecvTimeoutError::Timeout) => self.look_up(&system_lookup, on_change),
                Err(RecvTimeoutError::Disconnected) => return,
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
        listed: Vec<Entry>,
        lookup: Lookup<'_>,
        on_change: &mut dyn FnMut(&[Member]),
    ) -> Result<(), SourceError> {
        let members = self.source.members(&listed, lookup)?;
        self.listed = listed;
        if members != self.members {
            log::info!("the pool has changed; servers in it: {}", members.len());
            on_change(&members);
            self.members = members;
        }
        Ok(())
    }
}
