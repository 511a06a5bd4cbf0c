//! One stock client's stream: login, order and back-pressure. No sockets.

pub mod users;
