//! A load on a server, whatever carries it: its flags, its two phases, and its report.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use clap::value_parser;

use super::phase::{Phase, Tally};
use super::{Error, Keys, Popularity, Progress, Report};

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Load", about = None, long_about = None)]
pub struct Load {
    /// How many distinct keys are used
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u32).range(1..))]
    pub keys: u32,

    /// The size of a key, from 8 to 250
    #[arg(long, value_name = "N", default_value_t = 16)]
    pub key_bytes: usize,

    /// The size of a value
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u32).range(..=1 << 30))]
    pub value_bytes: u32,

    /// Draw keys by Zipf's law with this exponent, such as 0.99, and not uniformly
    #[arg(long, value_name = "EXPONENT", value_parser = |text: &str| within(text, 0.0, 10.0))]
    pub zipf: Option<f64>,

    /// The share of commands that are gets; the rest are sets
    #[arg(long, value_name = "PERCENT", default_value_t = 95, value_parser = value_parser!(u8).range(..=100))]
    pub get_percent: u8,

    /// How many keys one get asks for; each counts as an operation
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    pub keys_per_get: u16,

    /// How long to measure; 0 only stores the keys
    #[arg(long, default_value_t = 5.0, value_parser = |text: &str| within(text, 0.0, 1e6))]
    pub seconds: f64,

    /// Offer this many operations a second, and not as many as are answered
    ///
    /// Latency then counts from when a command was due, so a stall is charged to every command
    /// that it delays.
    #[arg(long, value_name = "PER_SECOND", value_parser = |text: &str| within(text, 1.0, 1e10))]
    pub rate: Option<f64>,

    /// Do not store every key first
    #[arg(long)]
    pub no_fill: bool,

    /// How many threads share the load
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=1024))]
    pub threads: u16,
}

/// One thread's way to the server.
pub(super) trait Driver: Send {
    /// Sends the phase's commands until it is over and all are answered.
    fn drive(&mut self, phase: &mut Phase<'_>) -> Result<(), Error>;
}

impl Load {
    pub(super) fn key_maker(&self) -> Result<Keys, Error> {
        Ok(Keys::new(self.key_bytes)?)
    }

    /// Stores the keys and measures, with a thread for each driver.
    pub(super) fn run(&self, drivers: &mut [impl Driver]) -> Result<Report, Error> {
        let threads = drivers.len();
        if !self.no_fill {
            let progress = Progress::new("storing keys", self.keys.into());
            let filled = in_parallel(drivers, |thread| {
                Phase::fill(self, thread, threads, &progress)
            })?;
            if self.seconds == 0.0 {
                return Ok(report(&filled));
            }
        }

        let popularity = match self.zipf {
            Some(exponent) => Popularity::zipf(self.keys, exponent),
            None => Popularity::uniform(self.keys),
        };
        let nanos = Duration::from_secs_f64(self.seconds).as_nanos() as u64;
        let progress = Progress::new("measuring", nanos * threads as u64);
        let measured = in_parallel(drivers, |thread| {
            Phase::measure(self, &popularity, thread, threads, &progress)
        })?;
        let mut report = report(&measured);
        if let Some(rate) = self.rate {
            report = report.with("offered_per_second", rate);
            report = report.with("commands_never_sent", measured.0.unsent);
        }
        Ok(report)
    }
}

fn in_parallel<'a>(
    drivers: &mut [impl Driver],
    phase_of: impl Fn(usize) -> Phase<'a> + Sync,
) -> Result<(Tally, Duration), Error> {
    let (started, has_failed) = (Instant::now(), AtomicBool::new(false));
    let run = |thread, driver: &mut dyn Driver| {
        let mut phase = phase_of(thread);
        phase.has_failed = Some(&has_failed);
        let outcome = driver.drive(&mut phase);
        has_failed.fetch_or(outcome.is_err(), Relaxed);
        outcome.map(|()| phase.finish())
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (drivers.iter_mut().enumerate())
            .map(|(thread, driver)| scope.spawn(move || run(thread, driver)))
            .collect();
        let mut total = Tally::default();
        for thread in threads {
            total.add(&thread.join().expect("a driver does not panic")?);
        }
        Ok((total, started.elapsed()))
    })
}

fn report((tally, elapsed): &(Tally, Duration)) -> Report {
    let gets = tally.hits + tally.misses;
    let operations = gets + tally.sets;
    let micros = |share| tally.latency_nanos.value_at_quantile(share) as f64 / 1e3;
    Report::default()
        .with("operations", operations)
        .with("seconds", elapsed.as_secs_f64())
        .with("per_second", operations as f64 / elapsed.as_secs_f64())
        .with("hit_ratio", tally.hits as f64 / gets as f64)
        .with("p50_us", micros(0.5))
        .with("p90_us", micros(0.9))
        .with("p99_us", micros(0.99))
        .with("p999_us", micros(0.999))
        .with("max_us", micros(1.0))
}

pub(super) fn within(text: &str, least: f64, most: f64) -> Result<f64, String> {
    let number = text.parse().ok().filter(|n| (least..=most).contains(n));
    number.ok_or_else(|| format!("it must be a number from {least} to {most}"))
}
