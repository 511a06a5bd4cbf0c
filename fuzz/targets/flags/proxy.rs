//! A command line that the proxy takes names a pool, and a timeout that it can keep.

use mica_native::RouterConfig;

#[allow(dead_code)]
#[path = "../../../proxy/src/flags.rs"]
mod flags;

const FLAGS: &str = "\
    --server=10.0.0.1:7000 --server=[::1]:1,weight=2,name=a --server-file=f --server-dns=n:1 \
    --placement=rendezvous --placement= --hash=md5 --hash-tag={} --hash-tag= --node-timeout=0.2 \
    --node-timeout= --on-return=keep --dpdk=-l0 --dpdk-ip=10.0.0.2/24 -t1 -otrack_sizes";

pub fn check(input: &[u8]) {
    let line = crate::with_known_flags(FLAGS, input);
    let line = String::from_utf8_lossy(&line);
    if crate::reaches_outside(&line) {
        return;
    }
    let words = line.split('\n').filter(|word| !word.is_empty());
    if let Ok(settings) = flags::parse(["mica-proxy"].into_iter().chain(words)) {
        assert!(!settings.source.is_empty() && settings.source.check().is_ok());
        assert!(settings.source.file.iter().all(|path| path.is_absolute()));
        assert!(RouterConfig::PATIENCES.contains(&settings.node_timeout));
    }
}
