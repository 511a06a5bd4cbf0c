//! One answer to `stats` from the answers of many nodes.
//!
//! What concerns the process and its connections is the proxy's own. The rest is the sum over the
//! nodes that answered, or the greatest where a sum would mean nothing.

use std::collections::HashMap;

use mica_frontend::stream::Front;
use mica_protocol::control::{StatsGroup, put_stat, stats};
use mica_protocol::hot_keys::{HotKeys, Measure};

/// Statistics, less any class before a colon, that describe a node instead of counting something.
const NOT_SUMMED: [&str; 5] = [
    "active_slabs",
    "chunk_size",
    "chunks_per_page",
    "age",
    "evicted_time",
];

/// `members` is the size of the pool, and `payloads` are from the nodes that answered.
pub fn of_pool(front: &Front, group: StatsGroup, members: usize, payloads: &[&[u8]]) -> Vec<u8> {
    let mut own = Vec::new();
    match group {
        StatsGroup::General => {
            front.put_general_stats(&mut own);
            put_stat(&mut own, "pool_nodes", members);
            put_stat(&mut own, "pool_nodes_up", payloads.len());
        }
        StatsGroup::Settings => front.put_settings(&mut own),
        StatsGroup::HotKeys => return hottest(payloads),
        StatsGroup::Cores => return all_cores(payloads),
        _ => {}
    }
    merge(group, &own, payloads)
}

#[derive(Clone, Copy)]
enum Rule {
    First,
    Sum,
    Least,
    Greatest,
}

fn merge(group: StatsGroup, own: &[u8], payloads: &[&[u8]]) -> Vec<u8> {
    let own_lines = stats(own).count();
    let mut lines: Vec<(&str, String)> = Vec::new();
    let mut places = HashMap::new();
    for (name, value) in [own]
        .iter()
        .chain(payloads)
        .flat_map(|payload| stats(payload))
    {
        let place = *places.entry(name).or_insert(lines.len());
        match lines.get_mut(place) {
            Some((_, known)) => {
                *known = combine(rule(group, name, place < own_lines), known, value)
            }
            None => lines.push((name, value.into())),
        }
    }
    let mut merged = Vec::new();
    lines
        .into_iter()
        .for_each(|(name, value)| put_stat(&mut merged, name, value));
    merged
}

fn rule(group: StatsGroup, name: &str, is_own: bool) -> Rule {
    match (group, name.rsplit(':').next().unwrap_or(name)) {
        (StatsGroup::Detail, _) | (StatsGroup::Settings, "maxbytes") => Rule::Sum,
        (StatsGroup::Settings, "item_size_max") => Rule::Least,
        (StatsGroup::Settings, _) => Rule::First,
        _ if is_own => Rule::First,
        (_, name) if NOT_SUMMED.contains(&name) => Rule::Greatest,
        _ => Rule::Sum,
    }
}

/// Goes word by word, as a line of `stats detail` holds several counts. Other words stay.
fn combine(rule: Rule, known: &str, new: &str) -> String {
    let new_words = new.split(' ').chain(std::iter::repeat(""));
    let words = known.split(' ').zip(new_words).map(|(known, new)| {
        let exceeds = |one: &str, other: &str| matches!((one.parse::<f64>(), other.parse()), (Ok(one), Ok(other)) if one > other);
        match (rule, known.parse::<u64>(), new.parse()) {
            (Rule::Sum, Ok(known), Ok(new)) => known.saturating_add(new).to_string(),
            (Rule::Greatest, ..) if exceeds(new, known) => new.into(),
            (Rule::Least, ..) if exceeds(known, new) => new.into(),
            _ => known.into(),
        }
    });
    words.collect::<Vec<String>>().join(" ")
}

/// Ranks the nodes' keys anew, in lists as long as the longest.
fn hottest(payloads: &[&[u8]]) -> Vec<u8> {
    let mut merged = Vec::new();
    for measure in Measure::ALL {
        let lines = || payloads.iter().map(|payload| stats(payload));
        let lengths = lines().map(|node| HotKeys::read(measure, node).keys.len());
        HotKeys::read(measure, lines().flatten()).put(lengths.max().unwrap_or(0), &mut merged);
    }
    merged
}

/// Numbers the nodes' `CORE:name` lines through, as if the pool were one machine.
fn all_cores(payloads: &[&[u8]]) -> Vec<u8> {
    let mut merged = Vec::new();
    let mut cores = 0;
    for payload in payloads {
        let first = cores;
        for (name, value) in stats(payload) {
            if let Some((core, name)) = name.split_once(':')
                && let Ok(core) = core.parse::<u16>()
            {
                let core = first + usize::from(core);
                cores = cores.max(core + 1);
                put_stat(&mut merged, format_args!("{core}:{name}"), value);
            }
        }
    }
    merged
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(group: StatsGroup, own: &str, nodes: [&str; 2]) -> String {
        String::from_utf8(merge(group, own.as_bytes(), &nodes.map(str::as_bytes))).unwrap()
    }

    #[test]
    fn counts_add_up_but_the_process_is_the_proxys_own() {
        let nodes = [
            "pid 7\nbytes 10\n1:chunk_size 5\n",
            "pid 8\nbytes 32\n1:chunk_size 40\nnew x\n",
        ];
        let expected = "pid 1\nbytes 42\n1:chunk_size 40\nnew x\n";
        assert_eq!(merged(StatsGroup::General, "pid 1\n", nodes), expected);
    }

    #[test]
    fn settings_give_the_total_memory_and_the_tightest_item_limit() {
        let nodes = [
            "maxbytes 64\nitem_size_max 9\nudpport 1\n",
            "maxbytes 8\nudpport 2\n",
        ];
        let expected = "item_size_max 9\nmaxbytes 72\nudpport 1\n";
        assert_eq!(
            merged(StatsGroup::Settings, "item_size_max 10\n", nodes),
            expected
        );
    }

    #[test]
    fn a_prefix_has_each_of_its_counts_summed() {
        let nodes = [
            "user get 1 hit 0 set 2 del 0\n",
            "user get 4 hit 3 set 0 del 1\n",
        ];
        assert_eq!(
            merged(StatsGroup::Detail, "", nodes),
            "user get 5 hit 3 set 2 del 1\n"
        );
    }

    #[test]
    fn hot_keys_are_ranked_across_nodes() {
        let ranked = hottest(&[
            b"1:key a\n1:rate 9\n2:key b\n2:rate 2\n",
            b"1:key c\n1:rate 30\n",
        ]);
        assert_eq!(ranked, b"1:key c\n1:rate 30\n2:key a\n2:rate 9\n");
    }

    #[test]
    fn cores_are_numbered_through() {
        let cores = all_cores(&[b"0:requests 1\n1:requests 2\n", b"0:requests 3\n"]);
        assert_eq!(cores, b"0:requests 1\n1:requests 2\n2:requests 3\n");
    }
}
