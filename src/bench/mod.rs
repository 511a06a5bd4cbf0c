//! The measurements behind `mica bench`. Each checks every value that it reads, so a wrong answer
//! never counts as speed.

pub mod client;
pub mod engine;
pub mod hit_ratio;
mod items;
mod load;
mod look_aside;
pub mod memory;
pub mod native;
mod phase;
mod popularity;
mod progress;
mod report;
mod session;
pub mod tcp;
mod workloads;

pub use items::{Keys, MIN_KEY_BYTES, is_value, put_value};
pub use load::Load;
pub use popularity::Popularity;
pub use progress::Progress;
pub use report::Report;

/// Why a measurement stopped, in words for its user.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

#[cfg(test)]
fn from_flags<A: clap::Args>(flags: &[&str]) -> A {
    let command = A::augment_args(clap::Command::new("bench"));
    A::from_arg_matches(&command.no_binary_name(true).get_matches_from(flags)).unwrap()
}
