//! A line in the log now and then, for a save or a load that takes long.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(2);

pub struct Progress {
    doing: &'static str,
    total_items: u64,
    due: Instant,
}

impl Progress {
    pub fn new(doing: &'static str, total_items: u64) -> Self {
        Self {
            doing,
            total_items,
            due: Instant::now() + INTERVAL,
        }
    }

    pub fn reach(&mut self, items: u64) {
        if Instant::now() >= self.due {
            self.due = Instant::now() + INTERVAL;
            log::info!("{}: {items} of {} items", self.doing, self.total_items);
        }
    }
}
