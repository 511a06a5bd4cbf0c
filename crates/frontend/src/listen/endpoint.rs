//! One entry of `-l`: `[notls:|btls:|mtls:][proto[NAME]:][tag[NAME]:]HOST[:PORT]`.

use std::fmt::{self, Display};
use std::str::FromStr;

use mica_protocol::Dialect;

use crate::tls::ClientCertificates;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: Host,
    /// 0 asks for any free port.
    pub port: Option<u16>,
    pub protocol: Option<Protocol>,
    pub security: Option<Security>,
    /// The start goes on if it cannot be bound.
    pub optional: bool,
    /// What was sloppy or has no effect.
    pub remarks: Vec<&'static str>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Host {
    /// The default: 127.0.0.1 and ::1.
    Loopback,
    /// `*`: every interface.
    Any,
    /// An address or a host's name.
    Named(String),
}

/// What a listener's clients may speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Protocol {
    // Told apart by each connection's first byte.
    Auto,
    // Text and meta.
    Ascii,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Security {
    Plain,
    Tls(ClientCertificates),
}

impl Protocol {
    /// The only dialect that is served, if there is one.
    pub fn dialect(self) -> Option<Dialect> {
        match self {
            Self::Auto => None,
            Self::Ascii => Some(Dialect::Text),
            Self::Binary => Some(Dialect::Binary),
        }
    }
}

impl From<Host> for Endpoint {
    fn from(host: Host) -> Self {
        Self {
            host,
            port: None,
            protocol: None,
            security: None,
            optional: false,
            remarks: Vec::new(),
        }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(mut text: &str) -> Result<Self, String> {
        let mut remarks = Vec::new();
        let security = [
            ("notls:", Security::Plain),
            ("btls:", Security::Tls(ClientCertificates::Ignored)),
            ("mtls:", Security::Tls(ClientCertificates::Required)),
        ]
        .into_iter()
        .find_map(|(prefix, security)| {
            text = text.strip_prefix(prefix)?;
            Some(security)
        });
        let protocol = match take_between(&mut text, "proto[", "]:") {
            None => None,
            Some(name) if "ascii".starts_with(name) => Some(Protocol::Ascii),
            Some(name) if "binary".starts_with(name) => Some(Protocol::Binary),
            Some(name) if "negotiating".starts_with(name) || name == "auto" => Some(Protocol::Auto),
            Some(name) if "proxy".starts_with(name) => {
                return Err("there is no Lua proxy; run mica-proxy".into());
            }
            Some(_) => {
                remarks.push("the protocol is not ascii, binary or negotiating, so -B decides");
                None
            }
        };
        let tag =
            take_between(&mut text, "tag[", "]:").or_else(|| take_between(&mut text, "tag_", "_:"));
        remarks.extend(tag.map(|_| "a tag has no effect: only memcached's Lua proxy reads it"));
        let (host, port) = split_port(text)?;
        Ok(Self {
            host: match host {
                "*" => Host::Any,
                name => Host::Named(name.into()),
            },
            port: port
                .map(|port| parse_port(port, &mut remarks))
                .transpose()?,
            protocol,
            security,
            optional: false,
            remarks,
        })
    }
}

impl Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Loopback => "localhost",
            Self::Any => "*",
            Self::Named(name) => name,
        })
    }
}

/// Shown as `stats settings` does.
impl Display for Protocol {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Auto => "auto-negotiate",
            Self::Ascii => "ascii",
            Self::Binary => "binary",
        })
    }
}

fn take_between<'a>(text: &mut &'a str, open: &str, close: &str) -> Option<&'a str> {
    let (inside, rest) = text.strip_prefix(open)?.split_once(close)?;
    *text = rest;
    Some(inside)
}

fn split_port(mut text: &str) -> Result<(&str, Option<&str>), String> {
    let (host, port) = match (take_between(&mut text, "[", "]"), text.split_once(':')) {
        (Some(host), None) if text.is_empty() => (host, None),
        (Some(host), Some(("", port))) => (host, Some(port)),
        (Some(_), _) => ("", None),
        (None, Some((host, port))) if !port.contains(':') => (host, Some(port)),
        // Several colons without brackets are an IPv6 address.
        (None, _) => (text, None),
    };
    if host.is_empty() || host.contains(['[', ']']) {
        return Err("expected HOST, HOST:PORT or [IPV6]:PORT".into());
    }
    Ok((host, port))
}

fn parse_port(text: &str, remarks: &mut Vec<&'static str>) -> Result<u16, String> {
    let mut words = text.split_whitespace();
    let number = words.next().and_then(|word| word.parse::<i32>().ok());
    remarks.extend(words.next().map(|_| "what follows the port is ignored"));
    match number {
        Some(-1) => Ok(0),
        Some(port @ 0..) => {
            remarks.extend((port > 65535).then_some("only the port's low 16 bits count"));
            Ok(port as u16)
        }
        _ => Err(format!("{text:?} is not a port")),
    }
}
