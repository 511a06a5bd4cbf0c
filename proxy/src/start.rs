//! Binds, starts the threads, and stops them again.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use mica_frontend::metrics::Exporter;
use mica_frontend::process::{self, Annotate, Process, cores};
use mica_frontend::stream::{Front, Role};
use mica_native::pool::Follower;
use mica_native::{Membership, Router, RouterConfig};
use mica_transport::udp::Udp;
use mica_transport::{Transport, dpdk};

use crate::backend::Nodes;
use crate::flags::Settings;
use crate::metrics::{Link, Metrics};
use crate::worker::{Errand, Mailbox, Worker};

/// A running proxy. Dropping it stops it.
pub struct Proxy {
    front: Arc<Front>,
    follower: Follower,
    membership: Arc<Membership>,
    mailboxes: Vec<Mailbox>,
    threads: Vec<JoinHandle<()>>,
    link: Arc<Link>,
}

impl Proxy {
    /// Returns once every thread serves. No node need be up.
    pub fn start(settings: Settings, process: &Process) -> io::Result<Self> {
        let Settings {
            common,
            source,
            node_timeout,
            on_return,
            dpdk,
        } = settings;
        common.notices.log();

        let listeners = common.listen.bind(process.account())?;
        let endpoint = common.metrics.map(Exporter::bind).transpose()?;
        let (link, transports) = open_link(&dpdk, common.threads)?;
        common.listen.announce(&listeners, &[], process.account());
        let (front, streams) = Front::new(&common, Role::Proxy, listeners, &[], process.account())?;

        let (mailboxes, errands): (Vec<_>, Vec<_>) = (0..common.threads)
            .map(|core| Mailbox::new(front.doorbell(core)))
            .unzip();
        let membership = Membership::new(source.scheme(), on_return);
        let (changed, told) = (Arc::clone(&membership), mailboxes.clone());
        let (follower, members) = Follower::start(source, move |members| {
            changed.set_members(Instant::now(), members);
            told.iter().for_each(Mailbox::wake);
        })
        .map_err(io::Error::other)?;
        membership.set_members(Instant::now(), &members);
        process.drop_privileges()?;

        let link = Arc::new(link);
        let mut proxy = Self {
            front,
            follower,
            membership,
            mailboxes,
            threads: Vec::new(),
            link,
        };
        let parts = streams.into_iter().zip(transports).zip(errands).enumerate();
        let workers = parts.map(|(core, ((streams, transport), errands))| {
            let config = RouterConfig {
                patience: node_timeout,
                buffer_datagrams: transport.buffer_datagrams(),
                leads: core == 0,
                ..RouterConfig::new(transport.max_payload_bytes())
            };
            let router = Router::new(Instant::now(), config, Arc::clone(&proxy.membership));
            let nodes = Nodes::new(router, Arc::clone(&proxy.front));
            Worker::new(streams, transport, nodes, errands)
        });
        cores::start(workers, &mut proxy.threads)?;

        if let Some(endpoint) = endpoint {
            let metrics = Metrics {
                front: Arc::clone(&proxy.front),
                mailboxes: proxy.mailboxes.clone(),
                membership: Arc::clone(&proxy.membership),
                link: Arc::clone(&proxy.link),
            };
            endpoint.serve("mica-proxy", metrics)?;
        }
        let version = env!("CARGO_PKG_VERSION");
        log::info!(
            "mica-proxy {version} is serving: threads {}, nodes {}",
            common.threads,
            members.len()
        );
        Ok(proxy)
    }

    /// Reads every file again. What fails stays as it was.
    pub fn reload(&self) {
        self.front.reload();
        if let Err(error) = self.follower.reload() {
            log::error!("keeping the old pool: {error}");
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.front.drain();
        self.mailboxes
            .iter()
            .for_each(|mailbox| mailbox.post(Errand::Stop));
        for thread in self.threads.drain(..) {
            thread.join().expect("a panic ends the process");
        }
        for (member, stale) in self.membership.nodes() {
            if stale.needs_repair() {
                let server = member.server;
                log::warn!("stopping while node {server} may hold old values; flush it");
            }
        }
        if let Link::Dpdk(dpdk) = &*self.link {
            dpdk.stop();
        }
    }
}

/// Each thread's way to the nodes.
fn open_link(args: &dpdk::Args, threads: usize) -> io::Result<(Link, Vec<Box<dyn Transport>>)> {
    if args.requested() {
        let (dpdk, transports) =
            dpdk::start_client(args, threads, process::fail).map_err(io::Error::other)?;
        dpdk.summary.iter().for_each(|line| log::info!("{line}"));
        return Ok((Link::Dpdk(dpdk), transports));
    }
    let (mut counters, mut transports) = (Vec::new(), Vec::<Box<dyn Transport>>::new());
    for _ in 0..threads {
        let udp = Udp::client().annotate("cannot open a UDP socket")?;
        counters.push(udp.counters());
        transports.push(Box::new(udp));
    }
    Ok((Link::Kernel(counters), transports))
}
