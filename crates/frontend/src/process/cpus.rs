//! Which processors a thread may run on, and whose memory is near them.

use std::{fs, io};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::Annotate;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The processors that the calling thread may use, in order.
pub fn allowed() -> io::Result<Vec<usize>> {
    let set = sched_getaffinity(THIS_THREAD).annotate("cannot list the processors")?;
    let cpus = (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true));
    Ok(cpus.collect())
}

/// Keeps the calling thread on one processor.
pub fn pin(cpu: usize) -> io::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(THIS_THREAD, &set))
        .annotate(format_args!("cannot pin a thread to CPU {cpu}"))
}

/// `None` on a kernel without NUMA.
pub fn numa_node(cpu: usize) -> Option<u32> {
    let entries = fs::read_dir(format!("/sys/devices/system/cpu/cpu{cpu}")).ok()?;
    entries.flatten().find_map(|entry| {
        let name = entry.file_name();
        name.to_str()?.strip_prefix("node")?.parse().ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pinned_thread_has_one_processor() {
        let last = *allowed().unwrap().last().unwrap();
        let pinned = std::thread::spawn(move || pin(last).and_then(|()| allowed()));
        assert_eq!(pinned.join().unwrap().unwrap(), [last]);
    }

    #[test]
    fn a_processor_that_does_not_exist_is_named() {
        let error = pin(100_000).unwrap_err().to_string();
        assert!(error.starts_with("cannot pin a thread to CPU 100000"));
    }
}
