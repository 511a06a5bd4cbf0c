//! What to do about a port that has stopped working, and how often to ask a port how it is.

use std::time::{Duration, Instant};

/// How long we try to bring a port back, before a new process gets its chance.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// How long a driver that recovers by itself may take. Its firmware may be restarting.
const DRIVER_PATIENCE: Duration = Duration::from_secs(60);
const REPLUG_INTERVAL: Duration = Duration::from_millis(500);
const MAX_QUERY_PAUSE: Duration = Duration::from_secs(5);

/// What a driver reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The port has lost its queues or its rules.
    Reset,
    /// The driver is at work on it, and must not be called until it reports again.
    Recovering,
    /// Nothing more can be done with this port.
    Removed,
}

impl Fault {
    /// The state after a further report.
    pub fn then(self, next: Self) -> Self {
        if self == Self::Removed { self } else { next }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Wait,
    /// Reset the port, and start it again.
    Reset,
    /// Close it, have its bus probe the device again, and start the new port.
    Replug,
    GiveUp,
}

/// One port's way back. It is dropped as soon as a step has worked.
pub struct Recovery {
    fault: Fault,
    /// The first report. The driver's time counts from it, however often the driver starts afresh.
    began: Instant,
    since: Instant,
    replugged_at: Option<Instant>,
}

impl Recovery {
    pub fn new(now: Instant, fault: Fault) -> Self {
        Self {
            fault,
            began: now,
            since: now,
            replugged_at: None,
        }
    }

    pub fn hear(&mut self, now: Instant, fault: Fault) {
        if (self.fault == Fault::Recovering) != (fault == Fault::Recovering) {
            (self.fault, self.since, self.replugged_at) = (fault, now, None);
        }
    }

    pub fn next_step(&mut self, now: Instant) -> Step {
        let waited = now - self.since;
        match (self.fault, self.replugged_at) {
            (Fault::Recovering, _) if now - self.began < DRIVER_PATIENCE => Step::Wait,
            (Fault::Recovering, _) => Step::GiveUp,
            // A reset that fails leaves the driver half torn down, so there is no second one.
            (Fault::Reset, _) => {
                self.fault = Fault::Removed;
                Step::Reset
            }
            (Fault::Removed, Some(_)) if waited >= PATIENCE => Step::GiveUp,
            (Fault::Removed, Some(last)) if now - last < REPLUG_INTERVAL => Step::Wait,
            (Fault::Removed, _) => {
                self.replugged_at = Some(now);
                Step::Replug
            }
        }
    }
}

/// The pause that keeps asking for a port's link and counters to 1% of a CPU, which a polling core
/// may be sharing. netvsc and gve spin for 10 to 20 ms on each question.
pub fn query_pause(cpu_time: Duration) -> Duration {
    (cpu_time * 100).min(MAX_QUERY_PAUSE)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps taken, with their times in tenths of a second, if none of them works.
    fn steps(fault: Fault, reports: &[(u32, Fault)]) -> Vec<(u32, Step)> {
        let start = Instant::now();
        let mut recovery = Recovery::new(start, fault);
        let mut steps = Vec::new();
        for tenth in 0..1000 {
            let now = start + tenth * Duration::from_millis(100);
            for (_, fault) in reports.iter().filter(|report| report.0 == tenth) {
                recovery.hear(now, *fault);
            }
            match recovery.next_step(now) {
                Step::Wait => {}
                Step::GiveUp => return [steps, vec![(tenth, Step::GiveUp)]].concat(),
                step => steps.push((tenth, step)),
            }
        }
        panic!("it never gave up")
    }

    #[test]
    fn a_failed_reset_is_followed_by_replugging_for_ten_seconds() {
        let steps = steps(Fault::Reset, &[(30, Fault::Reset)]);
        let replugs = (1..100).step_by(5).map(|tenth| (tenth, Step::Replug));
        assert_eq!(steps[0], (0, Step::Reset));
        assert_eq!(steps[1..21], Vec::from_iter(replugs));
        assert_eq!(steps[21..], [(100, Step::GiveUp)]);
    }

    #[test]
    fn a_slow_reset_does_not_use_up_the_chance_to_replug() {
        let start = Instant::now();
        let mut recovery = Recovery::new(start, Fault::Reset);
        assert_eq!(recovery.next_step(start), Step::Reset);
        assert_eq!(recovery.next_step(start + 2 * PATIENCE), Step::Replug);
    }

    #[test]
    fn a_driver_that_recovers_by_itself_is_left_alone_until_it_reports() {
        let after = |reports| steps(Fault::Recovering, reports)[0];
        assert_eq!(after(&[(200, Fault::Reset)]), (200, Step::Reset));
        assert_eq!(after(&[(200, Fault::Removed)]), (200, Step::Replug));
        assert_eq!(after(&[(200, Fault::Recovering)]), (600, Step::GiveUp));
    }

    #[test]
    fn a_driver_that_starts_to_recover_after_a_failed_step_is_left_alone_too() {
        let reports = [(1, Fault::Recovering), (200, Fault::Reset)];
        let resets = [(0, Step::Reset), (200, Step::Reset)];
        assert_eq!(steps(Fault::Reset, &reports)[..2], resets);

        let flap = |tenth| [(tenth, Fault::Recovering), (tenth + 10, Fault::Reset)];
        let flapping = Vec::from_iter((10..1000).step_by(20).flat_map(flap));
        let last = steps(Fault::Reset, &flapping).pop();
        assert_eq!(last, Some((610, Step::GiveUp)));
    }

    #[test]
    fn no_later_report_hides_a_removal() {
        assert_eq!(Fault::Removed.then(Fault::Reset), Fault::Removed);
        assert_eq!(Fault::Reset.then(Fault::Recovering), Fault::Recovering);
    }

    #[test]
    fn a_driver_that_spins_is_asked_seldom() {
        let pause_ms = |micros| query_pause(Duration::from_micros(micros)).as_millis();
        assert_eq!([10, 20_000, 900_000].map(pause_ms), [1, 2000, 5000]);
    }
}
