//! One stock client's stream: login, order and back-pressure. No sockets.
//!
//! `micad` and the proxy run the same sessions over different [`Backend`]s. Answers leave in the
//! order of their requests, and no request passes an earlier one for its key. A session that
//! cannot go on says what it waits for, so its caller stops reading instead of buffering.

mod admin;
mod backend;
mod batch;
mod context;
mod output;
mod reply_queue;
mod room;
mod session;
#[cfg(test)]
mod tests;
mod watch;

pub use backend::{Backend, Ticket};
pub use batch::{Batcher, Turn};
pub use context::{Context, Counters, Hook, Policy};
pub use output::Output;
pub use reply_queue::MAX_IN_FLIGHT;
pub use room::Room;
pub(crate) use session::SHORT_OUTPUT_BYTES;
pub use session::{Pause, Session};
pub use watch::{CloseReason, Watchers};
