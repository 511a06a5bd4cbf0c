//! Finds the most requested keys from a sample of requests.
//!
//! Each core keeps a Space-Saving summary (Metwally, Agrawal and El Abbadi) of the last few
//! seconds. The sample thins as a window fills, so a quiet server is measured exactly and a busy
//! one pays a subtraction for most requests.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use mica_protocol::control::put_stat;
use mica_protocol::{KeyHash, Request, escape};

const WINDOW: Duration = Duration::from_secs(5);
const CANDIDATES: usize = 128;
const REPORTED: usize = 20;

/// The gap between samples doubles after this many, up to the widest.
const SAMPLES_PER_GAP: u32 = 256;
const WIDEST_GAP: u32 = 1024;

/// One core's current window, and the one before.
#[derive(Debug, Default)]
pub struct Summary(Mutex<[Option<Window>; 2]>);

#[derive(Debug)]
struct Window {
    start: Instant,
    candidates: Vec<Candidate>,
}

#[derive(Debug, Default)]
struct Candidate {
    hash: KeyHash,
    key: Vec<u8>,
    requests: u64,
    /// How much of the count was taken over from the keys that this one replaced.
    inherited: u64,
}

/// The core's own end of its [`Summary`].
#[derive(Debug)]
pub struct Sampler {
    summary: Arc<Summary>,
    window_end: Instant,
    countdown: u32,
    gap: u32,
    samples: u32,
    random: fastrand::Rng,
}

impl Sampler {
    pub fn new(summary: Arc<Summary>, now: Instant) -> Self {
        Self {
            summary,
            window_end: now,
            countdown: 1,
            gap: 1,
            samples: 0,
            random: fastrand::Rng::new(),
        }
    }

    /// Call before the requests of a burst.
    #[inline]
    pub fn set_time(&mut self, now: Instant) {
        if now >= self.window_end {
            (self.window_end, self.countdown, self.gap, self.samples) = (now + WINDOW, 1, 1, 0);
            let mut windows = self.summary.lock();
            windows[1] = windows[0].replace(Window {
                start: now,
                candidates: Vec::new(),
            });
        }
    }

    #[inline]
    pub fn observe(&mut self, request: &Request<'_>) {
        self.countdown -= 1;
        if self.countdown == 0 {
            self.sample(request);
        }
    }

    #[cold]
    fn sample(&mut self, request: &Request<'_>) {
        if let Some(window) = &mut self.summary.lock()[0]
            && !request.key.is_empty()
        {
            window.count(request, self.gap.into());
        }

        self.samples += 1;
        if self.samples.is_multiple_of(SAMPLES_PER_GAP) {
            self.gap = WIDEST_GAP.min(2 * self.gap);
        }
        // A fixed gap could fall in step with a client's pattern.
        self.countdown = self.random.u32(1..2 * self.gap);
    }
}

impl Window {
    fn count(&mut self, request: &Request<'_>, weight: u64) {
        if let Some(known) = self
            .candidates
            .iter_mut()
            .find(|known| known.hash == request.hash)
        {
            known.requests += weight;
            return;
        }
        if self.candidates.len() < CANDIDATES {
            self.candidates.push(Candidate::default());
        }

        let coldest = self
            .candidates
            .iter_mut()
            .min_by_key(|candidate| candidate.requests);
        let coldest = coldest.expect("there is a candidate");
        coldest.hash = request.hash;
        request.key.clone_into(&mut coldest.key);
        coldest.inherited = coldest.requests;
        coldest.requests += weight;
    }
}

impl Summary {
    fn lock(&self) -> MutexGuard<'_, [Option<Window>; 2]> {
        self.0.lock().expect("a panic ends the process")
    }
}

/// `stats hotkeys`: the hottest keys of all cores, with their requests a second.
pub fn put_stats(summaries: &[Arc<Summary>], now: Instant, payload: &mut Vec<u8>) {
    let mut rates: HashMap<Vec<u8>, f64> = HashMap::new();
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

        for candidate in recent().flat_map(|window| &window.candidates) {
            let requests = (candidate.requests - candidate.inherited) as f64;
            *rates.entry(candidate.key.clone()).or_default() +=
                requests / span.as_secs_f64().max(1.0);
        }
    }

    let mut rates: Vec<_> = rates.into_iter().collect();
    rates.sort_by(|one, other| other.1.total_cmp(&one.1).then_with(|| one.0.cmp(&other.0)));
    for (rank, (key, rate)) in (1..=REPORTED).zip(rates) {
        put_stat(payload, format_args!("{rank}:key"), escape::printable(&key));
        put_stat(payload, format_args!("{rank}:rate"), rate.ceil());
    }
}

#[cfg(test)]
mod tests {
    use mica_protocol::{Command, control};

    use super::*;

    fn report(summary: &Arc<Summary>, now: Instant) -> Vec<String> {
        let mut payload = Vec::new();
        put_stats(std::slice::from_ref(summary), now, &mut payload);
        control::stats(&payload)
            .map(|(_, value)| value.to_owned())
            .collect()
    }

    #[test]
    fn a_hot_key_stands_out_of_a_crowd_and_is_forgotten_when_it_cools() {
        let (summary, start) = (Arc::default(), Instant::now());
        let mut sampler = Sampler::new(Arc::clone(&summary), start);
        sampler.random.seed(1);
        sampler.set_time(start);

        for number in 0..1_000_000_u32 {
            let cold = number.to_le_bytes();
            let key: &[u8] = if number % 5 == 0 { b"hot\r\n" } else { &cold };
            sampler.observe(&Request::new(key, Command::Get));
        }

        let hottest = report(&summary, start + Duration::from_secs(2));
        assert_eq!(hottest[0], "hot%0D%0A");
        assert!(
            (80_000..120_000).contains(&hottest[1].parse::<u32>().unwrap()),
            "{hottest:?}"
        );
        assert!(report(&summary, start + 2 * WINDOW).is_empty());
    }
}
