//! What the tier counts. The names are those of `stats`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mica_base::counter::Reading;

/// A count that any thread may add to.
#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

macro_rules! counts {
    ($($(#[$meta:meta])* $field:ident,)*) => {
        #[derive(Default)]
        pub struct Counters {
            $($(#[$meta])* pub $field: Count,)*
        }

        impl Counters {
            pub fn entries(&self) -> impl Iterator<Item = Reading> + use<> {
                [$((stringify!($field), self.$field.get()),)*]
                    .into_iter()
                    .map(|(name, value)| Reading { name, help: "", value })
            }
        }
    };
}

counts! {
    /// Requests that needed a value from flash, and those of them that did not get it.
    get_extstore,
    miss_from_extstore,
    badcrc_from_extstore,
    recache_from_extstore,
    extstore_page_allocs,
    extstore_page_evictions,
    extstore_objects_written,
    extstore_bytes_written,
    extstore_objects_read,
    extstore_bytes_read,
    extstore_io_errors,
    /// Values that were evicted, or not waited for, because the disk had stalled.
    extstore_stall_drops,
    /// Times that a write was told to wait for a buffer.
    extstore_write_waits,
}
