//! Which ports are ours, their MTU, and their queues.

use crate::dpdk::Error;
use crate::dpdk::args::MIN_MTU_BYTES;

const DEFAULT_MTU_BYTES: u16 = 1500;
/// The Ethernet header and the frame check sequence.
const FRAMING_BYTES: u32 = 18;

/// What a device says of itself.
#[derive(Clone, Debug)]
pub struct Limits {
    pub name: String,
    pub driver: String,
    /// Whether `-a` or `--vdev` asked for it.
    pub is_named: bool,
    pub max_queues: usize,
    pub max_mtu_bytes: u16,
    pub max_frame_bytes: u32,
    /// The MTU of its network interface, if the kernel has one for it.
    pub kernel_mtu_bytes: Option<u16>,
}

impl Limits {
    pub fn is_memif(&self) -> bool {
        self.driver == "net_memif"
    }

    /// Binding a NIC to vfio-pci gives it to DPDK. These drivers need no binding, so they also find
    /// the port that the host is managed through.
    pub fn is_ours(&self) -> bool {
        let shared = ["mlx4", "mlx5", "mana"];
        self.is_named || !shared.iter().any(|driver| self.driver.contains(driver))
    }

    /// Whether to tell the driver the MTU. An interface of the kernel's is changed only on request.
    pub fn needs_mtu(&self, mtu_bytes: u16, is_asked: bool) -> bool {
        (self.kernel_mtu_bytes).is_none_or(|current| is_asked && current != mtu_bytes)
    }

    /// Some drivers limit only the frame.
    fn mtu_ceiling_bytes(&self) -> u16 {
        let by_frame = self.max_frame_bytes.saturating_sub(FRAMING_BYTES);
        by_frame.min(self.max_mtu_bytes.into()) as u16
    }
}

/// The one MTU of all ports: the one asked for, or as near to 1500 as all of them go.
pub fn mtu_bytes(ports: &[Limits], asked: Option<u16>) -> Result<u16, Error> {
    let limits = ports.iter().flat_map(|port| {
        let kernel = port.kernel_mtu_bytes.unwrap_or(u16::MAX);
        [port.mtu_ceiling_bytes(), kernel]
    });
    let default = limits.fold(DEFAULT_MTU_BYTES, u16::min).max(MIN_MTU_BYTES);
    let mtu_bytes = asked.unwrap_or(default);

    match ports
        .iter()
        .find(|port| port.mtu_ceiling_bytes() < mtu_bytes)
    {
        Some(port) => Err(Error(format!(
            "DPDK port {} cannot take an MTU of {mtu_bytes}: its limit is {}",
            port.name,
            port.mtu_ceiling_bytes()
        ))),
        None => Ok(mtu_bytes),
    }
}

/// For each port, the numbers of queues to offer it, best first.
pub fn queue_counts(
    ports: &[Limits],
    asked: Option<u16>,
    cores: usize,
) -> Result<Vec<Vec<usize>>, Error> {
    let offered: usize = ports.iter().map(|port| port.max_queues).sum();
    if offered < cores && asked.is_none() {
        return Err(Error(format!(
            "DPDK's ports have fewer queues ({offered}) than there are cores ({cores}): run \
             fewer cores, give the device more queues, or share them with --dpdk-queues 1"
        )));
    }
    let counts = |port: &Limits| match asked.map(usize::from) {
        Some(queues) if queues > port.max_queues => Err(Error(format!(
            "--dpdk-queues {queues} is more than the {} that port {} has",
            port.max_queues, port.name
        ))),
        Some(queues) => Ok(vec![queues]),
        // The driver corrupts its rings if the peer has fewer queues, and cannot tell us.
        None if port.is_memif() => Ok(vec![1]),
        // mana and older vmxnet3 need a power of two, and say so only by refusing.
        None => {
            let queues = port.max_queues.clamp(1, cores);
            let mut counts = vec![queues, 1 << queues.ilog2()];
            counts.dedup();
            Ok(counts)
        }
    };
    ports.iter().map(counts).collect()
}

/// The (port, queue) pairs that each core reads.
///
/// Queue N of a port with one for every core goes to core N. Other ports' queues go round in turn.
pub fn share_queues(queues: &[usize], cores: usize) -> Vec<Vec<(usize, usize)>> {
    let mut shares = vec![Vec::new(); cores];
    let mut turns = (0..cores).cycle();
    for (port, &count) in queues.iter().enumerate() {
        for (queue, turn) in (0..count).zip(&mut turns) {
            shares[if count == cores { queue } else { turn }].push((port, queue));
        }
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNSAID: u16 = u16::MAX;

    /// As DPDK 22.11's drivers fill `rte_eth_dev_info`. Where the device decides, a common one.
    fn port(driver: &str) -> Limits {
        let (max_queues, max_mtu_bytes, max_frame_bytes, kernel_mtu_bytes) = match driver {
            "net_ixgbe" => (128, 15_854, 15_872, None),
            "net_ixgbe_vf" => (4, 9710, 9728, None),
            "net_iavf" => (256, 9702, 9728, None),
            "mlx5_pci" => (1024, UNSAID, 65_536, Some(9000)),
            "net_bnxt" => (74, 9574, 9600, None),
            "net_ena" => (8, 9216, 9234, None),
            "net_gve" => (16, 1460, 65_535, None),
            "net_mana" => (64, 1500, 1518, None),
            "net_netvsc" => (64, UNSAID, 2048, None),
            "net_virtio" => (8, 1460, 9728, None),
            "net_vmxnet3" => (16, 9000, 16_384, None),
            "net_tap" => (16, UNSAID, 1522, Some(1500)),
            "net_memif" => (255, UNSAID, 1518, None),
            _ => panic!("no limits for {driver}"),
        };
        Limits {
            name: "p".into(),
            driver: driver.into(),
            is_named: false,
            max_queues,
            max_mtu_bytes,
            max_frame_bytes,
            kernel_mtu_bytes,
        }
    }

    #[test]
    fn each_driver_gets_an_mtu_that_it_takes() {
        for (driver, default, most) in [
            ("net_ixgbe", 1500, 15_854),
            ("net_ixgbe_vf", 1500, 9710),
            ("net_iavf", 1500, 9702),
            ("mlx5_pci", 1500, 65_518),
            ("net_bnxt", 1500, 9574),
            ("net_ena", 1500, 9216),
            ("net_gve", 1460, 1460),
            ("net_mana", 1500, 1500),
            ("net_netvsc", 1500, 2030),
            ("net_virtio", 1460, 1460),
            ("net_vmxnet3", 1500, 9000),
            ("net_tap", 1500, 1504),
            ("net_memif", 1500, 1500),
        ] {
            let ports = [port(driver)];
            assert_eq!(mtu_bytes(&ports, None).unwrap(), default, "{driver}");
            assert_eq!(mtu_bytes(&ports, Some(most)).unwrap(), most, "{driver}");
            let refusal = mtu_bytes(&ports, Some(most + 1)).unwrap_err().to_string();
            assert!(refusal.ends_with(&format!("limit is {most}")), "{refusal}");
        }
    }

    #[test]
    fn the_narrowest_port_sets_the_mtu_of_all() {
        let mut ports = [port("net_ena"), port("net_gve"), port("net_tap")];
        assert_eq!(mtu_bytes(&ports, None).unwrap(), 1460);
        ports[2].kernel_mtu_bytes = Some(1450);
        assert_eq!(mtu_bytes(&ports, None).unwrap(), 1450);
        ports[1].max_mtu_bytes = 1300;
        assert!(mtu_bytes(&ports, None).is_err());
    }

    #[test]
    fn the_hosts_own_interface_keeps_its_mtu_unless_another_is_asked_for() {
        assert!(port("net_ena").needs_mtu(1500, false));
        assert!(!port("mlx5_pci").needs_mtu(1500, false));
        assert!(!port("mlx5_pci").needs_mtu(9000, true));
        assert!(port("mlx5_pci").needs_mtu(4000, true));
    }

    #[test]
    fn a_port_that_needs_no_binding_is_ours_only_by_name() {
        assert!(port("net_iavf").is_ours());
        for driver in ["mlx5_pci", "net_mana"] {
            let mut port = port(driver);
            assert!(!port.is_ours());
            port.is_named = true;
            assert!(port.is_ours());
        }
    }

    #[test]
    fn a_power_of_two_is_the_second_offer_unless_a_number_is_asked_for() {
        let counts = |driver, asked, cores| queue_counts(&[port(driver)], asked, cores);
        assert_eq!(counts("net_mana", None, 6).unwrap(), [[6, 4]]);
        assert_eq!(counts("net_vmxnet3", None, 8).unwrap(), [[8]]);
        assert_eq!(counts("net_vmxnet3", Some(3), 8).unwrap(), [[3]]);
        assert_eq!(counts("net_memif", None, 8).unwrap(), [[1]]);
        assert!(counts("net_ixgbe_vf", None, 6).is_err());
        assert!(counts("net_ixgbe_vf", Some(5), 6).is_err());
    }

    #[test]
    fn every_queue_has_one_reader() {
        let shares = share_queues(&[1, 3, 2], 3);
        assert_eq!(shares[0], [(0, 0), (1, 0)]);
        assert_eq!(shares[1], [(1, 1), (2, 0)]);
        assert_eq!(shares[2], [(1, 2), (2, 1)]);
    }
}
