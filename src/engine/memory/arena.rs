//! One reservation of address space, on huge pages where they can be had.
//!
//! All of it can be read. It is committed, and is part of a core dump, only as far as it is used.

#![allow(unsafe_code)]

use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::LazyLock;
use std::{fmt, fs, io};

use nix::sys::memfd::MFdFlags;

use super::mapping::{Advice, Mapping};

/// The unit in which memory is committed and given back: a huge page, where pages have 4 KiB.
pub const CHUNK_BYTES: usize = 2 << 20;

const SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";

/// Where pages have 64 KiB, a huge one has 512 MiB, which is too coarse to follow the live data.
static HAS_TRANSPARENT_PAGES: LazyLock<bool> = LazyLock::new(|| {
    let setting = |name| fs::read_to_string(format!("{SETTINGS}/{name}"));
    setting("enabled").is_ok_and(|enabled| !enabled.contains("[never]"))
        && setting("hpage_pmd_size").is_ok_and(|bytes| bytes.trim().parse() == Ok(CHUNK_BYTES))
});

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

/// Whole chunks of zeroed memory, which become resident as they are written.
pub struct Arena {
    mapping: Mapping,
    /// What holds it, if it is shared.
    file: Option<fs::File>,
    /// Where in the mapping the first chunk starts.
    skipped_bytes: usize,
    bytes: usize,
    pages: Pages,
}

impl Arena {
    /// Takes pages from `vm.nr_hugepages`, all at once, so that a later fault cannot fail.
    pub fn reserved(bytes: usize) -> io::Result<Self> {
        let bytes = bytes.next_multiple_of(CHUNK_BYTES);
        let access = libc::PROT_READ | libc::PROT_WRITE;
        Ok(Self {
            mapping: Mapping::new(bytes, access, libc::MAP_HUGETLB | libc::MAP_HUGE_2MB)?,
            file: None,
            skipped_bytes: 0,
            bytes,
            pages: Pages::Reserved,
        })
    }

    pub fn on_demand(bytes: usize) -> io::Result<Self> {
        let bytes = bytes.next_multiple_of(CHUNK_BYTES);
        let mapping = Mapping::new(bytes + CHUNK_BYTES, libc::PROT_READ, libc::MAP_NORESERVE)?;
        mapping.advise(0..bytes + CHUNK_BYTES, Advice::NoDump);
        mapping.advise(0..bytes + CHUNK_BYTES, Advice::NoHugePages);
        let is_huge = *HAS_TRANSPARENT_PAGES && nix::sys::prctl::get_thp_disable() != Ok(true);
        Ok(Self {
            skipped_bytes: mapping.start().align_offset(CHUNK_BYTES),
            mapping,
            file: None,
            bytes,
            pages: if is_huge {
                Pages::Transparent
            } else {
                Pages::Ordinary
            },
        })
    }

    /// In a sealed file, for other processes to read.
    pub fn shared(bytes: usize, is_reserved: bool) -> io::Result<Self> {
        let bytes = bytes.next_multiple_of(CHUNK_BYTES);
        let (flags, pages) = match is_reserved {
            true => (
                MFdFlags::MFD_HUGETLB | MFdFlags::MFD_HUGE_2MB,
                Pages::Reserved,
            ),
            false => (MFdFlags::empty(), Pages::Ordinary),
        };
        let (mapping, file) = Mapping::shared(bytes, flags)?;
        mapping.advise(0..bytes, Advice::NoDump);
        // The kernel heeds this only if it is set to, for shared memory.
        mapping.advise(0..bytes, Advice::HugePages);
        Ok(Self {
            mapping,
            file: Some(file),
            skipped_bytes: 0,
            bytes,
            pages,
        })
    }

    pub fn file(&self) -> Option<BorrowedFd<'_>> {
        self.file.as_ref().map(AsFd::as_fd)
    }

    pub fn base(&self) -> *const u8 {
        self.mapping.start().wrapping_add(self.skipped_bytes)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn pages(&self) -> Pages {
        self.pages
    }

    /// Makes chunks writable. The kernel refuses under strict overcommit, or `ulimit -d`.
    pub fn commit(&self, range: Range<usize>) -> io::Result<()> {
        if self.pages != Pages::Reserved {
            self.mapping.make_writable(self.shifted(&range))?;
            self.mapping.advise(self.shifted(&range), Advice::Dump);
        }
        Ok(())
    }

    /// Says whether the kernel should make new huge pages of these chunks. Those that exist stay.
    pub fn want_huge_pages(&self, range: Range<usize>, wanted: bool) {
        if self.pages == Pages::Transparent {
            let advice = if wanted {
                Advice::HugePages
            } else {
                Advice::NoHugePages
            };
            self.mapping.advise(self.shifted(&range), advice);
        }
    }

    pub fn prefer_node(&self, range: Range<usize>, node: u32) -> io::Result<()> {
        self.mapping.prefer_node(self.shifted(&range), node)
    }

    pub fn populate(&self, range: Range<usize>) {
        self.mapping.advise(self.shifted(&range), Advice::Populate);
    }

    /// Gives the range's pages back to the kernel, unless they are reserved ones.
    ///
    /// # Safety
    /// Nobody may hold a plain reference into the range, which will read as zeros.
    pub unsafe fn discard(&self, range: Range<usize>) {
        if self.pages != Pages::Reserved {
            // SAFETY: the caller's promise.
            unsafe { self.mapping.discard(self.shifted(&range)) };
        }
    }

    fn shifted(&self, range: &Range<usize>) -> Range<usize> {
        range.start + self.skipped_bytes..range.end + self.skipped_bytes
    }
}
