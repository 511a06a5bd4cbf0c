//! `micad`'s command line, checked and turned into [`Settings`]. Nothing is opened here.

mod args;
mod flash;
#[cfg(test)]
mod tests;

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::time::Duration;

use clap::CommandFactory;
use ipnet::IpNet;
use mica_frontend::flags::extended::NO_SLABS;
use mica_frontend::flags::{self, Common, Notices, Stop};
use mica_frontend::listen::Host;
use mica_frontend::process::cpus;
use mica_protocol::MEMCACHED_VERSION;
use mica_transport::dpdk;

use args::Args;

use super::one_sided;
use crate::engine::{self, Mode, Readers};
use crate::snapshot;

/// With the rest of a stop, this is within the 30 s that Kubernetes gives a pod.
const SAVE_TIMEOUT: Duration = Duration::from_secs(25);
const RESTORE_MAX_AGE: Duration = Duration::from_secs(600);

/// Everything that the server needs to start. Its parts agree with each other.
#[derive(Clone, Debug)]
pub struct Settings {
    /// What the proxy has too: listeners, logins, TLS, limits, the process and notices.
    pub common: Common,
    /// `-m -M -C -L -I -t --mode --eviction --index`, already checked.
    pub engine: engine::Config,
    /// `-o ext_path` and its companions.
    pub flash: Option<crate::flash::Config>,
    /// `-e`, `--save-timeout` and `--restore-max-age`.
    pub snapshot: Option<snapshot::Config>,
    /// `--one-sided-socket` and `--rdma`.
    pub one_sided: one_sided::Config,
    /// `-U`: `None` is off, and 0 is any free port. See `listen::Config::bind_udp`.
    pub udp_port: Option<u16>,
    /// `--native-port`. A port for each thread fits above it. See `listen::Config::hosts`.
    pub native_port: Option<u16>,
    /// `--native-allow`: unless it is empty, no UDP port, stock or native, answers anyone else.
    pub udp_allow: Vec<IpNet>,
    /// `-D`, which also turns `stats detail` on.
    pub detail_delimiter: Option<u8>,
    /// `--pin-cores`: the CPU of each worker.
    pub cpus: Option<Vec<usize>>,
    pub dpdk: dpdk::Args,
}

/// Reads a command line. Under the name `memcached`, its first word, the program listens on every
/// interface by default and reports memcached's version.
pub fn parse(words: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Settings, Stop> {
    let words: Vec<OsString> = words.into_iter().map(Into::into).collect();
    let name = words.first().and_then(|path| Path::new(path).file_name());
    let stand_in = name.is_some_and(|name| name.as_encoded_bytes().starts_with(b"memcached"));
    let (command, default_host) = match stand_in {
        true => (as_memcached(Args::command()), Host::Any),
        false => (Args::command(), Host::Loopback),
    };
    let args: Args = flags::parse(command, words)?;
    if args.license {
        return Err(Stop::Print(licence()));
    }
    resolve(args, default_host).map_err(Stop::refusal)
}

fn as_memcached(command: clap::Command) -> clap::Command {
    let own_version = env!("CARGO_PKG_VERSION");
    let heading = format!(
        "memcached {MEMCACHED_VERSION}, as served by mica {own_version}. \
         Under this name, -l defaults to every interface."
    );
    let command = command.name("memcached").version(MEMCACHED_VERSION);
    command.before_help(heading)
}

fn licence() -> String {
    let (version, terms) = (env!("CARGO_PKG_VERSION"), env!("CARGO_PKG_LICENSE"));
    let text = include_str!("../../../LICENSE-MIT");
    format!("mica {version} is licensed under {terms}, at your choice.\n\n{text}")
}

fn resolve(mut args: Args, default_host: Host) -> Result<Settings, String> {
    let mut notices = Notices::default();
    let flash = flash::take(&mut args.common, &mut notices)?;
    let mut common = args.common.resolve(default_host)?;
    common.notices.0.extend(notices.0);
    for (given, flag, reason) in [
        (&args.slab_growth_factor, "-f", NO_SLABS),
        (&args.slab_min_size, "-n", NO_SLABS),
        (&args.napi_ids, "-N", "clients are not sorted by NIC queue"),
    ] {
        let notice = |_| format!("{flag} has no effect: {reason}");
        common.notices.0.extend(given.as_ref().map(notice));
    }
    let udp_port = udp_port(&args, &mut common)?;
    check_udp(&args, &mut common, udp_port)?;

    let stock = common.listen.tcp_port.or(udp_port).is_some() || args.common.unix_socket.is_some();
    if !stock && args.native_port.is_none() {
        common.notices.add("-p 0 leaves no way to connect");
    }
    let cpus = worker_cpus(&args, common.threads)?;
    let delimiter = args.delimiter.as_deref().map(OsStr::as_encoded_bytes);
    let delimiter = delimiter.map(|text| common.notices.delimiter(text));
    Ok(Settings {
        engine: engine_config(&args, &mut common, stock, cpus.as_deref(), flash.is_some())?,
        flash,
        one_sided: one_sided_config(&args, &mut common)?,
        snapshot: snapshot_config(&args, &mut common)?,
        common,
        udp_port,
        native_port: args.native_port,
        udp_allow: args.native_allow,
        detail_delimiter: delimiter.transpose()?,
        cpus,
        dpdk: args.dpdk,
    })
}

fn snapshot_config(args: &Args, common: &mut Common) -> Result<Option<snapshot::Config>, String> {
    let Some(path) = &args.memory_file else {
        if args.save_timeout.or(args.restore_max_age).is_some() {
            let notice = "--save-timeout and --restore-max-age have no effect without -e";
            common.notices.add(notice);
        }
        return Ok(None);
    };
    if path.is_empty() {
        return Err("-e needs the path of a file".into());
    }
    Ok(Some(snapshot::Config {
        path: args.common.file_to_make(path),
        save_timeout: args.save_timeout.unwrap_or(SAVE_TIMEOUT),
        max_age: args.restore_max_age.unwrap_or(RESTORE_MAX_AGE),
    }))
}

fn one_sided_config(args: &Args, common: &mut Common) -> Result<one_sided::Config, String> {
    let socket = (args.one_sided_socket.as_deref()).map(|path| args.common.file_to_make(path));
    let is_guarded = common.logins.is_on() || common.tls.is_some() || !common.allow_dump;
    if is_guarded && (socket.is_some() || args.rdma.is_some()) {
        return Err(
            "a one-sided reader sees every key and value, which is a way around logins, \
            TLS and -X: drop those, or --one-sided-socket and --rdma"
                .into(),
        );
    }
    if args.rdma.is_some() && args.native_allow.is_empty() {
        let notice =
            "anyone who reaches --rdma can read the whole cache; --native-allow CIDR narrows that";
        common.notices.add(notice);
    }
    Ok(one_sided::Config {
        socket,
        rdma: args.rdma,
    })
}

fn udp_port(args: &Args, common: &mut Common) -> Result<Option<u16>, String> {
    let port = (args.udp_port.as_deref()).map_or(Ok(None), |port| common.notices.udp_port(port));
    if port == Ok(None) {
        return port;
    }
    if args.common.unix_socket.is_some() {
        common
            .notices
            .add("-U has no effect: -s turns the network off");
        return Ok(None);
    }
    // As in memcached, -U alone moves TCP to the same number.
    if args.common.port.is_none() {
        common.listen.tcp_port = port.clone()?;
    }
    port
}

fn check_udp(args: &Args, common: &mut Common, udp_port: Option<u16>) -> Result<(), String> {
    if let Some(first) = args.native_port {
        let last = u16::try_from(usize::from(first) + common.threads).map_err(|_| {
            format!("--native-port {first} leaves no room above it for a port for each thread")
        })?;
        if let Some(port) = udp_port.filter(|port| (first..=last).contains(port)) {
            return Err(format!(
                "-U {port} is among the native ports, {first} to {last}"
            ));
        }
    }
    if args.dpdk.requested() {
        args.dpdk
            .check(common.threads)
            .map_err(|error| error.to_string())?;
        if args.native_allow.is_empty() {
            let notice = "whatever -l says, anyone on DPDK's network can read and write; \
                --native-allow CIDR narrows that";
            common.notices.add(notice);
        }
        if args.dpdk.gateway.is_some() {
            let notice = "--dpdk-gateway has no effect: a reply takes its request's way back";
            common.notices.add(notice);
        }
    }
    let open = udp_port.or(args.native_port).is_some();
    // Where TLS admits anyone, memcached's UDP gives nobody a right that they lacked.
    let guarded = common.logins.is_on()
        || common.listen.checks_certificates()
        || (common.tls.is_some() && args.native_port.is_some());
    match (open, args.native_allow.is_empty()) {
        (true, true) if guarded => Err("UDP has no logins or TLS, so it would be a way around \
            them: list who may use it with --native-allow CIDR, or drop -U and --native-port"
            .into()),
        (true, true) if common.tls.is_some() => {
            common
                .notices
                .add("-Z does not cover -U: UDP is not encrypted");
            Ok(())
        }
        (false, _) if args.dpdk.requested() => {
            Err("--dpdk carries only UDP, so it needs --native-port or -U".into())
        }
        (false, false) => {
            let notice = "--native-allow has no effect: it guards UDP, and no UDP port is open";
            common.notices.add(notice);
            Ok(())
        }
        _ => Ok(()),
    }
}

fn worker_cpus(args: &Args, threads: usize) -> Result<Option<Vec<usize>>, String> {
    let Some(listed) = &args.pin_cores else {
        return Ok(None);
    };
    if args.dpdk.requested() {
        return Err("under --dpdk the EAL's -l chooses the CPUs; drop --pin-cores".into());
    }
    let mut cpus = match listed {
        Some(listed) => listed.clone(),
        None => cpus::allowed().map_err(|error| error.to_string())?,
    };
    if cpus.len() < threads {
        let count = cpus.len();
        return Err(format!(
            "--pin-cores has {count} CPUs for {threads} threads; lower -t"
        ));
    }
    cpus.truncate(threads);
    Ok(Some(cpus))
}

fn engine_config(
    args: &Args,
    common: &mut Common,
    stock: bool,
    cpus: Option<&[usize]>,
    has_flash: bool,
) -> Result<engine::Config, String> {
    // Waking another core for a stock client costs more than a lock; native clients need neither.
    let usual_mode = if stock { Mode::Crcw } else { Mode::Erew };
    let numa_node = |core: usize| cpus::numa_node(cpus?[core]);
    let config = engine::Config {
        memory_bytes: common.notices.memory_bytes(&args.memory_limit)?,
        max_item_bytes: common.max_item_bytes,
        cores: common.threads,
        mode: args.mode.unwrap_or(usual_mode),
        index: args.index,
        eviction: args.eviction,
        store: args.disable_evictions,
        has_flash,
        readers: match (&args.one_sided_socket, args.rdma) {
            (Some(_), _) => Readers::Processes,
            (None, Some(_)) => Readers::Device,
            (None, None) => Readers::None,
        },
        cas: !args.disable_cas,
        track_sizes: common.track_sizes,
        reserved_huge_pages: args.enable_largepages,
        numa_nodes: (0..common.threads).map(numa_node).collect(),
        secret: getrandom::u64().map_err(|error| format!("no random numbers: {error}"))?,
    };
    config.check().map_err(|error| error.to_string())?;
    Ok(config)
}
