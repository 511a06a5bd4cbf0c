//! The only I/O: kernel streams, kernel UDP and DPDK.

mod transport;
pub mod udp;

pub use transport::Transport;
