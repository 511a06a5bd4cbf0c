//! MICA's request direction: the client maps key to partition to core, and names the core by its
//! UDP port, so that a NIC can steer the packet without reading it.

use std::net::SocketAddr;

use mica_protocol::Mode;
use mica_protocol::{Command, Request};

use super::Directory;

/// Which cores a client sends to. All but the default give up the order of requests in flight.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Steering {
    /// The owner of the key's partition.
    #[default]
    Owner,
    /// Each core in turn for a `Get`, where the mode lets any core read. The caller promises that
    /// no write to its key is in flight with it.
    SpreadReads,
    /// Each core in turn for all that the mode lets any core run. For measuring steering's worth.
    AnyCore,
}

impl Steering {
    /// Whether `command` may go to a core that does not own its key.
    #[inline]
    pub(super) fn spreads(self, mode: Mode, command: &Command<'_>) -> bool {
        match (self, command) {
            (Self::Owner, _) | (_, Command::Control(_)) => false,
            (_, Command::Get) => mode != Mode::Erew,
            _ => self == Self::AnyCore && mode == Mode::Crcw,
        }
    }
}

/// The core that can run `request` in every mode.
#[inline]
pub(super) fn owner(directory: &Directory, request: &Request<'_>) -> usize {
    directory.owners[request.partition(directory.partitions())].into()
}

/// Where `core` listens, on the node whose directory is at `node`.
pub(super) fn address_of_core(node: SocketAddr, core: u16) -> SocketAddr {
    let mut address = node;
    address.set_port(node.port().wrapping_add(core).wrapping_add(1));
    address
}

/// The core that `port` names, on a node whose directory is at `directory_port`.
#[inline]
pub(super) fn core_of_port(directory_port: u16, port: u16) -> Option<usize> {
    usize::from(port).checked_sub(usize::from(directory_port) + 1)
}
