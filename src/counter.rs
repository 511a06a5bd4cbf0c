//! Statistics that cost their writer one plain addition.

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
            pub fn entries(&self) -> impl Iterator<Item = $crate::counter::Entry> + use<> {
                [$($crate::counter::Entry {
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
pub struct Entry {
    pub name: &'static str,
    pub help: &'static str,
    pub value: u64,
}
