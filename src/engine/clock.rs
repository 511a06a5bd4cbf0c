//! Time as the engine is told it. Deadlines count uptime, so a wall clock that jumps moves none.

use mica_protocol::Expiry;

/// One reading of both clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// Monotonic, and counted from the same moment on every core.
    pub uptime_seconds: u32,
    pub unix_seconds: u64,
}

/// The first second of uptime in which something is no longer valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u32);

impl Deadline {
    pub const NEVER: Self = Self(u32::MAX);

    /// Has passed even for a core whose clock is behind.
    pub const PAST: Self = Self(0);

    #[inline(always)]
    pub fn new(expiry: Expiry, now: Now) -> Self {
        let seconds = match expiry {
            Expiry::Never => return Self::NEVER,
            Expiry::After(seconds) => seconds,
            Expiry::At(time) => u64::from(time).saturating_sub(now.unix_seconds) as u32,
        };
        match seconds {
            0 => Self::PAST,
            _ => Self(now.uptime_seconds.saturating_add(seconds).min(u32::MAX - 1)),
        }
    }

    #[inline(always)]
    pub fn has_passed(self, now: u32) -> bool {
        self.0 <= now
    }

    #[inline(always)]
    pub fn seconds_left(self, now: u32) -> Option<u32> {
        (self != Self::NEVER).then(|| self.0.saturating_sub(now))
    }
}
