//! Clients that write a whole pipeline before they read any of its answers.
//!
//! One whose answers do not fit the kernel's buffers waits for the server, which waits for it. So a
//! few at a time have the bound on those buffers lifted, and get as far as they would with memcached.

use super::Streams;
use super::connection::{Connection, Link};

/// How many of one core's connections may have the kernel's whole send buffer.
const MAX_UNBOUNDED: usize = 16;

/// Less input than this cannot have filled a receive buffer.
const BACKED_UP_BYTES: usize = 16 << 10;

impl Streams {
    /// For a connection whose write is blocked, or whose bound has been lifted.
    #[cold]
    pub(super) fn fit_kernel_buffer(&mut self, connection: &mut Connection) {
        let Link::Stream(socket, _) = &connection.link else {
            return;
        };
        if connection.is_unbounded {
            if !connection.readable && !connection.write_blocked {
                socket.bound_output(true);
                self.forget_unbounded(connection);
            }
        } else if connection.readable && socket.received_bytes() >= BACKED_UP_BYTES {
            if self.unbounded_connections == MAX_UNBOUNDED {
                return self.waiting.kernel_buffer.push(connection.session.id());
            }
            socket.bound_output(false);
            connection.is_unbounded = true;
            self.unbounded_connections += 1;
        }
    }

    pub(super) fn forget_unbounded(&mut self, connection: &mut Connection) {
        if std::mem::take(&mut connection.is_unbounded) {
            self.unbounded_connections -= 1;
            while let Some(id) = self.waiting.kernel_buffer.pop() {
                self.waiting.turn.push(id);
            }
        }
    }
}
