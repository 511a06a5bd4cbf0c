//! memcached's `-o` options. Each one works, is accepted with a notice, or stops the start.

use std::time::Duration;

use super::Notices;
use crate::tls::{self, ClientCertificates};

/// The end of `--help`. memcached's test suite assumes every feature that the help mentions, so it
/// names only what works.
pub const HELP: &str = "\
Options for -o:
  idle_timeout=SECONDS  Close connections that stay silent this long
  track_sizes           Count the items of each size, for stats sizes
  sock_cookie_id=N      Mark the sockets for firewalls (SO_MARK)
  ssl_chain_cert=FILE   The certificate chain, in PEM
  ssl_key=FILE          Its private key, unless it is in the same file
  ssl_keyformat=FORMAT  The key's format: PEM (default) or DER
  ssl_ca_cert=FILE      The authorities that sign clients' certificates
  ssl_verify_mode=N     Client certificates: 0 none, 1 optional, 2 or 3 required
  ssl_ciphers=LIST      The ciphers of TLS 1.2, as an OpenSSL list
  ssl_min_version=N     2 is TLS 1.2 (default), 3 is TLS 1.3
  ssl_session_cache     Also resume sessions without tickets
  ssl_wbuf_size=KIB     Encrypted output held for each connection

memcached's other tuning options are accepted with a notice.";

/// Options that ask for what is always so.
pub const ALWAYS_SO: &str = "maxconns_fast modern no_drop_privileges relaxed_privileges inline_ascii_resp no_inline_ascii_resp";

pub const NO_SLABS: &str = "there are no slabs";

/// Options that are accepted with a notice, and why they have no effect.
pub const NOTICED: [(&str, &str); 10] = [
    (
        "slab_reassign no_slab_reassign slab_automove no_slab_automove slab_automove_ratio \
         slab_automove_window slab_automove_freeratio slab_sizes slab_chunk_max no_chunked_items",
        NO_SLABS,
    ),
    (
        "lru_crawler no_lru_crawler lru_crawler_sleep lru_crawler_tocrawl lru_maintainer \
         no_lru_maintainer hot_lru_pct warm_lru_pct hot_max_factor warm_max_factor temporary_ttl \
         tail_repair_time",
        "there are no LRU lists or threads",
    ),
    (
        "hashpower no_hashexpand hash_algorithm",
        "the index sizes itself and has one hash",
    ),
    (
        "read_buf_mem_limit resp_obj_mem_limit watcher_logbuf_size worker_logbuf_size",
        "buffers have fixed limits",
    ),
    (
        "no_maxconns_fast",
        "clients past -c are always refused at once",
    ),
    ("no_modern", "there are no older defaults"),
    ("ssl_kernel_tls", "TLS is not handed to the kernel"),
    (
        "drop_privileges",
        "there is no built-in system call filter; the systemd units set one",
    ),
    (
        "ext_page_size ext_wbuf_size ext_threads ext_io_depth ext_item_size ext_item_age \
         ext_low_ttl ext_recache_rate ext_compact_under ext_drop_under ext_max_sleep ext_max_frag \
         ext_drop_unread",
        "it needs ext_path",
    ),
    (
        "proxy_arg proxy_uring proxy_memprofile",
        "it needs proxy_config",
    ),
];

/// Options that stop the start, and why. `micad` takes the `ext_*` ones out first if it has a file.
pub const REFUSED: [(&str, &str); 2] = [
    ("ext_path", "it is the nodes that keep items"),
    (
        "proxy_config",
        "there is no Lua proxy; mica-proxy fronts a pool",
    ),
];

#[derive(Debug, Default)]
pub struct Extended {
    pub idle_timeout: Option<Duration>,
    pub track_sizes: bool,
    pub socket_mark: u32,
    pub tls: tls::Config,
}

impl Extended {
    pub fn parse(lists: &[String], notices: &mut Notices) -> Result<Self, String> {
        let mut extended = Self::default();
        let options = lists.iter().flat_map(|list| list.split(',')).map(str::trim);
        for option in options.filter(|option| !option.is_empty()) {
            let (name, value) = match option.split_once('=') {
                Some((name, value)) => (name, Some(value)),
                None => (option, None),
            };
            extended
                .set(name, value, notices)
                .map_err(|reason| format!("-o {option}: {reason}"))?;
        }
        Ok(extended)
    }

    fn set(
        &mut self,
        name: &str,
        value: Option<&str>,
        notices: &mut Notices,
    ) -> Result<(), &'static str> {
        let text = value.ok_or("expected a value");
        let mut number = || text.map(|text| notices.number(&format!("-o {name}"), text));
        match name {
            "idle_timeout" => {
                let seconds = u64::try_from(number()?).ok().filter(|&seconds| seconds > 0);
                self.idle_timeout = seconds.map(Duration::from_secs);
            }
            "track_sizes" => self.track_sizes = true,
            "sock_cookie_id" => {
                // As with memcached, 0x10 is 0.
                self.socket_mark = text?
                    .parse()
                    .or_else(|_| number().map(|mark| mark.max(0) as u32))?
            }
            "ssl_chain_cert" => self.tls.chain = text?.into(),
            "ssl_key" => self.tls.key = Some(text?.into()),
            "ssl_ca_cert" => self.tls.authorities = Some(text?.into()),
            "ssl_ciphers" => self.tls.ciphers = Some(text?.into()),
            "ssl_session_cache" => self.tls.session_cache = true,
            "ssl_wbuf_size" => {
                self.tls.write_buffer_bytes = Some((number()?.max(1) as usize) << 10)
            }
            "ssl_keyformat" => {
                self.tls.key_is_der = match &*text?.to_uppercase() {
                    "PEM" => false,
                    "DER" => true,
                    _ => number()? == 2,
                }
            }
            "ssl_verify_mode" => {
                // A word is not read as 0, which would let everyone in.
                self.tls.client_certificates = match first_word(text?).parse() {
                    Ok(0) => ClientCertificates::Ignored,
                    Ok(1) => ClientCertificates::Requested,
                    Ok(2 | 3) => ClientCertificates::Required,
                    _ => return Err("expected 0, 1, 2 or 3"),
                }
            }
            "ssl_min_version" => {
                let version = first_word(text?).parse();
                self.tls.only_tls13 = version == Ok(3);
                match version {
                    Ok(0 | 1) => notices.add(no_effect(
                        "ssl_min_version below 2",
                        "TLS 1.2 is the oldest",
                    )),
                    Ok(2 | 3) => {}
                    _ => return Err("expected 2 for TLS 1.2 or 3 for TLS 1.3"),
                }
            }
            _ if lists(ALWAYS_SO, name) => {}
            _ => match reason_in(&NOTICED, name) {
                Some(reason) => notices.add(no_effect(name, reason)),
                None => return Err(reason_in(&REFUSED, name).unwrap_or("no such option")),
            },
        }
        Ok(())
    }
}

pub fn first_word(text: &str) -> &str {
    text.split_whitespace().next().unwrap_or(text)
}

fn no_effect(option: &str, reason: &str) -> String {
    format!("-o {option} has no effect: {reason}")
}

fn reason_in(table: &[(&str, &'static str)], name: &str) -> Option<&'static str> {
    let row = table.iter().find(|(names, _)| lists(names, name));
    row.map(|&(_, reason)| reason)
}

fn lists(names: &str, name: &str) -> bool {
    names.split(' ').any(|listed| listed == name)
}
