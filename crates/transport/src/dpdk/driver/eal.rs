//! DPDK's runtime, the EAL: its start, its end, and the CPUs that it was given.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, io};

use mica_dpdk_sys as sys;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::Error;
use crate::dpdk::plan::cpus;

const HUGE_PAGE_ADVICE: &str = "reserve some with `sysctl vm.nr_hugepages=512` and pass \
    --in-memory, or for a trial pass --no-huge -m 256, in --dpdk";

/// Proof that the EAL runs. Everything made from it must be dropped before it is.
pub struct Eal {
    has_huge_pages: bool,
    /// It stays on the control thread.
    _not_send: PhantomData<*const ()>,
}

/// One entry of the EAL's list of CPUs.
#[derive(Clone, Copy)]
pub struct Cpu {
    set: sys::cpu_set_t,
    pub numa_node: u32,
}

impl Eal {
    pub fn start(arguments: &str, cores: usize) -> Result<Self, Error> {
        static STARTED: AtomicBool = AtomicBool::new(false);

        let unreadable = || Error(format!("--dpdk has a stray quote or byte: {arguments}"));
        let words = shlex::split(arguments).ok_or_else(unreadable)?;
        let has_huge_pages = !words.iter().any(|word| word == "--no-huge");
        if STARTED.swap(true, Relaxed) {
            return Err(Error("DPDK can be started only once in a process".into()));
        }

        let this_thread = Pid::from_raw(0);
        let affinity = sched_getaffinity(this_thread)
            .map_err(|error| Error(format!("cannot list the processors: {error}")))?;
        let allowed = (0..CpuSet::count()).filter(|&cpu| affinity.is_set(cpu) == Ok(true));
        let words = cpus::arguments(words, cores, &Vec::from_iter(allowed), cpus::physical_core);

        // The EAL may keep pointers into its arguments, so they are never freed.
        let mut pointers = Vec::new();
        for word in ["mica".into()].into_iter().chain(words) {
            pointers.push(CString::new(word).map_err(|_| unreadable())?.into_raw());
        }
        let count = pointers.len() as c_int;
        pointers.push(std::ptr::null_mut());
        let pointers = pointers.leak();

        // SAFETY: `count` strings and a null, all writable and never freed.
        let parsed = unsafe { sys::rte_eal_init(count, pointers.as_mut_ptr()) };
        if parsed < 0 {
            return Err(explain(last_error(), has_huge_pages));
        }
        let eal = Self {
            has_huge_pages,
            _not_send: PhantomData,
        };
        // The EAL has pinned its caller to the first CPU, where a core is about to spin.
        sched_setaffinity(this_thread, &affinity)
            .map_err(|error| Error(format!("cannot unpin DPDK's control thread: {error}")))?;

        if parsed + 1 < count {
            // SAFETY: the EAL only reorders the strings.
            let word = unsafe { text(pointers[parsed as usize + 1]) };
            return Err(Error(format!("`{word}` in --dpdk is not an EAL option")));
        }
        // SAFETY: the EAL runs. A driver may have done this already.
        match -unsafe { sys::rte_timer_subsystem_init() } {
            0 | libc::EALREADY => Ok(eal),
            error => Err(Error(format!("DPDK has no timers: {}", describe(error)))),
        }
    }

    /// Runs the timers that drivers have set from this thread. ENA's watchdog is one.
    pub fn run_timers(&self) {
        // SAFETY: the EAL does not leave the thread that started it, which has an lcore id.
        unsafe { sys::rte_timer_manage() };
    }

    pub fn version(&self) -> String {
        // SAFETY: it returns a static string.
        unsafe { text(sys::rte_version()) }
    }

    /// A CPU for each core.
    pub fn cpus_for(&self, cores: usize) -> Result<Vec<Cpu>, Error> {
        let (mut cpus, ids) = (self.cpus(), sys::RTE_MAX_LCORE as usize);
        let given = cpus.len();
        if given < cores {
            return Err(Error(format!(
                "{cores} cores need a CPU each, and DPDK was given {given}: list more with -l in \
                 --dpdk, or run fewer cores"
            )));
        }
        if given + cores > ids {
            return Err(Error(format!(
                "DPDK has {ids} lcore ids, too few for its {given} lcores and {cores} cores: list \
                 one CPU a core in --dpdk, and run at most {} cores",
                ids / 2
            )));
        }
        cpus.truncate(cores);
        Ok(cpus)
    }

    /// The CPUs of the EAL's lcores, in order. Its own threads on them stay asleep.
    fn cpus(&self) -> Vec<Cpu> {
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
        unsafe {
            sys::rte_timer_subsystem_finalize();
            sys::rte_eal_cleanup();
        }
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

pub fn thread_cpu_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: it fills a local.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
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
