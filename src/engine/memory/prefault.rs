//! Faults in the next huge pages on a thread of its own, so that no request waits for one.
//!
//! The kernel clears a huge page when it is first touched. In a virtual machine whose host has yet
//! to back that memory, this takes milliseconds.

use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::{io, thread};

use super::arena::{Arena, CHUNK_BYTES};

/// The thread sleeps until it is asked, and ends when this is dropped.
pub struct Prefaulter(SyncSender<usize>);

impl Prefaulter {
    pub fn start(arena: Arc<Arena>) -> io::Result<Self> {
        let (sender, starts) = mpsc::sync_channel(4);
        thread::Builder::new()
            .name("prefault".into())
            .spawn(move || {
                for start in starts {
                    arena.populate(start..start + CHUNK_BYTES);
                }
            })?;
        Ok(Self(sender))
    }

    /// Asks for the chunk that starts at this byte.
    pub fn want(&self, start: usize) {
        // If the thread is behind, the worker takes the fault itself.
        let _ = self.0.try_send(start);
    }
}
