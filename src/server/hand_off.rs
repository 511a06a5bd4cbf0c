//! Carries stock clients' requests to the cores that own their partitions, and the replies back.
//!
//! Requests travel in parcels, so one ring operation and at most one wake-up serve many. A parcel
//! returns to its sender with the replies in it and is used again, so nothing is allocated.
//!
//! A request that must wait for the disk is parked with the owner, and so are those for its key
//! behind it. The parcel returns without them, and their replies follow.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayVec;
use crossbeam_queue::{ArrayQueue, SegQueue};
use mica_frontend::connection::Ticket;
use mica_frontend::stream::Doorbell;
use mica_native::packet;
use mica_protocol::{Command, Executor, KeyHash, Loan, Reply, Request, Status, Value, pipeline};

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
    parking: Parking,
}

#[derive(Debug)]
struct Inbox {
    ring: ArrayQueue<Parcel>,
    /// The replies to requests that were parked. The core's tickets bound them.
    late: SegQueue<(Ticket, Vec<u8>)>,
    /// The size of the requests that are parked with this core.
    parked_bytes: AtomicUsize,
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
    replies: Vec<u8>,
    /// The large values that those lack, in their order.
    loans: Vec<(Ticket, Loan)>,
    has_run: bool,
}

/// Other cores' requests that wait for the disk, oldest first.
#[derive(Debug, Default)]
struct Parking {
    requests: Vec<Parked>,
    /// Their senders and keyhashes.
    keys: HashSet<(usize, u64)>,
    bytes: usize,
}

#[derive(Debug)]
struct Parked {
    sender: usize,
    ticket: Ticket,
    packet: Vec<u8>,
}

impl HandOff {
    /// One end for each doorbell's core.
    pub fn between(doorbells: &[Arc<Doorbell>]) -> Vec<Self> {
        let cores = doorbells.len();
        // Room for every parcel that can be on its way to a core, or back to it.
        let inbox = |doorbell| Inbox {
            ring: ArrayQueue::new(2 * PARCELS_PER_OWNER * cores),
            late: SegQueue::new(),
            parked_bytes: 0.into(),
            doorbell,
        };
        let inboxes: Arc<[Inbox]> = doorbells.iter().cloned().map(inbox).collect();

        let end = |core| Self {
            core,
            inboxes: Arc::clone(&inboxes),
            lanes: (0..cores).map(|_| Lane::default()).collect(),
            loaded: Vec::new(),
            parking: Parking::default(),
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
        let is_held = matches!(request.command, Command::Store(_))
            && self.inboxes[owner].parked_bytes.load(Relaxed) >= PARCEL_BYTES;
        if is_held || parcel.requests.len() >= PARCEL_BYTES {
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
        let Inbox { ring, late, .. } = &self.inboxes[self.core];
        while !late.is_empty()
            && let Some((ticket, reply)) = late.pop()
        {
            complete(ticket, &decode_reply(&reply));
        }
        for _ in 0..ring.len() {
            let Some(mut parcel) = ring.pop() else { return };

            if !parcel.has_run {
                parcel.run(executor, &mut self.parking);
                self.parking.publish(&self.inboxes[self.core]);
                self.inboxes[parcel.sender].deliver(parcel);
                continue;
            }

            let mut loans = parcel.loans.iter().peekable();
            for (&ticket, reply) in parcel.tickets.iter().zip(packets(&parcel.replies)) {
                let mut reply = decode_reply(reply);
                if let Some((_, loan)) = loans.next_if(|(borrower, _)| *borrower == ticket) {
                    reply.value = Some(Value::Scattered(loan));
                }
                complete(ticket, &reply);
            }
            parcel.clear();
            let lane = &mut self.lanes[parcel.owner];
            lane.away -= 1;
            lane.spare.push(parcel);
        }
    }

    /// Runs the parked requests again.
    pub fn resume(&mut self, executor: &mut impl Executor) {
        for parked in std::mem::take(&mut self.parking).requests {
            let (request, mut reply) = (decode_request(&parked.packet), Vec::new());
            let hash = request.0.hash;
            let answer = |answer: &Reply<'_>| packet::encode_reply(answer, &mut reply);
            if self.parking.run(executor, parked.sender, &request, answer) {
                let inbox = &self.inboxes[parked.sender];
                inbox.late.push((parked.ticket, reply));
                inbox.doorbell.ring();
            } else {
                self.parking.add(parked, hash);
            }
        }
        self.parking.publish(&self.inboxes[self.core]);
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

impl Parking {
    /// Returns false, having done nothing, if the request must be parked.
    #[inline]
    fn run(
        &self,
        executor: &mut impl Executor,
        sender: usize,
        (request, max_value_bytes): &(Request<'_>, usize),
        answer: impl FnOnce(&Reply<'_>),
    ) -> bool {
        let mut has_run = self.keys.is_empty() || !self.keys.contains(&(sender, request.hash.0));
        if has_run {
            executor.execute(request, *max_value_bytes, |reply| match reply.status {
                Status::Busy => has_run = false,
                _ => answer(reply),
            });
        }
        has_run
    }

    fn add(&mut self, parked: Parked, hash: KeyHash) {
        self.keys.insert((parked.sender, hash.0));
        self.bytes += parked.packet.len();
        self.requests.push(parked);
    }

    #[inline]
    fn publish(&self, inbox: &Inbox) {
        if inbox.parked_bytes.load(Relaxed) != self.bytes {
            inbox.parked_bytes.store(self.bytes, Relaxed);
        }
    }
}

impl Parcel {
    /// Leaves only the tickets of the requests that it could run.
    fn run(&mut self, executor: &mut impl Executor, parking: &mut Parking) {
        let mut requests = packets(&self.requests)
            .map(|bytes| (bytes, decode_request(bytes)))
            .peekable();
        let (mut seen, mut kept) = (0, 0);

        while requests.peek().is_some() {
            let batch: ArrayVec<_, 64> = requests.by_ref().take(64).collect();
            pipeline(
                executor,
                &batch,
                |(_, (request, _))| Some(request.hash),
                |executor, (bytes, request)| {
                    let (sender, ticket) = (self.sender, self.tickets[seen]);
                    seen += 1;
                    let answer =
                        |reply: &Reply<'_>| match reply.value.and_then(|value| value.lend()) {
                            None => packet::encode_reply(reply, &mut self.replies),
                            Some(loan) => {
                                self.loans.push((ticket, loan));
                                packet::encode_reply(
                                    &Reply {
                                        value: None,
                                        ..*reply
                                    },
                                    &mut self.replies,
                                );
                            }
                        };
                    if parking.run(executor, sender, request, answer) {
                        self.tickets[kept] = ticket;
                        kept += 1;
                    } else {
                        let packet = bytes.to_vec();
                        parking.add(
                            Parked {
                                sender,
                                ticket,
                                packet,
                            },
                            request.0.hash,
                        );
                    }
                },
            );
        }
        self.tickets.truncate(kept);
        self.has_run = true;
    }

    fn clear(&mut self) {
        self.tickets.clear();
        self.loans.clear();
        self.has_run = false;
        for bytes in [&mut self.requests, &mut self.replies] {
            bytes.clear();
            bytes.shrink_to(PARCEL_BYTES);
        }
    }
}

fn packets(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || packet::split(&mut bytes))
}

#[inline]
fn decode_request(bytes: &[u8]) -> (Request<'_>, usize) {
    packet::decode_request(bytes).expect("a core wrote this request")
}

#[inline]
fn decode_reply(bytes: &[u8]) -> Reply<'_> {
    packet::decode_reply(bytes).expect("a core wrote this reply")
}
