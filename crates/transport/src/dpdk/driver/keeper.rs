//! Keeps one port running: starts it, reads its state, and brings it back when it fails.
//!
//! A port comes back exactly as the cores know it, with its address, queues and rules, or not at all.

#![allow(unsafe_code)]

use std::sync::Arc;
use std::time::Instant;

use super::device::{Device, Origin, Setup};
use super::port::Port;
use super::{Error, eal};
use crate::dpdk::PortStatus;
use crate::dpdk::UdpPort;
use crate::dpdk::plan::recovery::{self, Fault, Recovery, Step};
use crate::dpdk::plan::rules::{self, Rule};

pub struct Keeper {
    pub port: Arc<Port>,
    pub status: PortStatus,
    /// The counts from before the device's last start.
    earlier: PortStatus,
    ask_at: Instant,
    /// `None` only during a recovery.
    device: Option<Device>,
    origin: Origin,
    setup: Setup,
    rules: Vec<Rule>,
    recovery: Option<Recovery>,
    last_failure: Option<Error>,
}

impl Keeper {
    /// Starts the device with the first of these numbers of queues that it takes.
    pub fn start(mut device: Device, mut setup: Setup, offers: &[usize]) -> Result<Self, Error> {
        let mut configured = Ok(());
        for &queues in offers {
            setup.queues = queues;
            configured = device.configure(&setup);
            if configured.is_ok() {
                break;
            }
        }
        configured?;
        device.start(&setup)?;

        let port = Arc::new(Port::new(&setup, device.limits.is_memif()));
        // SAFETY: the device runs, and is neither reset nor dropped before the port is shut.
        unsafe { port.open(&device) };
        Ok(Self {
            port,
            status: PortStatus {
                name: device.limits.name.clone(),
                ..PortStatus::default()
            },
            earlier: PortStatus::default(),
            ask_at: Instant::now(),
            origin: device.origin.clone(),
            device: Some(device),
            setup,
            rules: Vec::new(),
            recovery: None,
            last_failure: None,
        })
    }

    /// Makes the rules of a port that has just started. Returns why some are missing, if any is.
    pub fn steer(
        &mut self,
        udp_ports: &[UdpPort],
        queue_of: impl Fn(usize) -> Option<usize>,
    ) -> Option<String> {
        let (device, setup) = (self.device.as_ref()?, &self.setup);
        let create = |rule| device.add_rule(rule);
        let steering = rules::steer(udp_ports, setup.host.vlan, setup.queues, queue_of, create);
        self.rules = steering.rules;
        Some(format!("{} {}", self.status.name, steering.gap?))
    }

    pub fn has_rules(&self) -> bool {
        !self.rules.is_empty()
    }

    /// Brings [`Self::status`] up to date, or takes a step of recovery. An error is final.
    pub fn tend(&mut self) -> Result<(), Error> {
        if let Some(fault) = self.device.as_ref().and_then(Device::take_fault) {
            self.hear(fault);
        }
        let Some(recovery) = &mut self.recovery else {
            self.ask();
            return Ok(());
        };
        let revived = match recovery.next_step(Instant::now()) {
            Step::Wait => return Ok(()),
            Step::Reset => self.revive(Device::reset),
            Step::Replug => self.replug(),
            Step::GiveUp => {
                let stuck = || format!("the driver of {} never finished", self.status.name);
                let cause = self.last_failure.take().map_or_else(stuck, |error| error.0);
                return Err(Error(format!("cannot recover a port: {cause}")));
            }
        };
        match revived {
            Ok(()) => {
                log::info!("DPDK port {} has recovered", self.status.name);
                self.status.recoveries += 1;
                (self.recovery, self.last_failure) = (None, None);
                self.ask_at = Instant::now();
            }
            Err(error) => {
                if self.last_failure.is_none() {
                    log::warn!("{error}; trying for up to {:?}", recovery::PATIENCE);
                }
                self.last_failure = Some(error);
            }
        }
        Ok(())
    }

    fn hear(&mut self, fault: Fault) {
        let now = Instant::now();
        if let Some(recovery) = &mut self.recovery {
            return recovery.hear(now, fault);
        }
        let what = match fault {
            Fault::Reset => "has been reset",
            Fault::Recovering => "is being repaired by its driver",
            Fault::Removed => "has been removed",
        };
        log::warn!("DPDK port {} {what}", self.status.name);
        self.port.shut();
        self.status.link_up = false;
        self.earlier = self.status.clone();
        self.recovery = Some(Recovery::new(now, fault));
    }

    fn ask(&mut self) {
        if Instant::now() < self.ask_at {
            return;
        }
        let before = eal::thread_cpu_time();
        match self.device.as_ref().and_then(Device::status) {
            Some(read) => self.status.advance(&self.earlier, &read),
            None => self.hear(Fault::Removed),
        }
        self.ask_at = Instant::now() + recovery::query_pause(eal::thread_cpu_time() - before);
    }

    fn replug(&mut self) -> Result<(), Error> {
        if let Some(device) = self.device.take() {
            device.unplug();
        }
        self.device = Some(Device::plug(&self.origin)?);
        self.revive(|_| Ok(()))
    }

    fn revive(&mut self, prepare: fn(&mut Device) -> Result<(), Error>) -> Result<(), Error> {
        let device = self.device.as_mut().expect("only a replug takes it");
        prepare(device)?;
        device.configure(&self.setup)?;
        device.start(&self.setup)?;
        for &rule in &self.rules {
            let name = &self.status.name;
            let refused = |reason| Error(format!("DPDK port {name} refused a rule: {reason}"));
            device.add_rule(rule).map_err(refused)?;
        }
        // SAFETY: as at the start.
        unsafe { self.port.open(device) };
        Ok(())
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.port.shut();
    }
}

impl PortStatus {
    /// Takes in what a device has counted since it last started.
    fn advance(&mut self, earlier: &Self, read: &Self) {
        // memif reports zeros while it has no peer, and its counts again once it has one.
        let sum = |count: fn(&Self) -> u64| count(self).max(count(earlier) + count(read));
        *self = Self {
            name: self.name.clone(),
            link_up: read.link_up,
            recoveries: self.recoveries,
            received: sum(|status| status.received),
            sent: sum(|status| status.sent),
            missed: sum(|status| status.missed),
            receive_errors: sum(|status| status.receive_errors),
            send_errors: sum(|status| status.send_errors),
            no_buffer: sum(|status| status.no_buffer),
        };
    }
}
