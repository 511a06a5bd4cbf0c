//! What became of each key that was listed.

use std::time::Duration;

use super::tell;
use crate::bench::Report;
use crate::cli::printable;

#[derive(Default)]
pub struct Tally {
    pub listed: u64,
    pub copied: u64,
    /// Of their keys and values.
    pub copied_bytes: u64,
    pub already_present: u64,
    pub gone: u64,
    pub invalidated: u64,
    pub too_large: Losses,
    pub no_room: Losses,
    pub unreadable: Losses,
    /// By the target meanwhile, unless a node failed to say.
    pub evictions: Option<u64>,
}

/// Items that were left behind for a reason that the user may want to remove.
#[derive(Default)]
pub struct Losses {
    count: u64,
    first_key: Option<String>,
}

impl Tally {
    pub fn warn(&self) {
        for (losses, reason) in [
            (&self.too_large, "larger than the target's -I allows"),
            (&self.no_room, "the target is full, and has -M"),
            (&self.unreadable, "the source does not give them to mg"),
        ] {
            if let Some(key) = &losses.first_key {
                let count = losses.count;
                tell(&format!("not copied ({reason}): {count}, such as {key}"));
            }
        }
        if let Some(count @ 1..) = self.evictions {
            tell(&format!(
                "the target evicted {count} items meanwhile; is its -m too small?"
            ));
        }
    }

    pub fn report(&self, elapsed: Duration) -> Report {
        let seconds = elapsed.as_secs_f64();
        Report::default()
            .with("listed", self.listed)
            .with("copied", self.copied)
            .with("already_present", self.already_present)
            .with("gone", self.gone)
            .with("invalidated", self.invalidated)
            .with("too_large", self.too_large.count)
            .with("no_room", self.no_room.count)
            .with("unreadable", self.unreadable.count)
            .with("target_evictions", self.evictions)
            .with("copied_bytes", self.copied_bytes)
            .with("seconds", seconds)
            .with("copied_per_second", self.copied as f64 / seconds)
    }
}

impl Losses {
    pub fn note(&mut self, key: &[u8]) {
        self.count += 1;
        self.first_key.get_or_insert_with(|| printable(key, false));
    }
}
