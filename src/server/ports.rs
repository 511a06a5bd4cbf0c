//! Opens the UDP ports, over the kernel or DPDK, and gives each core its transport.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use mica_frontend::process;
use mica_transport::Transport;
use mica_transport::dpdk::{self, Dpdk, UdpPort};
use mica_transport::udp::{self, Udp};

use super::flags::Settings;

/// Where a free run of native ports is looked for: below the ephemeral ports.
const FREE_PORTS: std::ops::Range<u16> = 10_000..30_000;
const FREE_PORT_TRIES: usize = 100;

#[derive(Default)]
pub struct Ports {
    /// One for each core, or none if no UDP port is open.
    pub transports: Vec<Box<dyn Transport>>,
    pub stock: Vec<SocketAddr>,
    /// The kernel's sockets for those addresses, one for each core.
    pub stock_sockets: Vec<(RawFd, SocketAddr)>,
    /// The directory's addresses.
    pub native: Vec<SocketAddr>,
    pub counters: Vec<Arc<udp::Counters>>,
    pub dpdk: Option<Dpdk>,
}

type SocketsByCore = Vec<Vec<UdpSocket>>;

impl Ports {
    /// A port of zero is any that is free.
    pub fn open(settings: &Settings) -> io::Result<Self> {
        match settings.dpdk.address {
            _ if settings.udp_port.or(settings.native_port).is_none() => Ok(Self::default()),
            Some(network) => Self::over_dpdk(settings, |port| (network.addr(), port).into()),
            None => Self::over_kernel(settings),
        }
    }

    fn over_dpdk(settings: &Settings, address: impl Fn(u16) -> SocketAddr) -> io::Result<Self> {
        if settings.udp_port == Some(0) {
            return Err(io::Error::other("-U needs a port's number under --dpdk"));
        }
        let cores = settings.common.threads;
        let shared = settings.udp_port.into_iter().chain(settings.native_port);
        let mut ports: Vec<_> = shared
            .map(|number| UdpPort { number, core: None })
            .collect();
        if let Some(first) = settings.native_port {
            ports.extend((0..cores).map(|core| UdpPort {
                number: first + 1 + core as u16,
                core: Some(core),
            }));
        }

        let (dpdk, transports) =
            dpdk::start(&settings.dpdk, cores, &ports, process::fail).map_err(io::Error::other)?;
        Ok(Self {
            transports,
            stock: settings.udp_port.map(&address).into_iter().collect(),
            native: settings.native_port.map(&address).into_iter().collect(),
            stock_sockets: Vec::new(),
            counters: Vec::new(),
            dpdk: Some(dpdk),
        })
    }

    fn over_kernel(settings: &Settings) -> io::Result<Self> {
        let (listen, cores) = (&settings.common.listen, settings.common.threads);
        let mut ports = Self::default();
        let mut sockets: SocketsByCore = (0..cores).map(|_| Vec::new()).collect();

        if let Some(port) = settings.native_port {
            let mut tries_left = if port == 0 { FREE_PORT_TRIES } else { 0 };
            loop {
                ports.native = listen.hosts(if port == 0 {
                    fastrand::u16(FREE_PORTS)
                } else {
                    port
                })?;
                match ports
                    .native
                    .iter()
                    .try_for_each(|&address| bind_native(address, &mut sockets))
                {
                    Err(error) if error.kind() == ErrorKind::AddrInUse && tries_left > 0 => {
                        tries_left -= 1;
                        sockets.iter_mut().for_each(Vec::clear);
                    }
                    outcome => break outcome?,
                }
            }
        }
        if let Some(port) = settings.udp_port {
            listen.bind_udp(port, |address| {
                let bound = bind_shared(address, &mut sockets)?;
                let added = sockets.iter().filter_map(|sockets| sockets.last());
                (ports.stock_sockets).extend(added.map(|socket| (socket.as_raw_fd(), bound)));
                ports.stock.push(bound);
                Ok(())
            })?;
        }

        for sockets in sockets {
            sockets.iter().for_each(|socket| listen.set_mark(socket));
            let transport = Udp::new(sockets)?;
            ports.counters.push(transport.counters());
            ports.transports.push(Box::new(transport));
        }
        Ok(ports)
    }
}

fn bind_native(directory: SocketAddr, sockets: &mut SocketsByCore) -> io::Result<()> {
    bind_shared(directory, sockets)?;
    for (port, sockets) in (directory.port() + 1..=u16::MAX).zip(sockets) {
        let mut address = directory;
        address.set_port(port);
        sockets.push(udp::bind(address)?);
    }
    Ok(())
}

/// Opens a port that any core may serve, and returns its address.
fn bind_shared(address: SocketAddr, sockets: &mut SocketsByCore) -> io::Result<SocketAddr> {
    let shared = udp::bind_shared(address, sockets.len())?;
    let bound = shared[0].local_addr()?;
    for (sockets, socket) in sockets.iter_mut().zip(shared) {
        sockets.push(socket);
    }
    Ok(bound)
}
