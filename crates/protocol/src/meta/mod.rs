//! memcached's meta commands: `mg`, `ms`, `md`, `ma`, `me` and `mn`.

mod decode;
mod encode;
mod flags;

pub(super) use decode::decode;
pub use encode::Style;
