//! The `mica` tool. Results go to standard output and all else to standard error, and the exit code
//! tells a miss from a failure.

mod bench;
mod failure;
mod items;
mod stats;
mod top;
pub mod warm;

use std::ffi::OsString;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use clap::{CommandFactory, Parser, Subcommand};
use mica_frontend::manual;
use mica_native::pool::Source;
use mica_native::{OnReturn, RouterConfig};

use failure::Failure;

use crate::Client;

const AFTER_HELP: &str = "\
Examples:
  mica --server localhost:11211 set greeting hello --ttl 60
  mica --server localhost:11211 get greeting
  mica --server localhost:11211 top

Exit codes:
  0  done
  1  a key was not found, or a condition did not hold
  2  the command line or the server file is wrong
  3  a node cannot be reached; the command that failed changed nothing
  4  a write got no answer, and may have been applied
  5  any other failure";

/// Read, write, watch and benchmark mica servers
///
/// It speaks the native protocol, so start each micad with --native-port.
#[derive(Debug, Parser)]
#[command(name = "mica", version, after_help = AFTER_HELP, max_term_width = 100)]
#[command(mut_args = |argument| argument.global(true))]
struct Cli {
    #[command(subcommand)]
    action: Action,

    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Args)]
struct Common {
    #[command(flatten)]
    source: Source,

    /// How long to wait for each answer, except in a benchmark [default: 2, and 10 for warm]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,

    /// Repeat gets by reading the servers' memory, where they offer that
    #[arg(long)]
    one_sided: bool,

    /// Print JSON, one object a line
    #[arg(long, help_heading = "Output")]
    json: bool,
}

#[derive(Debug, Subcommand)]
enum Action {
    /// Print the values of keys
    ///
    /// One key's value goes to a pipe or file exactly as stored; with several keys, a newline ends
    /// each. On a terminal, bytes that are not printable text are escaped.
    Get {
        /// The keys to read
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<OsString>,
    },
    /// Store a value, given as an argument or on standard input
    Set(items::Set),
    /// Remove keys
    Delete {
        /// The keys to remove
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<OsString>,
    },
    /// Print each node's statistics
    Stats(stats::Args),
    /// Watch rates, hit ratio, memory, cores and the hottest keys
    ///
    /// Press q to leave. Without a terminal, or with --json, it prints one report an interval.
    Top(top::Args),
    /// Copy the items of a running memcached or micad into the servers
    ///
    /// Values, flags and TTLs are kept, and an item that the servers already have is left alone.
    /// A delete that reaches only one side meanwhile goes unseen: pause the writers, or give
    /// --max-ttl. The keys are kept in a file in TMPDIR while it runs.
    Warm(warm::Args),
    /// Measure a server or the engine, checking every value that is read
    #[command(subcommand)]
    Bench(bench::Bench),
    /// Print the script that completes mica's arguments in a shell
    Completions {
        /// The shell that will read the script
        shell: manual::Shell,
    },
    /// Print the manual page, in roff
    Man,
}

pub fn main() -> ExitCode {
    let Cli { action, common } = Cli::parse();
    let mut out = io::stdout().lock();
    let outcome = check_no_server_is_lost(&common).and_then(|()| run(action, &common, &mut out));
    match outcome.and(out.flush().map_err(Failure::from)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

/// Of a flag that stands both before and after a subcommand, clap keeps only the later values.
fn check_no_server_is_lost(common: &Common) -> Result<(), Failure> {
    let words = std::env::args_os().take_while(|word| word != "--");
    let given = words.filter(|word| word.as_encoded_bytes().starts_with(b"--server"));
    let Source {
        servers, file, dns, ..
    } = &common.source;
    if given.count() > servers.len() + file.iter().len() + dns.len() {
        return Err(Failure::Usage(
            "give the servers all before the command, or all after".into(),
        ));
    }
    Ok(())
}

fn run(action: Action, common: &Common, out: &mut dyn Write) -> Result<(), Failure> {
    match action {
        Action::Get { keys } => items::get(common, &keys, out),
        Action::Set(set) => items::set(common, set, out),
        Action::Delete { keys } => items::delete(common, &keys, out),
        Action::Stats(args) => stats::run(common, &args, out),
        Action::Top(args) => top::run(common, &args, out),
        Action::Warm(args) => warm::run(common, &args, out),
        Action::Bench(bench) => bench::run(common, &bench, out),
        Action::Completions { shell } => Ok(manual::completions(Cli::command(), shell, out)?),
        Action::Man => Ok(manual::man(Cli::command(), out)?),
    }
}

impl Common {
    fn source(&self) -> Result<&Source, Failure> {
        if self.source.is_empty() {
            return Err(Failure::Usage(
                "name a server with --server HOST:PORT".into(),
            ));
        }
        Ok(&self.source)
    }

    fn client(&self) -> Result<Client, Failure> {
        self.client_with(self.timeout)
    }

    fn client_with(&self, timeout: Option<Duration>) -> Result<Client, Failure> {
        // A client would start with an empty pool, but here a name that fails is the news.
        // The file is left to the client, since a pipe can be read only once.
        let mut flags = self.source()?.clone();
        flags.file = None;
        if !flags.is_empty() {
            flags.resolve()?;
        }
        // A tool that someone watches must not delete what nobody asked it to.
        let mut builder = Client::builder()
            .source(self.source.clone())
            .one_sided(self.one_sided)
            .on_return(OnReturn::Keep);
        if let Some(timeout) = timeout {
            let patience = timeout.clamp(
                RouterConfig::DEFAULT_PATIENCE,
                *RouterConfig::PATIENCES.end(),
            );
            builder = builder.timeout(timeout).node_timeout(patience);
        }
        Ok(builder.report_down_nodes(true).build()?)
    }

    /// The address of a benchmark that speaks to one server.
    fn only_server(&self) -> Result<SocketAddr, Failure> {
        match &self.source()?.resolve()?[..] {
            [only] => Ok(only.address),
            _ => Err(Failure::Usage("this benchmark takes one server".into())),
        }
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|s| (0.001..=1e6).contains(s));
    let time = seconds.map(Duration::from_secs_f64);
    time.ok_or("it must be a number of seconds from 0.001 to 1000000")
}

/// Text from a server or a stranger, made safe for a terminal. Lines and tabs stay if `multiline`.
fn printable(bytes: &[u8], multiline: bool) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\'' | '"' | '\\' => text.push(character),
                '\n' | '\t' if multiline => text.push(character),
                _ => text.extend(character.escape_debug()),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// `{name: text}` if the bytes are UTF-8, and `{name_base64: text}` if not.
fn json_bytes(name: &str, bytes: &[u8]) -> serde_json::Value {
    use base64::prelude::{BASE64_STANDARD, Engine};
    match str::from_utf8(bytes) {
        Ok(text) => serde_json::json!({ name: text }),
        Err(_) => serde_json::json!({ format!("{name}_base64"): BASE64_STANDARD.encode(bytes) }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn nothing_printable_can_steer_a_terminal() {
        let hostile = [b"zo\xc3\xab \x1b[2J\r\n\xff", "\u{9b}\u{202e}".as_bytes()].concat();
        let escaped = r"zoë \u{1b}[2J\r\n\xff\u{9b}\u{202e}";
        assert_eq!(printable(&hostile, false), escaped);
        assert_eq!(printable(b"a\tb\n", true), "a\tb\n");
    }
}
