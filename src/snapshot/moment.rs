//! A point in time that another process can measure from.

use std::fs;
use std::time::{Duration, Instant};

use mica_base::wall_clock;
use nix::time::{ClockId, clock_gettime};

/// Two moments that start seconds are this close to a whole number of seconds apart.
const JITTER_MS: u64 = 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    /// Zeros if the kernel does not say.
    pub boot_id: [u8; 16],
    pub boot_ms: u64,
    pub unix_ms: u64,
}

impl Moment {
    /// A moment that has just passed.
    pub fn at(instant: Instant) -> Self {
        let span = instant.elapsed();
        let since_boot = clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has this clock");
        let milliseconds = |now: Duration| now.saturating_sub(span).as_millis() as u64;
        Self {
            boot_ms: milliseconds(since_boot.into()),
            unix_ms: milliseconds(wall_clock::since_epoch()),
            boot_id: boot_id().unwrap_or_default(),
        }
    }

    /// Rounded up, so that nothing outlives its time. `None` if time has run backwards.
    ///
    /// Within one boot, it does not matter what was done to the wall clock.
    pub fn seconds_since(&self, earlier: &Self) -> Option<u32> {
        let (now_ms, then_ms) = match self.boot_id == earlier.boot_id && self.boot_id != [0; 16] {
            true => (self.boot_ms, earlier.boot_ms),
            false => (self.unix_ms, earlier.unix_ms),
        };
        let elapsed_ms = now_ms.saturating_add(JITTER_MS).checked_sub(then_ms)?;
        let seconds = elapsed_ms.saturating_sub(2 * JITTER_MS).div_ceil(1000);
        Some(seconds.try_into().unwrap_or(u32::MAX))
    }
}

fn boot_id() -> Option<[u8; 16]> {
    let text = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let number = u128::from_str_radix(&text.trim().replace('-', ""), 16).ok()?;
    Some(number.to_be_bytes())
}
