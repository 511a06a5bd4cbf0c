//! Hints, and the shortcuts that they allow, change nothing but speed.

use fastrand::Rng;

use super::*;

const BATCHES: usize = 400;

#[test]
fn an_engine_that_looks_ahead_agrees_with_one_that_does_not() {
    for (seed, config) in (0..).zip(combinations(&config(1))) {
        // With one core, the modes are the same.
        let cores = if config.mode == Mode::Erew { 1 } else { 2 };
        let config = Config {
            cores,
            track_sizes: true,
            ..config
        };
        println!("seed {seed}: {config:?}");
        compare(&config, Rng::with_seed(seed));
    }
}

fn compare(config: &Config, mut rng: Rng) {
    let [mut ahead, mut plain] = [0; 2].map(|_| Rig::new(config.clone()));
    let text: Vec<u8> = (0..8 * KIB).map(|_| rng.u8(b'0'..=b'9')).collect();
    let mut hits = 0;

    for batch in 0..BATCHES {
        // A few keys are in most batches, so that hints go stale; the rest reshape the index.
        let (keys, value_bytes) = [(20_000, 20), (500, 4000)][batch / 150 % 2];
        let mut key = || {
            let bound = if rng.bool() { 6 } else { keys };
            let number = rng.usize(..bound);
            format!("{number:_<width$}", width = number % 23)
        };
        let keys: Vec<_> = (0..100).map(|_| key()).collect();
        let request = |key| draw(&mut rng, String::as_bytes(key), &text, value_bytes);
        let requests: Vec<_> = keys.iter().map(request).collect();

        let core = batch % config.cores;
        let hash_of = |request: &Request<'_>| Some(request.hash);
        pipeline(
            &mut ahead.cores[core],
            &requests,
            hash_of,
            |ahead, request| {
                // As when a connection has to wait after its keys were announced.
                if rng.u8(..20) > 0 {
                    let room_bytes = [10, usize::MAX][usize::from(rng.u8(..8) > 0)];
                    let answer = execute(ahead, request, room_bytes);
                    let expected = execute(&mut plain.cores[core], request, room_bytes);
                    assert_eq!(answer, expected, "{request:?}");
                    hits += usize::from(answer.value.is_some());
                }
            },
        );

        let seconds = rng.u32(..3).pow(6);
        for rig in [&mut ahead, &mut plain] {
            rig.wait(seconds);
            rig.woken[core].store(true, Relaxed);
            rig.tick();
        }
        assert_eq!(ahead.timers, plain.timers);
        assert_eq!(ahead.engine.stats(), plain.engine.stats());
    }
    assert_eq!(ahead.engine.sizes(), plain.engine.sizes());
    assert!(hits > BATCHES);
    ahead.audit();
}

fn draw<'a>(rng: &mut Rng, key: &'a [u8], text: &'a [u8], value_bytes: usize) -> Request<'a> {
    let store = Store {
        value: &text[rng.usize(..KIB)..][..rng.usize(value_bytes - 12..value_bytes)],
        flags: rng.u32(..4) / 3,
        expiry: [Expiry::Never, Expiry::After(rng.u32(..200))][usize::from(rng.u8(..4) == 0)],
        new_cas: (rng.u8(..20) == 0).then(|| rng.u64(..)),
        ..Store::default()
    };
    let command = match rng.u32(..20_000) {
        0 | 1 => return Request::control(Control::Flush(Expiry::Never)),
        2..1000 => Command::Delete(Delete::default()),
        1000..2000 => Command::Store(Store {
            mode: [StoreMode::Add, StoreMode::Replace][rng.usize(..2)],
            ..store
        }),
        2000..5000 => Command::Fetch(Fetch {
            peek: true,
            ..Fetch::default()
        }),
        5000..13_000 => Command::Store(store),
        _ => Command::Get,
    };
    Request::new(key, command)
}
