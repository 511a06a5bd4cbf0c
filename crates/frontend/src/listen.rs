//! Opens the sockets on which stock clients arrive, and resolves the addresses for UDP.

mod endpoint;
#[cfg(test)]
mod tests;
mod unix;

use std::fmt::{self, Display, Write as _};
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::{env, io};

use log::{info, warn};
use socket2::{Domain, SockRef, Type};

pub use endpoint::{Endpoint, Host, Protocol, Security};
use unix::SocketFile;

use super::tls::ClientCertificates;
use crate::log_limited;
use crate::process::{self, Account, Annotate};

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
    /// `SO_MARK`, for firewalls and routing rules, unless it is 0.
    pub mark: u32,
}

/// A non-blocking listening socket. Dropping it removes a Unix socket's file.
#[derive(Debug)]
pub struct Listener {
    /// It goes before the socket, while no other file can have its inode.
    _file: Option<SocketFile>,
    /// Accepted TCP sockets inherit `TCP_NODELAY` and keep-alive from it.
    pub socket: socket2::Socket,
    pub address: Address,
    pub protocol: Protocol,
    /// What to pass to [`Acceptor::accept`](super::tls::Acceptor::accept), or `None` for no TLS.
    pub tls: Option<ClientCertificates>,
}

/// Sockets that are bound and do not listen yet.
#[derive(Debug)]
pub struct Reservation {
    sockets: Vec<(socket2::Socket, Address)>,
    backlog: u32,
}

/// Shown as `stats conns` does: `tcp:127.0.0.1:11211`, `tcp6:[::1]:11211` or `unix:/path`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Udp(SocketAddr),
    Unix(PathBuf),
}

impl Config {
    /// Listens on every entry of `-l`, or on none.
    pub fn bind(&self, account: &Account) -> io::Result<Vec<Listener>> {
        self.bind_and(account, |socket| start_listening(socket, self.backlog))
    }

    /// Takes the same addresses, but clients are refused until the reservation is opened.
    pub fn reserve(&self, account: &Account) -> io::Result<(Vec<Listener>, Reservation)> {
        let listeners = self.bind_and(account, |_| Ok(()))?;
        let twin = |one: &Listener| Ok((one.socket.try_clone()?, one.address.clone()));
        let reservation = Reservation {
            sockets: listeners.iter().map(twin).collect::<io::Result<_>>()?,
            backlog: self.backlog,
        };
        Ok((listeners, reservation))
    }

    /// Listens on another Unix socket, with the mode of `-a`.
    pub fn bind_unix(&self, path: &Path, account: &Account) -> io::Result<Listener> {
        self.bind_unix_and(path, account, |socket| {
            start_listening(socket, self.backlog)
        })
    }

    fn bind_unix_and(
        &self,
        path: &Path,
        account: &Account,
        then: impl Fn(&socket2::Socket) -> io::Result<()>,
    ) -> io::Result<Listener> {
        let listen = || {
            let (socket, file) = unix::bind(path, self.unix_mode, account.user())?;
            then(&socket).map(|()| (socket, file))
        };
        let (socket, file) = (account.act_or_root(listen))
            .annotate(format_args!("cannot listen on {}", path.display()))?;
        Ok(Listener {
            socket,
            address: Address::Unix(path.into()),
            protocol: self.protocol,
            tls: None,
            _file: Some(file),
        })
    }

    fn bind_and(
        &self,
        account: &Account,
        then: impl Fn(&socket2::Socket) -> io::Result<()>,
    ) -> io::Result<Vec<Listener>> {
        let mut listeners = Vec::new();
        if let Some(path) = &self.unix_socket {
            listeners.push(self.bind_unix_and(path, account, &then)?);
        }
        let Some(port) = self.tcp_port else {
            return Ok(listeners);
        };
        self.bind_each(port, |address, endpoint| {
            let protocol = endpoint.protocol.unwrap_or(self.protocol);
            let tls = self.tls_of(endpoint);
            // A repeat with other settings is left to fail, so that neither is dropped in silence.
            let repeated = listeners.iter().any(|other| {
                (&other.address, other.protocol, other.tls)
                    == (&Address::Tcp(address), protocol, tls)
            });
            if !repeated {
                let (socket, address) = bind_tcp(address)
                    .and_then(|bound| then(&bound.0).map(|()| bound))
                    .annotate(format_args!("cannot listen on {address}"))?;
                self.set_mark(&socket);
                listeners.push(Listener {
                    socket,
                    address: Address::Tcp(address),
                    protocol,
                    tls,
                    _file: None,
                });
            }
            Ok(())
        })?;
        Ok(listeners)
    }

    /// Calls `bind` once for each address of stock UDP: as for TCP, an endpoint's own port comes
    /// before `port`. IPv6 sockets for these addresses must be IPv6-only.
    pub fn bind_udp(
        &self,
        port: u16,
        mut bind: impl FnMut(SocketAddr) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut unbound = distinct(self.resolve(|endpoint| endpoint.port.unwrap_or(port))?);
        self.bind_each(port, |address, _| {
            if let Some(place) = unbound.iter().position(|&other| other == address) {
                bind(address)?;
                unbound.remove(place);
            }
            Ok(())
        })
    }

    pub fn set_mark(&self, socket: &impl AsFd) {
        if self.mark != 0
            && let Err(error) = SockRef::from(socket).set_mark(self.mark)
        {
            log_limited!(Warn, "-o sock_cookie_id needs CAP_NET_ADMIN: {error}");
        }
    }

    /// Every address of `-l` once, with `port`. IPv6 sockets for them must be IPv6-only.
    pub fn hosts(&self, port: u16) -> io::Result<Vec<SocketAddr>> {
        Ok(distinct(self.resolve(|_| port)?))
    }

    /// Whether any listener asks for clients' certificates.
    pub fn checks_certificates(&self) -> bool {
        let mut policies = self.endpoints.iter().filter_map(|one| self.tls_of(one));
        policies.any(|policy| policy != ClientCertificates::Ignored)
    }

    pub fn tls_of(&self, endpoint: &Endpoint) -> Option<ClientCertificates> {
        match endpoint.security {
            None => self.tls,
            Some(Security::Plain) => None,
            Some(Security::Tls(certificates)) => Some(certificates),
        }
    }

    /// As in memcached, a host that stands for several addresses needs only one that is free.
    fn bind_each(
        &self,
        port: u16,
        mut bind: impl FnMut(SocketAddr, &Endpoint) -> io::Result<()>,
    ) -> io::Result<()> {
        for endpoint in &self.endpoints {
            let addresses = endpoint.addresses(endpoint.port.unwrap_or(port))?;
            let outcomes = addresses.iter().map(|&address| bind(address, endpoint));
            let failures: Vec<_> = outcomes.filter_map(Result::err).collect();
            let some_bound = failures.len() < addresses.len();
            for error in failures {
                if !(endpoint.optional || (some_bound && error.kind() == io::ErrorKind::AddrInUse))
                {
                    return Err(error);
                }
                warn!("{error}; clients that use this address will not reach this server");
            }
        }
        Ok(())
    }

    fn resolve(&self, port: impl Fn(&Endpoint) -> u16) -> io::Result<Vec<SocketAddr>> {
        let lists = (self.endpoints.iter()).map(|endpoint| endpoint.addresses(port(endpoint)));
        Ok(lists.collect::<io::Result<Vec<_>>>()?.concat())
    }

    /// Logs what listens where, and writes the ports to the file that `MEMCACHED_PORT_FILENAME`
    /// names. `udp` holds the bound addresses of stock UDP.
    pub fn announce(&self, listeners: &[Listener], udp: &[SocketAddr], account: &Account) {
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
        if let Some(path) = env::var_os("MEMCACHED_PORT_FILENAME").map(PathBuf::from)
            && let Err(error) = account.act_or_root(|| process::publish(&path, &ports))
        {
            warn!("cannot write the ports to {}: {error}", path.display());
        }
    }
}

impl Reservation {
    pub fn open(self) -> io::Result<()> {
        self.sockets.iter().try_for_each(|(socket, address)| {
            start_listening(socket, self.backlog)
                .annotate(format_args!("cannot listen on {address}"))
        })
    }
}

impl Endpoint {
    fn addresses(&self, port: u16) -> io::Result<Vec<SocketAddr>> {
        let found = local_addresses(&self.host);
        let mut addresses = match found.annotate(format_args!("cannot listen on {}", self.host)) {
            Err(error) if self.optional => {
                warn!("{error}");
                Vec::new()
            }
            outcome => outcome?,
        };
        (addresses.iter_mut()).for_each(|address| address.set_port(port));
        Ok(addresses)
    }
}

/// Returns the address too, which differs from the given one if that had port 0.
pub fn listen_tcp(address: SocketAddr, backlog: u32) -> io::Result<(socket2::Socket, SocketAddr)> {
    let (socket, address) = bind_tcp(address)?;
    start_listening(&socket, backlog)?;
    Ok((socket, address))
}

fn bind_tcp(address: SocketAddr) -> io::Result<(socket2::Socket, SocketAddr)> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_keepalive(true)?;
    socket.bind(&address.into())?;
    let bound = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok((socket, bound))
}

fn start_listening(socket: &socket2::Socket, backlog: u32) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    socket.listen(backlog.try_into().unwrap_or(i32::MAX))
}

/// Leaves out repeats, and addresses that a wildcard covers.
fn distinct(mut resolved: Vec<SocketAddr>) -> Vec<SocketAddr> {
    resolved.sort_by_key(|address| !address.ip().is_unspecified());
    let mut kept: Vec<SocketAddr> = Vec::new();
    for address in resolved {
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
            Self::Udp(SocketAddr::V4(address)) => write!(formatter, "udp:{address}"),
            Self::Udp(SocketAddr::V6(address)) => write!(formatter, "udp6:{address}"),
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
