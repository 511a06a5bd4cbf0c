//! A way into each node's memory, which a thread of its own opens, and opens again when it breaks.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock, RwLock, Weak};
use std::thread;
use std::time::{Duration, Instant};

use mica_protocol::Control;
use mica_protocol::control::StatsGroup;
use mica_protocol::one_sided::{Offer, Ticket, Window};
use mica_transport::one_sided::{Reader, shared};

use crate::Pending;
use crate::call::Call;
use crate::queue::Queue;

const TICK: Duration = Duration::from_millis(100);

/// The pause between attempts on one node doubles up to this.
const MAX_PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Links(RwLock<HashMap<SocketAddr, Arc<Link>>>);

pub struct Link {
    pub window: Window,
    reader: Box<dyn Reader>,
    /// Why a read failed, for the thread to log when it closes the link.
    failure: OnceLock<io::Error>,
}

/// The latest attempts on one node. Those that worked count too: a link that opens and then cannot
/// read holds up a caller each time.
struct Attempts {
    next: Instant,
    pause: Duration,
    /// Why the last one failed, if it did.
    problem: Option<String>,
}

impl Link {
    /// As [`Reader::read`].
    pub fn read(&self, ticket: &Ticket, out: &mut Vec<u8>) -> Option<u64> {
        let outcome = self.reader.read(ticket, out);
        outcome.map_err(|error| self.failure.set(error)).ok()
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
            .filter(|link| link.failure.get().is_none())
            .cloned()
    }

    fn tend(links: &Weak<Self>, queue: &Arc<Queue>) {
        let mut attempts: HashMap<SocketAddr, Attempts> = HashMap::new();
        while let Some(links) = links.upgrade() {
            let nodes = queue.nodes();
            let is_member =
                |address: &SocketAddr| nodes.iter().any(|node| node.address == *address);
            attempts.retain(|address, _| is_member(address));
            let mut open = links.0.write().expect("nothing panics under this lock");
            let lost = Vec::from_iter(open.extract_if(|address, link| {
                !is_member(address) || link.failure.get().is_some() || link.reader.is_broken()
            }));
            // One that fails from here on stays until the next sweep, which does what it calls for.
            let up = nodes.iter().filter(|node| node.is_up());
            let unlinked = Vec::from_iter(up.filter(|node| !open.contains_key(&node.address)));
            drop(open);
            if !lost.is_empty() {
                // Their tickets would keep a dead node's memory from being freed.
                queue.keep_tickets().forget_all();
            }
            for (_, link) in lost {
                if let Some(error) = link.failure.get() {
                    log::warn!("falling back to ordinary gets: {error}");
                }
            }

            for node in unlinked {
                let attempts = attempts.entry(node.address).or_insert_with(Attempts::new);
                if !attempts.begin(Instant::now()) {
                    continue;
                }
                match connect(queue, node.address) {
                    Ok(link) => {
                        log::info!("reading the memory of {} one-sidedly", node.server);
                        attempts.problem = None;
                        let mut open = links.0.write().expect("nothing panics under this lock");
                        open.insert(node.address, Arc::new(link));
                    }
                    Err(problem) => {
                        if attempts.problem.as_ref() != Some(&problem) {
                            log::warn!("using ordinary gets for {}: {problem}", node.server);
                        }
                        attempts.problem = Some(problem);
                    }
                }
            }
            drop(links);
            thread::sleep(TICK);
        }
    }
}

impl Attempts {
    fn new() -> Self {
        Self {
            next: Instant::now(),
            pause: TICK,
            problem: None,
        }
    }

    /// Whether another may be made now, which is then counted. A long calm forgives the earlier ones.
    fn begin(&mut self, now: Instant) -> bool {
        if now < self.next {
            return false;
        }
        if now > self.next + MAX_PAUSE {
            self.pause = TICK;
        }
        self.next = now + self.pause;
        self.pause = (2 * self.pause).min(MAX_PAUSE);
        true
    }
}

/// Opens the best of the ways that the node offers, or says why none works.
fn connect(queue: &Arc<Queue>, node: SocketAddr) -> Result<Link, String> {
    let settings = Call::control(node, Control::Stats(StatsGroup::Settings));
    let answer = Pending::new(queue.try_push(settings)).wait();
    let offer = Offer::read(&answer.map_err(|error| error.to_string())?.value);
    let link = |window, reader| Link {
        window,
        reader,
        failure: OnceLock::new(),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_that_keeps_breaking_is_opened_ever_more_rarely_until_one_lasts() {
        let (mut attempts, start) = (Attempts::new(), Instant::now());
        let mut made = |ticks: std::ops::Range<u32>| -> Vec<u32> {
            let is_made = |&tick: &u32| attempts.begin(start + TICK * tick);
            ticks.filter(is_made).collect()
        };
        assert_eq!(made(0..200), [0, 1, 3, 7, 15, 31, 63, 113, 163]);
        assert_eq!(made(300..305), [300, 301, 303]);
    }
}
