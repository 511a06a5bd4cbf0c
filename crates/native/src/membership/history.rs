//! Every node that a pool has had. One is the same node while it keeps its name or its address.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use super::key_map::Allowance;
use super::{OnReturn, Roster, StaleCopies};
use crate::pool::{MAX_MEMBERS, Member};

/// How many nodes that have left, and how many of their addresses, are remembered.
const MAX_FORMER: usize = 4 * MAX_MEMBERS;

pub struct History {
    on_return: OnReturn,
    /// For all nodes' missed keys, and for their renewed ones.
    allowances: [Allowance; 2],
    /// Nodes that have left, with their last names.
    departed: VecDeque<(String, Arc<StaleCopies>)>,
    /// Addresses that nodes have moved away from, each after its node's number.
    vacated: VecDeque<(u64, SocketAddr)>,
    nodes_ever: u64,
}

impl History {
    pub fn new(on_return: OnReturn, key_bytes: usize) -> Self {
        Self {
            on_return,
            allowances: [Allowance::new(key_bytes), Allowance::new(key_bytes)],
            departed: VecDeque::new(),
            vacated: VecDeque::new(),
            nodes_ever: 0,
        }
    }

    /// Finds out which node each member is, and flushes those that come back from elsewhere.
    pub fn identify(&mut self, before: &Roster, members: &[Member]) -> Vec<Arc<StaleCopies>> {
        let names = before.members.iter().map(|member| member.name.clone());
        let mut left: Vec<_> = names.zip(before.stale.iter().cloned()).collect();
        let known = self.departed.iter().chain(&left);
        let mut used: Vec<_> = known
            .map(|(_, stale)| (stale.number, stale.address()))
            .collect();
        used.extend(&self.vacated);

        let by_name: Vec<_> = (members.iter())
            .map(|member| take(&mut left, |name, _| name == member.name))
            .collect();
        let mut nodes = Vec::new();
        for (member, by_name) in members.iter().zip(by_name) {
            let is_here = |stale: &StaleCopies| {
                Member::is_resolved(member.address) && stale.address() == member.address
            };
            let staying = by_name.or_else(|| take(&mut left, |_, stale| is_here(stale)));
            let departed = self.departed.make_contiguous();
            let returning = (departed.iter().position(|(_, stale)| is_here(stale)))
                .or_else(|| departed.iter().position(|(name, _)| *name == member.name))
                .filter(|_| staying.is_none())
                .and_then(|index| self.departed.remove(index));
            let has_returned = returning.is_some();
            let stale = staying.or(returning.map(|(_, stale)| stale));

            let has_arrived =
                Member::is_resolved(member.address) && !stale.as_deref().is_some_and(is_here);
            let stale = stale.unwrap_or_else(|| {
                self.nodes_ever += 1;
                let allowances = self.allowances.clone();
                let stale = StaleCopies::new(self.nodes_ever, member, self.on_return, allowances);
                if self.on_return != OnReturn::Keep && !before.members.is_empty() {
                    stale.want_inspection();
                }
                Arc::new(stale)
            });
            let former_address = stale.address();
            stale.stays(member);
            if stale.address() != former_address {
                remember(&mut self.vacated, (stale.number, former_address));
            }
            let was_another = |&(number, address): &(u64, SocketAddr)| {
                address == member.address && number != stale.number
            };
            if self.on_return != OnReturn::Keep
                && (has_returned || (has_arrived && used.iter().any(was_another)))
            {
                stale.want_flush("it has been in the pool before, and may hold old values");
            }
            nodes.push(stale);
        }
        for (name, stale) in left {
            stale.leaves();
            remember(&mut self.departed, (name, stale));
        }
        nodes
    }
}

fn take(
    nodes: &mut Vec<(String, Arc<StaleCopies>)>,
    is_wanted: impl Fn(&str, &StaleCopies) -> bool,
) -> Option<Arc<StaleCopies>> {
    let index = nodes
        .iter()
        .position(|(name, stale)| is_wanted(name, stale))?;
    Some(nodes.swap_remove(index).1)
}

pub fn remember<T>(former: &mut VecDeque<T>, item: T) {
    if former.len() == MAX_FORMER {
        former.pop_front();
    }
    former.push_back(item);
}
