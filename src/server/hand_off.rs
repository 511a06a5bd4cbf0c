//! Carries stock clients' requests to the cores that own their partitions, and the replies back.
//!
//! Requests travel in parcels, so one ring operation and at most one wake-up serve many. A parcel
//! returns to its sender with the replies in it and is used again, so nothing is allocated.

use std::sync::Arc;

use arrayvec::ArrayVec;
use crossbeam_queue::ArrayQueue;
use mica_frontend::connection::Ticket;
use mica_frontend::stream::Doorbell;
use mica_native::packet;
use mica_protocol::{Executor, Reply, Request, pipeline};

/// One can be filled while the other is worked on.
const PARCELS_PER_OWNER: usize = 2;

/// A parcel takes no more requests once it is this large, and keeps no larger buffer.
const PARCEL_BYTES: usize = 256 << 10;

/// One core's end.
#[derive(Debug)]
pub struct HandOff {
    core: usize,
    inboxes: Arc<[Inbox]>,
    lanes: Vec<Lane>,
    /// The owners whose open parcels hold requests.
    loaded: Vec<usize>,
}

#[derive(Debug)]
struct Inbox {
    ring: ArrayQueue<Parcel>,
    doorbell: Arc<Doorbell>,
}

/// The way to one owner.
#[derive(Debug, Default)]
struct Lane {
    open: Parcel,
    away: usize,
    spare: Vec<Parcel>,
}

#[derive(Debug, Default)]
struct Parcel {
    sender: usize,
    owner: usize,
    tickets: Vec<Ticket>,
    requests: Vec<u8>,
    /// Empty on the way out.
    replies: Vec<u8>,
}

impl HandOff {
    /// One end for each doorbell's core.
    pub fn between(doorbells: &[Arc<Doorbell>]) -> Vec<Self> {
        let cores = doorbells.len();
        // Room for every parcel that can be on its way to a core, or back to it.
        let inbox = |doorbell| Inbox {
            ring: ArrayQueue::new(2 * PARCELS_PER_OWNER * cores),
            doorbell,
        };
        let inboxes: Arc<[Inbox]> = doorbells.iter().cloned().map(inbox).collect();

        let end = |core| Self {
            core,
            inboxes: Arc::clone(&inboxes),
            lanes: (0..cores).map(|_| Lane::default()).collect(),
            loaded: Vec::new(),
        };
        (0..cores).map(end).collect()
    }

    /// Packs a request, unless the owner has too much of ours already.
    pub fn push(
        &mut self,
        owner: usize,
        request: &Request<'_>,
        max_value_bytes: usize,
        ticket: Ticket,
    ) -> bool {
        let parcel = &mut self.lanes[owner].open;
        if parcel.requests.len() >= PARCEL_BYTES {
            return false;
        }
        if parcel.tickets.is_empty() {
            self.loaded.push(owner);
        }
        parcel.tickets.push(ticket);
        packet::encode_request(request, max_value_bytes, &mut parcel.requests);
        true
    }

    /// Sends what has been packed. What must wait goes when an earlier parcel has returned.
    pub fn flush(&mut self) {
        self.loaded.retain(|&owner| {
            let lane = &mut self.lanes[owner];
            if lane.away == PARCELS_PER_OWNER {
                return true;
            }
            lane.away += 1;
            let parcel = std::mem::replace(&mut lane.open, lane.spare.pop().unwrap_or_default());
            self.inboxes[owner].deliver(Parcel {
                sender: self.core,
                owner,
                ..parcel
            });
            false
        });
    }

    /// Runs other cores' requests, and gives `complete` the replies to ours.
    pub fn receive(
        &mut self,
        executor: &mut impl Executor,
        mut complete: impl FnMut(Ticket, &Reply<'_>),
    ) {
        let ring = &self.inboxes[self.core].ring;
        for _ in 0..ring.len() {
            let Some(mut parcel) = ring.pop() else { return };

            if parcel.replies.is_empty() {
                parcel.run(executor);
                self.inboxes[parcel.sender].deliver(parcel);
                continue;
            }

            for (&ticket, reply) in parcel.tickets.iter().zip(packets(&parcel.replies)) {
                complete(
                    ticket,
                    &packet::decode_reply(reply).expect("a core wrote this reply"),
                );
            }
            parcel.clear();
            let lane = &mut self.lanes[parcel.owner];
            lane.away -= 1;
            lane.spare.push(parcel);
        }
    }
}

impl Inbox {
    fn deliver(&self, parcel: Parcel) {
        assert!(
            self.ring.push(parcel).is_ok(),
            "a ring has room for every parcel"
        );
        self.doorbell.ring();
    }
}

impl Parcel {
    fn run(&mut self, executor: &mut impl Executor) {
        let decode = |bytes| packet::decode_request(bytes).expect("a core wrote this request");
        let mut requests = packets(&self.requests).map(decode).peekable();

        while requests.peek().is_some() {
            let batch: ArrayVec<_, 64> = requests.by_ref().take(64).collect();
            pipeline(
                executor,
                &batch,
                |(request, _)| Some(request.hash),
                |executor, (request, max_value_bytes)| {
                    executor.execute(request, *max_value_bytes, |reply| {
                        packet::encode_reply(reply, &mut self.replies)
                    });
                },
            );
        }
    }

    fn clear(&mut self) {
        self.tickets.clear();
        for bytes in [&mut self.requests, &mut self.replies] {
            bytes.clear();
            bytes.shrink_to(PARCEL_BYTES);
        }
    }
}

fn packets(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || packet::split(&mut bytes))
}
