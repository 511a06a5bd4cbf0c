//! The time of day, for what clients are told and for absolute expiry. Nothing is timed by it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Zero if the clock is set before 1970.
#[inline]
pub fn since_epoch() -> Duration {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
}
