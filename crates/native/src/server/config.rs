//! What a server core is told, and what it counts.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::Directory;

#[derive(Clone, Debug)]
pub struct ServerConfig {
    /// The same on every core.
    pub directory: Directory,
    /// The directory's port.
    pub port: u16,
    /// The transport's longest payload.
    pub max_payload_bytes: usize,
    /// How many usual datagrams the transport can hold, if that is a limit.
    pub buffer_datagrams: Option<usize>,
    /// Who is answered. Empty means everyone.
    pub allow: Vec<IpNet>,
    /// Past this many channels, or 65,536, the least recently used are closed.
    pub max_channels: usize,
    /// The same, for the memory of all channels' buffers. Large transfers wait past half of it.
    pub max_buffer_bytes: usize,
    /// Keys cookies and tokens.
    pub secret: [u64; 2],
}

impl ServerConfig {
    /// Answers everyone, with the default limits and a random secret.
    pub fn new(directory: Directory, port: u16, max_payload_bytes: usize) -> Self {
        Self {
            // A growing buffer can take twice its contents, and one channel has two.
            max_buffer_bytes: (32 << 20) + 4 * directory.max_item_bytes,
            directory,
            port,
            max_payload_bytes,
            buffer_datagrams: None,
            allow: Vec::new(),
            max_channels: 16_384,
            secret: crate::random_secret(),
        }
    }
}

/// Whether `peer` is in one of `networks`. An empty list allows everyone.
#[inline]
pub fn is_allowed(networks: &[IpNet], peer: IpAddr) -> bool {
    networks.is_empty()
        || networks
            .iter()
            .any(|net| net.contains(&peer.to_canonical()))
}

mica_base::counters! {
    /// One core's counts. `open_channels` and `buffer_bytes` are gauges.
    pub struct ServerCounters {
        /// Native datagrams received.
        datagrams_received,
        /// Native requests run.
        requests,
        /// Native requests refused as malformed, or as writes with another key's hash.
        invalid_requests,
        /// Datagrams that repeated an exchange that had been run.
        duplicates,
        /// Reply datagrams sent again.
        retransmissions,
        /// Datagrams that arrived ahead of their turn.
        reordered,
        /// Datagrams dropped because their sender is not allowed.
        dropped_not_allowed,
        /// Datagrams dropped because they could not be read.
        dropped_malformed,
        /// Datagrams dropped because they are of another protocol or version.
        dropped_other_version,
        /// Datagrams dropped because their channel is closed.
        dropped_unknown_channel,
        /// Datagrams dropped because they were too far ahead.
        dropped_out_of_window,
        /// Handshakes dropped because a later one had been made.
        dropped_old_handshake,
        /// Channels opened.
        channels_opened,
        /// Channels closed for being idle.
        channels_expired,
        /// Channels closed to make room for others.
        channels_evicted,
        /// Channels closed for sending more than the protocol allows.
        channels_overfed,
        /// Channels that are open.
        open_channels,
        /// Bytes in channels' buffers.
        buffer_bytes,
    }
}
