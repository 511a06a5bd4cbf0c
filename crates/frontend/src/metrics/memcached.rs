//! memcached_exporter's metrics, read from the same lines that answer `stats`, so the two agree.

use std::collections::HashMap;

use mica_protocol::control::stats;

use super::{Labels, Scrape};

#[derive(Clone, Copy)]
enum Kind {
    Counter,
    Gauge,
    Seconds,
}

use Kind::{Counter, Gauge, Seconds};

/// The statistic, and its metric's kind, name and help.
#[rustfmt::skip]
const METRICS: &[(&str, Kind, &str, &str)] = &[
    ("uptime", Counter, "memcached_uptime_seconds", "Seconds since the start."),
    ("time", Gauge, "memcached_time_seconds", "The wall clock, as Unix time."),
    ("bytes", Gauge, "memcached_current_bytes", "Bytes that items occupy."),
    ("limit_maxbytes", Gauge, "memcached_limit_bytes", "The memory limit."),
    ("total_malloced", Gauge, "memcached_malloced_bytes", "Bytes taken from the system for the store."),
    ("curr_items", Gauge, "memcached_current_items", "Items stored now."),
    ("total_items", Counter, "memcached_items_total", "Items ever stored."),
    ("evictions", Counter, "memcached_items_evicted_total", "Live items removed to make room."),
    ("reclaimed", Counter, "memcached_items_reclaimed_total", "Expired items whose memory was taken back."),
    ("store_too_large", Counter, "memcached_item_too_large_total", "Writes refused for their size."),
    ("store_no_memory", Counter, "memcached_item_no_memory_total", "Writes refused for want of memory."),
    ("bytes_read", Counter, "memcached_read_bytes_total", "Bytes read from stock clients."),
    ("bytes_written", Counter, "memcached_written_bytes_total", "Bytes written to stock clients."),
    ("curr_connections", Gauge, "memcached_current_connections", "Open connections."),
    ("max_connections", Gauge, "memcached_max_connections", "The connection limit."),
    ("total_connections", Counter, "memcached_connections_total", "Connections accepted."),
    ("rejected_connections", Counter, "memcached_connections_rejected_total", "Connections refused at the limit."),
    ("conn_yields", Counter, "memcached_connections_yielded_total", "Times that a busy connection gave up its turn."),
    ("accepting_conns", Gauge, "memcached_accepting_connections", "1 while new connections are accepted."),
    ("rusage_user", Seconds, "memcached_process_user_cpu_seconds_total", "CPU time in user space."),
    ("rusage_system", Seconds, "memcached_process_system_cpu_seconds_total", "CPU time in the kernel."),
    ("listen_disabled_num", Counter, "memcached_connections_listener_disabled_total", "Times that accepting was paused."),
    ("extstore_page_allocs", Counter, "memcached_extstore_pages_allocated_total", "Pages of flash that were begun."),
    ("extstore_page_evictions", Counter, "memcached_extstore_pages_evicted_total", "Pages given up to be written again."),
    ("extstore_pages_free", Gauge, "memcached_extstore_pages_free", "Pages that have never been written."),
    ("extstore_pages_used", Gauge, "memcached_extstore_pages_used", "Pages that hold values."),
    ("extstore_objects_evicted", Counter, "memcached_extstore_objects_evicted_total", "Live items lost from flash."),
    ("extstore_objects_read", Counter, "memcached_extstore_objects_read_total", "Values read from flash."),
    ("extstore_objects_written", Counter, "memcached_extstore_objects_written_total", "Values sent to flash."),
    ("extstore_objects_used", Gauge, "memcached_extstore_objects_used", "Items whose values are on flash."),
    ("extstore_bytes_evicted", Counter, "memcached_extstore_bytes_evicted_total", "Bytes of live items lost from flash."),
    ("extstore_bytes_read", Counter, "memcached_extstore_bytes_read_total", "Bytes read from flash."),
    ("extstore_bytes_written", Counter, "memcached_extstore_bytes_written_total", "Bytes sent to flash."),
    ("extstore_bytes_used", Gauge, "memcached_extstore_bytes_used", "Bytes of flash that live items take."),
    ("extstore_bytes_fragmented", Gauge, "memcached_extstore_bytes_fragmented", "Bytes of flash that dead items take."),
    ("extstore_limit_maxbytes", Gauge, "memcached_extstore_bytes_limit", "The size of the flash files."),
    ("extstore_io_queue", Gauge, "memcached_extstore_io_queue_depth", "Reads and buffers that wait for the disk."),
    // memcached_exporter has no names for these.
    ("get_extstore", Counter, "mica_flash_gets_total", "Requests that needed a value from flash."),
    ("miss_from_extstore", Counter, "mica_flash_misses_total", "Those that did not get it."),
    ("badcrc_from_extstore", Counter, "mica_flash_damaged_total", "Records that failed their checksum."),
    ("extstore_io_errors", Counter, "mica_flash_io_errors_total", "Reads and writes that the disk refused."),
    ("extstore_stall_drops", Counter, "mica_flash_stall_drops_total", "Values given up because the disk had stalled."),
    ("extstore_write_waits", Counter, "mica_flash_write_waits_total", "Times that a write waited for the disk."),
    ("one_sided_tickets", Counter, "mica_one_sided_tickets_total", "Tickets given for one-sided reads."),
    ("auth_cmds", Counter, "mica_logins_total", "Logins tried."),
    ("auth_errors", Counter, "mica_login_failures_total", "Logins refused."),
    ("ssl_handshake_errors", Counter, "mica_tls_handshake_failures_total", "TLS handshakes that failed."),
    ("idle_kicks", Counter, "mica_connections_idle_closed_total", "Connections closed for being idle."),
    ("stall_kicks", Counter, "mica_connections_stalled_closed_total", "Connections closed for stalling on a large buffer."),
];

/// The statistic, and its labels `command` and `status`.
const COMMANDS: [(&str, &str, &str); 14] = [
    ("get_hits", "get", "hit"),
    ("get_misses", "get", "miss"),
    ("delete_hits", "delete", "hit"),
    ("delete_misses", "delete", "miss"),
    ("incr_hits", "incr", "hit"),
    ("incr_misses", "incr", "miss"),
    ("decr_hits", "decr", "hit"),
    ("decr_misses", "decr", "miss"),
    ("touch_hits", "touch", "hit"),
    ("touch_misses", "touch", "miss"),
    ("cas_hits", "cas", "hit"),
    ("cas_misses", "cas", "miss"),
    ("cas_badval", "cas", "badval"),
    ("cmd_flush", "flush", "hit"),
];

impl Scrape {
    /// `payload` is the answer to `stats` followed by that to `stats slabs`. A statistic that is
    /// missing gives no metric.
    pub fn memcached(&mut self, payload: &[u8]) {
        let stats: HashMap<_, _> = stats(payload).collect();
        let count = |name: &str| stats.get(name)?.parse::<u64>().ok();
        let number = |name: &str| stats.get(name)?.parse::<f64>().ok();

        self.gauge("memcached_up", "1 whenever the process answers.", &[], 1.0);
        if let Some(version) = stats.get("version") {
            let help = "The release of memcached that this behaves as.";
            self.gauge("memcached_version", help, &[("version", version)], 1.0);
        }
        for &(stat, kind, name, help) in METRICS {
            match (kind, count(stat), number(stat)) {
                (Counter, Some(value), _) => self.counter(name, help, &[], value),
                (Gauge, _, Some(value)) => self.gauge(name, help, &[], value),
                (Seconds, _, Some(value)) => self.seconds(name, help, &[], value),
                _ => {}
            }
        }

        // `cmd_set` counts cas commands too, which the exporter reports apart.
        let cas = ["cas_hits", "cas_misses", "cas_badval"]
            .into_iter()
            .filter_map(count);
        let sets = count("cmd_set").map(|all| all.saturating_sub(cas.sum()));
        let commands = COMMANDS.map(|(stat, command, status)| (count(stat), command, status));
        for (value, command, status) in commands.into_iter().chain([(sets, "set", "hit")]) {
            let labels: Labels = &[("command", &command), ("status", &status)];
            if let Some(value) = value {
                let help = "Commands run, by their kind and outcome.";
                self.counter("memcached_commands_total", help, labels, value);
            }
        }
    }
}
