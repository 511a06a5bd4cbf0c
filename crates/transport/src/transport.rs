//! What the kernel's UDP sockets and DPDK's queues have in common.

use std::io;
use std::os::fd::RawFd;

use mica_protocol::datagram::{Datagram, Outbox};

/// One core's way of moving datagrams. No call blocks.
pub trait Transport: Send {
    /// Makes the calling thread the one that drives this transport. DPDK pins it to the core's CPU.
    fn attach(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Takes what has arrived, up to one burst a socket or queue, and shows it to `handle` in
    /// one call or several. Returns whether more may be waiting, in which case the descriptors
    /// will not signal it.
    fn receive(&mut self, handle: &mut dyn FnMut(&[Datagram<'_>])) -> bool;

    /// Notes that one of [`descriptors`](Self::descriptors) has become readable.
    fn mark_ready(&mut self, _descriptor: RawFd) {}

    /// Like [`receive`](Self::receive), but spends no system call on a socket unless it was marked
    /// ready or was left with more. It is cheap enough to call on every turn of a loop.
    fn receive_ready(&mut self, handle: &mut dyn FnMut(&[Datagram<'_>])) -> bool {
        self.receive(handle)
    }

    /// Sends and empties `outbox`. What cannot be sent now is dropped and counted.
    fn send(&mut self, outbox: &mut Outbox);

    /// What becomes readable when a datagram arrives. Empty if the transport must be polled.
    fn descriptors(&self) -> Vec<RawFd>;

    /// The longest payload worth trying. A path may carry less, which a probe will show.
    fn max_payload_bytes(&self) -> usize;

    /// How many datagrams of 1,400 bytes can wait to be received, or sent, if the host sets the limit.
    fn buffer_datagrams(&self) -> Option<usize> {
        None
    }
}
