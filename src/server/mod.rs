//! `micad`: one run-to-completion loop per core, over one engine.

mod clock;
mod counters;
pub mod flags;
mod hand_off;
mod hot_keys;
mod machine;
mod metrics;
mod one_sided;
mod ports;
mod prefixes;
mod service;
mod shared;
mod start;
mod stats;
mod worker;

use std::io;
use std::process::ExitCode;

use mica_frontend::process::{self, Process, Signal};

use flags::Settings;
use start::Bound;
pub use start::Server;

/// Runs the program: serves until a signal or a client says to stop.
pub fn main() -> ExitCode {
    let settings = flags::parse(std::env::args_os()).unwrap_or_else(|stop| stop.exit());
    process::exit_status(serve(settings))
}

fn serve(settings: Settings) -> io::Result<()> {
    let mut process = Process::start(&settings.common.process)?;
    settings.common.notices.log();
    machine::check_memory_limit(settings.engine.memory_bytes);

    let bound = Bound::new(settings, process.account())?;
    process.drop_privileges()?;
    let server = bound.start()?;
    process.ready()?;

    while process.wait() == Signal::Reload {
        server.reload();
    }
    server.stop()
}
