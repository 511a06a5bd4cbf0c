//! A range of address space, and the system calls that change it.

#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::LazyLock;
use std::{io, ptr};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

pub static PAGE_BYTES: LazyLock<usize> = LazyLock::new(|| {
    // SAFETY: `sysconf` has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
});

/// What the kernel is told of a range. None of these changes its contents.
#[derive(Clone, Copy)]
#[repr(i32)]
pub enum Advice {
    HugePages = libc::MADV_HUGEPAGE,
    NoHugePages = libc::MADV_NOHUGEPAGE,
    Dump = libc::MADV_DODUMP,
    NoDump = libc::MADV_DONTDUMP,
    /// Makes it resident, on kernels that can (5.14 and later).
    Populate = libc::MADV_POPULATE_WRITE,
}

/// Memory that reads as zeros, and becomes resident as it is written.
pub struct Mapping {
    start: *mut u8,
    bytes: usize,
}

// SAFETY: the mapping is owned, and its methods are system calls that any thread may make.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(bytes: usize, access: i32, flags: i32) -> io::Result<Self> {
        Self::map(
            bytes,
            access,
            flags | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
            -1,
        )
    }

    /// Memory in a file that other processes can map, but can neither write nor shorten.
    pub fn shared(bytes: usize, flags: MFdFlags) -> io::Result<(Self, File)> {
        let flags = flags | MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let file = File::from(memfd_create(c"mica", flags)?);
        file.set_len(bytes as u64)?;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let mapping = Self::map(bytes, access, libc::MAP_SHARED, file.as_raw_fd())?;
        let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_FUTURE_WRITE;
        fcntl(&file, FcntlArg::F_ADD_SEALS(seals | SealFlag::F_SEAL_SEAL))?;
        Ok((mapping, file))
    }

    fn map(bytes: usize, access: i32, flags: i32, descriptor: RawFd) -> io::Result<Self> {
        // SAFETY: a new mapping of new memory, at an address of the kernel's choice, aliases nothing.
        match unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, descriptor, 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            start => Ok(Self {
                start: start.cast(),
                bytes,
            }),
        }
    }

    pub fn start(&self) -> *const u8 {
        self.start
    }

    /// Returns whether the kernel took the advice.
    pub fn advise(&self, range: Range<usize>, advice: Advice) -> bool {
        // SAFETY: the range is ours, and no `Advice` changes its contents.
        unsafe { libc::madvise(self.start_of(&range), range.len(), advice as i32) == 0 }
    }

    /// From now on the range counts against the kernel's limit on committed memory.
    pub fn make_writable(&self, range: Range<usize>) -> io::Result<()> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the range is ours, and only gains a right.
        match unsafe { libc::mprotect(self.start_of(&range), range.len(), access) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Asks for the range's pages to come from one NUMA node while it has any.
    pub fn prefer_node(&self, range: Range<usize>, node: u32) -> io::Result<()> {
        const MPOL_PREFERRED: usize = 1;
        let mut mask = vec![0_u64; node as usize / 64 + 1];
        mask[node as usize / 64] = 1 << (node % 64);
        let (start, bytes) = (self.start_of(&range), range.len());
        let (nodes, bits) = (mask.as_ptr(), mask.len() * 64 + 1);
        // SAFETY: the range is ours, a policy leaves its contents alone, and the kernel reads one
        // bit fewer than it is told, which is the whole mask.
        match unsafe {
            libc::syscall(
                libc::SYS_mbind,
                start,
                bytes,
                MPOL_PREFERRED,
                nodes,
                bits,
                0,
            )
        } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Gives the pages that lie wholly within the range back to the kernel.
    ///
    /// # Safety
    /// Nobody may hold a plain reference into the range, which will read as zeros.
    pub unsafe fn discard(&self, range: Range<usize>) {
        let pages = range.start.next_multiple_of(*PAGE_BYTES)..range.end & !(*PAGE_BYTES - 1);
        if !pages.is_empty() {
            // SAFETY: the range is ours, and the caller vouches that its contents are not needed.
            unsafe { libc::madvise(self.start_of(&pages), pages.len(), libc::MADV_DONTNEED) };
        }
    }

    fn start_of(&self, range: &Range<usize>) -> *mut libc::c_void {
        assert!(range.start <= range.end && range.end <= self.bytes);
        self.start.wrapping_add(range.start).cast()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: whatever points into the mapping keeps it alive.
        unsafe { libc::munmap(self.start.cast(), self.bytes) };
    }
}
