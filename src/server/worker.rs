//! One core's loop. Each turn waits, takes what has come by any way in, runs it and answers.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use mica_frontend::process::{cores, cpus};
use mica_frontend::stream::Streams;
use mica_protocol::datagram::{Datagram, Outbox};
use mica_transport::Transport;

use super::hand_off::HandOff;
use super::service::{Forwarding, Service, Watched};
use super::shared::Shared;
use crate::engine;

/// How often a core that polls DPDK spends a system call on its kernel sockets.
const KERNEL_POLL_INTERVAL: Duration = Duration::from_micros(50);

/// One turn in this many is timed. It is odd, so that turns of two kinds in alternation both are.
const TURNS_PER_SAMPLE: u64 = 17;

pub struct Worker {
    /// The one to keep to, if any.
    pub cpu: Option<usize>,
    pub shared: Arc<Shared>,
    pub service: Service,
    pub streams: Streams,
    pub hand_off: HandOff,
    pub transport: Option<Box<dyn Transport>>,
    pub native: Option<mica_native::Server>,
}

/// A worker that hands its part of the engine back when it ends, even if it never ran.
pub struct Shift {
    worker: Option<Worker>,
    retired: mpsc::Sender<engine::Core>,
}

impl Shift {
    pub fn new(worker: Worker, retired: mpsc::Sender<engine::Core>) -> Self {
        let worker = Some(worker);
        Self { worker, retired }
    }

    pub fn core(&mut self) -> &mut engine::Core {
        let worker = self.worker.as_mut().expect("it is taken only at the end");
        &mut worker.service.engine
    }
}

impl cores::Worker for Shift {
    fn attach(&mut self) -> io::Result<()> {
        self.worker.iter_mut().try_for_each(Worker::attach)
    }

    fn run(mut self) {
        self.worker.iter_mut().for_each(Worker::run);
    }
}

impl Drop for Shift {
    fn drop(&mut self) {
        if let Some(worker) = self.worker.take() {
            let _ = self.retired.send(worker.service.engine);
        }
    }
}

impl Worker {
    fn attach(&mut self) -> io::Result<()> {
        self.cpu.map_or(Ok(()), cpus::pin)?;
        let Some(transport) = &mut self.transport else {
            return Ok(());
        };
        transport.attach()?;
        transport
            .descriptors()
            .into_iter()
            .try_for_each(|descriptor| self.streams.add_descriptor(descriptor))
    }

    fn run(&mut self) {
        let polls = self
            .transport
            .as_ref()
            .is_some_and(|transport| transport.descriptors().is_empty());
        let mut outbox = Outbox::default();
        let mut timeout = Some(Duration::ZERO);
        let mut now = Instant::now();
        let mut next_kernel_poll = now;
        let mut turns: u64 = 0;

        while !self.shared.stopping.load(Relaxed) {
            if !polls {
                self.wait(timeout);
            } else if now >= next_kernel_poll {
                self.wait(Some(Duration::ZERO));
                next_kernel_poll = now + KERNEL_POLL_INTERVAL;
            }
            now = Instant::now();
            let requests_before = self.service.counters.load.requests.get();
            timeout = self.turn(now, &mut outbox);

            // A core that sleeps wakes only to work. One that polls mostly finds nothing.
            let requests = self.service.counters.load.requests.get() - requests_before;
            if requests > 0 || !polls {
                let is_first = self.service.counters.load.bursts.get() == 0 && requests > 0;
                let is_sampled = is_first || turns.is_multiple_of(TURNS_PER_SAMPLE);
                self.measure(requests, is_sampled.then_some(now));
                turns += 1;
            }
        }
    }

    fn wait(&mut self, timeout: Option<Duration>) {
        self.streams.wait(timeout, |descriptor| {
            self.transport
                .iter_mut()
                .for_each(|transport| transport.mark_ready(descriptor));
        });
    }

    /// Returns how long the core may sleep afterwards.
    fn turn(&mut self, now: Instant, outbox: &mut Outbox) -> Option<Duration> {
        self.service.begin_turn(now);

        if self.service.engine.take_news() {
            self.resume(now, outbox);
        }
        let more_datagrams = self.serve_datagrams(now, outbox);
        self.send(outbox);

        self.hand_off.receive(&mut self.service, |ticket, reply| {
            self.streams.complete(ticket, reply)
        });
        let mut backend = Forwarding {
            service: &mut self.service,
            hand_off: &mut self.hand_off,
        };
        self.streams.serve(now, &mut backend, outbox);
        self.hand_off.flush();
        self.send(outbox);

        let native_due = self.native.as_mut().and_then(|native| native.expire(now));
        let timeouts = [
            more_datagrams.then_some(Duration::ZERO),
            native_due.map(|due| due.saturating_duration_since(now)),
            self.service.end_turn(),
            self.streams.timeout(now),
        ];
        timeouts.into_iter().flatten().min()
    }

    /// Runs again what has been waiting for the disk.
    #[cold]
    fn resume(&mut self, now: Instant, outbox: &mut Outbox) {
        if let Some(native) = &mut self.native {
            native.resume(now, &mut Watched(&mut self.service), outbox);
        }
        self.hand_off.resume(&mut self.service);
        self.streams.resume();
    }

    /// Returns whether more may be waiting.
    fn serve_datagrams(&mut self, now: Instant, outbox: &mut Outbox) -> bool {
        let Some(transport) = &mut self.transport else {
            return false;
        };
        let settings = &self.shared.settings;
        let native_ports = settings
            .native_port
            .map(|first| first..=first + settings.common.threads as u16);
        let is_native = |datagram: &Datagram<'_>| {
            native_ports
                .as_ref()
                .is_some_and(|ports| ports.contains(&datagram.route.local.port()))
        };

        transport.receive_ready(&mut |burst| {
            for run in burst.chunk_by(|one, next| is_native(one) == is_native(next)) {
                if let Some(native) = self.native.as_mut().filter(|_| is_native(&run[0])) {
                    native.serve(now, run, &mut Watched(&mut self.service), outbox);
                    continue;
                }
                for datagram in run {
                    if mica_native::is_allowed(&settings.udp_allow, datagram.route.peer.ip()) {
                        self.streams.receive(now, datagram);
                    } else {
                        self.service.counters.load.udp_not_allowed.increment();
                    }
                }
            }
        })
    }

    fn send(&mut self, outbox: &mut Outbox) {
        if let Some(transport) = &mut self.transport {
            transport.send(outbox);
        }
    }

    /// `start` is given for a turn that is in the sample.
    fn measure(&self, requests: u64, start: Option<Instant>) {
        let counters = &self.service.counters;
        if requests > 0 {
            counters.load.bursts.increment();
            counters.burst_requests.record(requests);
        }
        if let Some(start) = start {
            let nanoseconds = start.elapsed().as_nanos() as u64;
            (counters.load.busy_nanoseconds).add(nanoseconds * TURNS_PER_SAMPLE);
            if requests > 0 {
                (counters.burst_microseconds).record(nanoseconds.div_ceil(1000));
            }
        }
    }
}
