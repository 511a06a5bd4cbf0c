//! The metrics of the native protocol's two ends.

use mica_base::counter::Reading;
use mica_native::{NodeCounters, ServerCounters, StaleCopies};

use super::{Labels, Scrape};

impl Scrape {
    pub fn native_server(&mut self, core: usize, counters: &ServerCounters) {
        let labels: Labels = &[("core", &core)];
        let (gauges, counts): (Vec<_>, Vec<_>) = counters
            .entries()
            .partition(|entry| matches!(entry.name, "open_channels" | "buffer_bytes"));
        for Reading { name, help, value } in gauges {
            self.gauge(&format!("mica_native_{name}"), help, labels, value as f64);
        }
        self.counters("native", labels, counts.into_iter());
    }

    /// One node as all of a proxy's cores see it. The gauges show the worst core's view.
    pub fn node(&mut self, name: &str, cores: &[&NodeCounters]) {
        let labels: Labels = &[("node", &name)];
        let up = cores.iter().all(|core| core.up.get() != 0);
        self.gauge(
            "mica_proxy_node_up",
            "1 while the node and all its cores answer.",
            labels,
            up.into(),
        );

        let round_trips = cores.iter().map(|core| core.round_trip_nanoseconds.get());
        let seconds = round_trips.max().unwrap_or(0) as f64 / 1e9;
        let help = "The smoothed round trip to the node.";
        self.gauge("mica_proxy_node_round_trip_seconds", help, labels, seconds);

        let sizes = cores.iter().map(|core| core.datagram_bytes.get());
        let bytes = sizes.filter(|&bytes| bytes > 0).min().unwrap_or(0) as f64;
        let help = "The size of datagram that the path to the node was last found to carry.";
        self.gauge("mica_proxy_node_datagram_bytes", help, labels, bytes);

        let entries = cores.iter().flat_map(|core| core.entries());
        let counts = entries.filter(|entry| {
            !matches!(
                entry.name,
                "up" | "round_trip_nanoseconds" | "datagram_bytes"
            )
        });
        self.counters("proxy_node", labels, counts);
    }

    pub fn stale_copies(&mut self, name: &str, stale: &StaleCopies) {
        let labels: Labels = &[("node", &name)];
        let help = "Keys whose writes failed, and that are yet to be deleted on the node.";
        let keys = stale.missed_keys() as f64;
        self.gauge("mica_proxy_node_missed_keys", help, labels, keys);
        let help = "Sweeps of the node that have yet to end.";
        let sweeps = stale.pending_sweeps() as f64;
        self.gauge("mica_proxy_node_pending_sweeps", help, labels, sweeps);
    }
}
