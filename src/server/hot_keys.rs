//! Finds the hottest keys, by requests and by bytes, from samples of the traffic.
//!
//! For each measure, each core keeps a Space-Saving summary (Metwally, Agrawal and El Abbadi) of
//! the last few seconds. A sample thins as its window fills, so a quiet server is measured exactly
//! and a busy one pays a subtraction for most requests.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use mica_protocol::hot_keys::{HotKeys, Measure};
use mica_protocol::{Command, KeyHash, Reply, Request, escape};

const WINDOW: Duration = Duration::from_secs(5);
const CANDIDATES: usize = 128;
const REPORTED: usize = 20;

/// The gap between samples doubles after this many, up to the widest.
const SAMPLES_PER_GAP: u32 = 256;
const WIDEST_GAP_REQUESTS: u64 = 1024;
const WIDEST_GAP_BYTES: u64 = 1 << 20;

/// One core's current window, and the one before.
#[derive(Debug, Default)]
pub struct Summary(Mutex<[Option<Window>; 2]>);

#[derive(Debug)]
struct Window {
    start: Instant,
    /// By [`Measure`].
    candidates: [Vec<Candidate>; 2],
}

#[derive(Debug, Default)]
struct Candidate {
    hash: KeyHash,
    key: Vec<u8>,
    count: u64,
    /// How much of the count was taken over from the keys that this one replaced.
    inherited: u64,
}

/// The core's own end of its [`Summary`].
#[derive(Debug)]
pub struct Sampler {
    summary: Arc<Summary>,
    window_end: Instant,
    /// By [`Measure`].
    paces: [Pace; 2],
    random: fastrand::Rng,
}

/// When the next sample is due, in requests or in bytes.
#[derive(Clone, Copy, Debug)]
struct Pace {
    countdown: u64,
    mean_gap: u64,
    samples: u32,
}

const EXACT: Pace = Pace {
    countdown: 1,
    mean_gap: 1,
    samples: 0,
};

impl Sampler {
    pub fn new(summary: Arc<Summary>, now: Instant) -> Self {
        Self {
            summary,
            window_end: now,
            paces: [EXACT; 2],
            random: fastrand::Rng::new(),
        }
    }

    /// Call before the requests of a burst.
    #[inline]
    pub fn set_time(&mut self, now: Instant) {
        if now >= self.window_end {
            (self.window_end, self.paces) = (now + WINDOW, [EXACT; 2]);
            let mut windows = self.summary.lock();
            windows[1] = windows[0].replace(Window {
                start: now,
                candidates: Default::default(),
            });
        }
    }

    #[inline]
    pub fn observe(&mut self, request: &Request<'_>, reply: &Reply<'_>) {
        let value_bytes = match &request.command {
            Command::Store(store) => store.value.len(),
            _ => reply.value.map_or(0, |value| value.len()),
        };
        self.advance(Measure::Requests, 1, request);
        self.advance(Measure::Bytes, value_bytes as u64, request);
    }

    #[inline]
    fn advance(&mut self, measure: Measure, amount: u64, request: &Request<'_>) {
        let pace = &mut self.paces[measure as usize];
        if amount < pace.countdown {
            pace.countdown -= amount;
        } else {
            self.sample(measure, amount, request);
        }
    }

    #[cold]
    fn sample(&mut self, measure: Measure, amount: u64, request: &Request<'_>) {
        let pace = &mut self.paces[measure as usize];
        if let Some(window) = &mut self.summary.lock()[0] {
            // The unit that was drawn stands for a whole gap, and those after it for themselves.
            let weight = pace.mean_gap + (amount - pace.countdown);
            count(&mut window.candidates[measure as usize], request, weight);
        }

        pace.samples += 1;
        if pace.samples.is_multiple_of(SAMPLES_PER_GAP) {
            pace.mean_gap = (2 * pace.mean_gap).min(match measure {
                Measure::Requests => WIDEST_GAP_REQUESTS,
                Measure::Bytes => WIDEST_GAP_BYTES,
            });
        }
        // A geometric gap gives every unit the same chance, whatever came before it.
        let skip_chance = 1.0 - 1.0 / pace.mean_gap as f64;
        pace.countdown = 1 + ((1.0 - self.random.f64()).ln() / skip_chance.ln()) as u64;
    }
}

fn count(candidates: &mut Vec<Candidate>, request: &Request<'_>, weight: u64) {
    if let Some(known) = candidates.iter_mut().find(|one| one.hash == request.hash) {
        known.count += weight;
        return;
    }
    if candidates.len() < CANDIDATES {
        candidates.push(Candidate::default());
    }

    let coldest = candidates.iter_mut().min_by_key(|one| one.count);
    let coldest = coldest.expect("there is a candidate");
    coldest.hash = request.hash;
    request.key.clone_into(&mut coldest.key);
    coldest.inherited = coldest.count;
    coldest.count += weight;
}

impl Summary {
    fn lock(&self) -> MutexGuard<'_, [Option<Window>; 2]> {
        self.0.lock().expect("a panic ends the process")
    }
}

/// `stats hotkeys`: the hottest keys of all cores, with their requests or bytes a second.
pub fn put_stats(summaries: &[Arc<Summary>], now: Instant, payload: &mut Vec<u8>) {
    for measure in Measure::ALL {
        let rates = rates(summaries, measure, now).into_iter();
        let keys =
            rates.map(|(key, rate)| (escape::printable(&key).to_string(), rate.ceil() as u64));
        HotKeys::ranked(measure, keys).put(REPORTED, payload);
    }
}

fn rates(summaries: &[Arc<Summary>], measure: Measure, now: Instant) -> HashMap<Vec<u8>, f64> {
    let mut rates = HashMap::new();
    for summary in summaries {
        let windows = summary.lock();
        let recent = || {
            windows
                .iter()
                .flatten()
                .filter(|window| now - window.start < 2 * WINDOW)
        };
        let span = recent()
            .map(|window| now - window.start)
            .max()
            .unwrap_or_default();

        for candidate in recent().flat_map(|window| &window.candidates[measure as usize]) {
            let count = (candidate.count - candidate.inherited) as f64;
            *rates.entry(candidate.key.clone()).or_default() += count / span.as_secs_f64().max(1.0);
        }
    }
    rates
}

#[cfg(test)]
mod tests {
    use mica_protocol::control::stats;

    use super::*;

    fn hottest(summary: &Arc<Summary>, measure: Measure, now: Instant) -> Vec<(String, u64)> {
        let mut payload = Vec::new();
        put_stats(std::slice::from_ref(summary), now, &mut payload);
        HotKeys::read(measure, stats(&payload)).keys
    }

    #[test]
    fn hot_keys_stand_out_of_a_crowd_and_are_forgotten_when_they_cool() {
        let (summary, start) = (Arc::default(), Instant::now());
        let mut sampler = Sampler::new(Arc::clone(&summary), start);
        sampler.random.seed(1);
        sampler.set_time(start);

        let bytes = [0; 20_000];
        for number in 0..1_000_000_u32 {
            let cold = number.to_le_bytes();
            let (key, value): (&[u8], &[u8]) = match number % 500 {
                1 => (b"large", &bytes),
                place if place % 5 == 0 => (b"hot\r\n", &bytes[..10]),
                _ => (&cold, &bytes[..10]),
            };
            sampler.observe(&Request::new(key, Command::Get), &Reply::payload(value));
        }

        for (measure, expected_key, true_rate) in [
            (Measure::Requests, "hot%0D%0A", 100_000),
            (Measure::Bytes, "large", 20_000_000),
        ] {
            let (key, rate) = hottest(&summary, measure, start + Duration::from_secs(2)).remove(0);
            assert_eq!(key, expected_key);
            assert!(rate.abs_diff(true_rate) < true_rate / 5, "{rate}");
            assert!(hottest(&summary, measure, start + 2 * WINDOW).is_empty());
        }
    }
}
