//! The queues in which items wait for eviction, oldest first.

/// Every partition has one of each. A policy uses some, and items move only down this list,
/// unless they come back from flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Items that a client can make again, and has yet to ask for.
    Probation,
    /// Items that were written without being missed first, such as sessions and bulk loads.
    Written,
    /// Items that have been used.
    Main,
    /// Items that would have been evicted, but that cost little to keep.
    Retained,
    /// The stubs of items whose values are on flash.
    Flash,
}

pub const QUEUES: usize = Queue::ALL.len();

impl Queue {
    pub const ALL: [Self; 5] = [
        Self::Probation,
        Self::Written,
        Self::Main,
        Self::Retained,
        Self::Flash,
    ];
}
