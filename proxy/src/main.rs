//! `mica-proxy`: stock clients in, native requests out.
//!
//! It runs `micad`'s own connection code, with a pool of nodes in the engine's place. Each thread
//! has its own connections, transport and channels, and shares nothing on a request's way.

mod backend;
mod flags;
mod metrics;
mod start;
mod stats;
mod worker;

use std::io;
use std::process::ExitCode;

use mica_frontend::process::{self, Process, Signal};

use flags::Settings;
use start::Proxy;

fn main() -> ExitCode {
    let settings = flags::parse(std::env::args_os()).unwrap_or_else(|stop| stop.exit());
    process::exit_status(serve(settings))
}

fn serve(settings: Settings) -> io::Result<()> {
    let mut process = Process::start(&settings.common.process)?;
    let proxy = Proxy::start(settings, &process)?;
    process.ready()?;
    while process.wait() == Signal::Reload {
        proxy.reload();
    }
    Ok(())
}
