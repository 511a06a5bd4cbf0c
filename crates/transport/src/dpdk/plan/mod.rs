//! Every choice about a host, as a plain function of what it and its devices report.
//!
//! Nothing here calls DPDK, so the tests can give it the limits of NICs that are not at hand.

pub mod cpus;
pub mod ports;
pub mod recovery;
pub mod rules;
