//! A stop that answers every request that has been read, and reads no more.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Front, Streams};
use crate::connection::CloseReason;

/// Well within the ten seconds that Docker waits, the least of the usual service managers.
const PATIENCE: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

impl Front {
    /// Closes the listeners, and returns once every client has its answers or has had its time.
    /// The cores must run meanwhile.
    pub fn drain(&self) {
        self.draining.store(true, Relaxed);
        (0..self.flags.threads).for_each(|core| self.doorbell(core).ring());

        let deadline = Instant::now() + PATIENCE;
        while !self.open().is_empty() {
            if Instant::now() >= deadline {
                let count = self.open().len();
                return log::warn!("closing {count} connections that have not taken their answers");
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    #[inline]
    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }
}

impl Streams {
    /// Treats every connection as if its client had sent its last byte.
    #[cold]
    pub(super) fn stop_reading(&mut self) {
        self.door = None;
        for (id, place) in &mut self.connections {
            if let Some(connection) = place.as_mut().filter(|connection| !connection.ended) {
                connection.end_input(CloseReason::Shutdown);
                self.waiting.turn.push(id);
            }
        }
    }
}
