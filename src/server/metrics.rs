//! What the server shows on `/metrics` and `/readyz`, read from the cores' counters.

use std::sync::Weak;

use mica_base::counter::Histogram;
use mica_frontend::metrics::{Collector, Labels, Scrape, by_powers_of_two};
use mica_protocol::control::StatsGroup;

use super::counters::CoreCounters;
use super::shared::Shared;
use crate::{engine, snapshot};

/// Weak, so that the exporter's thread does not keep a stopped server's sockets open.
pub struct Metrics(pub Weak<Shared>);

impl Collector for Metrics {
    fn collect(&self, scrape: &mut Scrape) {
        let Some(shared) = self.0.upgrade() else {
            return;
        };
        let mut payload = Vec::new();
        shared.put_stats(StatsGroup::General, &mut payload);
        shared.put_stats(StatsGroup::Slabs, &mut payload);
        scrape.memcached(&payload);
        for core in shared.front.counters() {
            scrape.dropped("stock_udp", "malformed", core.udp_malformed.get());
            scrape.dropped("stock_udp", "sessions_full", core.udp_sessions_full.get());
        }

        store(scrape, &shared.engine.stats());
        if let Some(outcome) = shared.restored.get() {
            restore(scrape, outcome);
        }
        cores(scrape, &shared);
        for (core, counters) in shared.native.iter().enumerate() {
            scrape.native_server(core, counters);
        }
        for (core, counters) in shared.udp.iter().enumerate() {
            scrape.counters("udp", &[("core", &core)], counters.entries());
        }
        if let Some(dpdk) = &shared.dpdk {
            scrape.dpdk(dpdk);
        }
    }

    fn ready(&self) -> Result<(), String> {
        let running = self
            .0
            .upgrade()
            .filter(|shared| !shared.front.is_draining());
        let shared = running.ok_or("stopping")?;
        if shared.settings.snapshot.is_some() && shared.restored.get().is_none() {
            return Err("restoring the cache".into());
        }
        match &shared.dpdk {
            Some(dpdk) if !dpdk.status().ports.iter().any(|port| port.link_up) => {
                Err("no DPDK port has a link".into())
            }
            _ => Ok(()),
        }
    }
}

fn store(scrape: &mut Scrape, stats: &engine::Stats) {
    let help = "The share of the index's slots that hold an item.";
    scrape.gauge(
        "mica_index_occupancy_ratio",
        help,
        &[],
        stats.index_occupancy(),
    );
    let help = "Memory that the index takes.";
    scrape.gauge("mica_index_bytes", help, &[], stats.index_bytes as f64);
    let help = "Items evicted to make room in the index.";
    scrape.counter(
        "mica_index_evictions_total",
        help,
        &[],
        stats.index_evictions,
    );
    let help = "Items copied to a log's tail, to spare them or to clean around them.";
    scrape.counter("mica_items_moved_total", help, &[], stats.moves);

    let help = "How long evicted items had gone unused.";
    let buckets = by_powers_of_two(stats.eviction_ages, 1.0);
    let sum = stats.eviction_age_seconds as f64;
    scrape.histogram("mica_eviction_age_seconds", help, &[], buckets, sum);
}

fn restore(scrape: &mut Scrape, outcome: &snapshot::Outcome) {
    let help = "Items that came back from the snapshot at the start.";
    let items = outcome.restored.items as f64;
    scrape.gauge("mica_restored_items", help, &[], items);
    let help = "Items that did not.";
    for (reason, items) in outcome.skipped() {
        let labels: Labels = &[("reason", &reason)];
        scrape.gauge("mica_restore_skipped_items", help, labels, items as f64);
    }
}

fn cores(scrape: &mut Scrape, shared: &Shared) {
    for (core, counters) in shared.counters.iter().enumerate() {
        let (labels, load): (Labels, _) = (&[("core", &core)], &counters.load);
        let busy_seconds = load.busy_nanoseconds.get() as f64 / 1e9;
        let help = "Time that the core has worked, estimated from a sample.";
        scrape.seconds("mica_core_busy_seconds_total", help, labels, busy_seconds);
        let counts = load
            .entries()
            .filter(|entry| matches!(entry.name, "requests" | "bursts" | "handoffs"));
        scrape.counters("core", labels, counts);
        scrape.dropped("stock_udp", "not_allowed", load.udp_not_allowed.get());
    }

    let mut histogram = |name, help, of: fn(&CoreCounters) -> &Histogram, per_unit: f64| {
        let cores: Vec<_> = shared.counters.iter().map(|core| of(core)).collect();
        scrape.histogram_of_cores(name, help, &cores, per_unit);
    };
    let help = "How many requests each burst ran.";
    histogram(
        "mica_burst_requests",
        help,
        |core| &core.burst_requests,
        1.0,
    );
    let help = "From waking for a burst to sending its last reply, for a sample of bursts.";
    histogram(
        "mica_burst_duration_seconds",
        help,
        |core| &core.burst_microseconds,
        1e6,
    );
}
