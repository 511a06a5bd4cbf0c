//! The only I/O: kernel streams, kernel UDP and DPDK.

pub mod dpdk;
pub mod frame;
pub mod listen;
pub mod stream;
pub mod tls;
mod transport;
pub mod udp;

pub use transport::Transport;
