//! Carries stock clients' requests to the cores that own their partitions, and the replies back.
//!
//! Requests travel in parcels, so one queue operation and at most one wake-up serve many. A parcel
//! returns to its sender with the replies in it and is used again.
//!
//! A request that must wait for the disk is parked with the owner, and so are those for its key
//! behind it. The parcel returns without them, and their replies follow by the same queue. So
//! the replies for one key arrive in the order in which they were made.

#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::sync::Arc;

use arrayvec::ArrayVec;
use crossbeam_queue::SegQueue;
use mica_frontend::connection::Ticket;
use mica_native::packet;
use mica_protocol::{Command, Executor, KeyHash, Loan, Reply, Request, Status, Value, pipeline};

/// One can be filled while the other is worked on.
const PARCELS_PER_OWNER: usize = 2;

/// A parcel takes no more requests once it is this large, and keeps no larger buffer.
const PARCEL_BYTES: usize = 256 << 10;

/// One core's end.
pub struct HandOff {
    core: usize,
    post: Arc<Post>,
    lanes: Vec<Lane>,
    /// The owners whose open parcels hold requests.
    loaded: Vec<usize>,
    parking: Parking,
}

struct Post {
    /// One for each core. The lanes bound the parcels in it, and the core's tickets the rest.
    inboxes: Box<[SegQueue<Mail>]>,
    wake: Box<dyn Fn(usize) + Send + Sync>,
}

enum Mail {
    Parcel(Parcel),
    /// The reply to a request that was parked.
    Late {
        owner: usize,
        ticket: Ticket,
        request_bytes: usize,
        reply: Vec<u8>,
    },
}

/// The way to one owner.
#[derive(Debug, Default)]
struct Lane {
    open: Parcel,
    away: usize,
    spare: Vec<Parcel>,
    /// The size of our requests that are parked there. Only our own hold us back, since only
    /// their replies wake us.
    parked_bytes: usize,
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
    /// The size of the requests that stayed with the owner.
    parked_bytes: usize,
    has_run: bool,
}

/// Other cores' requests that wait for the disk, oldest first.
#[derive(Debug, Default)]
struct Parking {
    requests: Vec<Parked>,
    /// Their senders and keyhashes.
    keys: HashSet<(usize, u64)>,
}

#[derive(Debug)]
struct Parked {
    sender: usize,
    ticket: Ticket,
    packet: Vec<u8>,
}

impl HandOff {
    /// One end for each core. `wake` is called with the number of one that has mail.
    pub fn between(cores: usize, wake: impl Fn(usize) + Send + Sync + 'static) -> Vec<Self> {
        let post = Arc::new(Post {
            inboxes: (0..cores).map(|_| SegQueue::new()).collect(),
            wake: Box::new(wake),
        });

        let end = |core| Self {
            core,
            post: Arc::clone(&post),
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
        let lane = &mut self.lanes[owner];
        let is_held =
            matches!(request.command, Command::Store(_)) && lane.parked_bytes >= PARCEL_BYTES;
        let parcel = &mut lane.open;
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
            let parcel = Parcel {
                sender: self.core,
                owner,
                ..parcel
            };
            self.post.deliver(owner, Mail::Parcel(parcel));
            false
        });
    }

    /// Runs other cores' requests, and gives `complete` the replies to ours.
    pub fn receive(
        &mut self,
        executor: &mut impl Executor,
        mut complete: impl FnMut(Ticket, &Reply<'_>),
    ) {
        let inbox = &self.post.inboxes[self.core];
        for mail in (0..inbox.len()).map_while(|_| inbox.pop()) {
            let mut parcel = match mail {
                Mail::Parcel(parcel) => parcel,
                Mail::Late {
                    owner,
                    ticket,
                    request_bytes,
                    reply,
                } => {
                    self.lanes[owner].parked_bytes -= request_bytes;
                    complete(ticket, &decode_reply(&reply));
                    continue;
                }
            };

            if !parcel.has_run {
                parcel.run(executor, &mut self.parking);
                self.post.deliver(parcel.sender, Mail::Parcel(parcel));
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
            lane.parked_bytes += std::mem::take(&mut parcel.parked_bytes);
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
                let late = Mail::Late {
                    owner: self.core,
                    ticket: parked.ticket,
                    request_bytes: parked.packet.len(),
                    reply,
                };
                self.post.deliver(parked.sender, late);
            } else {
                self.parking.add(parked, hash);
            }
        }
    }
}

impl Post {
    fn deliver(&self, core: usize, mail: Mail) {
        self.inboxes[core].push(mail);
        (self.wake)(core);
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
        self.requests.push(parked);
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
                        self.parked_bytes += bytes.len();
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
