//! The answers to `stats`. Every number is measured; the store is reported as one slab class.

use std::fmt::Display;
use std::time::Instant;

use mica_base::counter::{self, Reading};
use mica_protocol::control::{FlashSetting, StatsGroup, put_stat};

use super::hot_keys;
use super::shared::Shared;
use crate::engine;

impl Shared {
    pub fn put_stats(&self, group: StatsGroup, payload: &mut Vec<u8>) {
        match group {
            StatsGroup::General => {
                self.front.put_general_stats(payload);
                self.sample().put_general(payload);
                self.put_flash(payload);
                self.one_sided.put_stats(payload);
                if let Some(outcome) = self.restored.get() {
                    put_stat(payload, "restored_items", outcome.restored.items);
                    for (reason, items) in outcome.skipped() {
                        put_stat(payload, format_args!("restore_{reason}"), items);
                    }
                }
            }
            StatsGroup::Settings => {
                self.front.put_settings(payload);
                self.put_settings(payload);
                self.one_sided.offer.put(payload);
            }
            StatsGroup::Items => self.sample().put_items(payload),
            StatsGroup::Slabs => self.sample().put_slabs(payload),
            StatsGroup::Sizes if self.settings.engine.track_sizes => {
                for (bytes, items) in self.engine.sizes() {
                    put_stat(payload, bytes, items);
                }
            }
            StatsGroup::Sizes => put_stat(payload, "sizes_status", "disabled"),
            StatsGroup::Connections => self.front.put_connections(payload),
            StatsGroup::Detail => self.prefixes.put_stats(payload),
            StatsGroup::HotKeys => hot_keys::put_stats(&self.hot_keys, Instant::now(), payload),
            StatsGroup::Cores => self.put_cores(payload),
        }
    }

    pub fn reset_stats(&self) {
        self.front.reset_stats();
        self.prefixes.reset();
        self.baseline.reset(self.counts(&self.engine.stats()));
    }

    fn sample(&self) -> Sample {
        let engine = self.engine.stats();
        let since_reset = |entry| Reading {
            value: self.baseline.since_reset(entry),
            ..entry
        };
        Sample {
            counts: self.counts(&engine).into_iter().map(since_reset).collect(),
            oldest_idle_seconds: (self.engine)
                .oldest_idle_seconds(self.clock.at(Instant::now()).uptime_seconds),
            engine,
        }
    }

    /// All that `stats reset` starts again.
    fn counts(&self, engine: &engine::Stats) -> Vec<Reading> {
        let mut counts = counter::totals(self.counters.iter().map(|core| core.commands.entries()));
        // Added here, so that whoever takes them off again gets a count that never falls.
        let cas = counts.iter().filter(|count| count.name.starts_with("cas_"));
        let cas: u64 = cas.map(|count| count.value).sum();
        let sets = counts.iter_mut().find(|count| count.name == "cmd_set");
        sets.expect("it is a counter").value += cas;
        let reading = |(name, value)| Reading {
            name,
            help: "",
            value,
        };
        let of_engine = [
            ("total_items", engine.total_items),
            ("get_expired", engine.get_expired),
            ("evictions", engine.evictions),
            ("evicted_nonzero", engine.evicted_nonzero),
            ("evicted_unfetched", engine.evicted_unfetched),
            ("reclaimed", engine.reclaimed),
            ("expired_unfetched", engine.expired_unfetched),
        ];
        counts.extend(of_engine.map(reading));
        if let Some(flash) = self.engine.flash() {
            counts.extend(flash.counters.entries());
            let of_stubs = [
                ("extstore_objects_evicted", engine.evicted_stubs),
                ("extstore_bytes_evicted", engine.evicted_flash_bytes),
            ];
            counts.extend(of_stubs.map(reading));
        }
        counts
    }

    fn put_flash(&self, payload: &mut Vec<u8>) {
        let Some(flash) = self.engine.flash() else {
            return;
        };
        let (ring, engine) = (flash.gauges(), self.engine.stats());
        for (name, value) in [
            ("extstore_limit_maxbytes", ring.limit_bytes),
            ("extstore_pages_used", ring.pages_used),
            ("extstore_pages_free", ring.pages_free),
            ("extstore_objects_used", engine.stubs),
            ("extstore_bytes_used", engine.flash_bytes),
            (
                "extstore_bytes_fragmented",
                ring.span_bytes.saturating_sub(engine.flash_bytes),
            ),
            ("extstore_io_queue", ring.io_queue),
        ] {
            put_stat(payload, name, value);
        }
    }

    fn put_settings(&self, payload: &mut Vec<u8>) {
        let mut put = |name: &str, value: &dyn Display| put_stat(payload, name, value);
        let yes_no = |on| if on { "yes" } else { "no" };
        let (settings, config) = (&self.settings, &self.settings.engine);

        put("maxbytes", &self.engine.memory_limit());
        put("udpport", &settings.udp_port.unwrap_or(0));
        put("evictions", &if config.store { "off" } else { "on" });
        put("cas_enabled", &yes_no(config.cas));
        put("stat_key_prefix", &self.prefixes.delimiter.escape_ascii());
        put("detail_enabled", &yes_no(self.prefixes.is_enabled()));
        put("track_sizes", &yes_no(config.track_sizes));
        match &settings.snapshot {
            Some(snapshot) => put("memory_file", &snapshot.path.display()),
            None => put("memory_file", &"(null)"),
        }
        if let Some((flash, config)) = self.engine.flash().zip(settings.flash.as_ref()) {
            put("ext_item_size", &flash.settings.get(FlashSetting::ItemSize));
            put("ext_item_age", &flash.settings.get(FlashSetting::ItemAge));
            put(
                "ext_recache_rate",
                &flash.settings.get(FlashSetting::RecacheRate),
            );
            put("ext_wbuf_size", &config.buffer_bytes);
        }
        put("native_port", &settings.native_port.unwrap_or(0));
        put("mode", &config.mode);
        put("index", &config.index);
        put(
            "eviction",
            if config.store {
                &"none"
            } else {
                &config.eviction
            },
        );
        put("partitions", &self.engine.partitions());
    }

    fn put_cores(&self, payload: &mut Vec<u8>) {
        for (core, counters) in self.counters.iter().enumerate() {
            let of_dpdk = self
                .dpdk
                .as_ref()
                .map(|dpdk| dpdk.cores[core].counters.handoffs.get());
            for Reading { name, value, .. } in counters.load.entries() {
                let value = value + of_dpdk.filter(|_| name == "handoffs").unwrap_or(0);
                put_stat(payload, format_args!("{core}:{name}"), value);
            }
        }
    }
}

struct Sample {
    engine: engine::Stats,
    oldest_idle_seconds: u32,
    counts: Vec<Reading>,
}

impl Sample {
    fn put_general(&self, payload: &mut Vec<u8>) {
        let mut put = |name: &str, value: u64| put_stat(payload, name, value);

        put("cmd_get", self.count("get_hits") + self.count("get_misses"));
        put(
            "cmd_touch",
            self.count("touch_hits") + self.count("touch_misses"),
        );
        for entry in &self.counts {
            put(entry.name, entry.value);
        }
        // A flush removes its items at once, so no get ever meets one.
        put("get_flushed", 0);
        put("limit_maxbytes", self.engine.limit_bytes);
        put("bytes", self.engine.bytes);
        put("curr_items", self.engine.items);
        put("hash_bytes", self.engine.index_bytes);
    }

    /// As in memcached, a class without items is not listed.
    fn put_items(&self, payload: &mut Vec<u8>) {
        let mut put =
            |name: &str, value: u64| put_stat(payload, format_args!("items:1:{name}"), value);
        if self.engine.items == 0 {
            return;
        }

        put("number", self.engine.items);
        put("age", self.oldest_idle_seconds.into());
        put("evicted_time", self.engine.last_evicted_idle_seconds.into());
        put("mem_requested", self.engine.bytes);
        put("evicted", self.count("evictions"));
        put("outofmemory", self.count("store_no_memory"));
        for name in [
            "evicted_nonzero",
            "evicted_unfetched",
            "reclaimed",
            "expired_unfetched",
        ] {
            put(name, self.count(name));
        }
    }

    /// The class's chunk is the mean item, and its pages are MiB, as tools take them to be.
    fn put_slabs(&self, payload: &mut Vec<u8>) {
        const PAGE_BYTES: u64 = 1 << 20;
        let engine::Stats {
            items,
            bytes,
            used_bytes,
            resident_bytes,
            ..
        } = self.engine;

        if let Some(chunk_bytes) = bytes.checked_div(items).filter(|&bytes| bytes > 0) {
            let mut put =
                |name: &str, value: u64| put_stat(payload, format_args!("1:{name}"), value);
            put("chunk_size", chunk_bytes);
            put("chunks_per_page", PAGE_BYTES / chunk_bytes);
            put("total_pages", used_bytes.div_ceil(PAGE_BYTES));
            put("total_chunks", items);
            put("used_chunks", items);
            put("free_chunks", 0);
            put("free_chunks_end", 0);
            for name in [
                "get_hits",
                "cmd_set",
                "delete_hits",
                "incr_hits",
                "decr_hits",
                "cas_hits",
                "cas_badval",
                "touch_hits",
            ] {
                put(name, self.count(name));
            }
        }
        put_stat(payload, "active_slabs", u8::from(items > 0));
        put_stat(payload, "total_malloced", resident_bytes);
    }

    fn count(&self, name: &str) -> u64 {
        let entry = self.counts.iter().find(|entry| entry.name == name);
        entry.expect("the name is a counter's").value
    }
}
