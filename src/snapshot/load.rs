//! Reads a snapshot. No item is shown before its frame has been checked.

use std::io::{self, Read, Seek, SeekFrom};

use super::format::{
    self, FRAME_HEADER_BYTES, FrameHeader, HEADER_BYTES, Header, Seed, TRAILER_BYTES, Trailer,
    VERSION,
};
use super::progress::Progress;
use crate::engine::{Restoring, Standing};

/// Why a snapshot, or the rest of one, cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("its format has version {0}, and this mica reads only version {VERSION}")]
    Version(u32),
    #[error("its header is damaged")]
    Header,
    #[error("it has been cut short, or its end is damaged")]
    Trailer,
    #[error("it is damaged at byte {0}")]
    Frame(u64),
    #[error("it cannot be read: {0}")]
    Io(#[from] io::Error),
}

pub struct Reader<R> {
    pub header: Header,
    pub trailer: Trailer,
    source: R,
    seed: Seed,
    payload: Vec<u8>,
}

impl<R: Read + Seek> Reader<R> {
    /// Checks both ends. A file that lacks its trailer is refused whole: memcached changes the
    /// length of a file that it takes over, and what is left of ours is then out of date.
    pub fn open(mut source: R) -> Result<Self, Fault> {
        let file_bytes = source.seek(SeekFrom::End(0))?;
        let mut start = [0; HEADER_BYTES];
        source.rewind()?;
        source.read_exact(&mut start[..HEADER_BYTES.min(file_bytes as usize)])?;
        match format::version(&start).ok_or(Fault::Header)? {
            version if version > VERSION => return Err(Fault::Version(version)),
            _ if file_bytes < (HEADER_BYTES + TRAILER_BYTES) as u64 => return Err(Fault::Trailer),
            _ => {}
        }
        let (header, seed) = Header::decode(&start).ok_or(Fault::Header)?;

        let mut end = [0; TRAILER_BYTES];
        let offset = source.seek(SeekFrom::Start(file_bytes - TRAILER_BYTES as u64))?;
        source.read_exact(&mut end)?;
        let trailer = Trailer::decode(seed, &end).filter(|trailer| trailer.offset == offset);
        Ok(Self {
            header,
            trailer: trailer.ok_or(Fault::Trailer)?,
            source,
            seed,
            payload: Vec::new(),
        })
    }

    /// What the items would take in a store.
    pub fn stored_bytes(&mut self, restoring: &Restoring<'_>) -> Result<u64, Fault> {
        let mut bytes = 0;
        self.read_frames("checking the snapshot", |_, payload, _| {
            let sizes = format::items(payload).map(|saved| restoring.stored_bytes(&saved));
            bytes += sizes.sum::<u64>();
        })?;
        Ok(bytes)
    }

    /// Restores the items up to the first damage, and tells `passed` how far it has read.
    pub fn restore(
        &mut self,
        restoring: &mut Restoring<'_>,
        mut passed: impl FnMut(u64),
    ) -> Result<(), Fault> {
        self.read_frames("restoring", |standing, payload, end| {
            passed(end);
            restoring.add(standing, format::items(payload));
        })
    }

    fn read_frames(
        &mut self,
        doing: &'static str,
        mut visit: impl FnMut(Standing, &[u8], u64),
    ) -> Result<(), Fault> {
        let (mut progress, mut items) = (Progress::new(doing, self.trailer.items), 0);
        let mut offset = self.source.seek(SeekFrom::Start(HEADER_BYTES as u64))?;
        while offset < self.trailer.offset {
            let mut bytes = [0; FRAME_HEADER_BYTES];
            self.source.read_exact(&mut bytes)?;
            let frame = FrameHeader::decode(self.seed, &bytes).ok_or(Fault::Frame(offset))?;
            let end = offset + FRAME_HEADER_BYTES as u64 + u64::from(frame.payload_bytes);
            if end > self.trailer.offset {
                return Err(Fault::Frame(offset));
            }
            self.payload.resize(frame.payload_bytes as usize, 0);
            self.source.read_exact(&mut self.payload)?;
            if !frame.vouches_for(self.seed, &self.payload) {
                return Err(Fault::Frame(offset));
            }
            visit(frame.standing, &self.payload, end);
            offset = end;
            items += u64::from(frame.items);
            progress.reach(items);
        }
        Ok(())
    }
}
