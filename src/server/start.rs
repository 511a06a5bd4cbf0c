//! Starts a server in two steps, so that privileges can be dropped between them, and stops it.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;

use mica_frontend::listen::{Address, Reservation};
use mica_frontend::metrics::Exporter;
use mica_frontend::process::{Account, cores};
use mica_frontend::stream::{Front, Role};
use mica_native::{Directory, ServerConfig};

use super::clock::Clock;
use super::flags::{self, Settings};
use super::hand_off::HandOff;
use super::metrics::Metrics;
use super::one_sided::OneSided;
use super::ports::Ports;
use super::prefixes::Prefixes;
use super::service::Service;
use super::shared::Shared;
use super::worker::{Shift, Worker};
use crate::engine::{Core, Engine};
use crate::flash::{self, Flash};
use crate::snapshot::Snapshot;

/// A server that has its ports, files and memory, and serves nobody yet.
pub struct Bound {
    server: Server,
    workers: Vec<Shift>,
    metrics: Option<Exporter>,
    /// Clients are refused during the load, as by memcached, so that none waits for it.
    restart: Option<(Snapshot, Reservation)>,
}

/// A running server. Dropping it stops it.
pub struct Server {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
    retired: Mutex<mpsc::Receiver<Core>>,
    /// Present once it has been consumed, since only then may it be replaced.
    snapshot: Option<Snapshot>,
    _flash_threads: Option<flash::Threads>,
    tcp: Vec<SocketAddr>,
    native: Vec<SocketAddr>,
}

impl Bound {
    /// Files are made and read as `account`.
    pub fn new(mut settings: Settings, account: &Account) -> io::Result<Self> {
        let listen = &settings.common.listen;
        // Either file may have to be waited for, and meanwhile no client should be let in.
        let claim = |config| account.act(|| Snapshot::claim(config));
        let snapshot = settings.snapshot.as_ref().map(claim).transpose()?;
        let flash = open_flash(&settings, account)?;
        let (listeners, restart) = match snapshot {
            None => (listen.bind(account)?, None),
            Some(snapshot) => {
                let (listeners, reservation) = listen.reserve(account)?;
                (listeners, Some((snapshot, reservation)))
            }
        };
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
        let wake = move |core: usize| doorbells[core].ring();
        let hand_offs = HandOff::between(cores, wake.clone());
        let flash_threads = (flash.as_ref().zip(settings.flash.as_ref()))
            .map(|(flash, config)| flash.start(config.reading_threads, wake.clone()))
            .transpose()?;
        let (engine, engine_cores) =
            Engine::with_flash(settings.engine.clone(), flash, wake).map_err(io::Error::other)?;
        let natives = native_servers(&settings, &engine, &ports);

        let shared = Arc::new(Shared {
            clock: Clock::start(),
            one_sided: OneSided::open(&settings, &engine, account)?,
            engine,
            front,
            dpdk: ports.dpdk,
            prefixes: Prefixes::new(settings.detail_delimiter),
            baseline: Default::default(),
            stopping: false.into(),
            restored: Default::default(),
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
        let (retire, retired) = mpsc::channel();
        let workers = (workers.map(|worker| Shift::new(worker, retire.clone()))).collect();
        Ok(Self {
            server: Server {
                shared,
                threads: Vec::new(),
                retired: retired.into(),
                snapshot: None,
                _flash_threads: flash_threads,
                tcp,
                native: ports.native,
            },
            workers,
            metrics,
            restart,
        })
    }

    /// Returns once every core serves.
    pub fn start(self) -> io::Result<Server> {
        let Self {
            mut server,
            mut workers,
            mut metrics,
            restart,
        } = self;
        let shared = Arc::clone(&server.shared);
        let mut serve_metrics = || match metrics.take() {
            Some(exporter) => exporter.serve("micad", Metrics(Arc::downgrade(&shared))),
            None => Ok(()),
        };

        if let Some((snapshot, reservation)) = restart {
            serve_metrics()?;
            let cores = workers.iter_mut().map(Shift::core).collect();
            let outcome = snapshot.restore(cores, shared.clock.for_snapshot())?;
            shared.reset_stats();
            server.snapshot = Some(snapshot);
            reservation.open()?;
            shared.restored.get_or_init(|| outcome);
        }
        cores::start(workers, &mut server.threads)?;

        serve_metrics()?;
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

    /// Stops, and says whether the cache could be saved.
    pub fn stop(mut self) -> io::Result<()> {
        self.stop_and_save()
    }

    fn stop_and_save(&mut self) -> io::Result<()> {
        match self.snapshot.take() {
            Some(snapshot) => {
                snapshot.save(|| (self.stop_cores(), self.shared.clock.for_snapshot()))
            }
            None => {
                self.stop_cores();
                Ok(())
            }
        }
    }

    fn stop_cores(&mut self) -> Vec<Core> {
        if self.shared.stopping.load(Relaxed) {
            return Vec::new();
        }
        self.shared.front.drain();
        self.shared.stopping.store(true, Relaxed);
        for core in 0..self.threads.len() {
            self.shared.front.doorbell(core).ring();
        }
        for thread in self.threads.drain(..) {
            // A worker's panic has been reported, and outside tests has ended the process.
            let _ = thread.join();
        }
        self.shared.one_sided.close(&self.shared.engine);
        self.shared.dpdk.iter().for_each(|dpdk| dpdk.stop());
        let retired = self.retired.get_mut().expect("it is never locked");
        retired.try_iter().collect()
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
        if let Err(error) = self.stop_and_save() {
            log::error!("{error}");
        }
    }
}

fn open_flash(settings: &Settings, account: &Account) -> io::Result<Option<Arc<Flash>>> {
    let (Some(config), engine) = (&settings.flash, &settings.engine) else {
        return Ok(None);
    };
    let flash = account.act_or_root(|| Flash::open(config, engine.max_item_bytes, engine.cores))?;
    let mib = flash.gauges().limit_bytes >> 20;
    log::info!("values that leave the memory go to {mib} MiB of flash");
    Ok(Some(flash))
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
