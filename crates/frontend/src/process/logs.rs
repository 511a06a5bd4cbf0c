//! The log: one line an event on standard error, through the `log` crate's macros.
//!
//! No message can forge a second line or move a terminal's cursor. What a peer can cause goes
//! through [`log_limited!`](crate::log_limited), and its bytes through
//! [`printable`](mica_protocol::escape::printable).

use std::fmt::{self, Display, Write as _};
use std::io::{self, Write as _};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant, SystemTime};

use log::{Level, LevelFilter, Log, Metadata, Record};

static VERBOSITY: AtomicU32 = AtomicU32::new(0);

/// Sends the log to standard error, unless a logger is already installed.
pub fn start(verbosity: u32) {
    static LOGGER: LazyLock<Logger> = LazyLock::new(|| Logger {
        journal: stderr_is_journal(),
    });
    let _ = log::set_logger(&*LOGGER);
    set_verbosity(verbosity);
}

/// 0 logs errors, warnings and the start and stop; anything more adds `debug`.
pub fn set_verbosity(verbosity: u32) {
    VERBOSITY.store(verbosity, Relaxed);
    log::set_max_level(match verbosity {
        0 => LevelFilter::Info,
        _ => LevelFilter::Debug,
    });
}

pub fn verbosity() -> u32 {
    VERBOSITY.load(Relaxed)
}

/// Logs as `log::log!` does, but only a few lines in ten seconds from each place in the code:
/// `log_limited!(Warn, "{peer} failed to log in")`.
#[doc(hidden)]
#[macro_export]
macro_rules! log_limited {
    ($level:ident, $($message:tt)+) => {
        if ::log::log_enabled!(::log::Level::$level) {
            static LIMIT: $crate::process::logs::RateLimit = $crate::process::logs::RateLimit::new();
            if let Some(left_out) = LIMIT.admit(::std::time::Instant::now()) {
                ::log::log!(::log::Level::$level, "{}{left_out}", format_args!($($message)+));
            }
        }
    };
}

#[derive(Debug, Default)]
pub struct RateLimit(Mutex<Window>);

#[derive(Debug, Default)]
struct Window {
    end: Option<Instant>,
    lines: u32,
    left_out: u64,
}

/// How many lines were withheld before this one. Shown as a remark, or as nothing.
#[derive(Debug, PartialEq, Eq)]
pub struct LeftOut(u64);

impl RateLimit {
    const WINDOW: Duration = Duration::from_secs(10);
    const LINES: u32 = 5;

    pub const fn new() -> Self {
        Self(Mutex::new(Window {
            end: None,
            lines: 0,
            left_out: 0,
        }))
    }

    pub fn admit(&self, now: Instant) -> Option<LeftOut> {
        let mut window = self.0.lock().ok()?;
        if window.end.is_none_or(|end| now >= end) {
            window.end = Some(now + Self::WINDOW);
            window.lines = 0;
        }
        if window.lines == Self::LINES {
            window.left_out += 1;
            return None;
        }
        window.lines += 1;
        Some(LeftOut(std::mem::take(&mut window.left_out)))
    }
}

impl Display for LeftOut {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            0 => Ok(()),
            lines => write!(formatter, " ({lines} more like this were left out)"),
        }
    }
}

struct Logger {
    /// The journal keeps the time itself, and reads the level from a prefix.
    journal: bool,
}

impl Logger {
    fn line(&self, now: SystemTime, level: Level, message: &fmt::Arguments) -> String {
        let mut line = match (self.journal, level) {
            (true, Level::Error) => "<3>".into(),
            (true, Level::Warn) => "<4>".into(),
            (true, Level::Info) => "<6>".into(),
            (true, Level::Debug | Level::Trace) => "<7>".into(),
            (false, _) => {
                let now = now.max(SystemTime::UNIX_EPOCH);
                format!("{} {level:<5} ", humantime::format_rfc3339_millis(now))
            }
        };
        for character in message.to_string().chars() {
            if character.is_control() {
                let _ = write!(line, "{}", character.escape_default());
            } else {
                line.push(character);
            }
        }
        line + "\n"
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= log::max_level()
    }

    fn log(&self, record: &Record) {
        let line = self.line(SystemTime::now(), record.level(), record.args());
        // A closed or full log must not stop the cache.
        let _ = io::stderr().write_all(line.as_bytes());
    }

    fn flush(&self) {}
}

/// The variable is inherited by processes whose output goes elsewhere, so it names the stream.
fn stderr_is_journal() -> bool {
    let (Ok(stream), Ok(stderr)) = (
        std::env::var("JOURNAL_STREAM"),
        nix::sys::stat::fstat(io::stderr().as_fd()),
    ) else {
        return false;
    };
    stream == format!("{}:{}", stderr.st_dev, stderr.st_ino)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_short_and_counted_in_the_next_window() {
        let (limit, start) = (RateLimit::new(), Instant::now());
        assert_eq!((0..100).filter_map(|_| limit.admit(start)).count(), 5);
        let later = start + RateLimit::WINDOW;
        assert_eq!(limit.admit(later), Some(LeftOut(95)));
        assert_eq!(limit.admit(later), Some(LeftOut(0)));
    }

    #[test]
    fn a_message_cannot_forge_a_line() {
        let line = |journal| {
            let message = format_args!("a\r\nb\x1b[2J");
            Logger { journal }.line(SystemTime::UNIX_EPOCH, Level::Warn, &message)
        };
        let expected = "1970-01-01T00:00:00.000Z WARN  a\\r\\nb\\u{1b}[2J\n";
        assert_eq!(line(false), expected);
        assert_eq!(line(true), "<4>a\\r\\nb\\u{1b}[2J\n");
    }
}
