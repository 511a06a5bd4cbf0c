//! Moves datagrams, by the kernel's UDP sockets or by DPDK, behind one [`Transport`].

#[cfg(feature = "dpdk-flags")]
pub mod dpdk;
pub mod frame;
mod transport;
pub mod udp;

pub use transport::Transport;
