//! The rules that send each core's UDP port to a queue that it reads.

use crate::dpdk::UdpPort;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    /// Zero leaves the tag out of the pattern.
    pub vlan: u16,
    pub udp_port: u16,
    pub queue: usize,
}

/// The rules that a port has taken.
#[derive(Debug, Default)]
pub struct Steering {
    pub rules: Vec<Rule>,
    /// Why some datagrams will miss their core, if any will.
    pub gap: Option<String>,
}

/// Offers a port every rule, and keeps those that it takes: bnxt has none for queue 0, and the
/// other cores still gain. `queue_of` is the queue of this port that a core reads.
pub fn steer(
    udp_ports: &[UdpPort],
    vlan: u16,
    queues: usize,
    queue_of: impl Fn(usize) -> Option<usize>,
    mut create: impl FnMut(Rule) -> Result<(), String>,
) -> Steering {
    let mut offer = |rule: Rule| create(rule).map(|()| rule);
    let mut steering = Steering::default();
    for (udp_port, core) in udp_ports.iter().filter_map(|p| Some((p.number, p.core?))) {
        let Some(queue) = queue_of(core) else {
            let gap = "has fewer queues than there are cores";
            steering.gap.get_or_insert(gap.into());
            continue;
        };
        if queues == 1 {
            continue;
        }
        let rule = Rule {
            vlan,
            udp_port,
            queue,
        };
        let taken = match offer(rule) {
            // NICs that cannot match a tag look past it.
            Err(_) if vlan != 0 => offer(Rule { vlan: 0, ..rule }),
            taken => taken,
        };
        match taken {
            Ok(rule) => steering.rules.push(rule),
            Err(reason) => {
                let gap = format!("refused an rte_flow rule for core {core} ({reason})");
                steering.gap.get_or_insert(gap);
            }
        }
    }
    steering
}

#[cfg(test)]
mod tests {
    use super::*;

    fn four_cores(vlan: u16, queues: usize, takes: impl Fn(Rule) -> bool) -> Steering {
        let cores = [None, Some(0), Some(1), Some(2), Some(3)];
        let ports = (7000..)
            .zip(cores)
            .map(|(number, core)| UdpPort { number, core });
        let queue_of = |core| (core < queues).then_some(core);
        let create = |rule| takes(rule).then_some(()).ok_or("no".into());
        steer(&Vec::from_iter(ports), vlan, queues, queue_of, create)
    }

    fn targets(steering: &Steering) -> Vec<(u16, usize)> {
        let rules = steering.rules.iter();
        rules.map(|rule| (rule.udp_port, rule.queue)).collect()
    }

    #[test]
    fn a_nic_with_no_rule_for_queue_zero_keeps_the_others() {
        let bnxt = four_cores(0, 4, |rule| rule.queue != 0);
        assert_eq!(targets(&bnxt), [(7002, 1), (7003, 2), (7004, 3)]);
        assert!(bnxt.gap.unwrap().contains("for core 0 (no)"));
    }

    #[test]
    fn the_tag_is_matched_only_where_the_nic_can() {
        let ixgbe = four_cores(42, 4, |rule| rule.vlan == 0);
        assert_eq!((ixgbe.rules.len(), ixgbe.gap), (4, None));
        let mlx5 = four_cores(42, 4, |_| true);
        assert_eq!(Vec::from_iter(mlx5.rules.iter().map(|r| r.vlan)), [42; 4]);
    }

    #[test]
    fn a_core_without_a_queue_has_no_rule() {
        let steering = four_cores(0, 2, |_| true);
        assert_eq!(targets(&steering), [(7001, 0), (7002, 1)]);
        assert!(steering.gap.unwrap().contains("fewer queues"));
        assert_eq!(targets(&four_cores(0, 1, |_| true)), []);
    }
}
