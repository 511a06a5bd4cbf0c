//! The pool of nodes as connections see it. A keyed request goes to its key's node, a dump walks
//! the nodes in turn, and any other control goes to all of them and is answered once all have.

use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Instant;

use mica_base::counter::Histogram;
use mica_frontend::connection::{Backend, MAX_IN_FLIGHT, Ticket};
use mica_frontend::stream::Front;
use mica_native::Router;
use mica_protocol::control::{Cursor, DumpPage, StatsGroup};
use mica_protocol::datagram::{Datagram, Outbox};
use mica_protocol::{Command, Control, Executor, Reply, Request, Status};
use slab::Slab;

use crate::stats;

/// Large values wait in their clients' sockets while all threads together have this much on its
/// way to nodes. The number of requests in flight bounds the small ones.
const MAX_QUEUED_BYTES: usize = 16 << 20;
const SMALL_VALUE_BYTES: usize = 1024;

pub struct Nodes {
    router: Router<Job>,
    gatherings: Gatherings,
    now: Instant,
    /// The pool's queued bytes, once a large value of this turn has asked.
    queued_bytes: Option<usize>,
}

/// Why a request was sent.
pub enum Job {
    /// With the time of the turn that read it.
    Keyed(Ticket, Instant),
    /// A page of this node's keys. `last` says that no node follows it.
    Dump {
        ticket: Ticket,
        node: u16,
        last: bool,
    },
    /// This node's share of a gathering.
    Share { gathering: u32, node: u16 },
}

struct Gatherings {
    front: Arc<Front>,
    open: Slab<Gathering>,
    request_microseconds: Arc<Histogram>,
}

/// A control that every node has been sent.
struct Gathering {
    asker: Asker,
    control: Control,
    servers: Vec<String>,
    /// Each node's status and payload, as they come.
    answers: Vec<(Status, Vec<u8>)>,
    missing: usize,
}

enum Asker {
    Client(Ticket),
    Scrape(Sender<Vec<u8>>),
}

impl Nodes {
    pub fn new(router: Router<Job>, front: Arc<Front>) -> Self {
        Self {
            router,
            gatherings: Gatherings {
                front,
                open: Slab::new(),
                request_microseconds: Arc::default(),
            },
            now: Instant::now(),
            queued_bytes: None,
        }
    }

    pub fn router(&self) -> &Router<Job> {
        &self.router
    }

    pub fn begin_turn(&mut self, now: Instant) {
        (self.now, self.queued_bytes) = (now, None);
        self.router.follow_members(now);
    }

    pub fn request_microseconds(&self) -> Arc<Histogram> {
        Arc::clone(&self.gatherings.request_microseconds)
    }

    pub fn gather_stats(&mut self, group: StatsGroup, answer: Sender<Vec<u8>>) {
        self.gather(Control::Stats(group), Asker::Scrape(answer));
    }

    /// Returns whether the datagram was of any use.
    #[inline]
    pub fn receive(
        &mut self,
        datagram: &Datagram<'_>,
        mut complete: impl FnMut(Ticket, &Reply<'_>),
    ) -> bool {
        self.router.receive(self.now, datagram, |job, reply| {
            self.gatherings.finish(self.now, job, reply, &mut complete)
        })
    }

    pub fn poll(
        &mut self,
        now: Instant,
        outbox: &mut Outbox,
        mut complete: impl FnMut(Ticket, &Reply<'_>),
    ) {
        self.router.poll(now, outbox, |job, reply| {
            self.gatherings.finish(now, job, reply, &mut complete)
        });
    }

    #[cold]
    fn control(&mut self, control: Control, ticket: Ticket) {
        let Control::Dump(cursor) = control else {
            return self.gather(control, Asker::Client(ticket));
        };
        let node = cursor.node;
        let job = Job::Dump {
            ticket,
            node,
            last: usize::from(node) + 1 >= self.router.nodes().len(),
        };
        self.router.submit_to(
            self.now,
            node.into(),
            &Request::control(control),
            usize::MAX,
            job,
        );
    }

    fn gather(&mut self, control: Control, asker: Asker) {
        let nodes = self.router.nodes().len();
        // An empty pool is still asked once, so that its refusal ends the gathering.
        let missing = nodes.max(1);
        let answers = vec![(Status::Unavailable, Vec::new()); nodes];
        let servers = self.router.nodes().map(|node| node.member.server.clone());
        let gathering = self.gatherings.open.insert(Gathering {
            servers: servers.collect(),
            asker,
            control,
            answers,
            missing,
        }) as u32;
        for node in 0..missing {
            let job = Job::Share {
                gathering,
                node: node as u16,
            };
            self.router
                .submit_to(self.now, node, &Request::control(control), usize::MAX, job);
        }
    }

    /// One node gets half of what may be in flight, so that a silent one holds up no other's keys.
    #[inline]
    fn has_its_share(&self, node: usize, is_large: bool) -> bool {
        self.router.nodes().len() > 1 && {
            let (requests, bytes) = self.router.queued_at(node);
            requests >= MAX_IN_FLIGHT / 2 || (is_large && bytes >= self.max_queued_bytes() / 2)
        }
    }

    fn max_queued_bytes(&self) -> usize {
        MAX_QUEUED_BYTES / self.gatherings.front.flags().threads
    }

    fn has_room_for(&mut self, value_bytes: usize) -> bool {
        let max_bytes = self.max_queued_bytes();
        let queued_bytes = self
            .queued_bytes
            .get_or_insert_with(|| self.router.queued_bytes());
        let has_room = *queued_bytes < max_bytes;
        *queued_bytes += if has_room { value_bytes } else { 0 };
        has_room
    }
}

impl Executor for Nodes {
    #[inline]
    fn execute(&mut self, request: &Request<'_>, _: usize, answer: impl FnOnce(&Reply<'_>)) {
        let front = &self.gatherings.front;
        match request.command {
            Command::Control(control) if !front.permits(control) => {
                answer(&Reply::status(Status::Forbidden))
            }
            Command::Control(Control::Stats(StatsGroup::Connections)) => {
                let mut payload = Vec::new();
                front.put_connections(&mut payload);
                answer(&Reply::payload(&payload));
            }
            _ => answer(&Reply::status(Status::WrongCore)),
        }
    }
}

impl Backend for Nodes {
    #[inline]
    fn forward(&mut self, request: &Request<'_>, max_value_bytes: usize, ticket: Ticket) -> bool {
        // Another thread may have acknowledged a write at a key's new place during this turn.
        self.router.follow_members(self.now);
        let value_bytes = match request.command {
            Command::Control(control) => {
                self.control(control, ticket);
                return true;
            }
            Command::Store(store) => store.value.len(),
            _ => 0,
        };
        let node = self.router.node_of(request.key);
        let is_large = value_bytes > SMALL_VALUE_BYTES;
        if self.has_its_share(node, is_large) || (is_large && !self.has_room_for(value_bytes)) {
            return false;
        }
        self.router.submit_to(
            self.now,
            node,
            request,
            max_value_bytes,
            Job::Keyed(ticket, self.now),
        );
        true
    }
}

impl Gatherings {
    #[inline]
    fn finish(
        &mut self,
        now: Instant,
        job: Job,
        reply: &Reply<'_>,
        complete: &mut impl FnMut(Ticket, &Reply<'_>),
    ) {
        match job {
            Job::Keyed(ticket, read) => {
                self.request_microseconds
                    .record((now - read).as_micros() as u64);
                complete(ticket, reply);
            }
            Job::Dump { ticket, node, last } => match relay_page(reply, node, last) {
                Ok(page) => complete(ticket, &Reply::payload(&page)),
                Err(status) => complete(ticket, &Reply::status(status)),
            },
            Job::Share { gathering, node } => {
                self.add(gathering as usize, node.into(), reply, complete)
            }
        }
    }

    #[cold]
    fn add(
        &mut self,
        key: usize,
        node: usize,
        reply: &Reply<'_>,
        complete: &mut impl FnMut(Ticket, &Reply<'_>),
    ) {
        let gathering = &mut self.open[key];
        if let Some(answer) = gathering.answers.get_mut(node) {
            *answer = (reply.status, reply.to_vec());
        }
        gathering.missing -= 1;
        if gathering.missing > 0 {
            return;
        }

        let Gathering {
            asker,
            control,
            servers,
            answers,
            ..
        } = self.open.remove(key);
        if control == Control::ResetStats {
            self.front.reset_stats();
        }
        let statuses: Vec<_> = answers.iter().map(|&(status, _)| status).collect();
        let payload = match control {
            Control::Stats(group) => {
                let answered = answers.iter().filter(|(status, _)| *status == Status::Ok);
                let payloads: Vec<_> = answered.map(|(_, payload)| &payload[..]).collect();
                stats::of_pool(&self.front, group, answers.len(), &payloads)
            }
            _ => Vec::new(),
        };
        match (asker, overall_status(control, &statuses)) {
            (Asker::Client(ticket), Status::Ok) => complete(ticket, &Reply::payload(&payload)),
            (Asker::Client(ticket), status) => {
                let cause = describe_failures(&servers, &answers);
                complete(ticket, &Reply::failure(status, &cause));
            }
            // The scrape may have stopped waiting.
            (Asker::Scrape(answer), _) => _ = answer.send(payload),
        }
    }
}

/// Statistics do without the nodes that are down. A change succeeds only if every node made it.
fn overall_status(control: Control, statuses: &[Status]) -> Status {
    let refusal = statuses
        .iter()
        .find(|status| !matches!(status, Status::Ok | Status::Unavailable | Status::Unknown));
    let all = |wanted| statuses.iter().all(|&status| status == wanted);
    let any = |wanted| statuses.contains(&wanted);
    match (refusal, control) {
        (None, Control::Stats(_) | Control::ResetStats) => Status::Ok,
        (Some(&refusal), Control::Stats(_)) => refusal,
        (Some(&refusal), _) if !any(Status::Ok) && !any(Status::Unknown) => refusal,
        (None, _) if all(Status::Unavailable) => Status::Unavailable,
        (None, _) if all(Status::Ok) => Status::Ok,
        _ => Status::Unknown,
    }
}

/// Names the nodes that failed, and gives the first cause that is known.
fn describe_failures(servers: &[String], answers: &[(Status, Vec<u8>)]) -> String {
    let nodes = servers.iter().zip(answers);
    let failures = nodes.filter(|(_, (status, _))| *status != Status::Ok);
    let names: Vec<_> = failures.clone().map(|(server, _)| &**server).collect();
    let mut text = format!(
        "failed on {} of {} nodes ({})",
        names.len(),
        servers.len(),
        names.join(", ")
    );
    if let Some(cause) = failures
        .map(|(_, (_, cause))| cause)
        .find(|cause| !cause.is_empty())
    {
        text = format!("{text}; {}", String::from_utf8_lossy(cause));
    }
    text
}

/// A node's page as a page of the pool. The keys of a node that is down miss, so it has none.
#[cold]
fn relay_page(reply: &Reply<'_>, node: u16, last: bool) -> Result<Vec<u8>, Status> {
    let payload = reply.to_vec();
    let mut page = match reply.status {
        Status::Ok => DumpPage::parse(&payload).ok_or(Status::Unknown)?,
        Status::Unavailable => DumpPage {
            next: None,
            entries: &[],
        },
        status => return Err(status),
    };
    page.next = match page.next {
        Some(cursor) => Some(Cursor { node, ..cursor }),
        None => (!last).then(|| Cursor {
            node: node + 1,
            ..Cursor::default()
        }),
    };
    let mut relayed = Vec::new();
    page.encode(&mut relayed);
    Ok(relayed)
}

#[cfg(test)]
mod tests {
    use Status::*;
    use mica_protocol::Expiry;

    use super::*;

    #[test]
    fn a_flush_succeeds_only_if_every_node_flushed() {
        let flush = |statuses: &[Status]| overall_status(Control::Flush(Expiry::Never), statuses);
        assert_eq!(flush(&[Ok, Ok]), Ok);
        assert_eq!(flush(&[Ok, Unavailable]), Unknown);
        assert_eq!(flush(&[Unavailable, Unavailable]), Unavailable);
        assert_eq!(flush(&[]), Unavailable);
        assert_eq!(flush(&[Ok, Forbidden]), Unknown);
        assert_eq!(flush(&[Unavailable, Forbidden]), Forbidden);
    }
}
