//! Readers for the values of our own flags, which are strict.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use ipnet::IpNet;

/// `HOST:PORT`, or a bare port on loopback.
pub fn socket_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.parse::<u16>() {
        return Ok(([127, 0, 0, 1], port).into());
    }
    let advice = "expected ADDRESS:PORT, such as 127.0.0.1:9150 or 0.0.0.0:9150";
    let addresses = text.to_socket_addrs().map_err(|_| advice)?;
    Ok(addresses.min_by_key(SocketAddr::is_ipv6).ok_or(advice)?)
}

/// A whole number of `unit_bytes`, or of the binary unit that follows it.
pub(super) fn size_bytes(text: &str, unit_bytes: usize) -> Option<usize> {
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

/// Seconds, or a time with its unit.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().map(Duration::try_from_secs_f64);
    let time = seconds.map_or_else(|| humantime::parse_duration(text).ok(), Result::ok);
    (time.filter(|time| time.as_secs() <= u32::MAX.into()))
        .ok_or("expected seconds, or a time such as 90s, 10m or 2h")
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
