//! The engine alone, with no sockets: what the request path could reach if the network were free.
//!
//! As in the paper, hashes come with the requests, and each request reaches a core that may run it.

use std::thread;
use std::time::{Duration, Instant};

use clap::value_parser;
use hdrhistogram::Histogram;
use mica_protocol::{Command, Executor, KeyHash, Reply, Request, Status, Store, Value, pipeline};

use super::load::within;
use super::{Error, Keys, Popularity, Progress, Report, is_value, put_value};
use crate::engine::{Config, Core, Engine, Eviction, IndexKind, Mode, Now};

/// The requests are drawn beforehand and replayed. So many touch far more than any cache holds.
const MAX_DRAWN_REQUESTS: usize = 1 << 23;

const BATCHES_PER_CLOCK_READ: usize = 64;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "engine")]
pub struct Args {
    /// How many items are stored
    #[arg(long, value_name = "N", default_value_t = 1 << 24, value_parser = value_parser!(u32).range(1..))]
    pub keys: u32,

    /// The size of a key. The paper's items are 8 + 8, 16 + 64 and 128 + 1024 bytes
    #[arg(long, value_name = "N", default_value_t = 8)]
    pub key_bytes: usize,

    /// The size of a value
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = value_parser!(u32).range(..=1_000_000))]
    pub value_bytes: u32,

    /// Draw keys by Zipf's law with this exponent, such as 0.99, and not uniformly
    #[arg(long, value_name = "EXPONENT", value_parser = |text: &str| within(text, 0.0, 10.0))]
    pub zipf: Option<f64>,

    /// The share of requests that are gets; the rest are sets
    #[arg(long, value_name = "PERCENT", default_value_t = 95, value_parser = value_parser!(u8).range(..=100))]
    pub get_percent: u8,

    /// How long to measure
    #[arg(long, default_value_t = 5.0, value_parser = |text: &str| within(text, 0.001, 1e6))]
    pub seconds: f64,

    /// How many cores run the engine
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=1024))]
    pub threads: u16,

    /// How many requests go through the prefetch pipeline together
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = value_parser!(u16).range(1..))]
    pub batch: u16,

    /// The memory limit [default: enough for every item]
    #[arg(long, value_name = "N")]
    pub memory_mib: Option<u32>,

    /// Which cores may touch a partition
    #[arg(long, default_value_t = Mode::Erew)]
    pub mode: Mode,

    /// What a full bucket does
    #[arg(long, default_value_t)]
    pub index: IndexKind,

    /// Which items leave a full cache
    #[arg(long, default_value_t)]
    pub eviction: Eviction,

    /// Run in store mode, as `micad -M` does
    #[arg(long)]
    pub store: bool,

    /// Run each request without prefetching for it
    #[arg(long)]
    pub no_prefetch: bool,

    /// Do without transparent huge pages
    #[arg(long)]
    pub no_huge_pages: bool,
}

pub fn run(args: &Args) -> Result<Report, Error> {
    let keys = Keys::new(args.key_bytes)?;
    if args.no_huge_pages {
        nix::sys::prctl::set_thp_disable(true)?;
    }
    let (engine, cores) = Engine::new(args.config()?, |_| ())?;
    let started = Instant::now();
    let worker = |(number, core)| Worker::new(args, &keys, number, core, started);
    let mut workers: Vec<_> = cores.into_iter().enumerate().map(worker).collect();

    let progress = Progress::new("storing keys", u64::from(args.keys) * workers.len() as u64);
    let mut batch_nanos = Histogram::<u64>::new(3)?;
    for histogram in in_parallel(&mut workers, |worker| worker.fill(&progress))? {
        batch_nanos += histogram;
    }
    drop(progress);

    let orders = args.draw(&keys, &engine);
    let duration = Duration::from_secs_f64(args.seconds);
    let progress = Progress::new("measuring", duration.as_micros() as u64);
    let rates = in_parallel(&mut workers, |worker| {
        worker.replay(&orders[worker.number], duration, &progress)
    })?;
    // Clients cannot change the mix, so under skew the busiest core sets the pace for all.
    let replays_per_second = rates.into_iter().fold(f64::INFINITY, f64::min);
    let drawn: usize = orders.iter().map(Vec::len).sum();

    let total =
        |count: fn(&Tally) -> u64| workers.iter().map(|w| count(&w.tally)).sum::<u64>() as f64;
    let (hits, misses) = (total(|tally| tally.hits), total(|tally| tally.misses));
    let answered = hits + misses + total(|tally| tally.sets);
    let answered_share = answered / (answered + total(|tally| tally.declined));
    let micros = |share| batch_nanos.value_at_quantile(share) as f64 / 1e3;
    let stats = engine.stats();
    Ok(Report::default()
        .with(
            "per_second",
            replays_per_second * drawn as f64 * answered_share,
        )
        .with("hit_ratio", hits / (hits + misses))
        .with("left_to_owner_ratio", 1.0 - answered_share)
        .with("fill_batch_p50_us", micros(0.5))
        .with("fill_batch_p999_us", micros(0.999))
        .with("fill_batch_max_us", micros(1.0))
        .with("items", stats.items)
        .with("used_bytes", stats.used_bytes)
        .with("index_occupancy", stats.index_occupancy())
        .with("pages", engine.pages().to_string()))
}

/// A request, drawn before the clock starts.
#[derive(Clone, Copy)]
struct Order {
    hash: KeyHash,
    item: u32,
    is_get: bool,
}

impl Order {
    fn new(keys: &Keys, item: u32, is_get: bool, key: &mut Vec<u8>) -> Self {
        key.clear();
        keys.put(item, key);
        let hash = KeyHash::of(key);
        Self { hash, item, is_get }
    }

    fn owner(&self, engine: &Engine) -> usize {
        engine.owner(self.hash.partition(engine.partitions()))
    }
}

impl Args {
    fn config(&self) -> Result<Config, Error> {
        // Header, padding and the roomiest index; and a quarter more, so that no room is made.
        let item_bytes = (self.key_bytes + self.value_bytes as usize + 56) * 5 / 4;
        let ample_bytes = self.keys as usize * item_bytes + (usize::from(self.threads) << 22);
        Ok(Config {
            memory_bytes: self
                .memory_mib
                .map_or(ample_bytes, |mib| (mib as usize) << 20),
            cores: self.threads.into(),
            mode: self.mode,
            index: self.index,
            eviction: self.eviction,
            store: self.store,
            secret: getrandom::u64().map_err(|error| error.to_string())?,
            ..Config::default()
        })
    }

    /// One stream of requests, dealt to the cores as a native client would.
    fn draw(&self, keys: &Keys, engine: &Engine) -> Vec<Vec<Order>> {
        let popularity = match self.zipf {
            Some(exponent) => Popularity::zipf(self.keys, exponent),
            None => Popularity::uniform(self.keys),
        };
        let (mut rng, mut key) = (fastrand::Rng::with_seed(1), Vec::new());
        let mut orders = vec![Vec::new(); self.threads.into()];
        for turn in 0..(self.keys as usize * 16).clamp(1 << 16, MAX_DRAWN_REQUESTS) {
            let is_get = rng.u8(..100) < self.get_percent;
            let order = Order::new(keys, popularity.sample(&mut rng), is_get, &mut key);
            let core = match (self.mode, is_get) {
                (Mode::Crcw, _) | (Mode::Crew, true) => turn % orders.len(),
                _ => order.owner(engine),
            };
            orders[core].push(order);
        }
        orders
    }
}

#[repr(align(128))]
struct Worker<'a> {
    args: &'a Args,
    keys: &'a Keys,
    number: usize,
    core: Core,
    started: Instant,
    /// A batch's keys, and the values of its sets, as they would lie in its packets.
    key_bytes: Vec<u8>,
    value_bytes: Vec<u8>,
    tally: Tally,
}

#[derive(Default)]
struct Tally {
    hits: u64,
    misses: u64,
    sets: u64,
    /// Optimistic reads that only the owner could have finished.
    declined: u64,
    failure: Option<String>,
}

impl<'a> Worker<'a> {
    fn new(args: &'a Args, keys: &'a Keys, number: usize, core: Core, started: Instant) -> Self {
        let mut key_bytes = Vec::new();
        (0..args.batch).for_each(|_| keys.put(0, &mut key_bytes));
        Self {
            args,
            keys,
            number,
            core,
            started,
            key_bytes,
            value_bytes: Vec::new(),
            tally: Tally::default(),
        }
    }

    /// Stores this core's items, and returns how long each batch took while the index grew.
    fn fill(&mut self, progress: &Progress) -> Result<Histogram<u64>, Error> {
        let mut batch_nanos = Histogram::new(3)?;
        let (mut batch, mut key, mut reported) = (Vec::new(), Vec::new(), 0);
        for item in 0..self.args.keys {
            let order = Order::new(self.keys, item, false, &mut key);
            if order.owner(self.core.engine()) == self.number {
                batch.push(order);
            }
            if batch.len() == usize::from(self.args.batch) || item + 1 == self.args.keys {
                let started = Instant::now();
                self.run(&batch)?;
                batch_nanos.record(started.elapsed().as_nanos() as u64)?;
                batch.clear();
                progress.advance((item - std::mem::replace(&mut reported, item)).into());
            }
        }
        self.tally = Tally::default();
        Ok(batch_nanos)
    }

    /// Returns how many times a second this core got through its orders.
    fn replay(
        &mut self,
        orders: &[Order],
        duration: Duration,
        progress: &Progress,
    ) -> Result<f64, Error> {
        if orders.is_empty() {
            return Ok(f64::INFINITY);
        }
        let mut batches = orders.chunks(self.args.batch.into()).cycle();
        let (started, mut elapsed, mut done) = (Instant::now(), Duration::ZERO, 0);
        while elapsed < duration {
            self.core.set_time(Now {
                uptime_seconds: self.started.elapsed().as_secs() as u32,
                ..Now::default()
            });
            for batch in batches.by_ref().take(BATCHES_PER_CLOCK_READ) {
                self.run(batch)?;
                done += batch.len();
            }
            let before = std::mem::replace(&mut elapsed, started.elapsed());
            if self.number == 0 {
                progress.advance((elapsed - before).as_micros() as u64);
            }
        }
        Ok(done as f64 / orders.len() as f64 / elapsed.as_secs_f64())
    }

    fn run(&mut self, batch: &[Order]) -> Result<(), Error> {
        let (key_bytes, value_bytes) = (self.args.key_bytes, self.args.value_bytes as usize);
        for (order, key) in batch.iter().zip(self.key_bytes.chunks_exact_mut(key_bytes)) {
            *key.last_chunk_mut().expect("a key holds its number") = Keys::suffix(order.item);
        }
        let (mut keys, tally) = (self.key_bytes.chunks_exact(key_bytes), &mut self.tally);
        let prefetches = !self.args.no_prefetch;
        let hash_of = |order: &Order| prefetches.then_some(order.hash);
        pipeline(&mut self.core, batch, hash_of, |core, order| {
            let command = if order.is_get {
                Command::Get
            } else {
                self.value_bytes.clear();
                put_value(order.item, value_bytes, &mut self.value_bytes);
                Command::Store(Store {
                    value: &self.value_bytes,
                    ..Store::default()
                })
            };
            let (hash, key) = (order.hash, keys.next().expect("each order has a key"));
            core.execute(&Request { hash, key, command }, usize::MAX, |reply| {
                let is_right = |value: &[u8]| is_value(order.item, value_bytes, value);
                match (reply.status, reply.value) {
                    (Status::Ok, Some(Value::Whole(value))) if is_right(value) => tally.hits += 1,
                    (Status::Ok, None) if !order.is_get => tally.sets += 1,
                    _ => tally.count_unusual(order, reply, &is_right),
                }
            });
        });
        self.core.maintain();
        self.tally
            .failure
            .take()
            .map_or(Ok(()), |failure| Err(failure.into()))
    }
}

impl Tally {
    #[cold]
    fn count_unusual(
        &mut self,
        order: &Order,
        reply: &Reply<'_>,
        is_right: &dyn Fn(&[u8]) -> bool,
    ) {
        match (reply.status, reply.value) {
            (Status::Ok, Some(value)) if is_right(&value.to_vec()) => self.hits += 1,
            (Status::Ok, _) => {
                self.failure = Some(format!("item {} has a wrong value", order.item))
            }
            (Status::NotFound, _) => self.misses += 1,
            (Status::WrongCore, _) if order.is_get => self.declined += 1,
            (status, _) => self.failure = Some(format!("item {} got {status:?}", order.item)),
        }
    }
}

fn in_parallel<'a, T: Send>(
    workers: &mut [Worker<'a>],
    work: impl Fn(&mut Worker<'a>) -> Result<T, Error> + Sync,
) -> Result<Vec<T>, Error> {
    thread::scope(|scope| {
        let threads: Vec<_> = workers
            .iter_mut()
            .map(|worker| scope.spawn(|| work(worker)))
            .collect();
        let results = threads.into_iter().map(|thread| thread.join());
        results
            .map(|result| result.expect("a worker does not panic"))
            .collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::from_flags;

    fn report(flags: &str) -> Result<serde_json::Value, Error> {
        let flags = format!("--keys 20000 --seconds 0.01 --threads 2 {flags}");
        Ok(run(&from_flags(&flags.split(' ').collect::<Vec<_>>()))?.to_json())
    }

    #[test]
    fn every_item_is_stored_and_found_in_every_mode() {
        for flags in [
            "--mode erew --store",
            "--mode crew --zipf 0.99",
            "--mode crcw --value-bytes 999",
        ] {
            let report = report(flags).unwrap();
            assert_eq!(
                (&report["items"], &report["hit_ratio"]),
                (&20_000.into(), &1.0.into())
            );
        }
    }

    #[test]
    fn too_little_memory_shows_as_misses_or_as_an_error() {
        let flags = "--memory-mib 2 --value-bytes 999";
        assert!(report(flags).unwrap()["hit_ratio"].as_f64().unwrap() < 0.5);
        let error = report(&format!("{flags} --store")).unwrap_err();
        assert!(error.to_string().contains("OutOfMemory"));
    }
}
