//! `mica warm`: copies a running memcached or micad into a pool, and never replaces an item there.
//!
//! One thread lists the keys as fast as they come, since memcached holds locks while it waits for a
//! dump's reader. The values follow at the pace of the user and the target.

pub mod key_file;
pub mod source;
mod tally;
mod target;

use std::io::{self, Write};
use std::num::NonZeroU32;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use super::{Common, Failure};
use crate::bench::Progress;
use key_file::{KeyFile, Keys};
use source::{Listed, Reading, Source};
use tally::Tally;
use target::Target;

/// A copy is long, so one pause of a server should not end it.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a crawler may be busy with something else, and how often it is asked.
const CRAWLER_PATIENCE: Duration = Duration::from_secs(600);
const CRAWLER_INTERVAL: Duration = Duration::from_millis(250);

/// A rate is kept over each such part of a second.
const BATCHES_PER_SECOND: u32 = 100;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The memcached or micad to copy, by its TCP port
    #[arg(long, value_name = "HOST:PORT")]
    from: String,

    /// Read at most this many items a second [default: no limit]
    #[arg(long, value_name = "ITEMS")]
    rate: Option<NonZeroU32>,

    /// Let no copy live longer than this [default: as long as the original]
    ///
    /// A copy whose original would outlive this gets between half and all of it, so that the copies
    /// do not expire together.
    #[arg(long, value_name = "SECONDS")]
    max_ttl: Option<NonZeroU32>,
}

/// Once the listing has begun, the summary is printed whatever fails.
pub(super) fn run(common: &Common, args: &Args, out: &mut dyn Write) -> Result<(), Failure> {
    let started = Instant::now();
    let timeout = common.timeout.unwrap_or(DEFAULT_TIMEOUT);
    let client = common.client_with(Some(timeout))?;
    let mut source = Source::connect(&args.from, timeout)?;
    let mut target = Target::new(&client)?;
    let (key_file, keys) = key_file::create()?;
    let expected = source.count_items()?;

    let (mut tally, mut listed) = (Tally::default(), 0);
    let (listing, copying) = thread::scope(|scope| {
        let lister = scope.spawn(|| list(source, key_file, &mut listed));
        let copying = copy(args, timeout, keys, expected, &mut target, &mut tally);
        (lister.join().expect("listing does not panic"), copying)
    });
    let storing = target.finish(&mut tally);
    tally.listed = listed;

    tally.warn();
    let report = tally.report(started.elapsed());
    let printing = match common.json {
        true => writeln!(out, "{}", report.to_json()),
        false => write!(out, "{report}"),
    };
    let failures = [listing, copying.and(storing), printing.map_err(From::from)];
    Failure::of_all(failures.into_iter().filter_map(Result::err))
}

/// The keys that came before a failure are passed on too.
fn list(mut source: Source, mut keys: KeyFile, count: &mut u64) -> Result<(), Failure> {
    let deadline = Instant::now() + CRAWLER_PATIENCE;
    let mut has_waited = false;
    loop {
        let listed = source.list(|key| keys.push(key).map(|()| *count += 1));
        keys.flush()?;
        match listed? {
            Listed::All => return Ok(()),
            Listed::Busy if Instant::now() >= deadline => {
                return Err(source.failure("has kept its crawler busy for ten minutes"));
            }
            Listed::Busy if !std::mem::replace(&mut has_waited, true) => {
                tell("the source's crawler is busy; waiting for it");
            }
            Listed::Busy => {}
        }
        sleep(CRAWLER_INTERVAL);
    }
}

fn copy(
    args: &Args,
    timeout: Duration,
    mut keys: Keys,
    expected: u64,
    target: &mut Target<'_>,
    tally: &mut Tally,
) -> Result<(), Failure> {
    let most = (args.rate).map_or(u32::MAX, |rate| rate.get().div_ceil(BATCHES_PER_SECOND));
    let mut next_batch = || keys.take(most as usize, source::BATCH_BYTES, source::request_bytes);
    let mut batch = next_batch()?;
    if batch.is_empty() {
        return Ok(());
    }
    // Only now, or the source could have closed it as idle while its crawler was busy.
    let mut source = Source::connect(&args.from, timeout).map_err(Failure::into_other)?;
    let progress = Progress::new("copying", expected);
    let mut due = Instant::now();
    while !batch.is_empty() {
        if let Some(rate) = args.rate {
            let now = Instant::now();
            sleep(due.saturating_duration_since(now));
            due = due.max(now) + Duration::from_secs(batch.len() as u64) / rate.get();
        }
        source.read(&batch, target.max_value_bytes(), |key, reading| {
            match reading {
                Reading::Item(mut item) => {
                    item.ttl_seconds = capped(item.ttl_seconds, args.max_ttl);
                    return target.add(key, item, tally);
                }
                Reading::Gone => tally.gone += 1,
                Reading::Invalidated => tally.invalidated += 1,
                Reading::TooLarge => tally.too_large.note(key),
                Reading::Refused => tally.unreadable.note(key),
            }
            Ok(())
        })?;
        target.send();
        progress.advance(batch.len() as u64);
        batch = next_batch()?;
    }
    Ok(())
}

/// `None` is for ever.
fn capped(ttl_seconds: Option<u32>, max_ttl: Option<NonZeroU32>) -> Option<u32> {
    match max_ttl.map(NonZeroU32::get) {
        Some(most) if ttl_seconds.is_none_or(|ttl| ttl > most) => {
            Some(fastrand::u32(most.div_ceil(2)..=most))
        }
        _ => ttl_seconds,
    }
}

fn tell(news: &str) {
    // A closed standard error is no reason to stop.
    let _ = writeln!(io::stderr(), "mica: {news}");
}
