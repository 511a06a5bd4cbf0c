//! What a pool is told, and what it counts.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::Steering;

#[derive(Clone, Debug)]
pub struct RouterConfig {
    pub steering: Steering,
    /// The transport's longest payload.
    pub max_payload_bytes: usize,
    /// How many reply datagrams may be owed at once. Busy channels share it, with a few each at
    /// the least and 1,024 at the most.
    pub window_datagrams: usize,
    /// How many usual datagrams the transport can hold, if that is a limit. It outranks the window.
    pub buffer_datagrams: Option<usize>,
    /// Whether this router sweeps, and logs the nodes' health. One of a membership's must.
    pub leads: bool,
    /// Gives each request a datagram of its own, to measure packet rates.
    pub one_request_per_datagram: bool,
    /// How long a node may leave every probe unanswered before it is down.
    pub patience: Duration,
    /// Makes this client's names and nonces. No two pools may share one.
    pub secret: [u64; 2],
}

impl RouterConfig {
    pub const DEFAULT_PATIENCE: Duration = Duration::from_secs(1);

    /// What a user may choose.
    pub const PATIENCES: RangeInclusive<Duration> =
        Duration::from_millis(200)..=Duration::from_secs(60);

    /// The defaults, with a random secret.
    pub fn new(max_payload_bytes: usize) -> Self {
        Self {
            steering: Steering::Owner,
            max_payload_bytes,
            window_datagrams: 64,
            buffer_datagrams: None,
            leads: true,
            one_request_per_datagram: false,
            patience: Self::DEFAULT_PATIENCE,
            secret: crate::random_secret(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// Its directory has been asked for, and requests wait.
    Searching,
    Up,
    /// It or one of its cores has stopped answering, and requests fail at once.
    Down,
}

mica_base::counters! {
    /// One pool's counts for one node. The first three are gauges.
    pub struct NodeCounters {
        /// Whether the node answers.
        up,
        /// The smoothed round trip to the node.
        round_trip_nanoseconds,
        /// The datagram size of the channel that was opened last.
        datagram_bytes,
        /// Requests for the node.
        requests,
        /// Requests that failed and were not applied.
        unavailable,
        /// Writes that failed and may have been applied.
        unknown_outcomes,
        /// Datagrams of requests or credit sent for the first time.
        datagrams_sent,
        /// Datagrams sent again.
        retransmissions,
        /// Reply datagrams that had been received before.
        duplicates,
        /// Channels that the node closed, or that stopped working.
        channels_lost,
        /// Times that the node was found to have restarted.
        restarts,
        /// Times that the node was found to be down.
        outages,
        /// Keys deleted because a write to them had failed.
        replayed_keys,
        /// Keys that a sweep found and deleted.
        swept_keys,
        /// Times that the node was flushed because it may have held old values.
        flushes,
    }
}
