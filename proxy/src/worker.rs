//! One thread's loop. All the requests that a turn reads, from any connection, share datagrams.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use mica_base::counter::Histogram;
use mica_frontend::process::cores;
use mica_frontend::stream::{Doorbell, Streams};
use mica_native::NodeCounters;
use mica_protocol::control::StatsGroup;
use mica_protocol::datagram::Outbox;
use mica_transport::Transport;

use crate::backend::Nodes;

/// How often a thread that polls DPDK spends a system call on its clients' sockets.
const KERNEL_POLL_INTERVAL: Duration = Duration::from_micros(20);

/// What other threads ask of a worker.
pub enum Errand {
    /// Send the lines that a client's `stats` would get.
    Stats(StatsGroup, Sender<Vec<u8>>),
    Report(Sender<Report>),
    Stop,
}

/// One thread's counters.
pub struct Report {
    pub nodes: Vec<(String, Arc<NodeCounters>)>,
    /// Datagrams that were malformed, or for no current channel or probe.
    pub strays: u64,
    pub request_microseconds: Arc<Histogram>,
}

#[derive(Clone)]
pub struct Mailbox {
    errands: Sender<Errand>,
    doorbell: Arc<Doorbell>,
}

impl Mailbox {
    pub fn new(doorbell: &Arc<Doorbell>) -> (Self, Receiver<Errand>) {
        let (errands, receiver) = mpsc::channel();
        (
            Self {
                errands,
                doorbell: Arc::clone(doorbell),
            },
            receiver,
        )
    }

    pub fn wake(&self) {
        self.doorbell.ring();
    }

    /// Does nothing once the worker has stopped.
    pub fn post(&self, errand: Errand) {
        if self.errands.send(errand).is_ok() {
            self.doorbell.ring();
        }
    }
}

pub struct Worker {
    streams: Streams,
    transport: Box<dyn Transport>,
    nodes: Nodes,
    errands: Receiver<Errand>,
    outbox: Outbox,
    strays: u64,
}

impl Worker {
    pub fn new(
        streams: Streams,
        transport: Box<dyn Transport>,
        nodes: Nodes,
        errands: Receiver<Errand>,
    ) -> Self {
        Self {
            streams,
            transport,
            nodes,
            errands,
            outbox: Outbox::default(),
            strays: 0,
        }
    }
}

impl cores::Worker for Worker {
    fn attach(&mut self) -> io::Result<()> {
        self.transport.attach()?;
        let mut descriptors = self.transport.descriptors().into_iter();
        descriptors.try_for_each(|descriptor| self.streams.add_descriptor(descriptor))
    }

    fn run(mut self) {
        let polls = self.transport.descriptors().is_empty();
        let mut now = Instant::now();
        let mut next_kernel_poll = now;
        let mut timeout = Some(Duration::ZERO);
        loop {
            if !polls || now >= next_kernel_poll {
                let timeout = if polls { Some(Duration::ZERO) } else { timeout };
                self.streams
                    .wait(timeout, |descriptor| self.transport.mark_ready(descriptor));
                next_kernel_poll = now + KERNEL_POLL_INTERVAL;
            }
            now = Instant::now();
            self.nodes.begin_turn(now);
            if !self.run_errands() {
                return;
            }
            timeout = self.turn(now);
        }
    }
}

impl Worker {
    /// Returns how long the thread may sleep afterwards.
    fn turn(&mut self, now: Instant) -> Option<Duration> {
        let Self {
            streams,
            transport,
            nodes,
            outbox,
            ..
        } = self;
        let more_datagrams = transport.receive_ready(&mut |burst| {
            for datagram in burst {
                let useful =
                    nodes.receive(datagram, |ticket, reply| streams.complete(ticket, reply));
                self.strays += u64::from(!useful);
            }
        });
        streams.serve(now, nodes, outbox);

        // Serving may have taken long, and the retransmission timers start now.
        let now = Instant::now();
        nodes.poll(now, outbox, |ticket, reply| streams.complete(ticket, reply));
        transport.send(outbox);

        let timeouts = [
            more_datagrams.then_some(Duration::ZERO),
            nodes
                .router()
                .deadline()
                .map(|due| due.saturating_duration_since(now)),
            streams.timeout(now),
        ];
        timeouts.into_iter().flatten().min()
    }

    /// Returns false if it is time to stop.
    fn run_errands(&mut self) -> bool {
        for errand in self.errands.try_iter() {
            match errand {
                Errand::Stats(group, answer) => self.nodes.gather_stats(group, answer),
                Errand::Report(answer) => {
                    let nodes = self.nodes.router().nodes();
                    let nodes =
                        nodes.map(|node| (node.member.server.clone(), Arc::clone(node.counters)));
                    // The scrape may have stopped waiting.
                    let _ = answer.send(Report {
                        nodes: nodes.collect(),
                        strays: self.strays,
                        request_microseconds: self.nodes.request_microseconds(),
                    });
                }
                Errand::Stop => return false,
            }
        }
        true
    }
}
