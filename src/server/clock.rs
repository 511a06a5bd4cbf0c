//! Reads the time for the engine, which has no clock.

use std::time::{Duration, Instant};

use mica_base::wall_clock;

use crate::engine::Now;
use crate::snapshot::{self, moment::Moment};

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: Instant,
}

impl Clock {
    /// Uptime's seconds turn over with the wall clock's, so an absolute expiry is met exactly.
    pub fn start() -> Self {
        let into_second = Duration::from_nanos(wall_clock::since_epoch().subsec_nanos().into());
        let now = Instant::now();
        Self {
            start: now.checked_sub(into_second).unwrap_or(now),
        }
    }

    pub fn for_snapshot(&self) -> snapshot::Time {
        let now = self.at(Instant::now());
        let second = self.start + Duration::from_secs(now.uptime_seconds.into());
        snapshot::Time {
            now,
            moment: Moment::at(second),
        }
    }

    #[inline]
    pub fn at(&self, now: Instant) -> Now {
        Now {
            uptime_seconds: (now - self.start).as_secs() as u32,
            unix_seconds: wall_clock::since_epoch().as_secs(),
        }
    }
}
