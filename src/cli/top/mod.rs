//! `mica top`: samples the pool each interval, and shows what changed.

mod screen;
mod summary;

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::Stylize;
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use summary::{Sample, Summary};

use super::{Common, Failure, seconds, stats};
use crate::{Client, StatsGroup};

/// How soon the first screen comes, and how soon a signal is noticed.
const MOMENT: Duration = Duration::from_millis(250);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The time between reports
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    interval: Duration,

    /// Print this many reports and leave, without taking over the terminal
    #[arg(long, value_name = "N")]
    count: Option<u64>,
}

pub fn run(common: &Common, args: &Args, out: &mut dyn Write) -> Result<(), Failure> {
    let client = common.client()?;
    let mut last = sample(&client)?;
    if last.general.iter().all(|node| node.stats.is_err()) {
        return Err(stats::failure(&client, &last.general[0]).expect("it failed"));
    }
    let next_summary = move || {
        let before = std::mem::replace(&mut last, sample(&client)?);
        Ok(Summary::between(&before, &last))
    };
    if io::stdout().is_terminal() && !common.json && args.count.is_none() {
        show(next_summary, args.interval, out)
    } else {
        print(next_summary, args, common.json, out)
    }
}

fn sample(client: &Client) -> Result<Sample, Failure> {
    let groups = [StatsGroup::General, StatsGroup::Cores, StatsGroup::HotKeys];
    let [general, cores, hot_keys] = client.batch(|batch| groups.map(|group| batch.stats(group)));
    Ok(Sample {
        taken: Instant::now(),
        general: general.wait()?,
        cores: cores.wait()?,
        hot_keys: hot_keys.wait()?,
    })
}

fn print(
    mut next_summary: impl FnMut() -> Result<Summary, Failure>,
    args: &Args,
    json: bool,
    out: &mut dyn Write,
) -> Result<(), Failure> {
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        std::thread::sleep(args.interval);
        let summary = next_summary()?;
        if json {
            writeln!(out, "{}", summary.to_json())?;
            continue;
        }
        for line in screen::lines(&summary, 80, usize::MAX) {
            writeln!(out, "{}", line.text.trim_end())?;
        }
        writeln!(out)?;
    }
    Ok(())
}

fn show(
    mut next_summary: impl FnMut() -> Result<Summary, Failure>,
    interval: Duration,
    out: &mut dyn Write,
) -> Result<(), Failure> {
    let stopped = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&stopped))?;
    }
    let _terminal = FullScreen::enter()?;
    let mut due = Instant::now() + interval.min(MOMENT);
    let mut summary = None;
    while !stopped.load(Relaxed) {
        if event::poll(due.saturating_duration_since(Instant::now()).min(MOMENT))? {
            if is_quit(&event::read()?) {
                break;
            }
        } else if Instant::now() >= due {
            summary = Some(next_summary()?);
            due = Instant::now() + interval;
        } else {
            continue;
        }
        if let Some(summary) = &summary {
            draw(summary, out)?;
        }
    }
    Ok(())
}

fn is_quit(event: &Event) -> bool {
    event
        .as_key_press_event()
        .is_some_and(|key| match key.code {
            KeyCode::Char('c' | 'd') => key.modifiers.contains(KeyModifiers::CONTROL),
            code => matches!(code, KeyCode::Char('q') | KeyCode::Esc),
        })
}

fn draw(summary: &Summary, out: &mut dyn Write) -> io::Result<()> {
    let (columns, rows) = terminal::size()?;
    let mut frame = Vec::new();
    let lines = screen::lines(summary, columns.into(), rows.into());
    for (row, line) in (0..).zip(&lines) {
        queue!(frame, cursor::MoveTo(0, row))?;
        match line.is_heading {
            true => write!(frame, "{}", line.text.as_str().reverse())?,
            false => write!(frame, "{}", line.text)?,
        }
    }
    if lines.len() < rows.into() {
        let below = cursor::MoveTo(0, lines.len() as u16);
        queue!(frame, below, Clear(ClearType::FromCursorDown))?;
    }
    out.write_all(&frame)?;
    out.flush()
}

/// Gives the terminal back as it was, however the view ends.
struct FullScreen;

impl FullScreen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let entered = Self;
        execute!(io::stdout(), terminal::EnterAlternateScreen, cursor::Hide)?;
        Ok(entered)
    }
}

impl Drop for FullScreen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), cursor::Show, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
