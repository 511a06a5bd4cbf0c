//! Moves datagrams, by the kernel's UDP sockets or by DPDK, behind one [`Transport`], and reads a
//! node's memory without it.

#[cfg(feature = "dpdk-flags")]
pub mod dpdk;
pub mod frame;
pub mod one_sided;
mod transport;
pub mod udp;

pub use transport::Transport;
