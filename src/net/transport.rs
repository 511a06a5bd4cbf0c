//! What the kernel's UDP sockets and DPDK's queues have in common.

use std::os::fd::RawFd;

use crate::protocol::datagram::{Datagram, Outbox};

/// One core's way of moving datagrams. No call blocks.
pub trait Transport: Send {
    /// Takes what has arrived, up to one burst a socket or queue, and shows it to `handle`.
    /// Returns whether more may be waiting, in which case the descriptors will not signal it.
    fn receive(&mut self, handle: &mut dyn FnMut(&[Datagram<'_>])) -> bool;

    /// Sends and empties `outbox`. What cannot be sent now is dropped and counted.
    fn send(&mut self, outbox: &mut Outbox);

    /// What becomes readable when a datagram arrives. Empty if the transport must be polled.
    fn descriptors(&self) -> Vec<RawFd>;

    /// The longest payload that crosses the link unfragmented.
    fn max_payload_bytes(&self) -> usize;
}
