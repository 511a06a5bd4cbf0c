//! What every core, and the metrics thread, can see of the server.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use mica_base::counter::Baseline;
use mica_frontend::stream::Front;
use mica_transport::dpdk::Dpdk;
use mica_transport::udp;

use super::clock::Clock;
use super::counters::CoreCounters;
use super::flags::Settings;
use super::hot_keys::Summary;
use super::one_sided::OneSided;
use super::prefixes::Prefixes;
use crate::engine::Engine;
use crate::snapshot::Outcome;

pub struct Shared {
    /// With the ports that were bound in place of "any".
    pub settings: Settings,
    pub clock: Clock,
    pub engine: Arc<Engine>,
    pub front: Arc<Front>,
    pub dpdk: Option<Dpdk>,
    pub one_sided: OneSided,
    pub prefixes: Prefixes,
    pub baseline: Baseline,
    pub stopping: AtomicBool,
    /// Under `-e`, set when the server begins to serve.
    pub restored: OnceLock<Outcome>,

    // One of each for every core, or none where the ports are not open.
    pub counters: Vec<Arc<CoreCounters>>,
    pub hot_keys: Vec<Arc<Summary>>,
    pub native: Vec<Arc<mica_native::ServerCounters>>,
    pub udp: Vec<Arc<udp::Counters>>,
}
