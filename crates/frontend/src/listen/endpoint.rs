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
    pub tagged: bool,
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
            tagged: false,
        }
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(mut text: &str) -> Result<Self, String> {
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
            Some("ascii") => Some(Protocol::Ascii),
            Some("binary") => Some(Protocol::Binary),
            Some("negotiating" | "auto") => Some(Protocol::Auto),
            Some("proxy") => return Err("there is no built-in proxy; run mica-proxy".into()),
            Some(other) => return Err(format!("{other} is not ascii, binary or negotiating")),
        };
        let tag =
            take_between(&mut text, "tag[", "]:").or_else(|| take_between(&mut text, "tag_", "_:"));
        let (host, port) = split_port(text)?;
        Ok(Self {
            host: match host {
                "*" => Host::Any,
                name => Host::Named(name.into()),
            },
            port: port.map(parse_port).transpose()?,
            protocol,
            security,
            tagged: tag.is_some(),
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

fn parse_port(text: &str) -> Result<u16, String> {
    match text {
        "-1" => Ok(0),
        _ => text.parse().map_err(|_| format!("{text:?} is not a port")),
    }
}
