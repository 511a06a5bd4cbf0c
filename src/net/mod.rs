//! The only I/O: kernel streams, kernel UDP and DPDK.

mod transport;

pub use transport::Transport;
