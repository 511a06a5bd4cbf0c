//! A progress bar on standard error, shown only if that is a terminal.

use indicatif::{ProgressBar, ProgressStyle};

/// Threads may share one. It disappears when dropped.
#[derive(Debug)]
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(label: &'static str, steps: u64) -> Self {
        let style = ProgressStyle::with_template("{msg} [{wide_bar}] {percent:>3}% {eta:>3} left")
            .expect("the template is valid")
            .progress_chars("=> ");
        let bar = ProgressBar::new(steps).with_style(style);
        Self(bar.with_message(label))
    }

    /// Reads the clock, so call it for a batch of work and not for each operation.
    pub fn advance(&self, steps: u64) {
        self.0.inc(steps);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
