//! What the proxy shows on `/metrics`: the pool's `stats`, each node's health, and its own link.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use mica_frontend::metrics::{Collector, Scrape};
use mica_frontend::stream::Front;
use mica_native::{Membership, NodeCounters};
use mica_protocol::control::StatsGroup;
use mica_transport::dpdk::Dpdk;
use mica_transport::udp;

use crate::worker::{Errand, Mailbox};

/// Longer than the default node timeout. Probes queue behind a scrape, and wait only two seconds.
const PATIENCE: Duration = Duration::from_millis(1500);

/// The way to the nodes.
pub enum Link {
    Kernel(Vec<Arc<udp::Counters>>),
    Dpdk(Dpdk),
}

pub struct Metrics {
    pub front: Arc<Front>,
    pub mailboxes: Vec<Mailbox>,
    pub membership: Arc<Membership>,
    pub link: Arc<Link>,
}

impl Collector for Metrics {
    fn collect(&self, scrape: &mut Scrape) {
        let groups = [StatsGroup::General, StatsGroup::Slabs];
        let payloads =
            groups.map(|group| ask(&self.mailboxes[0], |answer| Errand::Stats(group, answer)));
        let reports = self
            .mailboxes
            .iter()
            .map(|mailbox| ask(mailbox, Errand::Report));
        let reports = await_all(reports.collect::<Vec<_>>());
        let mut payload = await_all(payloads).concat();
        if payload.is_empty() {
            self.front.put_general_stats(&mut payload);
        }
        scrape.memcached(&payload);

        let mut nodes: BTreeMap<&str, Vec<&NodeCounters>> = BTreeMap::new();
        for report in &reports {
            scrape.dropped("proxy", "stray", report.strays);
            for (name, counters) in &report.nodes {
                nodes.entry(name).or_default().push(counters);
            }
        }
        for (name, counters) in nodes {
            scrape.node(name, &counters);
        }

        for (member, stale) in self.membership.nodes() {
            scrape.stale_copies(&member.server, &stale);
        }
        let help = "Times that the members or their addresses have changed.";
        let changes = self.membership.changes();
        scrape.counter("mica_proxy_pool_changes_total", help, &[], changes);
        let help = "From reading a request for a key to having its answer, or its failure.";
        let cores: Vec<_> = reports
            .iter()
            .map(|report| &*report.request_microseconds)
            .collect();
        scrape.histogram_of_cores("mica_proxy_request_duration_seconds", help, &cores, 1e6);

        match &*self.link {
            Link::Dpdk(dpdk) => scrape.dpdk(dpdk),
            Link::Kernel(cores) => {
                for (core, counters) in cores.iter().enumerate() {
                    scrape.counters("udp", &[("core", &core)], counters.entries());
                }
            }
        }
    }

    /// Nodes that are down are no reason: clients would get errors in place of misses.
    fn ready(&self) -> Result<(), String> {
        if self.front.is_draining() {
            return Err("stopping".into());
        }
        let reports: Vec<_> = self
            .mailboxes
            .iter()
            .map(|mailbox| ask(mailbox, Errand::Report))
            .collect();
        match await_all(reports).len() == self.mailboxes.len() {
            true => Ok(()),
            false => Err("a thread does not answer".into()),
        }
    }
}

fn ask<T>(mailbox: &Mailbox, errand: impl FnOnce(Sender<T>) -> Errand) -> Receiver<T> {
    let (answer, receiver) = mpsc::channel();
    mailbox.post(errand(answer));
    receiver
}

/// The answers that come in time.
fn await_all<T>(answers: impl IntoIterator<Item = Receiver<T>>) -> Vec<T> {
    let deadline = Instant::now() + PATIENCE;
    let wait = |answer: Receiver<T>| {
        answer.recv_timeout(deadline.saturating_duration_since(Instant::now()))
    };
    answers
        .into_iter()
        .map(wait)
        .filter_map(Result::ok)
        .collect()
}
