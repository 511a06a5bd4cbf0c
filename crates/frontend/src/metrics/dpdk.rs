//! The metrics of DPDK's ports and cores, which the server and the proxy share.

use mica_transport::dpdk::Dpdk;

use super::{Labels, Scrape};

impl Scrape {
    pub fn dpdk(&mut self, dpdk: &Dpdk) {
        for (index, core) in dpdk.cores.iter().enumerate() {
            self.counters("dpdk", &[("core", &index)], core.counters.entries());
        }
        let help = "Whether every datagram arrives on its own core, with no hand-off.";
        self.gauge("mica_dpdk_steering", help, &[], dpdk.steered.into());

        let status = dpdk.status();
        let help = "Packet buffers in DPDK's pools.";
        self.gauge("mica_dpdk_buffers", help, &[], status.buffers as f64);
        let (help, free) = (
            "Packet buffers that no NIC or core holds.",
            status.free_buffers,
        );
        self.gauge("mica_dpdk_free_buffers", help, &[], free as f64);

        for port in &status.ports {
            let labels: Labels = &[("port", &port.name)];
            let help = "Whether the port's link is up.";
            self.gauge("mica_dpdk_link_up", help, labels, port.link_up.into());
            let help = "Times that the port was brought back after a reset or a removal.";
            self.counter("mica_dpdk_recoveries_total", help, labels, port.recoveries);
            let (name, help) = (
                "mica_dpdk_nic_frames_received_total",
                "Frames that the NIC took in.",
            );
            self.counter(name, help, labels, port.received);
            let (name, help) = (
                "mica_dpdk_nic_frames_sent_total",
                "Frames that the NIC sent.",
            );
            self.counter(name, help, labels, port.sent);
            self.dropped("nic", "receive_full", port.missed);
            self.dropped("nic", "receive_error", port.receive_errors);
            self.dropped("nic", "send_error", port.send_errors);
            self.dropped("nic", "no_buffer", port.no_buffer);
        }
    }
}
