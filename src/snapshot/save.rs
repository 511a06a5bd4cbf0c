//! Writes a snapshot. Every thread builds frames, and they write them in turn.
//!
//! When the time or the space runs out, the file ends validly with the frames that it has.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Condvar, Mutex};
use std::thread;
use std::time::Instant;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::format::{FrameBuilder, Header, Seed, TRAILER_BYTES, Trailer};
use super::moment::Moment;
use super::progress::Progress;
use crate::engine::Saving;

/// The disk is set to work after the first of these, and waited for after the second. So little is
/// left to wait for when the time is up.
const WRITE_BACK_BYTES: u64 = 8 << 20;
const SYNC_BYTES: u64 = 256 << 20;

pub struct Saved {
    pub trailer: Trailer,
    /// Why it ends early.
    pub cut: Option<io::Error>,
}

struct Output<'a> {
    file: &'a File,
    deadline: Instant,
    /// The number of the batch whose turn it is.
    turn: usize,
    written_back_bytes: u64,
    synced_bytes: u64,
    progress: Progress,
    saved: Saved,
}

/// Fills an empty file and syncs it. After an error, it is not to be kept.
pub fn write(
    file: &File,
    saving: &Saving,
    moment: Moment,
    threads: usize,
    deadline: Instant,
) -> io::Result<Saved> {
    let legacy = saving.legacy;
    let (mut header, seed) = Header { moment, legacy }.encode();
    let mut output = Output {
        file,
        deadline,
        turn: 0,
        written_back_bytes: 0,
        synced_bytes: 0,
        progress: Progress::new("saving", saving.items),
        saved: Saved {
            trailer: Trailer::default(),
            cut: None,
        },
    };
    output.append(&mut header, 0)?;

    let shared = (Mutex::new(output), Condvar::new());
    thread::scope(|scope| {
        let work = || build_frames(saving, seed, &shared);
        for _ in 1..threads {
            // Without one, the others do its share.
            let _ = (thread::Builder::new().name("saving".into())).spawn_scoped(scope, work);
        }
        work();
    });

    let mut saved = shared.0.into_inner().expect("no saver panics").saved;
    let trailer = &mut saved.trailer;
    if saved.cut.is_some() {
        trailer.unsaved_items = saving.items - trailer.items;
    }
    file.set_len(trailer.offset + TRAILER_BYTES as u64)?;
    file.write_all_at(&trailer.encode(seed), trailer.offset)?;
    file.sync_data()?;
    Ok(saved)
}

fn build_frames(saving: &Saving, seed: Seed, (output, turned): &(Mutex<Output<'_>>, Condvar)) {
    let mut frame = FrameBuilder::default();
    while let Some(batch) = saving.next_batch() {
        let (number, standing) = (batch.number, batch.standing);
        frame.start();
        batch.take(|item| frame.push(item));
        let items = frame.items();
        let bytes = frame.finish(seed, standing);

        let output = output.lock().expect("no saver panics");
        let mut output =
            (turned.wait_while(output, |output| output.turn != number)).expect("no saver panics");
        if output.saved.cut.is_none() && items > 0 {
            output.saved.cut = match Instant::now() < output.deadline {
                true => output.append(bytes, items).err(),
                false => Some(io::Error::other("--save-timeout ran out")),
            };
        }
        output.turn += 1;
        turned.notify_all();
        if output.saved.cut.is_some() {
            return;
        }
    }
}

impl Output<'_> {
    fn append(&mut self, bytes: &mut Vec<u8>, items: u32) -> io::Result<()> {
        let trailer = &mut self.saved.trailer;
        let end = trailer.offset + bytes.len() as u64;
        // Whatever is written leaves room for the trailer, in case the disk is full afterwards.
        bytes.extend([0; TRAILER_BYTES]);
        self.file.write_all_at(bytes, trailer.offset)?;
        trailer.offset = end;
        trailer.items += u64::from(items);
        self.progress.reach(trailer.items);

        if end - self.synced_bytes >= SYNC_BYTES {
            self.synced_bytes = end;
            self.file.sync_data()?;
        } else if end - self.written_back_bytes >= WRITE_BACK_BYTES {
            let start = std::mem::replace(&mut self.written_back_bytes, end);
            // Pages that are dirty are written, and stay in memory.
            let advice = PosixFadviseAdvice::POSIX_FADV_DONTNEED;
            let _ = posix_fadvise(self.file, start as i64, (end - start) as i64, advice);
        }
        Ok(())
    }
}
