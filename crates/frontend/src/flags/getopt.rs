//! Gives clap the habits of memcached's `getopt_long`.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};

use clap::{Arg, Command, FromArgMatches};

use super::config_file;
use crate::manual::{self, Shell};

/// Why a command line starts no server.
#[derive(Debug, thiserror::Error)]
pub enum Stop {
    /// A mistake, `--help` or `--version`.
    #[error(transparent)]
    Usage(#[from] clap::Error),
    /// It asked for this text.
    #[error("{0}")]
    Print(String),
}

impl Stop {
    /// Flags that are each well formed but cannot be honoured.
    pub fn refusal(reason: impl Display) -> Self {
        clap::Error::raw(
            clap::error::ErrorKind::ArgumentConflict,
            format!("{reason}\n"),
        )
        .into()
    }

    pub fn exit(self) -> ! {
        match self {
            Self::Usage(error) => error.exit(),
            Self::Print(text) => {
                let failed = io::stdout().write_all(text.as_bytes()).is_err();
                std::process::exit(failed.into())
            }
        }
    }
}

/// Reads a command line, whose first word is the program's name. The last of a repeated flag wins,
/// a long flag may be abbreviated, and a flag may share a word with its value, as `"-m 64"` does in
/// many container manifests.
pub fn parse<T: FromArgMatches>(
    command: Command,
    words: impl IntoIterator<Item = impl Into<OsString>>,
) -> Result<T, Stop> {
    let generate = Arg::new("generate")
        .long("generate")
        .value_name("WHAT")
        .value_parser(["man", "bash", "zsh", "fish"])
        .help("Print the manual page or a shell's completions");
    let config = Arg::new("config")
        .long("config")
        .value_name("FILE")
        .help("Read flags from a file such as /etc/memcached.conf; later flags win");
    let command = command.args([config, generate].map(|arg| arg.help_heading(None)));
    let command = command.args_override_self(true).infer_long_args(true);
    let mut tidy: Vec<OsString> = Vec::new();
    for word in config_file::expand(words).map_err(Stop::refusal)? {
        let quoted = tidy.last().is_some_and(|flag| takes_flags(&command, flag));
        match word.to_str().map(str::trim) {
            Some(text) if !quoted => tidy.extend(split(text).map(OsString::from)),
            _ => tidy.push(word),
        }
    }
    let matches = command.clone().try_get_matches_from(tidy)?;
    if matches.contains_id("config") {
        return Err(Stop::refusal(
            "--config must be spelled out, and not inside such a file",
        ));
    }
    match matches.get_one::<String>("generate") {
        Some(what) => Err(Stop::Print(render(command, what).map_err(Stop::refusal)?)),
        None => Ok(T::from_arg_matches(&matches)?),
    }
}

fn render(command: Command, what: &str) -> io::Result<String> {
    let mut text = Vec::new();
    match what.parse::<Shell>() {
        Ok(shell) => manual::completions(command, shell, &mut text)?,
        Err(_) => manual::man(command, &mut text)?,
    }
    String::from_utf8(text).map_err(io::Error::other)
}

/// Whether the value of `flag` is another program's command line.
fn takes_flags(command: &Command, flag: &OsString) -> bool {
    let long = flag.to_str().and_then(|flag| flag.strip_prefix("--"));
    command
        .get_arguments()
        .any(|arg| long.is_some() && arg.get_long() == long && arg.is_allow_hyphen_values_set())
}

fn split(word: &str) -> impl Iterator<Item = &str> {
    let (first, second) = match word.split_once(' ') {
        Some((flag, value)) if flag.len() == 2 && flag.starts_with('-') => {
            (flag, Some(value.trim_start()))
        }
        // memcached takes a level here and counts it as one -v, whatever it is.
        _ if word.starts_with("--verbose=") => ("--verbose", None),
        _ => (word, None),
    };
    [first].into_iter().chain(second)
}
