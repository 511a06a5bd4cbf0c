//! Where `--metrics` listens.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

use socket2::{Domain, Socket, Type};

use crate::flags::values;
use crate::listen::listen_tcp;

const BACKLOG: u16 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binding {
    One(SocketAddr),
    /// A port on every address of both families, or of IPv4 on a host without IPv6.
    Everywhere(u16),
}

impl Binding {
    /// Returns the address too, which has the port that was chosen for 0.
    pub(super) fn listen(self) -> io::Result<(Socket, SocketAddr)> {
        let port = match self {
            Self::One(address) => return listen_tcp(address, BACKLOG.into()),
            Self::Everywhere(port) => port,
        };
        let Ok(socket) = Socket::new(Domain::IPV6, Type::STREAM, None) else {
            return listen_tcp((Ipv4Addr::UNSPECIFIED, port).into(), BACKLOG.into());
        };
        let address = SocketAddr::from((Ipv6Addr::UNSPECIFIED, port));
        socket.set_only_v6(false)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG.into())?;
        let bound = socket.local_addr()?.as_socket().unwrap_or(address);
        Ok((socket, bound))
    }
}

impl FromStr for Binding {
    type Err = String;

    /// `*:PORT` is as in `-l`, and `:PORT` as in Prometheus's exporters.
    fn from_str(text: &str) -> Result<Self, String> {
        let port = text.strip_prefix("*:").or(text.strip_prefix(':'));
        match port.and_then(|port| port.parse().ok()) {
            Some(port) => Ok(Self::Everywhere(port)),
            None => values::socket_address(text).map(Self::One),
        }
    }
}

impl fmt::Display for Binding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::One(address) => address.fmt(formatter),
            Self::Everywhere(port) => write!(formatter, "*:{port}"),
        }
    }
}
