//! memcached's `-o ext_*` options.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use mica_protocol::control::FlashSetting;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// Each file, and its size. Not empty, and none is smaller than a page.
    pub files: Vec<(PathBuf, u64)>,
    /// The ring is reused a page at a time. This and the next are multiples of 4 KiB.
    pub page_bytes: u64,
    pub buffer_bytes: usize,
    pub reading_threads: usize,
    /// The least that an item must take, as memcached counts, to go to flash.
    pub item_bytes: u32,
    /// An item that has been idle this long goes there even while memory is free.
    pub item_age_seconds: u32,
    /// One in so many second hits brings its value back to memory. Zero means none.
    pub recache_rate: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            files: Vec::new(),
            page_bytes: 64 << 20,
            buffer_bytes: 4 << 20,
            reading_threads: 4,
            item_bytes: 512,
            item_age_seconds: u32::MAX,
            recache_rate: 1,
        }
    }
}

/// Those that the `extstore` command can change.
pub struct Settings([AtomicU32; 3]);

impl Settings {
    pub(super) fn new(config: &Config) -> Self {
        let settings = Self(Default::default());
        settings.set(FlashSetting::ItemSize, config.item_bytes);
        settings.set(FlashSetting::ItemAge, config.item_age_seconds);
        settings.set(FlashSetting::RecacheRate, config.recache_rate);
        settings
    }

    #[inline]
    pub fn get(&self, setting: FlashSetting) -> u32 {
        self.0[setting as usize].load(Relaxed)
    }

    pub fn set(&self, setting: FlashSetting, value: u32) {
        self.0[setting as usize].store(value, Relaxed);
    }
}
