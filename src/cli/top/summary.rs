//! Turns two samples of a pool's counters into rates.

use std::net::SocketAddr;
use std::time::Instant;

use mica_protocol::hot_keys::{HotKeys, Measure};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::cli::json_bytes;
use crate::{Error, NodeStats};

pub struct Sample {
    pub taken: Instant,
    pub general: Vec<NodeStats>,
    pub cores: Vec<NodeStats>,
    pub hot_keys: Vec<NodeStats>,
}

/// Sums over the nodes that are up. Rates are per second; a ratio of nothing is not a number.
#[derive(Default)]
pub struct Summary {
    pub up: Vec<SocketAddr>,
    pub down: Vec<SocketAddr>,
    /// Of the node that started last.
    pub uptime_seconds: u64,
    pub gets: f64,
    pub sets: f64,
    pub evictions: f64,
    pub hit_ratio: f64,
    pub items: f64,
    pub connections: f64,
    pub used_bytes: f64,
    pub limit_bytes: f64,
    pub flash: Option<Flash>,
    pub cores: Vec<Core>,
    pub hot_keys: Ranking,
    pub hot_keys_by_bytes: Ranking,
}

/// Keys and their rates, hottest first. `None` if the nodes hide their keys.
pub type Ranking = Option<Vec<(Vec<u8>, f64)>>;

pub struct Flash {
    pub used_bytes: f64,
    pub limit_bytes: f64,
    pub gets: f64,
}

pub struct Core {
    pub node: SocketAddr,
    pub index: usize,
    pub requests: f64,
    pub requests_per_burst: f64,
    pub handoffs: f64,
}

impl Summary {
    pub fn between(before: &Sample, after: &Sample) -> Self {
        let seconds = (after.taken - before.taken).as_secs_f64();
        // A counter that went back was reset or restarted, and says nothing of this interval.
        let rate = |earlier: &[NodeStats], node: &NodeStats, name: &str| {
            let earlier = earlier.iter().find(|old| old.address == node.address);
            let counts = earlier
                .and_then(|old| number(old, name))
                .zip(number(node, name));
            counts.map_or(0.0, |(old, new)| (new - old).max(0.0) / seconds)
        };
        let nodes = || after.general.iter();
        let total_rate = |name| nodes().map(|node| rate(&before.general, node, name)).sum();
        let levels = |name| nodes().filter_map(move |node| number(node, name));
        let addresses = |up| nodes().filter(move |node| node.stats.is_ok() == up);

        let mut cores = Vec::new();
        for node in &after.cores {
            let exists = |index: &usize| node.get(&format!("{index}:requests")).is_some();
            for index in (0..).take_while(exists) {
                let rate = |name| rate(&before.cores, node, &format!("{index}:{name}"));
                cores.push(Core {
                    node: node.address,
                    index,
                    requests: rate("requests"),
                    requests_per_burst: rate("requests") / rate("bursts"),
                    handoffs: rate("handoffs"),
                });
            }
        }
        let hits: f64 = total_rate("get_hits");
        Self {
            up: addresses(true).map(|node| node.address).collect(),
            down: addresses(false).map(|node| node.address).collect(),
            uptime_seconds: levels("uptime").reduce(f64::min).unwrap_or(0.0) as u64,
            gets: total_rate("cmd_get"),
            sets: total_rate("cmd_set"),
            evictions: total_rate("evictions"),
            hit_ratio: hits / (hits + total_rate("get_misses")),
            items: levels("curr_items").sum(),
            connections: levels("curr_connections").sum(),
            used_bytes: levels("bytes").sum(),
            limit_bytes: levels("limit_maxbytes").sum(),
            flash: levels("extstore_limit_maxbytes").next().map(|_| Flash {
                used_bytes: levels("extstore_bytes_used").sum(),
                limit_bytes: levels("extstore_limit_maxbytes").sum(),
                gets: total_rate("get_extstore"),
            }),
            cores,
            hot_keys: ranking(&after.hot_keys, Measure::Requests),
            hot_keys_by_bytes: ranking(&after.hot_keys, Measure::Bytes),
        }
    }

    pub fn to_json(&self) -> Value {
        let names = |nodes: &[SocketAddr]| Value::from_iter(nodes.iter().map(ToString::to_string));
        let core = |core: &Core| {
            json!({
                "server": core.node.to_string(),
                "core": core.index,
                "requests_per_second": core.requests,
                "requests_per_burst": core.requests_per_burst,
                "handoffs_per_second": core.handoffs,
            })
        };
        let hot_keys = |ranking: &Ranking, rate_name: &str| {
            let keys = ranking.as_ref()?.iter().map(|(key, rate)| {
                let mut object = json_bytes("key", key);
                object[rate_name] = (*rate).into();
                object
            });
            Some(Value::from_iter(keys))
        };
        json!({
            "up": names(&self.up),
            "down": names(&self.down),
            "gets_per_second": self.gets,
            "sets_per_second": self.sets,
            "evictions_per_second": self.evictions,
            "hit_ratio": self.hit_ratio,
            "items": self.items as u64,
            "connections": self.connections as u64,
            "used_bytes": self.used_bytes as u64,
            "limit_bytes": self.limit_bytes as u64,
            "flash": self.flash.as_ref().map(|flash| json!({
                "used_bytes": flash.used_bytes as u64,
                "limit_bytes": flash.limit_bytes as u64,
                "gets_per_second": flash.gets,
            })),
            "cores": Value::from_iter(self.cores.iter().map(core)),
            "hot_keys": hot_keys(&self.hot_keys, "requests_per_second"),
            "hot_keys_by_bytes": hot_keys(&self.hot_keys_by_bytes, "bytes_per_second"),
        })
    }
}

fn ranking(nodes: &[NodeStats], measure: Measure) -> Ranking {
    let lines = nodes.iter().flat_map(|node| node.stats.iter().flatten());
    let ranked = HotKeys::read(measure, lines.map(|(name, value)| (&**name, &**value))).keys;
    let decoded = |(key, rate): (String, u64)| (percent_decode_str(&key).collect(), rate as f64);
    let keys: Vec<_> = ranked.into_iter().map(decoded).collect();
    let hidden = nodes.iter().any(|node| node.stats == Err(Error::Forbidden));
    (!keys.is_empty() || !hidden).then_some(keys)
}

fn number(node: &NodeStats, name: &str) -> Option<f64> {
    node.get(name)?.parse().ok()
}
