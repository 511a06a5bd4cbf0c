//! The ecosystem's ways of giving each key a node, bit for bit.

use mica_protocol::MAX_KEY_BYTES;

use super::Member;
use super::hashes::{HashFunction, md5_words};

/// The longest name that a member may have.
pub(super) const MAX_NAME_BYTES: usize = 262;

/// How keys are spread over a pool. Every client of one pool must use the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Placement {
    /// The MD5 ring of libmemcached (weighted), PHP's compatible mode and npm's `memcached`.
    #[default]
    Ketama,
    /// twemproxy's default: the same ring, with keys hashed by its `fnv1a_64`.
    Twemproxy,
    /// The highest-random-weight scheme of pymemcache, and so of Django.
    Rendezvous,
    /// twemproxy's `modula`: the key's hash modulo the total weight. Most keys move when the pool
    /// changes.
    Modula,
}

impl Placement {
    /// What this scheme's own clients call the server at `host` and `tcp_port`.
    pub(super) fn name_of(self, host: &str, tcp_port: u16) -> String {
        match (self, tcp_port) {
            (Self::Ketama | Self::Twemproxy | Self::Modula, 11211) => host.to_owned(),
            _ => format!("{host}:{tcp_port}"),
        }
    }
}

/// A placement with its options.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scheme {
    pub placement: Placement,
    /// In place of the placement's own.
    pub hash: Option<HashFunction>,
    /// Where a key has something between these two bytes, only that is hashed.
    pub hash_tag: Option<[u8; 2]>,
}

/// Maps keys to indexes into the members that it was made from.
#[derive(Clone, Debug)]
pub struct Placer {
    distribution: Distribution,
    hash: HashFunction,
    hash_tag: Option<[u8; 2]>,
}

#[derive(Clone, Debug)]
enum Distribution {
    Single,
    Ring(Ring),
    Shares(Shares),
    Contest(Contest),
}

impl Placer {
    pub fn new(scheme: Scheme, members: &[Member]) -> Self {
        Self {
            distribution: match scheme.placement {
                _ if members.len() <= 1 => Distribution::Single,
                Placement::Ketama | Placement::Twemproxy => Distribution::Ring(Ring::new(members)),
                Placement::Modula => Distribution::Shares(Shares::new(members)),
                Placement::Rendezvous => Distribution::Contest(Contest::new(members)),
            },
            hash: scheme.hash.unwrap_or(match scheme.placement {
                Placement::Ketama => HashFunction::Md5,
                _ => HashFunction::Fnv1a64,
            }),
            hash_tag: scheme.hash_tag,
        }
    }

    /// The index of the member that holds `key`. Zero if there are no members.
    #[inline]
    pub fn node_of(&self, key: &[u8]) -> usize {
        let key = self
            .hash_tag
            .and_then(|tag| tagged(key, tag))
            .unwrap_or(key);
        match &self.distribution {
            Distribution::Single => 0,
            Distribution::Ring(ring) => ring.node_at(self.hash.of(key)),
            Distribution::Shares(shares) => shares.node_at(self.hash.of(key)),
            Distribution::Contest(contest) => contest.winner(key),
        }
    }
}

/// What lies between the first `open` and the next `close`, unless that is nothing.
fn tagged(key: &[u8], [open, close]: [u8; 2]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == open)? + 1..];
    let inside = &rest[..rest.iter().position(|&byte| byte == close)?];
    (!inside.is_empty()).then_some(inside)
}

/// Points on a circle, in order, each with its member.
#[derive(Clone, Debug)]
struct Ring(Vec<(u32, u32)>);

impl Ring {
    fn new(members: &[Member]) -> Self {
        let total: u64 = members.iter().map(|member| u64::from(member.weight)).sum();
        let mut points = Vec::new();
        for (index, member) in members.iter().enumerate() {
            // The originals round in 32-bit floats, which gives 39 digests to each of 25 servers.
            let share = member.weight as f32 / total as f32;
            let digests = (share * 160.0 / 4.0 * members.len() as f32) as u32;
            for digest in 0..digests {
                let label = format!("{}-{digest}", member.name);
                points.extend(md5_words(label.as_bytes()).map(|point| (point, index as u32)));
            }
        }
        points.sort_unstable_by_key(|&(point, index)| (point, &members[index as usize].name));
        Self(points)
    }

    fn node_at(&self, hash: u32) -> usize {
        let at = self.0.partition_point(|&(point, _)| point < hash);
        self.0.get(at).unwrap_or(&self.0[0]).1 as usize
    }
}

/// The members' weights laid end to end: where each ends, and whose it is.
#[derive(Clone, Debug)]
struct Shares(Vec<(u64, usize)>);

impl Shares {
    fn new(members: &[Member]) -> Self {
        // twemproxy sorts its servers by name, and shorter names first.
        let mut order: Vec<_> = members.iter().enumerate().collect();
        order.sort_by_key(|&(_, member)| (member.name.len(), &member.name));
        let ends = order.into_iter().scan(0, |end, (index, member)| {
            *end += u64::from(member.weight);
            Some((*end, index))
        });
        Self(ends.collect())
    }

    fn node_at(&self, hash: u32) -> usize {
        let (total, _) = self.0[self.0.len() - 1];
        let place = u64::from(hash) % total;
        self.0[self.0.partition_point(|&(end, _)| end <= place)].1
    }
}

/// Members that each draw a score for a key. They are in order of name, as the last wins a tie.
#[derive(Clone, Debug)]
struct Contest {
    entrants: Vec<(usize, Member)>,
    weighted: bool,
}

impl Contest {
    fn new(members: &[Member]) -> Self {
        let mut entrants: Vec<_> = members.iter().cloned().enumerate().collect();
        entrants.sort_by(|(_, left), (_, right)| left.name.cmp(&right.name));
        Self {
            entrants,
            weighted: members.iter().any(|m| m.weight != members[0].weight),
        }
    }

    fn winner(&self, key: &[u8]) -> usize {
        // "name-key", with the key written once and each name laid in front of it.
        let mut label = [b'-'; MAX_NAME_BYTES + 1 + MAX_KEY_BYTES];
        let key = &key[..key.len().min(MAX_KEY_BYTES)];
        let mut end = MAX_NAME_BYTES + 1;
        let mut put = |byte| {
            label[end] = byte;
            end += 1;
        };
        match str::from_utf8(key) {
            // pymemcache hashes a string, and takes the low byte of each character.
            Ok(text) => text.chars().for_each(|character| put(character as u8)),
            Err(_) => key.iter().copied().for_each(put),
        }

        let mut best = (0, f64::NEG_INFINITY);
        for (index, member) in &self.entrants {
            let start = MAX_NAME_BYTES - member.name.len();
            label[start..MAX_NAME_BYTES].copy_from_slice(member.name.as_bytes());
            let mut score = f64::from(murmur3::murmur3_32_of_slice(&label[start..end], 0));
            if self.weighted {
                // Wins in proportion to weight, and keeps the hashes' order among equals.
                score = ((score + 0.5) / 2f64.powi(32)).ln() / f64::from(member.weight);
            }
            if score >= best.1 {
                best = (*index, score);
            }
        }
        best.0
    }
}
