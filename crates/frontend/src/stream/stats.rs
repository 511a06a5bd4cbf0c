//! The statistics of the process and its stock side, which `micad` and the proxy report alike.

use std::fmt::Display;

use mica_base::counter;
use mica_base::wall_clock;
use mica_protocol::control::put_stat;
use mica_protocol::{MEMCACHED_VERSION, escape};
use nix::sys::resource::{UsageWho, getrusage};

use super::Front;
use crate::connection::Counters;
use crate::listen::Address;
use crate::process::logs;
use crate::tls::ClientCertificates;

impl Front {
    /// The first part of `stats`.
    pub fn put_general_stats(&self, payload: &mut Vec<u8>) {
        let mut put = |name: &str, value: &dyn Display| put_stat(payload, name, value);

        put("pid", &std::process::id());
        // As in memcached it starts at 2, since tools divide by it.
        put("uptime", &(self.started.elapsed().as_secs() + 2));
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
        if let Some(tls) = &self.tls {
            let seconds = tls.time_since_refresh().as_secs();
            put("time_since_server_cert_refresh", &seconds);
        }
        let caches_sessions = self.flags.tls.as_ref().is_some_and(|tls| tls.session_cache);
        for entry in counter::totals(self.counters().map(Counters::entries)) {
            if caches_sessions || entry.name != "ssl_new_sessions" {
                put(entry.name, &self.baseline.since_reset(entry));
            }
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
        let bound_port = self
            .listening
            .iter()
            .find_map(|(_, address)| match address {
                Address::Tcp(address) => Some(address.port()),
                _ => None,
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
        put("auth_enabled_sasl", &yes_no(flags.logins.sasl));
        put(
            "auth_enabled_ascii",
            &yes_no(flags.logins.auth_file.is_some()),
        );
        put("item_size_max", &flags.max_item_bytes);
        put("client_flags_size", &size_of::<u32>());
        put("maxconns_fast", &"yes");
        put("flush_enabled", &yes_no(flags.allow_flush));
        put("dump_enabled", &yes_no(flags.allow_dump));
        put(
            "idle_timeout",
            &flags.idle_timeout.unwrap_or_default().as_secs(),
        );
        put("ssl_enabled", &yes_no(flags.tls.is_some()));

        let tls = flags.tls.clone().unwrap_or_default();
        // OpenSSL's bits, which are what memcached shows.
        let verify_mode = match tls.client_certificates {
            ClientCertificates::Ignored => 0,
            ClientCertificates::Requested => 1,
            ClientCertificates::Required => 3,
        };
        let ciphers = tls.ciphers.as_deref().unwrap_or("NULL").escape_default();
        put(
            "ssl_chain_cert",
            &path(flags.tls.as_ref().map(|tls| &tls.chain)),
        );
        put("ssl_key", &path(tls.key.as_ref()));
        put("ssl_verify_mode", &verify_mode);
        put("ssl_keyformat", &if tls.key_is_der { 2 } else { 1 });
        put("ssl_ciphers", &ciphers);
        put("ssl_ca_cert", &path(tls.authorities.as_ref()));
        put("ssl_wbuf_size", &tls.write_buffer_bytes());
        put("ssl_session_cache", &yes_no(tls.session_cache));
        put("ssl_kernel_tls", &"no");
        put(
            "ssl_min_version",
            &if tls.only_tls13 { "tlsv1.3" } else { "tlsv1.2" },
        );
    }

    /// Starts the counts of [`Self::put_general_stats`] again from zero.
    pub fn reset_stats(&self) {
        self.baseline
            .reset(counter::totals(self.counters().map(Counters::entries)));
    }
}
