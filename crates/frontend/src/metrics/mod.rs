//! `--metrics`: Prometheus metrics and health probes over HTTP.
//!
//! Requests pay nothing for them. Workers keep plain per-core counters, and a thread of its own
//! reads those when it is scraped and sleeps otherwise.

mod binding;
mod dpdk;
pub mod http;
mod memcached;
mod native;
mod scrape;
#[cfg(test)]
mod tests;

pub use binding::Binding;
pub use http::Exporter;
pub use scrape::{Labels, Scrape, by_powers_of_two};

/// What a program shows. Both methods run on the exporter's thread.
pub trait Collector: Send + 'static {
    /// Answers `/metrics`.
    fn collect(&self, scrape: &mut Scrape);

    /// Answers `/readyz`: why clients should not be sent here now, if there is a reason.
    fn ready(&self) -> Result<(), String>;
}
