//! The peer of `mica bench engine`: uniform gets of 8 + 8 byte items from the `segcache` crate, on
//! one thread, with every value checked.
//!
//!     segcache-peer ITEMS SECONDS

use std::error::Error;
use std::time::{Duration, Instant};

use segcache::{Segcache, Value};

const GETS_PER_CLOCK_READ: u64 = 1024;
/// Enough for an item and its header, so that nothing is evicted.
const BYTES_PER_ITEM: usize = 48;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [items, seconds] = &arguments[..] else {
        return Err("usage: segcache-peer ITEMS SECONDS".into());
    };
    let (items, seconds): (u64, f64) = (items.parse()?, seconds.parse()?);

    let cache = Segcache::builder()
        .heap_size((items as usize * BYTES_PER_ITEM).next_multiple_of(64 << 20))
        .hash_power((2 * items).next_power_of_two().ilog2() as u8)
        .build()?;
    for number in 0..items {
        // Its table refuses a key now and then. The hit ratio shows whether that matters.
        let (key, value) = (number.to_le_bytes(), value_of(number));
        let _ = cache.insert(&key, &value, None, Duration::ZERO);
    }

    let (started, mut gets, mut hits) = (Instant::now(), 0, 0_u64);
    let mut random = 0x2545_f491_4f6c_dd1d_u64;
    while started.elapsed().as_secs_f64() < seconds {
        for _ in 0..GETS_PER_CLOCK_READ {
            random ^= random << 13;
            random ^= random >> 7;
            random ^= random << 17;
            let number = ((u128::from(random) * u128::from(items)) >> 64) as u64;
            if let Some(item) = cache.get(&number.to_le_bytes()) {
                if !matches!(item.value(), Value::Bytes(bytes) if bytes == value_of(number)) {
                    return Err("segcache returned a wrong value".into());
                }
                hits += 1;
            }
        }
        gets += GETS_PER_CLOCK_READ;
    }
    let per_second = gets as f64 / started.elapsed().as_secs_f64();
    let hit_ratio = hits as f64 / gets as f64;
    println!(r#"{{"per_second": {per_second}, "hit_ratio": {hit_ratio}}}"#);
    Ok(())
}

fn value_of(number: u64) -> [u8; 8] {
    (!number).to_be_bytes()
}
