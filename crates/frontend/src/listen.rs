//! Opens the sockets on which stock clients arrive, and resolves the addresses for UDP.

mod endpoint;
#[cfg(test)]
mod tests;
mod unix;

use std::fmt::{self, Display, Write as _};
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::{env, fs, io};

use log::info;
use nix::unistd::User;
use socket2::{Domain, Type};

pub use endpoint::{Endpoint, Host, Protocol, Security};
use unix::SocketFile;

use super::tls::ClientCertificates;
use crate::process::Annotate;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// Never empty.
    pub endpoints: Vec<Endpoint>,
    /// For endpoints without a port of their own. `None` turns TCP off; 0 asks for any free port.
    pub tcp_port: Option<u16>,
    pub unix_socket: Option<PathBuf>,
    pub unix_mode: u32,
    pub backlog: u32,
    /// For the Unix socket, and endpoints that name no protocol.
    pub protocol: Protocol,
    /// For endpoints that do not say otherwise. `None` is plain TCP.
    pub tls: Option<ClientCertificates>,
}

/// A non-blocking listening socket. Dropping it removes a Unix socket's file.
#[derive(Debug)]
pub struct Listener {
    /// Accepted TCP sockets inherit `TCP_NODELAY` and keep-alive from it.
    pub socket: socket2::Socket,
    pub address: Address,
    pub protocol: Protocol,
    /// What to pass to [`Acceptor::accept`](super::tls::Acceptor::accept), or `None` for no TLS.
    pub tls: Option<ClientCertificates>,
    _file: Option<SocketFile>,
}

/// Shown as `stats conns` does: `tcp:127.0.0.1:11211`, `tcp6:[::1]:11211` or `unix:/path`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Config {
    /// Binds everything or nothing. A Unix socket's file is given to `owner`.
    pub fn bind(&self, owner: Option<&User>) -> io::Result<Vec<Listener>> {
        let mut listeners = Vec::new();
        if let Some(path) = &self.unix_socket {
            let (socket, file) = unix::listen(path, self.unix_mode, self.backlog, owner)
                .annotate(format_args!("cannot listen on {}", path.display()))?;
            listeners.push(Listener {
                socket,
                address: Address::Unix(path.clone()),
                protocol: self.protocol,
                tls: None,
                _file: Some(file),
            });
        }
        let Some(port) = self.tcp_port else {
            return Ok(listeners);
        };
        for (address, endpoint) in self.resolve(|endpoint| endpoint.port.unwrap_or(port))? {
            let protocol = endpoint.protocol.unwrap_or(self.protocol);
            let tls = self.tls_of(endpoint);
            // A repeat with other settings is left to fail, so that neither is dropped in silence.
            let repeated = listeners.iter().any(|other| {
                (&other.address, other.protocol, other.tls)
                    == (&Address::Tcp(address), protocol, tls)
            });
            if repeated {
                continue;
            }
            let (socket, address) = listen_tcp(address, self.backlog)
                .annotate(format_args!("cannot listen on {address}"))?;
            listeners.push(Listener {
                socket,
                address: Address::Tcp(address),
                protocol,
                tls,
                _file: None,
            });
        }
        Ok(listeners)
    }

    /// Where stock UDP goes: as for TCP, an endpoint's own port comes before `port`.
    /// IPv6 sockets for these addresses must be IPv6-only.
    pub fn udp_addresses(&self, port: u16) -> io::Result<Vec<SocketAddr>> {
        let resolved = self.resolve(|endpoint| endpoint.port.unwrap_or(port))?;
        Ok(distinct(resolved))
    }

    /// Every address of `-l` once, with `port`. IPv6 sockets for them must be IPv6-only.
    pub fn hosts(&self, port: u16) -> io::Result<Vec<SocketAddr>> {
        Ok(distinct(self.resolve(|_| port)?))
    }

    pub fn tls_of(&self, endpoint: &Endpoint) -> Option<ClientCertificates> {
        match endpoint.security {
            None => self.tls,
            Some(Security::Plain) => None,
            Some(Security::Tls(certificates)) => Some(certificates),
        }
    }

    fn resolve(&self, port: impl Fn(&Endpoint) -> u16) -> io::Result<Vec<(SocketAddr, &Endpoint)>> {
        let mut resolved = Vec::new();
        for endpoint in &self.endpoints {
            let addresses = local_addresses(&endpoint.host)
                .annotate(format_args!("cannot listen on {}", endpoint.host))?;
            for mut address in addresses {
                address.set_port(port(endpoint));
                resolved.push((address, endpoint));
            }
        }
        Ok(resolved)
    }

    /// Logs what listens where, and writes the ports to the file that `MEMCACHED_PORT_FILENAME`
    /// names. `udp` holds the bound addresses of stock UDP.
    pub fn announce(&self, listeners: &[Listener], udp: &[SocketAddr]) -> io::Result<()> {
        let mut ports = String::new();
        let mut note = |transport, address: &SocketAddr| {
            let family = if address.is_ipv4() { "INET" } else { "INET6" };
            let _ = writeln!(ports, "{transport} {family}: {}", address.port());
        };
        for listener in listeners {
            info!("listening on {listener}");
            if let Address::Tcp(address) = &listener.address {
                note("TCP", address);
            }
        }
        for address in udp {
            info!("listening on udp:{address}");
            note("UDP", address);
        }
        if self.unix_socket.is_none() && self.endpoints[0].host == Host::Loopback {
            info!("only this machine can connect; -l ADDRESS opens other interfaces");
        }
        let Some(path) = env::var_os("MEMCACHED_PORT_FILENAME").map(PathBuf::from) else {
            return Ok(());
        };
        // Readers poll for the file, so it must appear whole.
        let unfinished = path.with_added_extension("lck");
        fs::write(&unfinished, ports)
            .and_then(|()| fs::rename(&unfinished, &path))
            .annotate(format_args!("cannot write the ports to {}", path.display()))
    }
}

/// Returns the address too, which differs from the given one if that had port 0.
pub fn listen_tcp(address: SocketAddr, backlog: u32) -> io::Result<(socket2::Socket, SocketAddr)> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_keepalive(true)?;
    socket.bind(&address.into())?;
    start_listening(&socket, backlog)?;
    let bound = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok((socket, bound))
}

fn start_listening(socket: &socket2::Socket, backlog: u32) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    socket.listen(backlog.try_into().unwrap_or(i32::MAX))
}

/// Leaves out repeats, and addresses that a wildcard covers.
fn distinct(mut resolved: Vec<(SocketAddr, &Endpoint)>) -> Vec<SocketAddr> {
    resolved.sort_by_key(|(address, _)| !address.ip().is_unspecified());
    let mut kept: Vec<SocketAddr> = Vec::new();
    for (address, _) in resolved {
        let covered = kept.iter().any(|other| {
            let wildcard = other.ip().is_unspecified() && other.is_ipv4() == address.is_ipv4();
            *other == address || (wildcard && other.port() == address.port())
        });
        if !covered {
            kept.push(address);
        }
    }
    kept
}

/// A name such as `localhost` may stand for an IPv6 address on a machine without IPv6, so it is
/// enough that one of a host's addresses is ours.
fn local_addresses(host: &Host) -> io::Result<Vec<SocketAddr>> {
    let names: &[&str] = match host {
        Host::Loopback => &["127.0.0.1", "::1"],
        Host::Any => &["0.0.0.0", "::"],
        Host::Named(name) => &[name],
    };
    let mut ours = Vec::new();
    let mut refusal = io::Error::other("it has no address");
    for &name in names {
        for address in (name, 0).to_socket_addrs()? {
            match UdpSocket::bind(address) {
                Ok(_) => ours.push(address),
                Err(error) => refusal = error,
            }
        }
    }
    if ours.is_empty() {
        return Err(refusal);
    }
    Ok(ours)
}

impl Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp(SocketAddr::V4(address)) => write!(formatter, "tcp:{address}"),
            Self::Tcp(SocketAddr::V6(address)) => write!(formatter, "tcp6:{address}"),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

impl Display for Listener {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let protocol = match self.protocol {
            Protocol::Auto => "text, meta, binary",
            Protocol::Ascii => "text, meta",
            Protocol::Binary => "binary",
        };
        let tls = match self.tls {
            None => "",
            Some(ClientCertificates::Required) => "; TLS with client certificates",
            Some(_) => "; TLS",
        };
        write!(formatter, "{} ({protocol}{tls})", self.address)
    }
}
