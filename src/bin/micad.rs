//! The cache server.

use std::process::ExitCode;

fn main() -> ExitCode {
    mica::server::main()
}
