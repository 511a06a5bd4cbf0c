//! The policy by itself, run over traces on plain queues of keys.

use std::collections::{HashMap, VecDeque};

use fastrand::Rng;

use super::*;
use crate::engine::queue::QUEUES;

const ITEMS: usize = 4096;
const WRITE: Write = Write {
    bytes: 1024,
    limit_bytes: ITEMS * 1024,
};

/// A look-aside client's misses, as a share of a trace's second half, and the bias at its end.
fn replay(kind: Eviction, trace: &[u64]) -> (f64, f32) {
    let (policy, mut sampler) = (
        Policy::new(
            &Config {
                eviction: kind,
                ..Config::default()
            },
            WRITE.bytes,
        ),
        WriteSampler::default(),
    );
    let mut queues: [VecDeque<(KeyHash, u64)>; QUEUES] = Default::default();
    let (mut frequencies, mut misses, mut unsampled) = (HashMap::new(), 0, 0);
    for (turn, key) in trace.iter().enumerate() {
        let hash = KeyHash::of(&key.to_le_bytes());
        if let Some(frequency) = frequencies.get_mut(&hash) {
            *frequency = kind.frequency_after_read(*frequency);
            continue;
        }
        misses += usize::from(turn >= trace.len() / 2);
        policy.note_miss(hash);
        let joined = policy.note_write(&mut sampler, WRITE, true);
        queues[policy.queue_for_new(WRITE, hash, true, || false) as usize]
            .push_back((hash, joined));
        frequencies.insert(hash, 0);

        while let Some(Plan::Evict(from)) = policy.plan(&usage(&policy, &queues)) {
            let (hash, joined) = queues[from as usize].pop_front().unwrap();
            let frequency = frequencies.remove(&hash).unwrap();
            if let Fate::Requeue { queue, frequency } =
                policy.fate(Goal::Evict, from, frequency, WRITE.bytes)
            {
                queues[queue as usize].push_back((hash, policy.rejoined(joined)));
                frequencies.insert(hash, frequency);
                continue;
            }
            if unsampled == 0 {
                unsampled = policy.note_eviction(from, hash);
            }
            unsampled -= 1;
        }
    }
    (
        2.0 * misses as f64 / trace.len() as f64,
        policy.ghosts.bias(),
    )
}

fn usage(policy: &Policy, queues: &[VecDeque<(KeyHash, u64)>; QUEUES]) -> Usage {
    let items: usize = queues.iter().map(VecDeque::len).sum();
    Usage {
        limit_bytes: WRITE.limit_bytes,
        used_bytes: items * WRITE.bytes,
        items: items as u64,
        queues: queues.each_ref().map(|queue| plan::QueueState {
            live_bytes: queue.len() * WRITE.bytes,
            age: queue
                .front()
                .map_or(0, |(_, joined)| 1 + policy.now() - joined),
        }),
        ..Usage::default()
    }
}

#[test]
fn probation_shortens_under_steady_popularity() {
    let mut rng = Rng::with_seed(1);
    let trace: Vec<_> = (0..40 * ITEMS)
        .map(|_| (30.0 * ITEMS as f64).powf(rng.f64()) as u64)
        .collect();
    let (misses, bias) = replay(Eviction::Adaptive, &trace);
    assert!(
        bias > 0.8 && misses < 0.97 * replay(Eviction::Clock, &trace).0,
        "{misses} {bias}"
    );
}

#[test]
fn probation_stays_long_while_the_working_set_moves() {
    let mut rng = Rng::with_seed(1);
    let trace: Vec<_> = (0..20 * ITEMS)
        .map(|turn| (turn / 4 + rng.usize(..ITEMS * 3 / 4)) as u64)
        .collect();
    let (misses, bias) = replay(Eviction::Adaptive, &trace);
    assert!(
        bias < 0.5 && misses < 0.8 * replay(Eviction::S3Fifo, &trace).0,
        "{misses} {bias}"
    );
}

#[test]
fn only_the_set_that_follows_a_miss_is_put_on_probation() {
    let (policy, hash) = (
        Policy::new(
            &Config {
                eviction: Eviction::Adaptive,
                ..Config::default()
            },
            WRITE.bytes,
        ),
        KeyHash::of(b"k"),
    );
    let queue = |may_fill| policy.queue_for_new(WRITE, hash, may_fill, || false);
    assert_eq!(queue(true), Queue::Written);
    policy.note_miss(hash);
    assert_eq!(
        [queue(false), queue(true), queue(true)],
        [Queue::Written, Queue::Probation, Queue::Written]
    );
}
