//! Starts a server in two steps, so that privileges can be dropped between them, and stops it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use mica_frontend::listen::Address;
use mica_frontend::metrics::Exporter;
use mica_frontend::process::{Account, cores};
use mica_frontend::stream::{Front, Role};
use mica_native::{Directory, ServerConfig};

use super::clock::Clock;
use super::flags::{self, Settings};
use super::hand_off::HandOff;
use super::metrics::Metrics;
use super::ports::Ports;
use super::prefixes::Prefixes;
use super::service::Service;
use super::shared::Shared;
use super::worker::Worker;
use crate::engine::Engine;

/// A server that has its ports, files and memory, and no threads yet.
pub struct Bound {
    server: Server,
    workers: Vec<Worker>,
    metrics: Option<Exporter>,
}

/// A running server. Dropping it stops it.
pub struct Server {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    tcp: Vec<SocketAddr>,
    native: Vec<SocketAddr>,
}

impl Bound {
    /// Files are made and read as `account`.
    pub fn new(mut settings: Settings, account: &Account) -> io::Result<Self> {
        let listeners = settings.common.listen.bind(account)?;
        let metrics = settings.common.metrics.map(Exporter::bind).transpose()?;
        let ports = Ports::open(&settings)?;
        settings.udp_port = ports.stock.first().map(SocketAddr::port);
        settings.native_port = ports.native.first().map(SocketAddr::port);
        if let Some(dpdk) = &ports.dpdk {
            settings.engine.numa_nodes = dpdk.cores.iter().map(|core| core.numa_node).collect();
            dpdk.summary.iter().for_each(|line| log::info!("{line}"));
        }

        let tcp = listeners
            .iter()
            .filter_map(|listener| match listener.address {
                Address::Tcp(address) => Some(address),
                _ => None,
            });
        let tcp = tcp.collect();
        settings
            .common
            .listen
            .announce(&listeners, &ports.stock, account);

        let cores = settings.common.threads;
        let role = Role::Server {
            memory_bytes: settings.engine.memory_bytes,
        };
        let udp = &ports.stock_sockets;
        let (front, streams) = Front::new(&settings.common, role, listeners, udp, account)?;
        let doorbells: Vec<_> = (0..cores)
            .map(|core| Arc::clone(front.doorbell(core)))
            .collect();
        let hand_offs = HandOff::between(&doorbells);
        let (engine, engine_cores) =
            Engine::new(settings.engine.clone(), move |core| doorbells[core].ring())
                .map_err(io::Error::other)?;
        let natives = native_servers(&settings, &engine, &ports);

        let shared = Arc::new(Shared {
            clock: Clock::start(),
            engine,
            front,
            dpdk: ports.dpdk,
            prefixes: Prefixes::new(settings.detail_delimiter),
            baseline: Default::default(),
            stopping: false.into(),
            counters: (0..cores).map(|_| Arc::default()).collect(),
            hot_keys: (0..cores).map(|_| Arc::default()).collect(),
            native: natives
                .iter()
                .map(|native| Arc::clone(native.counters()))
                .collect(),
            udp: ports.counters,
            settings,
        });

        let (mut transports, mut natives) = (ports.transports.into_iter(), natives.into_iter());
        let parts = engine_cores
            .into_iter()
            .zip(streams)
            .zip(hand_offs)
            .enumerate();
        let workers = parts.map(|(core, ((engine, streams), hand_off))| Worker {
            cpu: shared.settings.cpus.as_ref().map(|cpus| cpus[core]),
            shared: Arc::clone(&shared),
            service: Service::new(core, engine, Arc::clone(&shared)),
            streams,
            hand_off,
            transport: transports.next(),
            native: natives.next(),
        });
        let workers = workers.collect();
        Ok(Self {
            server: Server {
                shared,
                threads: Vec::new(),
                tcp,
                native: ports.native,
            },
            workers,
            metrics,
        })
    }

    /// Returns once every core serves.
    pub fn start(self) -> io::Result<Server> {
        let Self {
            mut server,
            workers,
            metrics,
        } = self;
        cores::start(workers, &mut server.threads)?;

        if let Some(exporter) = metrics {
            exporter.serve("micad", Metrics(Arc::downgrade(&server.shared)))?;
        }
        server.announce();
        Ok(server)
    }
}

impl Server {
    /// Starts a server inside this process, on free TCP and native ports of the loopback address,
    /// with more of `micad`'s flags. For tests and examples.
    pub fn on_free_ports(more_flags: &[&str]) -> io::Result<Self> {
        let words = ["micad", "-l", "127.0.0.1", "-p", "-1"]
            .iter()
            .chain(more_flags);
        let mut settings =
            flags::parse(words).map_err(|stop| io::Error::other(format!("{stop:?}")))?;
        settings.native_port.get_or_insert(0);
        Bound::new(settings, &Account::default())?.start()
    }

    /// The first address that serves stock clients over TCP.
    pub fn tcp_address(&self) -> Option<SocketAddr> {
        self.tcp.first().copied()
    }

    /// The first address of the native directory.
    pub fn native_address(&self) -> Option<SocketAddr> {
        self.native.first().copied()
    }

    pub(super) fn reload(&self) {
        self.shared.front.reload();
    }

    fn announce(&self) {
        let Shared {
            settings, engine, ..
        } = &*self.shared;
        let config = &settings.engine;

        for address in &self.native {
            let (first, last) = (
                address.port() + 1,
                usize::from(address.port()) + config.cores,
            );
            log::info!("listening on udp:{address} (native; cores on ports {first} to {last})");
        }
        let policy = match config.store {
            true => "no eviction".to_owned(),
            false => format!("{} eviction", config.eviction),
        };
        log::info!(
            "mica {} is serving: {} MiB on {}, {} threads in {}, {} index, {policy}",
            env!("CARGO_PKG_VERSION"),
            config.memory_bytes >> 20,
            engine.pages(),
            config.cores,
            config.mode,
            config.index,
        );
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.front.drain();
        self.shared.stopping.store(true, Relaxed);
        for core in 0..self.threads.len() {
            self.shared.front.doorbell(core).ring();
        }
        for thread in self.threads.drain(..) {
            // A worker's panic has been reported, and outside tests has ended the process.
            let _ = thread.join();
        }
        self.shared.dpdk.iter().for_each(|dpdk| dpdk.stop());
    }
}

/// Each core's end of the native protocol, if its ports are open.
fn native_servers(settings: &Settings, engine: &Engine, ports: &Ports) -> Vec<mica_native::Server> {
    let Some(port) = settings.native_port else {
        return Vec::new();
    };
    let config = &settings.engine;

    let owners = (0..engine.partitions())
        .map(|partition| engine.owner(partition) as u16)
        .collect();
    let directory = Directory::new(
        config.mode,
        config.cores as u16,
        owners,
        config.max_item_bytes,
    );
    let server = |max_payload_bytes, buffer_datagrams| {
        let config = ServerConfig::new(directory.clone(), port, max_payload_bytes);
        mica_native::Server::new(ServerConfig {
            allow: settings.udp_allow.clone(),
            buffer_datagrams,
            ..config
        })
    };
    ports
        .transports
        .iter()
        .map(|transport| server(transport.max_payload_bytes(), transport.buffer_datagrams()))
        .collect()
}
