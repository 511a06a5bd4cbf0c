//! Commands that act on a whole server, and the payloads of their replies.

mod dump;
mod statistics;

pub use dump::{Cursor, DumpPage};
pub use statistics::{put_stat, stats};

use super::Expiry;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    /// Drops all that is stored by the given time. [`Expiry::Never`] means at once.
    Flush(Expiry),
    /// Answers with lines that [`stats`] reads.
    Stats(StatsGroup),
    ResetStats,
    /// Turns the per-prefix counts of [`StatsGroup::Detail`] on or off.
    Detail(bool),
    /// Sets the memory limit, in MiB.
    MemoryLimit(u32),
    /// Answers with one [`DumpPage`]. Runs on the owner of the cursor's partition.
    Dump(Cursor),
    /// Tunes the flash tier.
    Flash(FlashSetting, u32),
}

/// As in `-o ext_item_size`, `ext_item_age` and `ext_recache_rate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlashSetting {
    ItemSize,
    ItemAge,
    RecacheRate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsGroup {
    General,
    Settings,
    Items,
    Slabs,
    Sizes,
    Connections,
    Detail,
    HotKeys,
    Cores,
}

impl StatsGroup {
    /// The group that a `stats` command's argument names.
    pub fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"" => Self::General,
            b"settings" => Self::Settings,
            b"items" => Self::Items,
            b"slabs" => Self::Slabs,
            b"sizes" => Self::Sizes,
            b"conns" => Self::Connections,
            b"hotkeys" => Self::HotKeys,
            b"cores" => Self::Cores,
            _ => return None,
        })
    }
}
