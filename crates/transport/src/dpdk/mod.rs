//! Datagrams over DPDK: one [`Transport`] a core, and a handle that reports on the ports.
//!
//! A datagram for a core's UDP port is shown to that core alone. The NIC steers it there if it can;
//! otherwise the core that receives it passes the buffer on. A route holds on every core.
//!
//! This much exists in every build. What calls DPDK is in `driver`, behind the feature `dpdk`.

mod args;
#[cfg(feature = "dpdk")]
mod driver;
#[cfg(any(feature = "dpdk", test))]
#[cfg_attr(not(feature = "dpdk"), allow(dead_code))]
mod plan;
mod report;

use std::time::{Duration, Instant};

pub use args::Args;
pub use report::{Core, Counters, Dpdk, PortStatus, Status};

use super::Transport;

/// How long a client waits for a link, which a NIC negotiates anew each time it is started.
const LINK_WAIT: Duration = Duration::from_secs(5);

/// A UDP port that we answer on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UdpPort {
    pub number: u16,
    /// The core that gets its datagrams. `None` leaves each with the core that received it.
    pub core: Option<usize>,
}

/// Why DPDK did not start or has lost a port, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// The handle, and each core's transport. Call [`Transport::attach`] on the thread that uses one.
pub type Started = (Dpdk, Vec<Box<dyn Transport>>);

/// Starts the ports that the EAL finds. A process can do this once, and not before it forks.
///
/// A port that fails later is recovered. If it cannot be, `on_loss` is called on another thread.
pub fn start(
    args: &Args,
    cores: usize,
    udp_ports: &[UdpPort],
    on_loss: fn(Error),
) -> Result<Started, Error> {
    driver::start(args, args.check(cores)?, cores, udp_ports, on_loss)
}

/// Like [`start`], with an ephemeral UDP port a core, so that replies reach the core that asked.
pub fn start_client(args: &Args, cores: usize, on_loss: fn(Error)) -> Result<Started, Error> {
    let first = fastrand::u16(32_768..60_000);
    let udp_ports = (first..).zip(0..cores).map(|(number, core)| UdpPort {
        number,
        core: Some(core),
    });
    let (dpdk, transports) = start(args, cores, &udp_ports.collect::<Vec<_>>(), on_loss)?;

    let deadline = Instant::now() + LINK_WAIT;
    while !dpdk.status().ports.iter().any(|port| port.link_up) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok((dpdk, transports))
}

#[cfg(not(feature = "dpdk"))]
mod driver {
    use super::{Args, Error, Started, UdpPort};

    pub fn start(
        _: &Args,
        _: ipnet::Ipv4Net,
        _: usize,
        _: &[UdpPort],
        _: fn(Error),
    ) -> Result<Started, Error> {
        let advice = "this build has no DPDK: install libdpdk-dev, libclang-dev and pkg-config, \
                      and build with `--features dpdk`";
        Err(Error(advice.into()))
    }
}
