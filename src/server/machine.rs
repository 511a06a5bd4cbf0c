//! How much memory this process can really have.

use std::fs;
use std::path::Path;

/// Warns if a full cache would not fit, since the kernel's answer to that is to kill the process.
pub fn check_memory_limit(limit_bytes: usize) {
    if let Some((bytes, source)) = tightest_limit(Path::new("/"))
        && bytes < limit_bytes as u64
    {
        log::warn!(
            "-m {} is more than the {} MiB that {source} has, so the process will swap or be \
             killed as the cache fills; lower -m",
            limit_bytes >> 20,
            bytes >> 20
        );
    }
}

/// The lesser of the machine's memory and the limits of this process's cgroups, and which it is.
fn tightest_limit(root: &Path) -> Option<(u64, &'static str)> {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let machine = read("proc/meminfo".as_ref()).lines().find_map(|line| {
        let kib = line.strip_prefix("MemTotal:")?.trim().strip_suffix(" kB")?;
        Some((kib.parse::<u64>().ok()? << 10, "this machine"))
    });

    let mut limits = Vec::from_iter(machine);
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let (mount, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        // A container may see its own group as the root.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let text = read(&Path::new(mount).join(group).join(file));
            limits.extend(text.trim().parse().map(|bytes| (bytes, "its cgroup")));
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(files: &[(&str, &str)]) -> Option<(u64, &'static str)> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in [&[("proc/meminfo", "MemTotal:   4096 kB\n")], files].concat() {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        tightest_limit(root.path())
    }

    #[test]
    fn the_tightest_of_the_machine_and_of_every_enclosing_cgroup_counts() {
        assert_eq!(limit_with(&[]), Some((4 << 20, "this machine")));
        let second_version = [
            ("proc/self/cgroup", "0::/pods/one\n"),
            ("sys/fs/cgroup/pods/one/memory.max", "max\n"),
            ("sys/fs/cgroup/pods/memory.max", "1000\n"),
        ];
        assert_eq!(limit_with(&second_version), Some((1000, "its cgroup")));
        let first_version = [
            ("proc/self/cgroup", "5:cpu:/\n4:memory:/docker/abc\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "2000\n"),
        ];
        assert_eq!(limit_with(&first_version), Some((2000, "its cgroup")));
    }
}
