//! Kinds of ordinary cache traffic, on which a server should lose nothing that memcached keeps.
//!
//! Delays and working sets are shares of the server's memory limit, so each runs at any `-m`.

use std::f64::consts::TAU;

use fastrand::Rng;

use super::look_aside::LookAside;
use super::{Error, Popularity};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// Sessions that are first read after a delay, among pages that are read once, at once
    Sessions,
    /// Sessions that are read again after each delay, among pages that are read twice, at once
    ActiveSessions,
    /// Tokens that are added, and first read after a delay, beside Zipf look-aside traffic
    Tokens,
    /// The same with sessions, each of which is missed before it is set
    ProbedSessions,
    /// Sessions that lie idle while large pages turn the cache over
    IdleSessions,
    /// A bulk load into a full cache, read afterwards
    WarmUp,
    /// Look-aside traffic whose working set is replaced from time to time
    Shifting,
    /// Look-aside traffic whose working set moves steadily
    Sliding,
    /// Look-aside traffic in which each key is read three times, and soon
    Recency,
    /// Sessions beside Zipf traffic and a hundred lists that grow by append
    Lists,
    /// A set that just fits, whose items are deleted and stored again
    Rewrites,
    /// Zipf look-aside traffic whose sizes are log-normal, up to 100 KB
    MixedSizes,
    /// Zipf look-aside traffic, beside as many bytes of writes that nobody reads
    WriteThrough,
}

/// What a user may vary.
#[derive(Clone, Copy)]
pub struct Shape {
    share: f64,
    counted_bytes: usize,
    other_bytes: usize,
}

impl Workload {
    /// What is not given takes the workload's usual value.
    pub fn shape(
        self,
        share: Option<f64>,
        counted_bytes: Option<u32>,
        other_bytes: Option<u32>,
    ) -> Shape {
        let usual = match self {
            Self::Sessions | Self::ActiveSessions => (0.4, 1000, 1000),
            Self::Tokens => (0.5, 32, 1000),
            Self::ProbedSessions => (0.4, 1000, 1000),
            Self::IdleSessions => (2.0, 400, 50_000),
            Self::WarmUp => (0.5, 1000, 1000),
            Self::Shifting => (0.55, 1000, 1000),
            Self::Sliding => (0.45, 1000, 1000),
            Self::Recency => (0.18, 1000, 1000),
            Self::Lists => (0.09, 1000, 1000),
            Self::Rewrites => (0.92, 1100, 1000),
            Self::MixedSizes => (12.0, 400, 1000),
            Self::WriteThrough => (12.0, 1000, 1000),
        };
        Shape {
            share: share.unwrap_or(usual.0),
            counted_bytes: counted_bytes.unwrap_or(usual.1) as usize,
            other_bytes: other_bytes.unwrap_or(usual.2) as usize,
        }
    }
}

/// Returns how many gets were counted, and how many of them missed.
pub fn run(
    workload: Workload,
    shape: Shape,
    limit_bytes: u64,
    client: LookAside,
) -> Result<(u64, u64), Error> {
    let mut traffic = Traffic {
        client,
        shape,
        limit_bytes: limit_bytes as f64,
        rng: Rng::with_seed(1),
    };
    match workload {
        Workload::Sessions => traffic.sessions(1, 1),
        Workload::ActiveSessions => traffic.sessions(2, 4),
        Workload::Tokens => traffic.tokens(false),
        Workload::ProbedSessions => traffic.tokens(true),
        Workload::IdleSessions => traffic.idle_sessions(),
        Workload::WarmUp => traffic.warm_up(),
        Workload::Shifting | Workload::Sliding | Workload::Recency => traffic.moving(workload),
        Workload::Lists => traffic.lists(),
        Workload::Rewrites => traffic.rewrites(),
        Workload::MixedSizes => traffic.mixed_sizes(),
        Workload::WriteThrough => traffic.write_through(),
    }?;
    traffic.client.finish()
}

/// Item numbers are cut into families, so that each role has its own.
const FAMILY_ITEMS: u32 = 1 << 30;
const SESSIONS: u32 = FAMILY_ITEMS;
const LISTS: u32 = 2 * FAMILY_ITEMS;

/// Zipf traffic has this exponent, and so many times more keys than the cache holds.
const ZIPF_EXPONENT: f64 = 0.9;
const ZIPF_SHARE: f64 = 12.0;

/// About how many of its gets there are for each that misses.
const ZIPF_GETS_PER_FILL: f64 = 2.5;

type Sent = Result<(), Error>;

struct Traffic {
    client: LookAside,
    shape: Shape,
    limit_bytes: f64,
    rng: Rng,
}

impl Traffic {
    fn sessions(&mut self, page_reads: u32, session_reads: u32) -> Sent {
        let Shape {
            share,
            counted_bytes,
            other_bytes,
        } = self.shape;
        let delay = self.count(share, other_bytes);
        for turn in 0..self.count(4.0, other_bytes).max(2 * delay) {
            self.page(turn, other_bytes, page_reads)?;
            if turn.is_multiple_of(200) {
                self.client.store("set", SESSIONS + turn, counted_bytes)?;
            }
            for read in 1..=session_reads {
                self.read_session(turn, read * delay, 200, true)?;
            }
        }
        Ok(())
    }

    fn tokens(&mut self, is_probed: bool) -> Sent {
        let Shape {
            share,
            counted_bytes,
            other_bytes,
        } = self.shape;
        let (delay, zipf) = (
            self.count(ZIPF_GETS_PER_FILL * share, other_bytes),
            self.zipf(ZIPF_SHARE),
        );
        for turn in 0..self.count(9.0, other_bytes).max(2 * delay) {
            (self.client).get_or_fill(zipf.sample(&mut self.rng), other_bytes, false)?;
            match (turn.is_multiple_of(400), is_probed) {
                (true, true) => self
                    .client
                    .get_or_fill(SESSIONS + turn, counted_bytes, false)?,
                (true, false) => self.client.store("add", SESSIONS + turn, counted_bytes)?,
                (false, _) => {}
            }
            self.read_session(turn, delay, 400, true)?;
        }
        Ok(())
    }

    fn idle_sessions(&mut self) -> Sent {
        let Shape {
            share,
            counted_bytes,
            other_bytes,
        } = self.shape;
        let mut sessions = SESSIONS..SESSIONS + 1000;
        (sessions.clone()).try_for_each(|session| self.page(session, counted_bytes, 1))?;
        (0..self.count(share, other_bytes)).try_for_each(|page| self.page(page, other_bytes, 1))?;
        sessions.try_for_each(|session| self.client.get(session, counted_bytes, true))
    }

    fn warm_up(&mut self) -> Sent {
        let Shape {
            share,
            counted_bytes,
            other_bytes,
        } = self.shape;
        (0..self.count(2.0, other_bytes)).try_for_each(|page| self.page(page, other_bytes, 1))?;
        let mut load = SESSIONS..SESSIONS + self.count(share, counted_bytes);
        (load.clone()).try_for_each(|item| self.client.store("set", item, counted_bytes))?;
        load.try_for_each(|item| self.client.get(item, counted_bytes, true))
    }

    /// In the first two, a key is read four times on average while it is in the working set.
    fn moving(&mut self, workload: Workload) -> Sent {
        let Shape {
            share,
            counted_bytes,
            ..
        } = self.shape;
        let (width, turns) = (
            self.count(share, counted_bytes),
            self.count(9.0, counted_bytes),
        );
        for turn in 0..turns {
            let item = match workload {
                Workload::Shifting => turn / (4 * width) * width + self.rng.u32(..width),
                Workload::Sliding => turn / 4 + self.rng.u32(..width),
                _ if turn.is_multiple_of(3) => SESSIONS + turn / 3,
                _ => SESSIONS + turn / 3 - (-(1.0 - self.rng.f64()).ln() * f64::from(width)) as u32,
            };
            (self.client).get_or_fill(item, counted_bytes, turn > turns / 3)?;
        }
        Ok(())
    }

    fn lists(&mut self) -> Sent {
        const ENTRY_BYTES: usize = 100;
        let Shape {
            share,
            counted_bytes,
            other_bytes,
        } = self.shape;
        let (turnover, delay) = (self.count(1.0, other_bytes), self.count(share, other_bytes));
        let (zipf, mut entries) = (self.zipf(ZIPF_SHARE), [0; 100]);
        for turn in 0..6 * turnover {
            (self.client).get_or_fill(zipf.sample(&mut self.rng), other_bytes, false)?;
            if turn.is_multiple_of(100) {
                self.client.store("set", SESSIONS + turn, counted_bytes)?;
            }
            self.read_session(turn, delay, 100, turn > 3 * turnover)?;
            if turn > 2 * turnover && turn.is_multiple_of(2) {
                // A list starts again when it has 100 to 300 entries.
                let list = self.rng.usize(..entries.len());
                let verb = if entries[list] == 0 { "set" } else { "append" };
                self.client.store(verb, LISTS + list as u32, ENTRY_BYTES)?;
                entries[list] = (entries[list] + 1) % (100 + 2 * list);
            }
        }
        Ok(())
    }

    fn rewrites(&mut self) -> Sent {
        let Shape {
            share,
            counted_bytes,
            ..
        } = self.shape;
        let count = self.count(share, counted_bytes);
        let mut sizes = vec![0; count as usize];
        for turn in 0..4 * count {
            let item = if turn < count {
                turn
            } else {
                self.rng.u32(..count)
            };
            sizes[item as usize] = self
                .rng
                .usize(counted_bytes - counted_bytes / 22..=counted_bytes);
            self.client.delete(item);
            self.client.store("set", item, sizes[item as usize])?;
        }
        (0..)
            .zip(sizes)
            .try_for_each(|(item, bytes)| self.client.get(item, bytes, true))
    }

    /// The counted size is the median.
    fn mixed_sizes(&mut self) -> Sent {
        const SPREAD: f64 = 1.5;
        let Shape {
            share,
            counted_bytes,
            other_bytes,
        } = self.shape;
        let (zipf, turns) = (self.zipf(share), self.count(12.0, other_bytes));
        for turn in 0..turns {
            let item = zipf.sample(&mut self.rng);
            let mut own = Rng::with_seed(item.into());
            let normal = (-2.0 * (1.0 - own.f64()).ln()).sqrt() * (TAU * own.f64()).cos();
            let bytes = (counted_bytes as f64 * (SPREAD * normal).exp()).clamp(1.0, 100_000.0);
            (self.client).get_or_fill(item, bytes as usize, turn > turns / 3)?;
        }
        Ok(())
    }

    fn write_through(&mut self) -> Sent {
        let Shape {
            share,
            counted_bytes,
            other_bytes,
        } = self.shape;
        let (zipf, turns) = (self.zipf(share), self.count(9.0, other_bytes));
        for turn in 0..turns {
            (self.client).get_or_fill(
                zipf.sample(&mut self.rng),
                counted_bytes,
                turn > turns / 3,
            )?;
            if self.rng.f64() * ZIPF_GETS_PER_FILL < 1.0 {
                self.page(SESSIONS + turn, other_bytes, 0)?;
            }
        }
        Ok(())
    }

    /// Writes an item, and reads it at once.
    fn page(&mut self, item: u32, value_bytes: usize, reads: u32) -> Sent {
        self.client.store("set", item, value_bytes)?;
        (0..reads).try_for_each(|_| self.client.get(item, value_bytes, false))
    }

    /// Reads the session that was stored `delay` turns ago, if there was one. They come `period` apart.
    fn read_session(&mut self, turn: u32, delay: u32, period: u32, is_counted: bool) -> Sent {
        match turn
            .checked_sub(delay)
            .filter(|stored| stored.is_multiple_of(period))
        {
            Some(stored) => {
                (self.client).get(SESSIONS + stored, self.shape.counted_bytes, is_counted)
            }
            None => Ok(()),
        }
    }

    /// How many values of a size make this share of the memory limit.
    fn count(&self, share: f64, value_bytes: usize) -> u32 {
        (share * self.limit_bytes / value_bytes as f64).clamp(1.0, f64::from(FAMILY_ITEMS / 8))
            as u32
    }

    fn zipf(&self, share: f64) -> Popularity {
        Popularity::zipf(self.count(share, self.shape.other_bytes), ZIPF_EXPONENT)
    }
}
