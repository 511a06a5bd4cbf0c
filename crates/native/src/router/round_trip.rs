//! The measured round trip, and the retransmission timeout that follows it (RFC 6298).

use std::time::Duration;

/// Below this, a descheduled server would look like a lossy link.
const MIN_TIMEOUT: Duration = Duration::from_millis(5);
const MAX_TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default)]
pub struct RoundTrip {
    /// Zero before the first sample.
    smoothed_nanoseconds: u64,
    variation_nanoseconds: u64,
}

impl RoundTrip {
    #[inline]
    pub fn sample(&mut self, measured: Duration) {
        let measured = measured.min(4 * MAX_TIMEOUT).as_nanos() as u64;
        if self.smoothed_nanoseconds == 0 {
            (self.smoothed_nanoseconds, self.variation_nanoseconds) = (measured, measured / 2);
        } else {
            let error = self.smoothed_nanoseconds.abs_diff(measured);
            self.variation_nanoseconds = (3 * self.variation_nanoseconds + error) / 4;
            self.smoothed_nanoseconds = (7 * self.smoothed_nanoseconds + measured) / 8;
        }
    }

    pub fn smoothed(&self) -> Duration {
        Duration::from_nanos(self.smoothed_nanoseconds)
    }

    /// How long a reply can take without being late.
    pub fn usual(&self) -> Duration {
        Duration::from_nanos(self.smoothed_nanoseconds + 4 * self.variation_nanoseconds)
    }

    /// How long to wait after this many timeouts in a row.
    pub fn timeout(&self, timeouts: u32) -> Duration {
        (self.usual().max(MIN_TIMEOUT) * (1 << timeouts.min(8))).min(MAX_TIMEOUT)
    }
}
