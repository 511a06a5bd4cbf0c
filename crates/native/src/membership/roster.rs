//! A pool's members at one time, and how they differ from those at another.

use std::sync::Arc;

use super::StaleCopies;
use crate::pool::{Member, Placer};

pub struct Roster {
    pub version: u64,
    pub members: Vec<Member>,
    /// For each member.
    pub stale: Vec<Arc<StaleCopies>>,
    pub layout: Arc<Layout>,
}

/// Which node has each key.
pub struct Layout {
    pub placer: Placer,
    /// The members' numbers, which outlast their places in the list.
    pub nodes: Vec<u64>,
}

impl Roster {
    /// All that placement depends on.
    pub(super) fn shares(&self) -> Vec<(u64, &str, u32)> {
        let nodes = self.layout.nodes.iter().zip(&self.members);
        let mut shares: Vec<_> = nodes
            .map(|(&number, member)| (number, &*member.name, member.weight))
            .collect();
        shares.sort_unstable();
        shares
    }

    fn member(&self, number: u64) -> Option<&Member> {
        let index = self.layout.nodes.iter().position(|&node| node == number)?;
        Some(&self.members[index])
    }
}

impl Layout {
    pub fn places_on(&self, node: u64, key: &[u8]) -> bool {
        self.nodes.get(self.placer.node_of(key)) == Some(&node)
    }
}

pub fn describe(before: &Roster, after: &Roster) -> String {
    let mut news = Vec::new();
    for (&number, old) in before.layout.nodes.iter().zip(&before.members) {
        if after.member(number).is_none() {
            news.push(format!("{} left", old.server));
        }
    }
    for (&number, new) in after.layout.nodes.iter().zip(&after.members) {
        let server = &new.server;
        news.push(match before.member(number) {
            None => format!("{server} joined"),
            Some(old) if (&old.name, old.weight) != (&new.name, new.weight) => {
                format!(
                    "{server} has the name {} and weight {}",
                    new.name, new.weight
                )
            }
            Some(old) if old.address == new.address => continue,
            Some(_) if Member::is_resolved(new.address) => {
                format!("{server} is at {}", new.address)
            }
            Some(_) => format!("{server} has no address"),
        });
    }
    news.push(format!("servers in it: {}", after.members.len()));
    news.join("; ")
}
