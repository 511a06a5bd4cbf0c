//! The files, end to end, as one ring of bytes. No file is overwritten that is not ours or extstore's.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::{Deref, DerefMut, Range};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use mica_frontend::process::Annotate;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::unistd::{Whence, lseek};

use super::Config;
use super::format::{self, BLOCK_BYTES, MAGIC};

/// A server that is stopping lets go within this.
const LOCK_PATIENCE: Duration = Duration::from_secs(4);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// extstore's pages start at multiples of this.
const EXTSTORE_UNIT_BYTES: usize = 1 << 20;

pub struct Files {
    parts: Vec<Part>,
    pub ring_bytes: u64,
}

struct Part {
    file: File,
    /// Its place in the ring. In the file, that follows the header's block.
    span: Range<u64>,
    /// As it was found.
    header: Aligned,
}

/// Zeroed bytes at an address that direct I/O takes.
pub struct Aligned {
    bytes: Vec<u8>,
    range: Range<usize>,
}

impl Files {
    pub fn open(config: &Config) -> io::Result<Self> {
        let (mut parts, mut ring_bytes) = (Vec::new(), 0);
        for (path, size_bytes) in &config.files {
            let bytes = size_bytes / config.page_bytes * config.page_bytes;
            let (file, header) =
                open(path, bytes).annotate(format_args!("-o ext_path={}", path.display()))?;
            let span = ring_bytes..ring_bytes + bytes;
            ring_bytes = span.end;
            parts.push(Part { file, span, header });
        }
        Ok(Self { parts, ring_bytes })
    }

    /// Whether these are the files, in the order and of the sizes, that were given this identity.
    pub fn had_identity(&self, identity: u64) -> bool {
        (self.headers(identity)).all(|(part, header)| part.header.starts_with(&header))
    }

    /// Gives the files an identity, and waits until they are on the disk.
    pub fn sign(&self, identity: u64) -> io::Result<()> {
        self.headers(identity).try_for_each(|(part, header)| {
            write_header(&part.file, &header)?;
            part.file.sync_data()
        })
    }

    /// The position and the length are whole blocks, here and for writing.
    pub fn read(&self, position: u64, bytes: &mut [u8]) -> io::Result<()> {
        (self.pieces(position, bytes.len()))
            .try_for_each(|(file, offset, piece)| file.read_exact_at(&mut bytes[piece], offset))
    }

    pub fn write(&self, position: u64, bytes: &[u8]) -> io::Result<()> {
        (self.pieces(position, bytes.len()))
            .try_for_each(|(file, offset, piece)| file.write_all_at(&bytes[piece], offset))
    }

    /// Cuts a run of the ring's bytes where the files end.
    fn pieces(
        &self,
        position: u64,
        bytes: usize,
    ) -> impl Iterator<Item = (&File, u64, Range<usize>)> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let place = (position + done as u64) % self.ring_bytes;
            let part = self.parts.iter().find(|part| part.span.contains(&place))?;
            let piece = done..bytes.min(done + (part.span.end - place) as usize);
            done = piece.end;
            let offset = BLOCK_BYTES as u64 + place - part.span.start;
            (!piece.is_empty()).then_some((&part.file, offset, piece))
        })
    }

    fn headers(&self, identity: u64) -> impl Iterator<Item = (&Part, Vec<u8>)> {
        self.parts.iter().enumerate().map(move |(number, part)| {
            let bytes = part.span.end - part.span.start;
            (
                part,
                format::header(identity, number, self.ring_bytes, bytes),
            )
        })
    }
}

/// A file with room for so many bytes behind its header, and the header that it had.
fn open(path: &Path, bytes: u64) -> io::Result<(File, Aligned)> {
    let mut options = File::options();
    let file = (options.read(true).write(true).create(true).mode(0o600)).open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not an ordinary file"));
    }
    lock(&file)?;

    let mut header = Aligned::new(BLOCK_BYTES);
    file.read_at(&mut header, 0)?;
    if !header.starts_with(&MAGIC) {
        if !is_blank_or_extstores(&file)? {
            return Err(io::Error::other(
                "it is neither mica's nor extstore's, so it is left alone; \
                 remove it or name another file",
            ));
        }
        file.set_len(0)?;
        header.fill(0);
        write_header(&file, &format::header(0, 0, 0, 0))?;
    }
    file.set_len(BLOCK_BYTES as u64 + bytes)?;

    let is_direct = fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_ok()
        && file.read_exact_at(&mut header, 0).is_ok();
    if !is_direct {
        fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
        let path = path.display();
        log::warn!("{path} has no direct I/O, so the kernel will cache it in memory");
    }
    Ok((file, header))
}

/// Takes the lock that memcached takes too.
fn lock(file: &File) -> io::Result<()> {
    let whole = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match fcntl(file, FcntlArg::F_OFD_SETLK(&whole)) {
            Err(Errno::EAGAIN | Errno::EACCES) if Instant::now() < deadline => {
                thread::sleep(POLL_INTERVAL)
            }
            Err(Errno::EAGAIN | Errno::EACCES) => {
                return Err(io::Error::other("a server uses it, or it is named twice"));
            }
            outcome => return outcome.map(drop).annotate("cannot lock it"),
        }
    }
}

fn write_header(file: &File, header: &[u8]) -> io::Result<()> {
    let mut block = Aligned::new(BLOCK_BYTES);
    block[..header.len()].copy_from_slice(header);
    file.write_all_at(&block, 0)
}

/// extstore has no header, but its first page that is not blank starts with a checksummed item.
fn is_blank_or_extstores(file: &File) -> io::Result<bool> {
    let (mut unit, mut offset) = (vec![0; EXTSTORE_UNIT_BYTES], 0);
    loop {
        offset = match lseek(file, offset as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => return Ok(true),
            found => found? as u64 / unit.len() as u64 * unit.len() as u64,
        };
        let bytes = file.read_at(&mut unit, offset)?;
        if unit[..bytes].iter().any(|&byte| byte != 0) {
            return is_extstore_item(file, offset, &unit);
        }
        offset += unit.len() as u64;
    }
}

/// The offsets are those of memcached's `item`. On the disk, its expiry holds a CRC32C of the rest.
fn is_extstore_item(file: &File, offset: u64, start: &[u8]) -> io::Result<bool> {
    let number = |at: usize| u32::from_le_bytes(*start[at..].first_chunk().expect("it is long"));
    let (checksum, value_bytes, flags) = (number(28), number(32), number(36) >> 16);
    let extra_bytes = 8 * u64::from(flags & 2 != 0) + 4 * u64::from(flags & 256 != 0);
    let end = offset + 48 + extra_bytes + u64::from(start[41]) + 1 + u64::from(value_bytes);

    let (mut at, mut sum, mut piece) = (offset + 32, 0, vec![0; EXTSTORE_UNIT_BYTES]);
    while at < end {
        piece.truncate((end - at) as usize);
        match file.read_exact_at(&mut piece, at) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(false),
            outcome => outcome?,
        }
        sum = crc32c::crc32c_append(sum, &piece);
        at += piece.len() as u64;
    }
    Ok(sum == checksum)
}

impl Aligned {
    pub fn new(length: usize) -> Self {
        let bytes = vec![0; length + BLOCK_BYTES];
        let start = bytes.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        let range = start..start + length;
        Self { bytes, range }
    }
}

impl Deref for Aligned {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
}

impl DerefMut for Aligned {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.range.clone()]
    }
}
