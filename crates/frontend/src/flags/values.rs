//! Readers for the values of flags.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use ipnet::IpNet;

use crate::listen::Endpoint;

/// A port as memcached spells it: 0 is off and -1 is any free one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port(Option<u16>);

impl Port {
    /// `None` is off, and 0 is any free port, as the kernel spells it.
    pub fn number(self) -> Option<u16> {
        self.0
    }
}

impl FromStr for Port {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text, text.parse()) {
            ("-1", _) => Ok(Self(Some(0))),
            (_, Ok(0)) => Ok(Self(None)),
            (_, Ok(port)) => Ok(Self(Some(port))),
            _ => Err("expected a port up to 65535, 0 for none or -1 for any"),
        }
    }
}

pub fn endpoints(list: &str) -> Result<Vec<Endpoint>, String> {
    let entries = list.split([',', ';']).map(str::trim);
    let entries = entries.filter(|entry| !entry.is_empty()).map(str::parse);
    match entries.collect::<Result<Vec<_>, _>>()? {
        // An unset variable in a script must not fall back to every interface.
        endpoints if endpoints.is_empty() => Err("expected an address".into()),
        endpoints => Ok(endpoints),
    }
}

/// `HOST:PORT`, or a bare port on loopback.
pub fn socket_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.parse::<u16>() {
        return Ok(([127, 0, 0, 1], port).into());
    }
    let advice = "expected ADDRESS:PORT, such as 127.0.0.1:9150 or 0.0.0.0:9150";
    let addresses = text.to_socket_addrs().map_err(|_| advice)?;
    Ok(addresses.min_by_key(SocketAddr::is_ipv6).ok_or(advice)?)
}

pub fn count(text: &str) -> Result<u32, &'static str> {
    let count = text.parse().ok().filter(|&count| count > 0);
    count.ok_or("expected a whole number above 0")
}

pub fn file_mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text, 8).ok();
    mode.filter(|&mode| mode <= 0o777)
        .ok_or("expected octal permissions, such as 770")
}

pub fn item_bytes(text: &str) -> Result<usize, &'static str> {
    size_bytes(text, 1)
        .filter(|bytes| (1 << 10..=1 << 30).contains(bytes))
        .ok_or("expected a size from 1k to 1024m")
}

pub fn memory_bytes(text: &str) -> Result<usize, &'static str> {
    size_bytes(text, 1 << 20)
        .filter(|&bytes| bytes >= 1 << 20)
        .ok_or("expected a number of MiB, or a size such as 4g")
}

/// A whole number of `unit_bytes`, or of the binary unit that follows it.
fn size_bytes(text: &str, unit_bytes: usize) -> Option<usize> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit_bytes = match &*text[digits.len()..].to_lowercase() {
        "" => unit_bytes,
        "k" | "kb" | "kib" => 1 << 10,
        "m" | "mb" | "mib" => 1 << 20,
        "g" | "gb" | "gib" => 1 << 30,
        _ => return None,
    };
    digits.parse::<usize>().ok()?.checked_mul(unit_bytes)
}

/// A list in the kernel's notation, such as `0,2-5`.
pub fn cpu_list(text: &str) -> Result<Vec<usize>, &'static str> {
    let mut cpus = Vec::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        match (first.parse::<u16>(), last.parse()) {
            (Ok(first), Ok(last)) if first <= last => cpus.extend((first..=last).map(usize::from)),
            _ => return Err("expected a list of CPUs, such as 0,2-5"),
        }
    }
    Ok(cpus)
}

/// A network, or one address.
pub fn network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "expected a network, such as 10.0.0.0/8, or an address")
}

pub fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        &[byte] => Ok(byte),
        _ => Err("expected one ASCII character"),
    }
}
