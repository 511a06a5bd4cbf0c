//! Stock clients over the kernel: TCP, Unix sockets and TLS, and stock UDP's sessions.
//!
//! A [`Front`] is the process's door, and each core drives one [`Streams`]. The first core accepts
//! connections and deals them out in turn; a connection then stays on its core.

mod accept;
mod buffers;
mod connection;
mod doorbell;
mod front;
mod kernel_buffers;
mod poller;
mod registry;
mod settings;
mod socket;
mod stats;
mod stopping;
mod streams;
#[cfg(test)]
mod tests;
mod timeouts;
mod waiting;
mod write_ahead;

pub use doorbell::Doorbell;
pub use front::{Front, Role};
pub use settings::Common;
pub use streams::Streams;
