//! The routers' log lines. A logger is the program's own code, and may block or call the client, so
//! a thread that is only lent to a router can leave its lines to another.

use std::cell::RefCell;
use std::fmt;
use std::mem::ManuallyDrop;

use log::Level;

thread_local! {
    /// It has no destructor, so that a client can be used in those of other thread-locals.
    static HELD: RefCell<ManuallyDrop<Option<Vec<LogLine>>>> =
        const { RefCell::new(ManuallyDrop::new(None)) };
}

pub struct LogLine {
    level: Level,
    target: &'static str,
    text: String,
}

impl LogLine {
    pub fn log(&self) {
        log::log!(target: self.target, self.level, "{}", self.text);
    }
}

/// Runs `work`, and returns what routers would have logged meanwhile on this thread.
#[inline]
pub fn hold_log_lines(work: impl FnOnce()) -> Vec<LogLine> {
    HELD.with_borrow_mut(|held| **held = Some(Vec::new()));
    work();
    HELD.with_borrow_mut(|held| held.take()).unwrap_or_default()
}

#[cold]
pub fn write(level: Level, target: &'static str, text: fmt::Arguments<'_>) {
    if level > log::max_level() {
        return;
    }
    let line = LogLine {
        level,
        target,
        text: text.to_string(),
    };
    let unheld = HELD.with_borrow_mut(|held| match &mut **held {
        Some(lines) => {
            lines.push(line);
            None
        }
        None => Some(line),
    });
    unheld.inspect(LogLine::log);
}

macro_rules! journal {
    ($level:ident, $($text:tt)+) => {
        $crate::journal::write(log::Level::$level, module_path!(), format_args!($($text)+))
    };
}

pub(crate) use journal;
