//! A way into each node's memory, which a thread of its own opens, and opens again when it breaks.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, RwLock, Weak};
use std::thread;
use std::time::{Duration, Instant};

use mica_protocol::control::StatsGroup;
use mica_protocol::one_sided::{Offer, Ticket, Window};
use mica_protocol::{Command, Control};
use mica_transport::one_sided::{Reader, shared};

use crate::Pending;
use crate::queue::{Queue, Target};

const TICK: Duration = Duration::from_millis(100);

/// The pause between attempts on one node doubles up to this.
const MAX_PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Links(RwLock<HashMap<SocketAddr, Arc<Link>>>);

pub struct Link {
    pub window: Window,
    reader: Box<dyn Reader>,
    has_failed: AtomicBool,
}

/// The failures to reach one node since it last had a link.
struct Attempts {
    next: Instant,
    pause: Duration,
    problem: String,
}

impl Link {
    /// As [`Reader::read`].
    pub fn read(&self, ticket: &Ticket, out: &mut Vec<u8>) -> Option<u64> {
        let outcome = self.reader.read(ticket, out);
        if let Err(error) = &outcome
            && !self.has_failed.swap(true, Relaxed)
        {
            log::warn!("falling back to ordinary gets: {error}");
        }
        outcome.ok()
    }
}

impl Links {
    /// The thread ends when the result is dropped.
    pub fn start(queue: &Arc<Queue>) -> io::Result<Arc<Self>> {
        let links = Arc::new(Self::default());
        let (weak, queue) = (Arc::downgrade(&links), Arc::clone(queue));
        thread::Builder::new()
            .name("mica-one-sided".into())
            .spawn(move || Self::tend(&weak, &queue))?;
        Ok(links)
    }

    pub fn to(&self, node: SocketAddr) -> Option<Arc<Link>> {
        let links = self.0.read().expect("nothing panics under this lock");
        links
            .get(&node)
            .filter(|link| !link.has_failed.load(Relaxed))
            .cloned()
    }

    fn tend(links: &Weak<Self>, queue: &Arc<Queue>) {
        let mut failures: HashMap<SocketAddr, Attempts> = HashMap::new();
        while let Some(links) = links.upgrade() {
            let nodes = queue.nodes();
            let is_member =
                |address: &SocketAddr| nodes.iter().any(|node| node.address == *address);
            failures.retain(|address, _| is_member(address));
            let mut open = links.0.write().expect("nothing panics under this lock");
            let count = open.len();
            open.retain(|address, link| {
                is_member(address) && !link.has_failed.load(Relaxed) && !link.reader.is_broken()
            });
            let has_lost = open.len() < count;
            drop(open);
            if has_lost {
                // Their tickets would keep a dead node's memory from being freed.
                queue.keep_tickets().forget_all();
            }

            for node in nodes
                .iter()
                .filter(|node| node.is_up() && links.to(node.address).is_none())
            {
                if failures
                    .get(&node.address)
                    .is_some_and(|attempts| Instant::now() < attempts.next)
                {
                    continue;
                }
                let last = failures.remove(&node.address);
                match connect(queue, node.address) {
                    Ok(link) => {
                        log::info!("reading the memory of {} one-sidedly", node.server);
                        let mut open = links.0.write().expect("nothing panics under this lock");
                        open.insert(node.address, Arc::new(link));
                    }
                    Err(problem) => {
                        if last.as_ref().is_none_or(|last| last.problem != problem) {
                            log::warn!("using ordinary gets for {}: {problem}", node.server);
                        }
                        let pause = last.map_or(TICK, |last| (2 * last.pause).min(MAX_PAUSE));
                        let next = Instant::now() + pause;
                        failures.insert(
                            node.address,
                            Attempts {
                                next,
                                pause,
                                problem,
                            },
                        );
                    }
                }
            }
            drop(links);
            thread::sleep(TICK);
        }
    }
}

/// Opens the best of the ways that the node offers, or says why none works.
fn connect(queue: &Arc<Queue>, node: SocketAddr) -> Result<Link, String> {
    let settings = Command::Control(Control::Stats(StatsGroup::Settings));
    let answer = Pending::new(queue.try_push(Target::Node(node), settings)).wait();
    let offer = Offer::read(&answer.map_err(|error| error.to_string())?.value);
    let link = |window, reader| Link {
        window,
        reader,
        has_failed: false.into(),
    };

    let mut problems = Vec::new();
    if let Some((window, path)) = offer.socket {
        match shared::Mapping::open(&path, window) {
            Ok(mapping) => return Ok(link(window, Box::new(mapping) as Box<dyn Reader>)),
            Err(error) => problems.push(format!("{}: {error}", path.display())),
        }
    }
    if let Some((window, address)) = offer.rdma {
        match open_rdma(address, window) {
            Ok(reader) => return Ok(link(window, reader)),
            Err(error) => problems.push(format!("RDMA at {address}: {error}")),
        }
    }
    Err(match problems.is_empty() {
        true => "it has neither --one-sided-socket nor --rdma".into(),
        false => problems.join("; "),
    })
}

#[cfg(feature = "rdma")]
fn open_rdma(address: SocketAddr, window: Window) -> io::Result<Box<dyn Reader>> {
    Ok(Box::new(mica_transport::one_sided::rdma::Connection::open(
        address, window,
    )?))
}

#[cfg(not(feature = "rdma"))]
fn open_rdma(_: SocketAddr, _: Window) -> io::Result<Box<dyn Reader>> {
    Err(io::Error::other(
        "this program was built without the feature `rdma`",
    ))
}
