//! The arena as clients see it who read it for themselves.

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, OnceLock};

use mica_protocol::one_sided::{CHUNK_BYTES, Extent, Window};

use super::arena::Arena;
use super::stamps::Stamps;

/// Gives a chunk's RDMA key, or starts to get one.
type Keys = Box<dyn Fn(usize) -> Option<u32> + Send + Sync>;

pub struct Exposure {
    pub stamps: Stamps,
    pub shared_window: Window,
    pub rdma_window: Window,
    arena: Arc<Arena>,
    keys: OnceLock<Keys>,
}

impl Exposure {
    pub(super) fn new(arena: &Arc<Arena>, memory_bytes: usize) -> io::Result<Self> {
        let id = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))? | 2;
        Ok(Self {
            stamps: Stamps::new(arena, memory_bytes)?,
            shared_window: Window(id),
            rdma_window: Window(id ^ 1),
            arena: Arc::clone(arena),
            keys: OnceLock::new(),
        })
    }

    /// The sealed file that holds the arena, if it is shared.
    pub fn file(&self) -> Option<BorrowedFd<'_>> {
        self.arena.file()
    }

    pub fn address(&self) -> usize {
        self.arena.base().expose_provenance()
    }

    /// The parts that are registered one by one. The last is the stamps'.
    pub fn chunks(&self) -> Vec<Range<usize>> {
        let (table, bytes) = (self.stamps.bytes(), CHUNK_BYTES as usize);
        let starts = (0..table.start).step_by(bytes);
        let chunks = starts.map(|start| start..table.start.min(start + bytes));
        chunks.chain([table.clone()]).collect()
    }

    /// Makes a chunk writable, so that its own pages can be pinned.
    pub fn commit(&self, chunk: Range<usize>) -> io::Result<()> {
        self.arena.commit(chunk)
    }

    pub fn set_keys(&self, keys: impl Fn(usize) -> Option<u32> + Send + Sync + 'static) {
        self.keys.get_or_init(|| Box::new(keys));
    }

    /// How to read a range of one chunk through a window, if that can be done yet.
    pub fn extent(&self, window: Window, range: Range<usize>) -> Option<Extent> {
        let (table_start, bytes) = (self.stamps.bytes().start, CHUNK_BYTES as usize);
        let chunk = match range.start < table_start {
            true => range.start / bytes,
            false => table_start.div_ceil(bytes),
        };
        let key = match window {
            _ if window == self.shared_window => self.file().map(|_| 0)?,
            _ if window == self.rdma_window => self.keys.get()?(chunk)?,
            _ => return None,
        };
        Some(Extent {
            offset: range.start as u64,
            bytes: range.len() as u32,
            key,
        })
    }
}
