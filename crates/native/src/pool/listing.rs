//! The one spelling of a server, in flags, files and the client's builder.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU32};
use std::str::FromStr;

use super::placement::MAX_NAME_BYTES;
use super::{Member, Placement};

/// `HOST:N[,weight=W][,tcp-port=P | ,name=NAME]`, where N is the node's `--native-port`.
///
/// Clients that shard over TCP hash a server's host and TCP port. So a member is named as they name
/// `HOST:P`, where P is N unless `tcp-port` says otherwise. A `name` is hashed as it stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) name: Option<String>,
    tcp_port: Option<NonZeroU16>,
    weight: Option<NonZeroU32>,
}

impl Listing {
    pub(super) fn needs_lookup(&self) -> bool {
        self.host.parse::<IpAddr>().is_err()
    }

    /// The member at `address`, which other clients know as `host`.
    pub(super) fn member(&self, placement: Placement, host: &str, address: SocketAddr) -> Member {
        Member {
            name: self.name(placement, host),
            server: match host.contains(':') {
                true => format!("[{host}]:{}", self.port),
                false => format!("{host}:{}", self.port),
            },
            address,
            weight: self.weight.map_or(1, NonZeroU32::get),
        }
    }

    pub(super) fn name(&self, placement: Placement, host: &str) -> String {
        let tcp_port = self.tcp_port.map_or(self.port, NonZeroU16::get);
        let usual_name = || placement.name_of(host, tcp_port);
        self.name.clone().unwrap_or_else(usual_name)
    }

    fn set_option(&mut self, option: &str) -> Result<(), String> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let (name, value) = (name.trim(), value.trim());
        let refuse = |wanted: &str| format!("{name} must be {wanted}, not {value:?}");
        let repeated = match name {
            "weight" => {
                let weight = value.parse().map_err(|_| refuse("a whole number from 1"))?;
                self.weight.replace(weight).is_some()
            }
            "tcp-port" => {
                let port = value.parse().map_err(|_| refuse("from 1 to 65535"))?;
                self.tcp_port.replace(port).is_some()
            }
            "name" => {
                let printable = value.bytes().all(|byte| byte.is_ascii_graphic());
                if !printable || !(1..=MAX_NAME_BYTES).contains(&value.len()) {
                    return Err(refuse("one word of printable ASCII"));
                }
                self.name.replace(value.to_owned()).is_some()
            }
            _ => return Err(format!("{name:?} is not weight, tcp-port or name")),
        };
        if repeated {
            return Err(format!("{name} is given twice"));
        }
        Ok(())
    }
}

impl FromStr for Listing {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(',').map(str::trim);
        let address = parts.next().unwrap_or_default();
        let (host, port) = split_address(address).ok_or_else(|| {
            format!(
                "{address:?} is not HOST:PORT; write one as 10.0.0.1:11211 or [::1]:11211,weight=2"
            )
        })?;
        let mut listing = Self {
            host: host.to_owned(),
            port,
            name: None,
            tcp_port: None,
            weight: None,
        };
        for option in parts.filter(|option| !option.is_empty()) {
            listing.set_option(option)?;
        }
        if listing.name.is_some() && listing.tcp_port.is_some() {
            return Err("name and tcp-port both say what is hashed; give one".into());
        }
        Ok(listing)
    }
}

fn split_address(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    let port = port.parse::<NonZeroU16>().ok()?.get();
    if let Some(bracketed) = host.strip_prefix('[') {
        let host = bracketed.strip_suffix(']')?;
        return host.parse::<Ipv6Addr>().is_ok().then_some((host, port));
    }
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    ((1..=254).contains(&host.len()) && host.bytes().all(allowed)).then_some((host, port))
}
