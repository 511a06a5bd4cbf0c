//! Any command line, with any `--config` file, gives an error or settings that agree with each
//! other and leave no way around a login. Flags mean the same in a file as on the line. A number is
//! either read as it is written or leaves a notice.

#![no_main]

mod lcores;
mod proxy;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use mica::server::flags::{self, Settings};
use mica_base::text_file::TextFile;
use mica_frontend::flags::extended::Extended;
use mica_frontend::flags::{Notices, values};
use mica_frontend::listen::{Endpoint, Host};
use mica_fuzz::with_file;

const FLAGS: &str = "\
    -m64 -M -C -L -e/tmp/e --save-timeout=90s --restore-max-age=1.5 -U11211 -U-1 \
    --native-port=7000 --one-sided-socket=s --rdma=10.0.0.1:1 --native-allow=10.0.0.0/8,::1 -D: \
    --mode=crew --eviction=lru --index=lossy --pin-cores=0,2-5 --pin-cores --dpdk=-l0 \
    --dpdk-ip=10.0.0.2/24 --dpdk-gateway=10.0.0.1 --dpdk-queues=2 -f1.25 -l127.0.0.1 -p0 -ssocket \
    -a0770 -Bbinary -b-1 -t1 -c9 -I2m -R1 -Yusers -S -Z -X -vv --verbose=2 -d -Ppid --thr -- \
    -oext_path=f:1G -ossl_chain_cert=c -o -l -m -I -t -p -U";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    mica_fuzz::check_one_of(
        input,
        &[
            check_line,
            check_known_flags,
            check_file,
            check_value,
            proxy::check,
            lcores::check,
        ],
    );
});

/// `--metrics` may send a query for a host's name, and `--config` would read any file.
fn reaches_outside(text: &str) -> bool {
    let text = text.replace(['\'', '"', '\\'], "").replace("-mem", "");
    text.contains("-me") || text.contains("--config")
}

/// The input's lines are its words.
fn check_line(input: &[u8]) {
    if reaches_outside(&String::from_utf8_lossy(input)) {
        return;
    }
    let words = input.split(|&byte| byte == b'\n').map(OsStr::from_bytes);
    let direct = parse([OsStr::new("-r")].into_iter().chain(words));

    let is_quotable = |text: &&str| !text.contains(['\r', '\0', char::REPLACEMENT_CHARACTER]);
    if let Some(text) = str::from_utf8(input).ok().filter(is_quotable) {
        let line = format!("-r '{}'", text.replace('\'', r"'\''").replace('\n', "' '"));
        assert_eq!(parse_file(line.as_bytes()), direct);
    }
}

fn check_known_flags(input: &[u8]) {
    check_line(&with_known_flags(FLAGS, input));
}

/// Each byte above ASCII begins a line with one of `flags`, since one unknown flag stops a start.
fn with_known_flags(flags: &str, input: &[u8]) -> Vec<u8> {
    let (flags, mut line) = (Vec::from_iter(flags.split(' ')), Vec::new());
    for &byte in input.iter().take(200) {
        match byte.checked_sub(0x80) {
            Some(number) => {
                line.extend(format!("\n{}", flags[usize::from(number) % flags.len()]).bytes())
            }
            None => line.push(byte),
        }
    }
    line
}

fn check_file(input: &[u8]) {
    let file = TextFile::decode(Path::new("flags"), input);
    match file {
        Ok(file) if file.lines().any(|line| reaches_outside(line.text)) => {}
        _ => assert!(parse_file(input).is_none() || file.is_ok()),
    }
}

fn parse_file(content: &[u8]) -> Option<String> {
    with_file(content, |path| {
        parse(["--config".as_ref(), path.as_os_str()])
    })
}

/// The settings as text, to be compared.
fn parse<'a>(words: impl IntoIterator<Item = &'a OsStr>) -> Option<String> {
    let mut settings = flags::parse([OsStr::new("micad")].into_iter().chain(words)).ok()?;
    check_settings(&settings);
    settings.engine.secret = 0;
    Some(format!("{settings:?}"))
}

fn check_settings(settings: &Settings) {
    let Settings { common, engine, .. } = settings;
    assert!((1..=256).contains(&common.threads) && engine.cores == common.threads);
    assert!(common.max_connections > 0 && common.requests_per_turn > 0);
    assert!((1 << 10..=engine.memory_bytes).contains(&common.max_item_bytes));
    assert!(
        settings
            .cpus
            .iter()
            .all(|cpus| cpus.len() == common.threads)
    );
    assert!(
        settings
            .native_port
            .is_none_or(|port| usize::from(port) + common.threads < 1 << 16)
    );
    assert!(!common.listen.endpoints.is_empty());
    if let Some(flash) = &settings.flash {
        assert!(!flash.files.is_empty() && flash.reading_threads > 0 && !engine.store);
        assert!(flash.page_bytes > 0 && flash.buffer_bytes > 0);
        assert!(
            flash
                .files
                .iter()
                .all(|(_, bytes)| *bytes >= flash.page_bytes)
        );
    }
    if common.logins.is_on() || common.listen.checks_certificates() {
        let has_udp = settings.udp_port.or(settings.native_port).is_some();
        assert!(!has_udp || !settings.udp_allow.is_empty());
        assert!(settings.one_sided.socket.is_none() && settings.one_sided.rdma.is_none());
    }
}

/// Gives a value straight to each reader, which is far quicker than through a command line.
fn check_value(input: &[u8]) {
    let text = &*String::from_utf8_lossy(input);
    let (mut notices, number) = (Notices::default(), text.trim().parse::<i64>().ok());
    let read = notices.number("-c", text);
    assert_eq!(notices.0.is_empty(), number == Some(read.into()));

    let mut notices = Notices::default();
    if let Ok(bytes) = notices.memory_bytes(text) {
        let is_exact = number.is_none_or(|mib| mib == (bytes >> 20) as i64);
        assert!(bytes >= 1 << 20 && (is_exact || !notices.0.is_empty()));
    }
    let mut notices = Notices::default();
    if let Ok(bytes) = notices.item_bytes(text) {
        let is_exact = number.is_none_or(|number| number == bytes as i64);
        assert!((1 << 10..=1 << 30).contains(&bytes) && (is_exact || !notices.0.is_empty()));
    }
    assert!(notices.file_mode(text) <= 0o777);
    assert!(
        values::duration(text)
            .iter()
            .all(|time| time.as_secs() <= u32::MAX.into())
    );
    if let Ok(network) = values::network(text) {
        assert_eq!(values::network(&network.to_string()), Ok(network));
    }
    if let Ok(extended) = Extended::parse(&[text.into()], &mut notices) {
        assert!(extended.tls.write_buffer_bytes() > 0);
        assert!(extended.tls.cipher_notice().is_none() || extended.tls.ciphers.is_some());
    }
    if let Ok(Endpoint { host, port, .. }) = text.parse() {
        assert!(!matches!(&host, Host::Named(name) if name.is_empty() || !text.contains(name)));
        let suffix = port.map(|port| format!(":{port}")).unwrap_or_default();
        let again: Endpoint = format!("[{host}]{suffix}").parse().unwrap();
        assert_eq!((again.host, again.port), (host, port));
    }
}
