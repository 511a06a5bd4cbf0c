//! One reservation of address space, on huge pages where they can be had.

#![allow(unsafe_code)]

use std::ops::Range;
use std::{fmt, fs, io, ptr};

pub const HUGE_PAGE_BYTES: usize = 2 << 20;

/// The kind of pages that hold the items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pages {
    Reserved,
    Transparent,
    Ordinary,
}

impl fmt::Display for Pages {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Reserved => "reserved huge pages",
            Self::Transparent => "transparent huge pages",
            Self::Ordinary => "ordinary pages",
        })
    }
}

/// Zeroed memory that starts on a huge page and becomes resident as it is written.
pub struct Arena {
    mapping: *mut libc::c_void,
    mapping_bytes: usize,
    base: *mut u8,
    bytes: usize,
    pages: Pages,
}

// SAFETY: the arena owns its mapping, and its methods are system calls that any thread may make.
unsafe impl Send for Arena {}
// SAFETY: as above.
unsafe impl Sync for Arena {}

impl Arena {
    /// Takes pages from `vm.nr_hugepages`, all at once, so that a later fault cannot fail.
    pub fn reserved(bytes: usize) -> io::Result<Self> {
        let flags = libc::MAP_HUGETLB | libc::MAP_HUGE_2MB;
        Self::map(bytes, 0, flags, Pages::Reserved)
    }

    pub fn on_demand(bytes: usize) -> io::Result<Self> {
        let mut arena = Self::map(bytes, HUGE_PAGE_BYTES, libc::MAP_NORESERVE, Pages::Ordinary)?;
        let setting = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
        if arena.want_huge_pages(true)
            && setting.is_ok_and(|setting| !setting.contains("[never]"))
            && nix::sys::prctl::get_thp_disable() != Ok(true)
        {
            arena.pages = Pages::Transparent;
        }
        Ok(arena)
    }

    fn map(bytes: usize, padding_bytes: usize, flags: i32, pages: Pages) -> io::Result<Self> {
        let bytes = bytes.next_multiple_of(HUGE_PAGE_BYTES);
        let mapping_bytes = bytes + padding_bytes;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = flags | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new anonymous mapping, at an address of the kernel's choice, aliases nothing.
        let mapping = unsafe { libc::mmap(ptr::null_mut(), mapping_bytes, access, flags, -1, 0) };
        if mapping == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let base = mapping.map_addr(|address| address.next_multiple_of(HUGE_PAGE_BYTES));
        Ok(Self {
            mapping,
            mapping_bytes,
            base: base.cast(),
            bytes,
            pages,
        })
    }

    pub fn base(&self) -> *const u8 {
        self.base
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn pages(&self) -> Pages {
        self.pages
    }

    /// Says whether the kernel should make new huge pages here. Those that exist stay.
    pub fn want_huge_pages(&self, wanted: bool) -> bool {
        let advice = match wanted {
            true => libc::MADV_HUGEPAGE,
            false => libc::MADV_NOHUGEPAGE,
        };
        // SAFETY: the range is ours, and this advice leaves its contents alone.
        unsafe { libc::madvise(self.base.cast(), self.bytes, advice) == 0 }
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

    /// Makes the range resident, on kernels that can (5.14 and later).
    pub fn populate(&self, range: Range<usize>) {
        if !range.is_empty() {
            // SAFETY: the range is ours, and this advice leaves its contents alone.
            unsafe {
                libc::madvise(
                    self.start_of(&range),
                    range.len(),
                    libc::MADV_POPULATE_WRITE,
                )
            };
        }
    }

    /// Gives the range's pages back to the kernel, if it is made of whole pages.
    ///
    /// # Safety
    /// Nobody may hold a plain reference into the range, which will read as zeros.
    pub unsafe fn discard(&self, range: Range<usize>) {
        // SAFETY: `sysconf` has no preconditions.
        let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        if self.pages != Pages::Reserved && range.len().is_multiple_of(page_bytes) {
            // SAFETY: the range is ours, and the caller vouches that its contents are not needed.
            unsafe { libc::madvise(self.start_of(&range), range.len(), libc::MADV_DONTNEED) };
        }
    }

    fn start_of(&self, range: &Range<usize>) -> *mut libc::c_void {
        assert!(range.start <= range.end && range.end <= self.bytes);
        self.base.wrapping_add(range.start).cast()
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: every view keeps the arena alive, so nothing points into it any more.
        unsafe { libc::munmap(self.mapping, self.mapping_bytes) };
    }
}
