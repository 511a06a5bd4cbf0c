//! The measurements behind `mica bench`. Each checks every value that it reads, so a wrong answer
//! never counts as speed.

mod items;
mod load;
pub mod native;
mod phase;
mod popularity;
mod progress;
mod report;
pub mod tcp;

pub use items::{Keys, MIN_KEY_BYTES, is_value, put_value};
pub use load::Load;
pub use popularity::Popularity;
pub use progress::Progress;
pub use report::Report;

/// Why a measurement stopped, in words for its user.
pub type Error = Box<dyn std::error::Error + Send + Sync>;
