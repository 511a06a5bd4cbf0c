//! Which CPUs the cores poll on, and how the EAL is told.
//!
//! Left to itself the EAL takes a CPU's number for its lcore id. It then cannot see CPUs past its
//! last id, and on a large host spends every id and leaves none for our threads. So it is given
//! one lcore a core, numbered from zero.

use std::fs;

/// The EAL's arguments, with `--lcores` in the place of `-l`, or of no list at all.
///
/// `allowed` are the CPUs that the process may use. Arguments that speak of lcore ids are kept.
pub fn arguments(
    mut words: Vec<String>,
    cores: usize,
    allowed: &[usize],
    physical_core: impl Fn(usize) -> usize,
) -> Vec<String> {
    let with_ids = ["--lc", "--main", "-c", "-s", "-S"];
    let has_ids = |word: &String| with_ids.iter().any(|option| word.starts_with(option));
    if words.iter().any(has_ids) {
        return words;
    }
    let cpus = match words.iter().position(|word| word.starts_with("-l")) {
        Some(first) => {
            let (list, last) = match &words[first][2..] {
                "" => (words.get(first + 1).map(String::as_str), first + 1),
                joined => (Some(joined), first),
            };
            // The EAL says what is wrong with it.
            let Some(cpus) = list.and_then(parse_list) else {
                return words;
            };
            words.drain(first..=last);
            cpus
        }
        None => spread(allowed, physical_core),
    };
    let lcores = (0..cores).zip(cpus).map(|(id, cpu)| format!("{id}@{cpu}"));
    let lcores = lcores.collect::<Vec<_>>().join(",");
    words.insert(0, format!("--lcores={lcores}"));
    words
}

/// The first two of these CPUs that are one physical core.
pub fn first_siblings(
    cpus: &[usize],
    physical_core: impl Fn(usize) -> usize,
) -> Option<[usize; 2]> {
    cpus.iter().enumerate().find_map(|(index, &cpu)| {
        let mut earlier = cpus[..index].iter();
        let sibling = earlier.find(|&&other| physical_core(other) == physical_core(cpu))?;
        Some([*sibling, cpu])
    })
}

/// The lowest CPU of the same physical core, on this host.
pub fn physical_core(cpu: usize) -> usize {
    let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
    let siblings = fs::read_to_string(path).unwrap_or_default();
    parse_list(&siblings).map_or(cpu, |cpus| cpus[0])
}

/// Every physical core's first thread, and only then the others.
fn spread(allowed: &[usize], physical_core: impl Fn(usize) -> usize) -> Vec<usize> {
    let cores: Vec<_> = allowed.iter().map(|&cpu| physical_core(cpu)).collect();
    let thread = |index: usize| {
        cores[..index]
            .iter()
            .filter(|&&c| c == cores[index])
            .count()
    };
    let mut ranked: Vec<_> = (0..)
        .zip(allowed)
        .map(|(i, &cpu)| (thread(i), cpu))
        .collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, cpu)| cpu).collect()
}

/// A list such as `2-5,8`, in order. It is never empty.
fn parse_list(list: &str) -> Option<Vec<usize>> {
    let number = |text: &str| text.trim().parse::<u16>().ok().map(usize::from);
    let mut cpus = Vec::new();
    for range in list.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cpus.extend(number(first)?..=number(last)?);
    }
    cpus.sort_unstable();
    cpus.dedup();
    (!cpus.is_empty()).then_some(cpus)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// CPUs 2N and 2N + 1 are one core.
    fn paired(cpu: usize) -> usize {
        cpu & !1
    }

    fn rewritten(words: &str, cores: usize, allowed: impl IntoIterator<Item = usize>) -> String {
        let words = words.split_whitespace().map(String::from).collect();
        arguments(words, cores, &Vec::from_iter(allowed), paired).join(" ")
    }

    #[test]
    fn a_host_with_more_cpus_than_lcore_ids_spends_one_id_a_core() {
        assert_eq!(rewritten("-a x", 2, 0..384), "--lcores=0@0,1@2 -a x");
        assert_eq!(rewritten("-l 0-127", 2, 0..384), "--lcores=0@0,1@1");
    }

    #[test]
    fn cpus_past_the_last_lcore_id_can_be_used() {
        assert_eq!(rewritten("", 2, [200, 202]), "--lcores=0@200,1@202");
        for list in ["-l 200,130-131", "-l130-131,200"] {
            let words = format!("--no-pci {list} -m 1");
            let expected = "--lcores=0@130,1@131,2@200 --no-pci -m 1";
            assert_eq!(rewritten(&words, 3, 0..4), expected);
        }
    }

    #[test]
    fn a_second_thread_of_a_physical_core_is_taken_last() {
        assert_eq!(rewritten("", 2, 4..8), "--lcores=0@4,1@6");
        assert_eq!(rewritten("", 3, 4..8), "--lcores=0@4,1@6,2@5");
        assert_eq!(first_siblings(&[4, 6], paired), None);
        assert_eq!(first_siblings(&[4, 6, 5], paired), Some([4, 5]));
    }

    #[test]
    fn lcore_ids_and_broken_lists_are_left_to_the_eal() {
        for words in [
            "--lcores 5@1",
            "-c 0x3",
            "-l 2-3 --main-lcore 3",
            "-l 2-4 -S 4",
            "-l 3-2",
            "-l two",
            "-l",
        ] {
            assert_eq!(rewritten(words, 2, 0..8), words);
        }
    }
}
