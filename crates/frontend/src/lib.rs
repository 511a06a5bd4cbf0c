//! What `micad` and the proxy share: serving stock clients, flags, metrics and the process's life.

pub mod connection;
pub mod flags;
pub mod listen;
pub mod logins;
pub mod manual;
pub mod metrics;
pub mod process;
pub mod stream;
#[cfg(test)]
mod test_backend;
pub mod tls;
