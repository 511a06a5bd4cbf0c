//! Buffers that connections borrow for a turn, so that an idle one holds none.

use mica_protocol::LARGE_BYTES;

/// How much a turn reads, unless a message needs more.
const READ_BYTES: usize = LARGE_BYTES;

/// A part of a message up to this long is copied out, so that its buffer can be lent again.
const SCRAP_BYTES: usize = 1024;

/// A line's length is not known ahead, so its buffer doubles, up to steps of this size.
const MAX_STEP_BYTES: usize = 2 << 20;

/// Bytes that have been read and not yet consumed.
#[derive(Debug, Default)]
pub struct Input {
    /// Its whole length can be read into.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl From<&[u8]> for Input {
    fn from(bytes: &[u8]) -> Self {
        Self {
            buffer: bytes.to_vec(),
            start: 0,
            end: bytes.len(),
        }
    }
}

impl Input {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    pub fn capacity(&self) -> usize {
        self.buffer.len()
    }

    #[inline]
    pub fn consume(&mut self, bytes: usize) {
        self.start += bytes;
    }

    /// How much the next read adds to a large buffer, for a message known to need `need_bytes` in
    /// all. It gets one only once a small one is full, so announcing a large value costs nothing.
    #[inline]
    pub fn growth_bytes(&self, need_bytes: usize) -> usize {
        let length = self.bytes().len();
        match length >= READ_BYTES && length == self.buffer.len() {
            false => 0,
            // One byte is all that a line is ever known to lack.
            true if need_bytes > length + 1 => need_bytes - length,
            true => length.min(MAX_STEP_BYTES),
        }
    }

    /// Where to read to, for a message known to need `need_bytes` in all. Never empty.
    #[inline]
    pub fn space(&mut self, need_bytes: usize, spares: &mut Spares) -> &mut [u8] {
        let length = self.bytes().len();
        if self.buffer.len() < READ_BYTES {
            self.move_to(spares.input(READ_BYTES), spares);
        } else if length == self.buffer.len() {
            let growth_bytes = self.growth_bytes(need_bytes);
            if length < MAX_STEP_BYTES {
                self.move_to(spares.input(length + growth_bytes), spares);
            } else {
                // The allocator can extend this without holding it twice.
                self.buffer.reserve_exact(growth_bytes);
                self.buffer.resize(length + growth_bytes, 0);
            }
        } else if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, length);
        }

        // A large buffer can be given back only if little of the next message is in it.
        let mut end = self.buffer.len();
        if end > READ_BYTES && need_bytes > length + 1 {
            end = end.min(need_bytes + SCRAP_BYTES);
        }
        &mut self.buffer[self.end..end]
    }

    #[inline]
    pub fn filled(&mut self, bytes: usize) {
        self.end += bytes;
    }

    /// Ends a turn: gives back a buffer that holds little or nothing.
    #[inline]
    pub fn park(&mut self, spares: &mut Spares) {
        if self.buffer.len() >= READ_BYTES && self.bytes().len() <= SCRAP_BYTES {
            spares
                .inputs
                .put(std::mem::replace(self, self.bytes().into()).buffer);
        } else if self.bytes().is_empty() {
            *self = Self::default();
        }
    }

    fn move_to(&mut self, mut buffer: Vec<u8>, spares: &mut Spares) {
        let end = self.bytes().len();
        buffer[..end].copy_from_slice(self.bytes());
        let old = std::mem::replace(
            self,
            Self {
                buffer,
                start: 0,
                end,
            },
        )
        .buffer;
        if old.len() >= READ_BYTES {
            spares.inputs.put(old);
        }
    }
}

/// One core's buffers that are not in use.
#[derive(Debug)]
pub struct Spares {
    inputs: Shelf,
    outputs: Shelf,
}

impl Spares {
    /// Keeps up to `limit_bytes` for input and as much for output.
    pub fn new(limit_bytes: usize) -> Self {
        let shelf = || Shelf {
            buffers: Vec::new(),
            room_bytes: limit_bytes,
        };
        Self {
            inputs: shelf(),
            outputs: shelf(),
        }
    }

    #[inline]
    pub fn lend_output(&mut self, output: &mut Vec<u8>) {
        if output.capacity() == 0 {
            *output = self
                .outputs
                .take(|_| true)
                .unwrap_or_else(|| Vec::with_capacity(4096));
        }
    }

    #[inline]
    pub fn take_back_output(&mut self, output: &mut Vec<u8>) {
        if output.capacity() > 0 {
            output.clear();
            self.outputs.put(std::mem::take(output));
        }
    }

    #[inline]
    fn input(&mut self, bytes: usize) -> Vec<u8> {
        let bytes = bytes.next_multiple_of(READ_BYTES);
        self.inputs
            .take(|length| (bytes..=bytes + bytes / 4).contains(&length))
            .unwrap_or_else(|| vec![0; bytes])
    }
}

/// The last buffer put is the first taken, being the likeliest to be in cache.
#[derive(Debug)]
struct Shelf {
    buffers: Vec<Vec<u8>>,
    room_bytes: usize,
}

impl Shelf {
    #[inline]
    fn take(&mut self, suits: impl Fn(usize) -> bool) -> Option<Vec<u8>> {
        let index = self
            .buffers
            .iter()
            .rposition(|buffer| suits(buffer.len()))?;
        let buffer = self.buffers.swap_remove(index);
        self.room_bytes += buffer.capacity();
        Some(buffer)
    }

    /// Makes room by dropping the oldest, so the shelf follows the sizes in use.
    #[inline]
    fn put(&mut self, buffer: Vec<u8>) {
        while self.room_bytes < buffer.capacity() {
            if self.buffers.is_empty() {
                return;
            }
            self.room_bytes += self.buffers.remove(0).capacity();
        }
        self.room_bytes -= buffer.capacity();
        self.buffers.push(buffer);
    }
}
