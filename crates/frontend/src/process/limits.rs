//! Raises resource limits and locks memory, while the process still has the privilege to.

#![allow(unsafe_code)]

use std::io;

use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

use super::Config;

pub fn raise(config: &Config) -> io::Result<()> {
    let open_files = raise_towards(Resource::RLIMIT_NOFILE, config.open_files)?;
    if open_files < config.open_files {
        log::warn!(
            "only {open_files} files may be open, so fewer clients than -c may fit; \
             raise `ulimit -n` to {}",
            config.open_files
        );
    }
    if config.core_dumps && raise_towards(Resource::RLIMIT_CORE, RLIM_INFINITY)? == 0 {
        return Err(io::Error::other(
            "-r: core dumps are forbidden; raise `ulimit -Hc`",
        ));
    }
    if config.lock_memory {
        raise_towards(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY)?;
    }
    Ok(())
}

/// glibc reserves 64 MiB for each thread's heap for as long as it can, which under `ulimit -v` may
/// leave nothing for the next allocation. Call this before any thread starts.
pub fn spare_address_space() {
    #[cfg(target_env = "gnu")]
    if getrlimit(Resource::RLIMIT_AS).is_ok_and(|(soft, _)| soft != RLIM_INFINITY) {
        // SAFETY: it only sets a number of the allocator's, under the allocator's own lock.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

/// Returns the limit that was reached.
fn raise_towards(resource: Resource, wanted: u64) -> io::Result<u64> {
    let (_, hard) = getrlimit(resource)?;
    if hard < wanted && setrlimit(resource, wanted, wanted).is_ok() {
        return Ok(wanted);
    }
    setrlimit(resource, hard, hard)?;
    Ok(hard)
}

/// Keeps every page in memory from the moment that it is first touched.
pub fn lock_memory() -> io::Result<()> {
    let (limit, _) = getrlimit(Resource::RLIMIT_MEMLOCK)?;
    // Under a finite limit, locking future mappings would make allocations fail while serving.
    let future = match limit {
        RLIM_INFINITY => MlockAllFlags::MCL_FUTURE,
        _ => MlockAllFlags::empty(),
    };
    mlockall(
        MlockAllFlags::MCL_CURRENT | MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT) | future,
    )?;
    if future.is_empty() {
        log::warn!("-k: memory mapped from now on is not locked; that needs `ulimit -l unlimited`");
    }
    Ok(())
}
