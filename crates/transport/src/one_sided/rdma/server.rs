//! A node's end: it sets connections up, and registers chunks of its memory when they are first
//! wanted. The device answers the reads.

use std::io::{self, Read};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use mica_protocol::one_sided::Window;
use sideway::ibverbs::AccessFlags;
use sideway::ibverbs::memory_region::MemoryRegion;
use socket2::{SockRef, TcpKeepalive};

use super::{Port, explain, receive_hello, send_hello};

const MAX_CONNECTIONS: usize = 1024;
const STACK_BYTES: usize = 256 << 10;
const KEEPALIVE: Duration = Duration::from_secs(60);

/// How long after a refusal the next registration is tried.
const RETRY: Duration = Duration::from_secs(2);

/// What is to be read. It must stay mapped for as long as this exists, and a chunk must keep its
/// pages once it has been committed.
pub trait Memory: Send + Sync + 'static {
    fn window(&self) -> Window;
    fn address(&self) -> usize;
    /// Their offsets.
    fn chunks(&self) -> Vec<Range<usize>>;
    fn commit(&self, chunk: Range<usize>) -> io::Result<()>;
}

/// Dropping it admits no more clients.
pub struct Server {
    pub address: SocketAddr,
    listener: TcpListener,
    shared: Arc<Shared>,
    wanted: mpsc::Sender<usize>,
}

struct Shared {
    port: Port,
    chunks: Vec<Chunk>,
    memory: Box<dyn Memory>,
    pinned_bytes: AtomicU64,
    /// Each connection holds a clone.
    connections: Arc<()>,
}

struct Chunk {
    offsets: Range<usize>,
    is_wanted: AtomicBool,
    region: OnceLock<Arc<MemoryRegion>>,
}

impl Server {
    pub fn start(
        address: SocketAddr,
        memory: impl Memory,
        is_allowed: impl Fn(IpAddr) -> bool + Send + 'static,
    ) -> io::Result<Self> {
        let chunk = |offsets| Chunk {
            offsets,
            is_wanted: false.into(),
            region: OnceLock::new(),
        };
        let shared = Arc::new(Shared {
            port: Port::with_address(address.ip())?,
            chunks: memory.chunks().into_iter().map(chunk).collect(),
            memory: Box::new(memory),
            pinned_bytes: 0.into(),
            connections: Arc::new(()),
        });
        let (listener, (wanted, wishes)) = (TcpListener::bind(address)?, mpsc::channel());
        let (door, acceptor, pinner) = (
            listener.try_clone()?,
            Arc::clone(&shared),
            Arc::clone(&shared),
        );
        thread::Builder::new()
            .name("rdma door".into())
            .spawn(move || acceptor.accept(&door, is_allowed))?;
        (thread::Builder::new().name("rdma pinning".into()))
            .spawn(move || wishes.into_iter().for_each(|number| pinner.pin(number)))?;
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            shared,
            wanted,
        })
    }

    /// A chunk's read-only key. If it has none yet, it will soon.
    pub fn key(&self, number: usize) -> Option<u32> {
        let chunk = &self.shared.chunks[number];
        let region = chunk.region.get();
        if region.is_none() && !chunk.is_wanted.swap(true, Relaxed) {
            let _ = self.wanted.send(number);
        }
        Some(region?.rkey())
    }

    pub fn pinned_bytes(&self) -> u64 {
        self.shared.pinned_bytes.load(Relaxed)
    }

    pub fn connections(&self) -> usize {
        Arc::strong_count(&self.shared.connections) - 1
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Read);
    }
}

impl Shared {
    fn accept(self: Arc<Self>, listener: &TcpListener, is_allowed: impl Fn(IpAddr) -> bool) {
        loop {
            let (stream, peer) = match listener.accept() {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
                Err(_) => {
                    thread::sleep(Duration::from_millis(100));
                    continue;
                }
            };
            if is_allowed(peer.ip()) && Arc::strong_count(&self.connections) <= MAX_CONNECTIONS {
                let (shared, place) = (Arc::clone(&self), Arc::clone(&self.connections));
                let _ = thread::Builder::new()
                    .stack_size(STACK_BYTES)
                    .spawn(move || {
                        if let Err(error) = shared.attend(&stream, peer.ip()) {
                            log::debug!("RDMA with {peer} has ended: {error}");
                        }
                        drop(place);
                    });
            }
        }
    }

    /// Keeps a queue pair for the client until it hangs up.
    fn attend(&self, mut stream: &TcpStream, peer: IpAddr) -> io::Result<()> {
        let theirs = receive_hello(stream)?;
        let (mut pair, _completions, mut ours) =
            self.port.queue_pair(1, AccessFlags::RemoteRead)?;
        (ours.window, ours.address) = (self.memory.window().0, self.memory.address() as u64);
        self.port.connect(&mut pair, peer, &ours, &theirs)?;
        send_hello(stream, &ours)?;
        SockRef::from(stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        stream.set_read_timeout(None)?;
        stream.read_exact(&mut [0])
    }

    fn pin(&self, number: usize) {
        let Chunk {
            offsets,
            is_wanted,
            region,
        } = &self.chunks[number];
        // The right to write locally makes the kernel pin the chunk's own pages, and not the zero page.
        let access = AccessFlags::RemoteRead | AccessFlags::LocalWrite;
        let registered = self.memory.commit(offsets.clone()).and_then(|()| {
            let start = self.memory.address() + offsets.start;
            // SAFETY: the memory outlives the region, and no request ever has the device write it.
            unsafe { self.port.domain.reg_mr(start, offsets.len(), access) }.map_err(explain)
        });
        match registered {
            Ok(registered) => {
                self.pinned_bytes.fetch_add(offsets.len() as u64, Relaxed);
                region.get_or_init(|| registered);
            }
            Err(error) => {
                log::warn!(
                    "cannot pin memory for RDMA, so clients use ordinary gets; raise `ulimit -l` ({error})"
                );
                thread::sleep(RETRY);
                is_wanted.store(false, Relaxed);
            }
        }
    }
}
