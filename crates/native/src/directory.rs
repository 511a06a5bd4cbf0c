//! What a client must know of a node to reach the right core. It never changes within an epoch.
//!
//! ```text
//! page: version u8 | mode u8 | epoch u64 | max item bytes u32 | cores u16 | partitions u16
//!       first partition u16 | owner u16*
//! ```

use mica_protocol::Mode;

use super::packet::take;
use super::wire::{VERSION, long, short};

/// A mode's number on the wire is its place here.
const MODES: [Mode; 3] = [Mode::Erew, Mode::Crew, Mode::Crcw];

/// The length of a page with no owners.
pub(super) const EMPTY_PAGE_BYTES: usize = 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Directory {
    /// The highest version of the protocol that the node speaks.
    pub version: u8,
    /// Differs each time the node starts.
    pub epoch: u64,
    pub mode: Mode,
    pub cores: u16,
    /// Each partition's core.
    pub owners: Vec<u16>,
    pub max_item_bytes: usize,
}

impl Directory {
    /// The directory of a node that starts now, with a random epoch.
    pub fn new(mode: Mode, cores: u16, owners: Vec<u16>, max_item_bytes: usize) -> Self {
        Self {
            version: VERSION,
            epoch: super::random(),
            mode,
            cores,
            owners,
            max_item_bytes,
        }
    }

    pub fn partitions(&self) -> usize {
        self.owners.len()
    }

    /// The owners from `first` on that fit in `room_bytes`, if anything fits.
    pub(super) fn page(&self, first: u16, room_bytes: usize) -> Option<Vec<u8>> {
        let count = room_bytes.checked_sub(EMPTY_PAGE_BYTES)? / 2;
        let mode = MODES.iter().position(|&mode| mode == self.mode);
        let mut page = vec![self.version, mode.expect("every mode is listed") as u8];
        page.extend(self.epoch.to_be_bytes());
        page.extend(
            u32::try_from(self.max_item_bytes)
                .unwrap_or(u32::MAX)
                .to_be_bytes(),
        );
        let counts = [self.cores, self.partitions() as u16, first];
        let owners = self.owners.iter().skip(first.into()).take(count);
        page.extend(
            counts
                .iter()
                .chain(owners)
                .flat_map(|number| number.to_be_bytes()),
        );
        Some(page)
    }
}

/// A directory that holds only some of its owners.
#[derive(Debug)]
pub(super) struct Page {
    pub directory: Directory,
    first: usize,
    partitions: usize,
}

impl Page {
    pub fn parse(mut input: &[u8]) -> Option<Self> {
        let input = &mut input;
        let [version, mode] = take(input)?;
        let mut directory = Directory {
            version,
            // The owner can run anything in any mode, also in one of a later version.
            mode: *MODES.get(usize::from(mode)).unwrap_or(&Mode::Erew),
            epoch: long(input)?,
            max_item_bytes: u32::from_be_bytes(take(input)?) as usize,
            cores: short(input)?,
            owners: Vec::new(),
        };
        let (partitions, first) = (short(input)?.into(), short(input)?.into());
        directory.owners.extend(std::iter::from_fn(|| short(input)));
        let valid = partitions > 0
            && directory.owners.len() <= partitions
            && directory
                .owners
                .iter()
                .all(|&owner| owner < directory.cores);
        valid.then_some(Self {
            directory,
            first,
            partitions,
        })
    }

    /// Adds `next` to the pages read so far. One of another epoch starts afresh.
    pub fn join(known: Option<Self>, mut next: Self) -> Self {
        let Some(mut known) = known.filter(|known| known.identity() == next.identity()) else {
            if std::mem::take(&mut next.first) != 0 {
                next.directory.owners.clear();
            }
            return next;
        };
        if next.first == known.directory.partitions() {
            known.directory.owners.append(&mut next.directory.owners);
            known.directory.owners.truncate(known.partitions);
        }
        known
    }

    pub fn is_whole(&self) -> bool {
        self.directory.partitions() == self.partitions
    }

    fn identity(&self) -> (u64, u16, usize) {
        (self.directory.epoch, self.directory.cores, self.partitions)
    }
}
