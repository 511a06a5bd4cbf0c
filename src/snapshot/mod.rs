//! Warm restart: a snapshot that is written on stopping and consumed on starting.
//!
//! A snapshot exists only while no server serves its items. So a crash comes up empty, and never
//! with values that have since been replaced. `docs/restart.md` has the rules and the format.

pub mod format;
pub mod load;
pub mod moment;
mod place;
mod progress;
pub mod save;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use log::{info, warn};
use mica_frontend::process::Annotate;
use nix::fcntl::{FallocateFlags, fallocate};

use load::Reader;
use moment::Moment;
use place::{Content, Place};

use crate::engine::{Core, Now, Restored, Restoring, Saving};

/// What a stop may take besides its save.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

/// What has been read of the file is freed in steps of this.
const HOLE_BYTES: u64 = 2 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub path: PathBuf,
    pub save_timeout: Duration,
    pub max_age: Duration,
}

/// The engine's time, and the moment at which its current second began.
#[derive(Clone, Copy)]
pub struct Time {
    pub now: Now,
    pub moment: Moment,
}

/// What became of a snapshot's items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub restored: Restored,
    /// Those of a file that was too old, behind damage, or in other flash files.
    pub dropped: u64,
    /// Those that the save had no time or no space for.
    pub unsaved: u64,
}

/// This server's right to the path.
pub struct Snapshot {
    config: Config,
    place: Place,
}

impl Snapshot {
    /// Fails unless a snapshot could be saved at the path. What is there stays as it is.
    pub fn claim(config: &Config) -> io::Result<Self> {
        let place = Place::claim(&config.path, config.save_timeout + STOP_PATIENCE);
        Ok(Self {
            place: place.annotate(format_args!("-e {}", config.path.display()))?,
            config: config.clone(),
        })
    }

    /// Moves what is at the path into a new engine. After an error, the file is still there.
    pub fn restore(&self, cores: Vec<&mut Core>, time: Time) -> io::Result<Outcome> {
        let restore = |cores| match self.place.content()? {
            Content::Snapshot(file) => self.consume(&file, cores, time),
            Content::Memcached => self.start_empty("it holds memcached's memory", 0),
            Content::Nothing => self.place.clear().map(|()| Outcome::default()),
        };
        restore(cores).annotate(format_args!("-e {}", self.config.path.display()))
    }

    /// Saves the engine whose cores `stop` returns. Meanwhile a successor waits for the path.
    pub fn save(&self, stop: impl FnOnce() -> (Vec<Core>, Time)) -> io::Result<()> {
        let (start, path) = (Instant::now(), self.place.path.display());
        let file = self.place.create_unfinished();
        let (cores, time) = stop();
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        let threads = cores.len().min(cpus);
        let flash = cores[0].engine().flash().and_then(|flash| {
            let warn = |error: &_| warn!("the values on flash are lost: {error}");
            flash.close().inspect_err(warn).ok()
        });
        let mut saving = Saving::begin(cores, time.now);
        saving.legacy.flash = flash;

        let deadline = start + self.config.save_timeout;
        let saved = file
            .and_then(|file| save::write(&file, &saving, time.moment, threads, deadline))
            .and_then(|saved| self.place.publish().map(|()| saved))
            .inspect_err(|_| drop(self.place.remove_unfinished()))
            .annotate(format_args!("cannot save the cache to {path}"))?;
        let (items, unsaved) = (saved.trailer.items, saved.trailer.unsaved_items);
        match saved.cut {
            None => info!("saved {items} items to {path} in {:.1?}", start.elapsed()),
            Some(cause) => warn!("saved {items} items to {path}, and lost {unsaved}: {cause}"),
        }
        Ok(())
    }

    fn consume(&self, file: &File, cores: Vec<&mut Core>, time: Time) -> io::Result<Outcome> {
        let (start, path) = (Instant::now(), self.place.path.display());
        let config = cores[0].engine().config().clone();
        let mut reader = match Reader::open(file) {
            Err(fault) if config.store => return Err(store_refusal(fault)),
            Err(fault) => return self.start_empty(fault, 0),
            Ok(reader) => reader,
        };
        let (header, trailer) = (reader.header, reader.trailer);
        let max_seconds = self.config.max_age.as_secs();
        let elapsed_seconds = match time.moment.seconds_since(&header.moment) {
            None => return self.start_empty("the clock has run backwards", trailer.items),
            Some(seconds) if u64::from(seconds) > max_seconds => {
                let cause =
                    format!("it is {seconds} s old, and --restore-max-age is {max_seconds} s");
                return self.start_empty(cause, trailer.items);
            }
            Some(seconds) => seconds,
        };

        let mut restoring = Restoring::begin(cores, time.now, header.legacy, elapsed_seconds);
        if config.store {
            let bytes = reader.stored_bytes(&restoring).map_err(store_refusal)?;
            if bytes > config.memory_bytes as u64 {
                let mib = (bytes + bytes / 32).div_ceil(1 << 20);
                return Err(store_refusal(format!("its items need -m {mib}")));
            }
        }
        self.place.clear()?;
        let mut holes = Holes::new(file)?;
        if let Err(fault) = reader.restore(&mut restoring, |offset| holes.punch_up_to(offset)) {
            warn!("dropping the rest of {path}: {fault}");
        }

        let restored = restoring.finish();
        let Restored {
            items,
            expired,
            too_large,
            evicted,
            orphaned,
        } = restored;
        if orphaned > 0 {
            warn!(
                "dropping {orphaned} items that were on flash: -o ext_path names other files or sizes"
            );
        }
        info!(
            "restored {items} items from {path} in {:.1?}; {expired} had expired, \
             {too_large} were larger than -I, and {evicted} did not fit -m",
            start.elapsed()
        );
        Ok(Outcome {
            restored,
            dropped: (trailer.items).saturating_sub(items + expired + too_large + evicted),
            unsaved: trailer.unsaved_items,
        })
    }

    fn start_empty(&self, cause: impl std::fmt::Display, dropped: u64) -> io::Result<Outcome> {
        self.place.clear()?;
        let path = self.place.path.display();
        warn!("starting empty, and dropping {path}: {cause}");
        Ok(Outcome {
            dropped,
            ..Outcome::default()
        })
    }
}

impl Outcome {
    /// How many items were not restored, for each reason.
    pub fn skipped(&self) -> [(&'static str, u64); 5] {
        [
            ("expired", self.restored.expired),
            ("too_large", self.restored.too_large),
            ("evicted", self.restored.evicted),
            ("dropped", self.dropped),
            ("unsaved", self.unsaved),
        ]
    }
}

/// Frees a removed file as it is read, so that one on tmpfs is not in memory beside its items.
struct Holes<'a> {
    /// `None` if the file has another name.
    file: Option<&'a File>,
    end: u64,
}

impl<'a> Holes<'a> {
    fn new(file: &'a File) -> io::Result<Self> {
        let file = (file.metadata()?.nlink() == 0).then_some(file);
        Ok(Self { file, end: 0 })
    }

    fn punch_up_to(&mut self, offset: u64) {
        let bytes = offset / HOLE_BYTES * HOLE_BYTES - self.end;
        if let Some(file) = self.file.filter(|_| bytes > 0) {
            let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            // Without holes, the space comes back when the file is closed.
            let _ = fallocate(file, mode, self.end as i64, bytes as i64);
            self.end += bytes;
        }
    }
}

fn store_refusal(cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!(
        "-M loses no item, but {cause}; the file is kept, and removing it gives an empty start"
    ))
}
