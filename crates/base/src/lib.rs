//! The few things that every layer of mica needs, and that know nothing of caching.

pub mod counter;
pub mod text_file;
pub mod wall_clock;
