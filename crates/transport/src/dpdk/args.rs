//! The DPDK flags, which every build accepts so that one without the feature can say what is wrong.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::Error;

/// What the native protocol's usual datagram needs.
pub(super) const MIN_MTU_BYTES: u16 = 1428;

#[derive(clap::Args, Clone, Debug, Default, PartialEq, Eq)]
#[command(next_help_heading = "DPDK")]
#[group(id = "dpdk_args")]
pub struct Args {
    /// Carry UDP over DPDK, started with these arguments
    #[arg(id = "dpdk", long = "dpdk", value_name = "\"EAL ARGS\"")]
    #[arg(allow_hyphen_values = true, requires = "dpdk_ip")]
    pub eal: Option<String>,

    /// Our IPv4 address on the DPDK ports
    #[arg(id = "dpdk_ip", long = "dpdk-ip", value_name = "ADDR/PREFIX")]
    #[arg(requires = "dpdk")]
    pub address: Option<Ipv4Net>,

    /// The router towards servers outside the subnet (replies need none)
    #[arg(id = "dpdk_gateway", long = "dpdk-gateway", value_name = "ADDR")]
    #[arg(requires = "dpdk")]
    pub gateway: Option<Ipv4Addr>,

    /// Send and accept only frames with this VLAN tag
    #[arg(id = "dpdk_vlan", long = "dpdk-vlan", value_name = "ID")]
    #[arg(requires = "dpdk", value_parser = clap::value_parser!(u16).range(1..=4094))]
    pub vlan: Option<u16>,

    /// The link's MTU, from 1428 to 9216 [default: 1500, or the most that the ports take]
    #[arg(id = "dpdk_mtu", long = "dpdk-mtu", value_name = "BYTES")]
    #[arg(requires = "dpdk", value_parser = clap::value_parser!(u16).range(i64::from(MIN_MTU_BYTES)..=9216))]
    pub mtu_bytes: Option<u16>,

    /// Queues on each port [default: one a core; one on memif]
    #[arg(id = "dpdk_queues", long = "dpdk-queues", value_name = "N")]
    #[arg(requires = "dpdk", value_parser = clap::value_parser!(u16).range(1..))]
    pub queues: Option<u16>,

    /// Refuse to start unless the NIC sends each core's packets to that core
    #[arg(id = "dpdk_require_steering", long = "dpdk-require-steering")]
    #[arg(requires = "dpdk")]
    pub require_steering: bool,
}

impl Args {
    /// Whether `--dpdk` was given.
    pub fn requested(&self) -> bool {
        self.eal.is_some()
    }

    /// Our address, once the flags are known to make sense together.
    pub fn check(&self, cores: usize) -> Result<Ipv4Net, Error> {
        let refuse = |reason: String| Err(Error(reason));
        let Some(address) = self.address else {
            return refuse("--dpdk needs --dpdk-ip ADDR/PREFIX".into());
        };
        let ip = address.addr();
        let names_subnet =
            address.prefix_len() < 31 && [address.network(), address.broadcast()].contains(&ip);
        if names_subnet || ip.is_unspecified() || ip.is_loopback() || ip.is_multicast() {
            return refuse(format!(
                "--dpdk-ip {address} is not the address of a host on a LAN"
            ));
        }
        if self.gateway == Some(ip) {
            return refuse(format!("--dpdk-gateway {ip} is our own address"));
        }
        if let Some(queues) = self.queues.filter(|&queues| usize::from(queues) > cores) {
            return refuse(format!(
                "--dpdk-queues {queues} is more than the number of cores, {cores}"
            ));
        }
        Ok(address)
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Program {
        #[command(flatten)]
        dpdk: Args,
    }

    fn parse(words: &[&str]) -> Result<Args, clap::Error> {
        Program::try_parse_from(["program"].iter().chain(words)).map(|program| program.dpdk)
    }

    #[test]
    fn eal_arguments_may_start_with_a_hyphen() {
        let args = parse(&["--dpdk", "-l 0 --no-pci", "--dpdk-ip", "10.0.0.2/24"]).unwrap();
        assert_eq!(args.eal.as_deref(), Some("-l 0 --no-pci"));
        assert_eq!(args.check(1).unwrap().to_string(), "10.0.0.2/24");
        assert!(!parse(&[]).unwrap().requested());
    }

    #[test]
    fn no_flag_is_accepted_without_those_that_give_it_a_meaning() {
        for flag in [
            "--dpdk=--no-pci",
            "--dpdk-ip=10.0.0.2/24",
            "--dpdk-gateway=10.0.0.1",
            "--dpdk-vlan=5",
            "--dpdk-mtu=9000",
            "--dpdk-queues=1",
            "--dpdk-require-steering",
        ] {
            let kind = parse(&[flag]).unwrap_err().kind();
            assert_eq!(kind, clap::error::ErrorKind::MissingRequiredArgument);
        }
    }

    #[test]
    fn only_a_hosts_address_is_ours() {
        let check = |address| {
            let args = parse(&["--dpdk=--no-pci", "--dpdk-ip", address]).unwrap();
            args.check(1).is_ok()
        };
        for address in ["10.0.0.0/24", "10.0.0.255/24", "127.0.0.1/8", "0.0.0.0/32"] {
            assert!(!check(address), "{address}");
        }
        assert!(check("10.0.0.0/31") && check("10.0.0.255/32"));
    }

    #[cfg(not(feature = "dpdk"))]
    #[test]
    fn a_build_without_the_feature_says_how_to_get_it() {
        let args = parse(&["--dpdk=--no-pci", "--dpdk-ip=10.0.0.2/24"]).unwrap();
        let error = crate::dpdk::start(&args, 1, &[], drop).err().unwrap();
        assert!(error.to_string().contains("--features dpdk"));
    }
}
