//! A client's connection. Reads are posted and awaited on the caller's thread, one value at a time.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use mica_protocol::one_sided::{Extent, STAMP_BYTES, Ticket, Window};
use sideway::ibverbs::AccessFlags;
use sideway::ibverbs::completion::{BasicCompletionQueue, WorkCompletionStatus};
use sideway::ibverbs::memory_region::MemoryRegion;
use sideway::ibverbs::queue_pair::{
    BasicQueuePair, PostSendGuard, QueuePair, SetScatterGatherEntry, WorkRequestFlags,
};

use super::{PATIENCE, Port, explain, receive_hello, send_hello};
use crate::one_sided::Reader;

/// The most that is read in one round. A longer value takes several.
const BUFFER_BYTES: usize = 256 << 10;
const MAX_REQUESTS: usize = 64;

/// How long a round may hold up its caller before the connection is given up.
const ROUND_PATIENCE: Duration = Duration::from_millis(250);

pub struct Connection {
    /// `None` once a read has failed.
    queue: Mutex<Option<Queue>>,
    /// The node says nothing more on it, so anything to read is its end.
    stream: TcpStream,
}

/// The device writes the buffer for as long as the fields before it exist.
struct Queue {
    pair: BasicQueuePair,
    completions: Arc<BasicCompletionQueue>,
    region: Arc<MemoryRegion>,
    buffer: Vec<u8>,
    node_address: u64,
}

impl Connection {
    /// Fails unless the node at the address is the one that has this window.
    pub fn open(address: SocketAddr, window: Window) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&address, PATIENCE)?;
        let port = Port::with_address(stream.local_addr()?.ip())?;
        let mut buffer = vec![0_u8; BUFFER_BYTES];
        let start = buffer.as_mut_ptr().expose_provenance();
        // SAFETY: the buffer is never resized, and outlives the region.
        let region = unsafe {
            port.domain
                .reg_mr(start, BUFFER_BYTES, AccessFlags::LocalWrite)
        };
        let region = region.map_err(explain)?;

        let (mut pair, completions, ours) =
            port.queue_pair(MAX_REQUESTS as u32, AccessFlags::none())?;
        send_hello(&stream, &ours)?;
        let theirs = receive_hello(&stream)?;
        if theirs.window != window.0 {
            return Err(io::Error::other("it is another node's"));
        }
        port.connect(&mut pair, address.ip(), &ours, &theirs)?;
        stream.set_nonblocking(true)?;
        let queue = Queue {
            pair,
            completions,
            region,
            buffer,
            node_address: theirs.address,
        };
        let queue = Mutex::new(Some(queue));
        Ok(Self { queue, stream })
    }
}

impl Reader for Connection {
    fn read(&self, ticket: &Ticket, out: &mut Vec<u8>) -> io::Result<u64> {
        let mut place = self.queue.lock().expect("nothing panics under this lock");
        let queue = place.as_mut().ok_or(ErrorKind::NotConnected)?;
        queue.read(ticket, out).inspect_err(|_| *place = None)
    }

    fn is_broken(&self) -> bool {
        !(self.stream.peek(&mut [0])).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}

impl Queue {
    fn read(&mut self, ticket: &Ticket, out: &mut Vec<u8>) -> io::Result<u64> {
        let pieces = ticket.extents.iter().flat_map(|extent| {
            (0..extent.bytes).step_by(BUFFER_BYTES).map(|done| Extent {
                offset: extent.offset.wrapping_add(done.into()),
                bytes: (extent.bytes - done).min(BUFFER_BYTES as u32),
                key: extent.key,
            })
        });
        let mut pieces = pieces.chain([ticket.stamp_place]).peekable();
        while pieces.peek().is_some() {
            let (mut guard, mut filled) = (self.pair.start_post_send(), 0);
            let fits =
                |piece: &Extent, filled: usize| filled + piece.bytes as usize <= BUFFER_BYTES;
            for number in 1..=MAX_REQUESTS {
                let piece = pieces.next().expect("it was peeked at");
                let target = self.region.get_ptr() + filled;
                filled += piece.bytes as usize;
                let is_last =
                    number == MAX_REQUESTS || !pieces.peek().is_some_and(|next| fits(next, filled));
                let flags = if is_last {
                    WorkRequestFlags::Signaled
                } else {
                    WorkRequestFlags::none()
                };
                let source = self.node_address.wrapping_add(piece.offset);
                let request = guard.construct_wr(0, flags).setup_read(piece.key, source);
                // SAFETY: the target lies in the region, and nothing reads it until the round ends.
                unsafe { request.setup_sge(self.region.lkey(), target as u64, piece.bytes) };
                if is_last {
                    break;
                }
            }
            guard.post().map_err(explain)?;
            self.await_round()?;
            out.extend_from_slice(&self.buffer[..filled]);
        }
        let stamp = *out.last_chunk().expect("the stamp was read last");
        out.truncate(out.len() - STAMP_BYTES);
        Ok(u64::from_le_bytes(stamp))
    }

    fn await_round(&self) -> io::Result<()> {
        let deadline = Instant::now() + ROUND_PATIENCE;
        loop {
            let is_late = Instant::now() >= deadline;
            match self
                .completions
                .start_poll()
                .ok()
                .and_then(|mut done| done.next())
            {
                Some(done) if done.status() == WorkCompletionStatus::Success as u32 => {
                    return Ok(());
                }
                Some(done) => {
                    let status = WorkCompletionStatus::from(done.status());
                    return Err(io::Error::other(format!("a read failed: {status:?}")));
                }
                None if is_late => return Err(ErrorKind::TimedOut.into()),
                None => std::thread::yield_now(),
            }
        }
    }
}
