//! Where a pool's members come from: flags, a file and DNS names, in any mix.

use std::collections::HashSet;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

#[cfg(feature = "clap")]
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use mica_base::text_file::{self, TextFile};

use super::{HashFunction, Listing, Member, Placement, Scheme};

pub const MAX_MEMBERS: usize = 1024;

/// Finds a host's addresses, each with the given port.
pub(super) type Lookup<'a> = &'a dyn Fn(&str, u16) -> io::Result<Vec<SocketAddr>>;

#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "clap", derive(clap::Args))]
#[cfg_attr(feature = "clap", command(next_help_heading = "Servers", about = None, long_about = None))]
pub struct Source {
    /// A node, by its --native-port (repeatable)
    ///
    /// Options follow after commas: weight=W for its share of the keys, and tcp-port=P or name=NAME
    /// to place keys as do clients that know it by another port or name.
    #[cfg_attr(feature = "clap", arg(long = "server", value_name = "HOST:N"))]
    pub servers: Vec<Listing>,

    /// A file of nodes, one a line, each written as for --server
    ///
    /// A change to it is followed within two seconds.
    #[cfg_attr(feature = "clap", arg(long = "server-file", value_name = "PATH"))]
    pub file: Option<PathBuf>,

    /// A DNS name, each of whose addresses is a node (repeatable)
    ///
    /// It is looked up every two seconds. It takes weight=W and tcp-port=P as --server does.
    #[cfg_attr(feature = "clap", arg(long = "server-dns", value_name = "NAME:N"))]
    pub dns: Vec<Listing>,

    /// How keys are spread over the nodes
    #[cfg_attr(feature = "clap", arg(long, value_name = "SCHEME", default_value = "ketama", value_parser = placements()))]
    pub placement: Placement,

    /// How keys are hashed, as twemproxy's setting of this name [default: the placement's own]
    #[cfg_attr(feature = "clap", arg(long, value_name = "NAME", value_parser = hashes()))]
    pub hash: Option<HashFunction>,

    /// Two characters, as '{}': of a key that has them, only what lies between is hashed
    #[cfg_attr(feature = "clap", arg(long, value_name = "PAIR", value_parser = hash_tag))]
    pub hash_tag: Option<[u8; 2]>,
}

#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    /// The servers given do not make a pool.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    File(#[from] text_file::Error),
    /// A name has no address now, but may have one later.
    #[error("cannot look up {host}: {cause}")]
    Lookup { host: String, cause: io::Error },
}

impl Source {
    pub fn is_empty(&self) -> bool {
        self.servers.is_empty() && self.file.is_none() && self.dns.is_empty()
    }

    pub fn scheme(&self) -> Scheme {
        Scheme {
            placement: self.placement,
            hash: self.hash,
            hash_tag: self.hash_tag,
        }
    }

    /// Refuses settings that contradict each other, without reading anything.
    pub fn check(&self) -> Result<(), SourceError> {
        if self.placement == Placement::Rendezvous && self.hash.is_some() {
            return Err(SourceError::Invalid(
                "the rendezvous placement has a hash of its own, and takes no other".into(),
            ));
        }
        Ok(())
    }

    /// Reads the file and looks up every name. There is at least one member.
    pub fn resolve(&self) -> Result<Vec<Member>, SourceError> {
        self.members(&self.listed()?, |listing| {
            addresses(listing, &system_lookup)
        })
    }

    /// The servers in the flags and the file.
    pub(super) fn listed(&self) -> Result<Vec<Listing>, SourceError> {
        if self.is_empty() {
            return Err(SourceError::Invalid("no server is given".into()));
        }
        self.check()?;
        if let Some(listing) = self.dns.iter().find(|listing| listing.name.is_some()) {
            return Err(SourceError::Invalid(format!(
                "{} stands for many nodes, which cannot share a name; use tcp-port=P",
                listing.host
            )));
        }
        let mut listed = self.servers.clone();
        if let Some(path) = &self.file {
            listed.extend(read_file(path, self.placement)?);
        }
        Ok(listed)
    }

    /// A listed server for which `find` has no address keeps its place.
    pub(super) fn members(
        &self,
        listed: &[Listing],
        find: impl Fn(&Listing) -> Result<Vec<SocketAddr>, SourceError>,
    ) -> Result<Vec<Member>, SourceError> {
        let mut members = Vec::new();
        for listing in listed {
            let address = find(listing)?.first().copied();
            let address = address.unwrap_or(Member::stand_in(members.len()));
            members.push(listing.member(self.placement, &listing.host, address));
        }
        for listing in &self.dns {
            let member = |at: SocketAddr| listing.member(self.placement, &at.ip().to_string(), at);
            for address in find(listing)? {
                if members.iter().all(|known| known.address != address) {
                    members.push(member(address));
                }
            }
        }
        let mut seen = Seen::default();
        for member in &members {
            seen.add(member.address.to_string(), &member.name)
                .map_err(SourceError::Invalid)?;
        }
        Ok(members)
    }
}

pub(super) fn system_lookup(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok((host, port).to_socket_addrs()?.collect())
}

/// A host's addresses, sorted so that a resolver's rotation is no change. Where it has both
/// families only IPv4 counts, or each dual-stack node would be two members.
pub(super) fn addresses(
    listing: &Listing,
    lookup: Lookup<'_>,
) -> Result<Vec<SocketAddr>, SourceError> {
    let failed = |cause| SourceError::Lookup {
        host: listing.host.clone(),
        cause,
    };
    let mut found = lookup(&listing.host, listing.port).map_err(failed)?;
    if found.iter().any(SocketAddr::is_ipv4) {
        found.retain(SocketAddr::is_ipv4);
    }
    found.sort_unstable();
    found.dedup();
    if found.is_empty() {
        return Err(failed(io::Error::other("it has no address")));
    }
    Ok(found)
}

fn read_file(path: &Path, placement: Placement) -> Result<Vec<Listing>, SourceError> {
    let file = TextFile::read(path)?;
    let mut listings = Vec::new();
    let mut seen = Seen::default();
    for line in file.lines() {
        let text = line.text.split('#').next().unwrap_or_default();
        let located = |reason| file.error(line, reason);
        let listing: Listing = text.parse().map_err(located)?;
        let address = format!("{}:{}", listing.host, listing.port);
        seen.add(address, &listing.name(placement, &listing.host))
            .map_err(located)?;
        listings.push(listing);
    }
    // More likely a file caught while it was written than a wish for an empty pool.
    if listings.is_empty() {
        let reason = format!("{} lists no server", path.display());
        return Err(SourceError::Invalid(reason));
    }
    Ok(listings)
}

/// Keeps a pool free of repeats, and within its cap.
#[derive(Default)]
struct Seen {
    addresses: HashSet<String>,
    names: HashSet<String>,
}

impl Seen {
    fn add(&mut self, address: String, name: &str) -> Result<(), String> {
        if self.addresses.len() == MAX_MEMBERS {
            return Err(format!("a pool holds at most {MAX_MEMBERS} servers"));
        }
        if let Some(address) = self.addresses.replace(address) {
            return Err(format!("the server {address} is listed twice"));
        }
        if !self.names.insert(name.to_owned()) {
            return Err(format!("two servers have the name {name}"));
        }
        Ok(())
    }
}

/// Written out because [`Placement`] is promised API, which must not implement clap's traits.
#[cfg(feature = "clap")]
fn placements() -> impl TypedValueParser<Value = Placement> {
    let values = [
        PossibleValue::new("ketama").help("As libmemcached, PHP and npm's memcached"),
        PossibleValue::new("twemproxy").help("As twemproxy by default"),
        PossibleValue::new("rendezvous").help("As pymemcache and Django"),
        PossibleValue::new("modula").help("As twemproxy with distribution: modula"),
    ];
    PossibleValuesParser::new(values).map(|name| match name.as_str() {
        "twemproxy" => Placement::Twemproxy,
        "rendezvous" => Placement::Rendezvous,
        "modula" => Placement::Modula,
        _ => Placement::Ketama,
    })
}

#[cfg(feature = "clap")]
fn hashes() -> impl TypedValueParser<Value = HashFunction> {
    const HASHES: [(&str, HashFunction); 7] = [
        ("md5", HashFunction::Md5),
        ("crc32", HashFunction::Crc32),
        ("crc32a", HashFunction::Crc32a),
        ("fnv1a_32", HashFunction::Fnv1a32),
        ("fnv1a_64", HashFunction::Fnv1a64),
        ("murmur", HashFunction::Murmur),
        ("one_at_a_time", HashFunction::OneAtATime),
    ];
    PossibleValuesParser::new(HASHES.map(|(name, _)| name)).map(|given| {
        let found = HASHES.iter().find(|&&(name, _)| name == given);
        found.expect("the parser took only these").1
    })
}

#[cfg(feature = "clap")]
fn hash_tag(text: &str) -> Result<[u8; 2], &'static str> {
    let pair = text.as_bytes().try_into().ok().filter(|_| text.is_ascii());
    pair.ok_or("it must be two ASCII characters, as in '{}'")
}
