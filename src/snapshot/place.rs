//! The files at `-e PATH`: who may use them, and which of them may be replaced.
//!
//! `PATH.lock` is locked by the one server that uses the path. `PATH.tmp` exists while it stops, and
//! becomes `PATH` only when it is whole and on the disk.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{self, Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use mica_frontend::process::Annotate;

use super::format::MAGIC;

/// How long a server that has been told to stop may take to show it.
const SIGNAL_PATIENCE: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// The kernel follows no more.
const MAX_LINKS: usize = 40;

/// The length of an item's header in memcached, with its padding.
const MEMCACHED_ITEM_BYTES: usize = 48;

pub struct Place {
    pub path: PathBuf,
    _lock: File,
}

/// What is at the path.
pub enum Content {
    Nothing,
    Snapshot(File),
    /// memcached's memory, or a snapshot that it has since written to.
    Memcached,
}

impl Place {
    /// Waits up to `patience` for a server that is still saving. Changes nothing that is stored.
    pub fn claim(path: &Path, patience: Duration) -> io::Result<Self> {
        let path = resolve(path)?;
        inspect(&path)?;
        let lock_path = path.with_added_extension("lock");
        let lock = (private().create(true).open(&lock_path))
            .annotate(format_args!("cannot create {}", lock_path.display()))?;

        let start = Instant::now();
        let mut last_seen_saving = start;
        while let Err(error) = lock.try_lock() {
            let TryLockError::WouldBlock = error else {
                return Err(error).annotate(format_args!("cannot lock {}", lock_path.display()));
            };
            if unfinished(&path).exists() {
                if last_seen_saving == start {
                    log::info!("waiting for another server to save {}", path.display());
                }
                last_seen_saving = Instant::now();
            }
            if last_seen_saving.elapsed() > SIGNAL_PATIENCE || start.elapsed() > patience {
                return Err(io::Error::other(
                    "another server uses it; give each its own path",
                ));
            }
            thread::sleep(POLL_INTERVAL);
        }

        let place = Self { path, _lock: lock };
        // Better to learn now than when stopping that the directory cannot be written.
        place.create_unfinished()?;
        place.remove_unfinished()?;
        Ok(place)
    }

    pub fn content(&self) -> io::Result<Content> {
        inspect(&self.path)
    }

    /// Removes what is at the path for good, so that no crash can bring it back.
    pub fn clear(&self) -> io::Result<()> {
        // With its description left, memcached would take our next file for its own.
        remove(&description(&self.path))?;
        remove(&self.path)?;
        self.sync_directory()
    }

    pub fn create_unfinished(&self) -> io::Result<File> {
        self.remove_unfinished()?;
        let path = unfinished(&self.path);
        (private().create_new(true).open(&path))
            .annotate(format_args!("cannot create {}", path.display()))
    }

    pub fn remove_unfinished(&self) -> io::Result<()> {
        remove(&unfinished(&self.path))
    }

    /// Makes the unfinished file the snapshot.
    pub fn publish(&self) -> io::Result<()> {
        self.content()?;
        fs::rename(unfinished(&self.path), &self.path)?;
        self.sync_directory()
    }

    fn sync_directory(&self) -> io::Result<()> {
        let directory = self.path.parent().unwrap_or(&self.path);
        (File::open(directory).and_then(|directory| directory.sync_all()))
            .annotate(format_args!("cannot sync {}", directory.display()))
    }
}

/// The absolute path behind any links, whether or not a file is there. A daemon leaves its
/// directory, and a rename would replace a link.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let targets = std::iter::successors(Some(path::absolute(path)?), |link| {
        Some(link.parent()?.join(fs::read_link(link).ok()?))
    });
    Ok(targets.take(MAX_LINKS).last().expect("there is a first"))
}

/// Fails on a file that is somebody else's.
fn inspect(path: &Path) -> io::Result<Content> {
    let metadata = match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Content::Nothing),
        outcome => outcome?,
    };
    if !metadata.is_file() {
        return Err(io::Error::other("it is not an ordinary file"));
    }
    if metadata.len() == 0 {
        return Ok(Content::Nothing);
    }
    // Writing only serves to free what has been read.
    let file = (File::options().read(true).write(true).open(path)).or_else(|_| File::open(path))?;
    let start = first_bytes(&file)?;
    let described = File::open(description(path)).and_then(|file| first_bytes(&file));
    let is_described = described.is_ok_and(|text| text.starts_with(b"Tmain"));
    let is_snapshot = start.starts_with(&MAGIC[..start.len().min(MAGIC.len())]);
    // memcached makes its file with this mode, and describes it only on a graceful stop.
    let is_unused = metadata.mode() & 0o777 == 0o700 && start.iter().all(|&byte| byte == 0);
    let has_slabs = metadata.len().is_multiple_of(1 << 20)
        && (is_described || is_unused || is_memcached_item(&start));
    match (has_slabs, is_snapshot) {
        (true, _) => Ok(Content::Memcached),
        (_, true) => Ok(Content::Snapshot(file)),
        _ => Err(io::Error::other(
            "it is neither a snapshot nor memcached's, so it is left alone; \
             remove it or name another file",
        )),
    }
}

/// Three pointers, and further on the flags of a linked or a free item and a slab class.
fn is_memcached_item(start: &[u8]) -> bool {
    let is_pointer = |bytes: &[u8; 8]| u64::from_le_bytes(*bytes) & !((1 << 56) - 8) == 0;
    start.len() == MEMCACHED_ITEM_BYTES
        && start[..24].as_chunks().0.iter().all(is_pointer)
        && matches!(start[38] & 0b101, 0b001 | 0b100)
        && start[40] & 63 != 0
}

fn first_bytes(file: &File) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    (file.take(MEMCACHED_ITEM_BYTES as u64)).read_to_end(&mut start)?;
    Ok(start)
}

fn private() -> fs::OpenOptions {
    let mut options = File::options();
    (options.write(true).mode(0o600)).custom_flags(libc::O_NOFOLLOW);
    options
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome.annotate(format_args!("cannot remove {}", path.display())),
    }
}

fn unfinished(path: &Path) -> PathBuf {
    path.with_added_extension("tmp")
}

/// Where memcached describes its file.
fn description(path: &Path) -> PathBuf {
    path.with_added_extension("meta")
}
