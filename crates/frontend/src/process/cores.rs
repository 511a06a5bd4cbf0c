//! Starts a thread for each core, and waits until all of them serve.

use std::io;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

/// One core's loop.
pub trait Worker: Send + 'static {
    /// Readies the worker on its own thread.
    fn attach(&mut self) -> io::Result<()>;

    /// Serves until it is told to stop.
    fn run(self);
}

/// The threads go to `threads` also on failure, for the caller to stop and join.
pub fn start(
    workers: impl IntoIterator<Item = impl Worker>,
    threads: &mut Vec<JoinHandle<()>>,
) -> io::Result<()> {
    let (report, reports) = mpsc::channel();
    for (core, mut worker) in workers.into_iter().enumerate() {
        let report = report.clone();
        let serve = move || {
            let attached = worker.attach();
            let ready = attached.is_ok();
            if report.send(attached).is_ok() && ready {
                worker.run();
            }
        };
        threads.push(
            thread::Builder::new()
                .name(format!("core {core}"))
                .spawn(serve)?,
        );
    }
    reports.iter().take(threads.len()).collect()
}
