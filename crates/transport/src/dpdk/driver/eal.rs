//! DPDK's runtime, the EAL: its start, its end, and the CPUs that it was given.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, io};

use mica_dpdk_sys as sys;
use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::Error;

const HUGE_PAGE_ADVICE: &str = "reserve some with `sysctl vm.nr_hugepages=512` and pass \
    --in-memory, or for a trial pass --no-huge -m 256, in --dpdk";

/// Proof that the EAL runs. Everything made from it must be dropped before it is.
pub struct Eal {
    has_huge_pages: bool,
}

/// One entry of the EAL's list of CPUs.
#[derive(Clone, Copy)]
pub struct Cpu {
    set: sys::cpu_set_t,
    pub numa_node: u32,
}

impl Eal {
    pub fn start(arguments: &str) -> Result<Self, Error> {
        static STARTED: AtomicBool = AtomicBool::new(false);

        let unreadable = || Error(format!("--dpdk has a stray quote or byte: {arguments}"));
        let words = shlex::split(arguments).ok_or_else(unreadable)?;
        let has_huge_pages = !words.iter().any(|word| word == "--no-huge");
        if STARTED.swap(true, Relaxed) {
            return Err(Error("DPDK can be started only once in a process".into()));
        }

        // The EAL may keep pointers into its arguments, so they are never freed.
        let mut pointers = Vec::new();
        for word in ["mica".into()].into_iter().chain(words) {
            pointers.push(CString::new(word).map_err(|_| unreadable())?.into_raw());
        }
        let count = pointers.len() as c_int;
        pointers.push(std::ptr::null_mut());
        let pointers = pointers.leak();

        // The EAL pins its caller to the first CPU, where a core is about to spin.
        let this_thread = Pid::from_raw(0);
        let affinity = sched_getaffinity(this_thread);
        // SAFETY: `count` strings and a null, all writable and never freed.
        let parsed = unsafe { sys::rte_eal_init(count, pointers.as_mut_ptr()) };
        if parsed < 0 {
            return Err(explain(last_error(), has_huge_pages));
        }
        let eal = Self { has_huge_pages };
        affinity
            .and_then(|affinity| sched_setaffinity(this_thread, &affinity))
            .map_err(|error| Error(format!("cannot unpin DPDK's control thread: {error}")))?;

        if parsed + 1 < count {
            // SAFETY: the EAL only reorders the strings.
            let word = unsafe { text(pointers[parsed as usize + 1]) };
            return Err(Error(format!("`{word}` in --dpdk is not an EAL option")));
        }
        Ok(eal)
    }

    pub fn version(&self) -> String {
        // SAFETY: it returns a static string.
        unsafe { text(sys::rte_version()) }
    }

    /// The CPUs of `-l` or `--lcores`, in order. The EAL's own threads on them stay asleep.
    pub fn cpus(&self) -> Vec<Cpu> {
        let mut cpus = Vec::new();
        let mut lcore = u32::MAX;
        loop {
            // SAFETY: the EAL runs, and the search starts from -1.
            lcore = unsafe { sys::rte_get_next_lcore(lcore, 0, 0) };
            if lcore >= sys::RTE_MAX_LCORE {
                return cpus;
            }
            // SAFETY: `lcore` is in range.
            cpus.push(unsafe {
                Cpu {
                    set: sys::rte_lcore_cpuset(lcore),
                    numa_node: sys::rte_lcore_to_socket_id(lcore),
                }
            });
        }
    }

    /// The ports that no other driver, such as a bond, has taken for itself.
    pub fn port_ids(&self) -> Vec<u16> {
        let next = |from: u16| {
            // SAFETY: the EAL runs, and any start is allowed.
            let id =
                unsafe { sys::rte_eth_find_next_owned_by(from, sys::RTE_ETH_DEV_NO_OWNER.into()) };
            (id < sys::RTE_MAX_ETHPORTS.into()).then_some(id as u16)
        };
        std::iter::successors(next(0), |id| next(id + 1)).collect()
    }

    pub fn memory_advice(&self) -> &'static str {
        if self.has_huge_pages {
            "reserve more huge pages on that node"
        } else {
            "raise -m in --dpdk"
        }
    }
}

impl Drop for Eal {
    fn drop(&mut self) {
        // SAFETY: the ports and pools are gone, and nothing calls DPDK after this.
        unsafe { sys::rte_eal_cleanup() };
    }
}

impl Cpu {
    pub fn first(&self) -> usize {
        let mut words = self.set.__bits.iter().enumerate();
        let found = words.find(|(_, word)| **word != 0);
        found.map_or(0, |(index, word)| {
            index * 8 * size_of_val(word) + word.trailing_zeros() as usize
        })
    }

    /// Pins the calling thread, and gives it a cache in every pool.
    pub fn enter(mut self) -> io::Result<()> {
        // SAFETY: the set is only read.
        if unsafe { sys::rte_thread_set_affinity(&mut self.set) } != 0 {
            let cpu = self.first();
            return Err(io::Error::other(format!("cannot run on CPU {cpu}")));
        }
        // SAFETY: it fails cleanly unless the EAL runs, and does nothing on a known thread.
        if unsafe { sys::rte_thread_register() } != 0 {
            let reason = describe(last_error());
            return Err(io::Error::other(format!("DPDK refused a thread: {reason}")));
        }
        Ok(())
    }
}

/// This thread's `rte_errno`.
pub fn last_error() -> c_int {
    // SAFETY: it reads a thread-local.
    unsafe { sys::mica_errno() }
}

pub fn describe(error_number: c_int) -> String {
    // SAFETY: it returns a string that lasts until this thread's next call.
    unsafe { text(sys::rte_strerror(error_number)) }
}

/// # Safety
///
/// `pointer` must point to a string that ends in a zero.
pub unsafe fn text(pointer: *const c_char) -> String {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into()
}

fn explain(error_number: c_int, wants_huge_pages: bool) -> Error {
    let reason = describe(error_number);
    Error(match error_number {
        libc::EACCES | libc::ENOMEM if wants_huge_pages && free_huge_pages() == 0 => {
            format!("DPDK found no free huge pages: {HUGE_PAGE_ADVICE}")
        }
        libc::EACCES if wants_huge_pages => "DPDK cannot use the huge pages: run as root, and \
            mount hugetlbfs or pass --in-memory in --dpdk"
            .into(),
        libc::EINVAL => "DPDK refused the arguments in --dpdk; the EAL's lines say which".into(),
        _ => format!("DPDK did not start ({reason}); the EAL's lines say why"),
    })
}

fn free_huge_pages() -> u64 {
    let sizes = fs::read_dir("/sys/kernel/mm/hugepages")
        .into_iter()
        .flatten();
    sizes
        .filter_map(|size| fs::read_to_string(size.ok()?.path().join("free_hugepages")).ok())
        .filter_map(|count| count.trim().parse::<u64>().ok())
        .sum()
}
