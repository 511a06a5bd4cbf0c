//! Starts DPDK on a control thread, which keeps the ports running and at the end closes them.
//!
//! DPDK's control calls are not thread-safe, so that thread makes them all. The cores only receive,
//! send, and take and give back buffers.

mod buffer;
mod device;
mod eal;
mod faults;
mod keeper;
mod memif;
mod monitor;
mod network;
mod port;
mod queue;
mod sender;

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use ipnet::Ipv4Net;

use eal::Eal;
use memif::HeldInterrupts;
use monitor::Monitor;
use network::Network;
use queue::Queue;

use super::{Args, Core, Dpdk, Error, Started, UdpPort};
use crate::Transport;

pub fn start(
    args: &Args,
    address: Ipv4Net,
    cores: usize,
    udp_ports: &[UdpPort],
    on_loss: fn(Error),
) -> Result<Started, Error> {
    let (args, udp_ports) = (args.clone(), udp_ports.to_vec());
    let (report, outcome) = mpsc::channel();
    let (stop, stopped) = mpsc::channel();
    let control = move || {
        let arguments = args.eal.as_deref().unwrap_or_default();
        let result = Eal::start(arguments, cores).and_then(|eal| {
            faults::listen(&eal)?;
            let (network, keepers) = Network::start(&eal, &args, address, cores, udp_ports)?;
            let started = |network| drop(report.send(Ok(network)));
            run(
                &eal,
                network,
                Monitor::new(keepers),
                started,
                on_loss,
                &stopped,
            )
        });
        if let Err(error) = result {
            drop(report.send(Err(error)));
        }
    };
    let thread = thread::Builder::new().name("dpdk-control".into());
    let thread = thread.spawn(control);
    let running = Arc::new(Running {
        stop,
        thread: Some(thread.map_err(|error| Error(format!("cannot start a thread: {error}")))?),
    });
    let network = outcome.recv().expect("the control thread reports")?;

    let queues = (0..cores).map(|core| Queue::new(core, &network, &running));
    let queues: Vec<Queue> = queues.collect();
    let cores = queues.iter().zip(&network.cpus).map(|(queue, cpu)| Core {
        numa_node: Some(cpu.numa_node),
        counters: queue.counters(),
    });
    let dpdk = Dpdk {
        summary: network.summary.clone(),
        cores: cores.collect(),
        steered: network.steered,
        status: Arc::clone(&network.status),
        running: Mutex::new(Some(running)),
    };
    let boxed = |queue| Box::new(queue) as Box<dyn Transport>;
    Ok((dpdk, queues.into_iter().map(boxed).collect()))
}

/// Keeps DPDK running. Whoever holds the network or a buffer must drop those first.
struct Running {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        // The thread has already ended if the start failed.
        let _ = self.stop.send(());
        if let Some(thread) = self.thread.take() {
            thread.join().expect("the control thread does not panic");
        }
    }
}

fn run(
    eal: &Eal,
    network: Network,
    mut monitor: Monitor,
    started: impl FnOnce(Arc<Network>),
    on_loss: fn(Error),
    stopped: &Receiver<()>,
) -> Result<(), Error> {
    let has_memif = network.ports.iter().any(|port| port.is_memif);
    let interrupts = has_memif.then(|| HeldInterrupts::new(eal)).transpose()?;
    let network = Arc::new(network);
    let mut pause = monitor.look(&network)?;
    started(Arc::clone(&network));

    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        if let Some(interrupts) = &interrupts {
            interrupts.give_turn();
        }
        eal.run_timers();
        match monitor.look(&network) {
            Ok(next_pause) => pause = next_pause,
            Err(error) => {
                on_loss(error);
                // The cores may hold buffers until they are told to stop.
                let _ = stopped.recv();
                break;
            }
        }
    }
    drop(monitor);
    let network = Arc::into_inner(network).expect("transports drop the network first");
    network.close();
    Ok(())
}
