//! Reads a command line as memcached's `getopt_long` does, and hands clap its plain spelling.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;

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
/// many container manifests. Words that belong to no flag go to the command's positional argument.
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
    let command = command.args_override_self(true);

    let words = config_file::expand(words).map_err(Stop::refusal)?;
    let words = spell_out(command.clone(), words);
    let matches = command.clone().try_get_matches_from(words)?;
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

/// Gives each flag a word of its own, `--name` or `--name=value`, and puts stray words last. What
/// is no flag of ours is left for clap to refuse.
fn spell_out(mut command: Command, words: Vec<OsString>) -> impl Iterator<Item = OsString> {
    command.build();
    let mut words: VecDeque<_> = words.into_iter().map(OsString::into_vec).collect();
    let mut flags = Vec::from_iter(words.pop_front());
    let mut stray = vec![b"--".to_vec()];

    while let Some(word) = words.pop_front() {
        // The end stays as it is: "-o ", from an unset variable, has its value already.
        match word.trim_ascii_start() {
            b"--" => stray.extend(words.drain(..)),
            [b'-', b'-', long @ ..] => {
                let mut parts = long.splitn(2, |&byte| byte == b'=');
                let name = parts.next().unwrap_or(long).trim_ascii_end();
                flags.push(match find_long(&command, name) {
                    Some(flag) => with_value(flag, parts.next(), &mut words),
                    None => word,
                });
            }
            [b'-', short, rest @ ..] => {
                let mut all = command.get_arguments();
                let Some(flag) = all.find(|flag| flag.get_short() == Some(char::from(*short)))
                else {
                    flags.push(word);
                    continue;
                };
                let joined = match rest {
                    [] => None,
                    [b'=', value @ ..] if takes_value(flag) && !value.is_empty() => Some(value),
                    _ if takes_value(flag) => Some(rest),
                    _ if rest.trim_ascii().is_empty() => None,
                    _ => {
                        let dash: &[u8] = if rest[0] == b' ' { b"" } else { b"-" };
                        words.push_front([dash, rest].concat());
                        None
                    }
                };
                flags.push(with_value(flag, joined, &mut words));
            }
            _ => stray.push(word),
        }
    }
    flags.into_iter().chain(stray).map(OsString::from_vec)
}

/// memcached's flags all have a letter. An abbreviation of one of them stays one beside ours.
fn find_long<'a>(command: &'a Command, name: &[u8]) -> Option<&'a Arg> {
    let only = |fits: &dyn Fn(&Arg, &[u8]) -> bool| {
        let mut found = command.get_arguments().filter(|flag| {
            let aliases = flag.get_all_aliases().unwrap_or_default();
            let mut names = flag.get_long().into_iter().chain(aliases);
            names.any(|long| fits(flag, long.as_bytes()))
        });
        found.next().filter(|_| found.next().is_none())
    };
    only(&|_, long| long == name)
        .or_else(|| only(&|flag, long| flag.get_short().is_some() && long.starts_with(name)))
        .or_else(|| only(&|_, long| long.starts_with(name)))
}

fn takes_value(flag: &Arg) -> bool {
    flag.get_action().takes_values()
}

/// A flag that needs a value takes the next word, whatever that looks like.
fn with_value(flag: &Arg, joined: Option<&[u8]>, words: &mut VecDeque<Vec<u8>>) -> Vec<u8> {
    let name = match (flag.get_long(), flag.get_short()) {
        (Some(long), _) => format!("--{long}"),
        (None, short) => format!("-{}", short.expect("a flag has a name")),
    };
    let optional = (flag.get_num_args()).is_some_and(|count| count.min_values() == 0);
    let value = match joined {
        // memcached takes a level here and counts it as one -v, whatever it is.
        Some(_) if name == "--verbose" => None,
        Some(value) => Some(value.to_vec()),
        None if takes_value(flag) => {
            words.pop_front_if(|next| !(optional && next.starts_with(b"-")))
        }
        None => None,
    };
    match value {
        // Debian's memcached takes a space for -D.
        Some(value) if value == b" " => [name.as_bytes(), b"= "].concat(),
        Some(value) => [name.as_bytes(), b"=", value.trim_ascii()].concat(),
        None => name.into(),
    }
}
