//! The `mica` command-line tool.

fn main() -> std::process::ExitCode {
    mica::cli::main()
}
