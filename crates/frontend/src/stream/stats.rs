//! The statistics of the process and its stock side, which `micad` and the proxy report alike.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;

use mica_base::counter;
use mica_base::wall_clock;
use mica_protocol::control::put_stat;
use mica_protocol::{MEMCACHED_VERSION, escape};
use nix::sys::resource::{UsageWho, getrusage};

use super::Front;
use crate::connection::Counters;
use crate::listen::{Address, Protocol};
use crate::process::logs;
use crate::tls::ClientCertificates;

impl Front {
    /// The first part of `stats`.
    pub fn put_general_stats(&self, payload: &mut Vec<u8>) {
        let mut put = |name: &str, value: &dyn Display| put_stat(payload, name, value);

        put("pid", &std::process::id());
        put("uptime", &self.started.elapsed().as_secs());
        put("time", &wall_clock::since_epoch().as_secs());
        put("version", &MEMCACHED_VERSION);
        put("mica_version", &env!("CARGO_PKG_VERSION"));
        put("pointer_size", &usize::BITS);
        if let Ok(usage) = getrusage(UsageWho::RUSAGE_SELF) {
            for (name, time) in [
                ("rusage_user", usage.user_time()),
                ("rusage_system", usage.system_time()),
            ] {
                put(
                    name,
                    &format_args!("{}.{:06}", time.tv_sec(), time.tv_usec()),
                );
            }
        }

        let open = self.open().len();
        put("threads", &self.flags.threads);
        put("max_connections", &self.flags.max_connections);
        put("curr_connections", &open);
        put("connection_structures", &(open + self.listening.len()));
        // Listening never stops: a connection over the limit is accepted and refused.
        put("accepting_conns", &1);
        put("listen_disabled_num", &0);
        put("time_in_listen_disabled_us", &0);
        put(
            "log_watchers",
            &self.watchers().map_or(0, |watchers| watchers.count()),
        );
        for entry in counter::totals(self.counters().map(Counters::entries)) {
            put(entry.name, &self.baseline.since_reset(entry));
        }
    }

    /// The first part of `stats settings`.
    pub fn put_settings(&self, payload: &mut Vec<u8>) {
        let mut put = |name: &str, value: &dyn Display| put_stat(payload, name, value);
        let yes_no = |on| if on { "yes" } else { "no" };
        let path = |path: Option<&std::path::PathBuf>| match path {
            Some(path) => escape::printable(path.as_os_str().as_encoded_bytes()).to_string(),
            None => "NULL".into(),
        };
        let (flags, listen) = (&self.flags, &self.flags.listen);

        let hosts: Vec<_> = listen
            .endpoints
            .iter()
            .map(|endpoint| endpoint.host.to_string())
            .collect();
        let bound_port = self.listening.iter().find_map(|address| match address {
            Address::Tcp(address) => Some(address.port()),
            Address::Unix(_) => None,
        });

        put("maxconns", &flags.max_connections);
        put(
            "tcpport",
            &listen
                .tcp_port
                .filter(|&port| port != 0)
                .or(bound_port)
                .unwrap_or(0),
        );
        put("inter", &hosts.join(","));
        put("verbosity", &logs::verbosity());
        put("domain_socket", &path(listen.unix_socket.as_ref()));
        put("umask", &format_args!("{:o}", listen.unix_mode));
        put("shutdown_command", &yes_no(flags.allow_shutdown));
        put("num_threads", &flags.threads);
        put("reqs_per_event", &flags.requests_per_turn);
        put("tcp_backlog", &listen.backlog);
        put("binding_protocol", &listen.protocol);
        put("auth_enabled_sasl", &yes_no(flags.sasl));
        put(
            "auth_enabled_ascii",
            &yes_no(flags.users.is_some() && listen.protocol != Protocol::Binary),
        );
        put("item_size_max", &flags.max_item_bytes);
        put("maxconns_fast", &"yes");
        put("flush_enabled", &yes_no(flags.allow_flush));
        put("dump_enabled", &yes_no(flags.allow_dump));
        put(
            "idle_timeout",
            &flags.idle_timeout.unwrap_or_default().as_secs(),
        );
        put("ssl_enabled", &yes_no(flags.tls.is_some()));
        if let Some(tls) = &flags.tls {
            let verify_mode = match tls.client_certificates {
                ClientCertificates::Required => 2,
                other => u8::from(other != ClientCertificates::default()),
            };
            put("ssl_chain_cert", &path(Some(&tls.chain)));
            put("ssl_key", &path(tls.key.as_ref()));
            put("ssl_ca_cert", &path(tls.authorities.as_ref()));
            put("ssl_verify_mode", &verify_mode);
            put("ssl_session_cache", &yes_no(tls.session_cache));
            put(
                "ssl_min_version",
                &if tls.only_tls13 { "tlsv1.3" } else { "tlsv1.2" },
            );
        }
    }

    /// `stats conns`.
    pub fn put_connections(&self, payload: &mut Vec<u8>) {
        let all: Vec<_> = self.open().iter().map(|(_, open)| open.clone()).collect();
        let uptime_seconds = self.started.elapsed().as_secs() as u32;

        for open in all {
            let mut put = |name: &str, value: &dyn Display| {
                put_stat(payload, format_args!("{}:{name}", open.descriptor), value);
            };
            put("addr", &open.peer);
            put("listen_addr", &open.listener);
            put(
                "secs_since_last_cmd",
                &uptime_seconds.saturating_sub(open.active_seconds.load(Relaxed)),
            );
        }
    }

    /// Starts the counts of [`Self::put_general_stats`] again from zero.
    pub fn reset_stats(&self) {
        self.baseline
            .reset(counter::totals(self.counters().map(Counters::entries)));
    }
}
