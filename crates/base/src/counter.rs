//! Statistics that cost their writer one plain addition.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A number that one thread at a time writes and any thread reads.
///
/// Updates are a load and a store, not a locked instruction: two concurrent writers lose counts.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn subtract(&self, amount: u64) {
        self.set(self.get().wrapping_sub(amount));
    }

    #[inline]
    pub fn increment(&self) {
        self.add(1);
    }
}

/// Declares a struct of [`Counter`]s on cache lines of its own. Its `entries` method yields each
/// field's name, documentation and value, so that `stats` and `/metrics` need no second list.
#[doc(hidden)]
#[macro_export]
macro_rules! counters {
    ($(#[$meta:meta])* $vis:vis struct $name:ident { $(#[doc = $help:literal] $field:ident,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Default)]
        #[repr(align(64))]
        $vis struct $name {
            $(#[doc = $help] pub $field: $crate::counter::Counter,)*
        }

        impl $name {
            pub fn entries(&self) -> impl Iterator<Item = $crate::counter::Reading> + use<> {
                [$($crate::counter::Reading {
                    name: stringify!($field),
                    help: $help.trim_ascii(),
                    value: self.$field.get(),
                },)*]
                .into_iter()
            }
        }
    };
}

/// One counter's value at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reading {
    pub name: &'static str,
    pub help: &'static str,
    pub value: u64,
}

/// Adds up the entries of several cores' counters of one type.
pub fn totals(cores: impl Iterator<Item = impl Iterator<Item = Reading>>) -> Vec<Reading> {
    let mut totals: Vec<Reading> = Vec::new();
    for (index, entry) in cores.flat_map(Iterator::enumerate) {
        match totals.get_mut(index) {
            Some(total) => total.value = total.value.wrapping_add(entry.value),
            None => totals.push(entry),
        }
    }
    totals
}

/// Counters' values at the last `stats reset`. Only its writer may zero a counter, so a reset
/// subtracts instead.
#[derive(Debug, Default)]
pub struct Baseline(Mutex<Vec<Reading>>);

impl Baseline {
    pub fn reset(&self, entries: Vec<Reading>) {
        *self.0.lock().expect("a panic ends the process") = entries;
    }

    pub fn since_reset(&self, entry: Reading) -> u64 {
        let entries = self.0.lock().expect("a panic ends the process");
        let before = entries.iter().find(|before| before.name == entry.name);
        entry
            .value
            .saturating_sub(before.map_or(0, |before| before.value))
    }
}

/// Counts of values by powers of two. Like a [`Counter`], it has one writer.
#[derive(Debug, Default)]
pub struct Histogram {
    /// Bucket `i` counts the values above `2^(i-1)` and up to `2^i`; the last, all larger ones too.
    pub buckets: [Counter; 24],
    pub sum: Counter,
}

impl Histogram {
    #[inline]
    pub fn record(&self, value: u64) {
        let bucket = (u64::BITS - value.saturating_sub(1).leading_zeros()) as usize;
        self.buckets[bucket.min(self.buckets.len() - 1)].increment();
        self.sum.add(value);
    }
}
