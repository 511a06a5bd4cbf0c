//! Items whose values are on flash.
//!
//! A stub is an ordinary record whose value says where the real one is. Its log is its mark: the
//! flash queue holds stubs and nothing else, in the order of the ring.

use arrayvec::ArrayVec;
use mica_protocol::Item;

use super::{EvictionReports, Found, Partition};
use crate::engine::queue::Queue;
use crate::engine::storage::{Destination, KeyBuffer, Location, Record};
use crate::flash::Stub;

impl Partition {
    /// Where an item's value is, if it is on flash.
    #[inline]
    pub fn stub(&self, at: Location, record: &Record) -> Option<Stub> {
        at.is_stub().then(|| self.read_stub(at, record))
    }

    /// All that is known of an item, wherever its value is.
    #[inline]
    pub fn describe(&self, at: Location, record: &Record) -> Item {
        let stub = self.stub(at, record);
        Item {
            value_bytes: stub.map_or(record.value_bytes, |stub| stub.value_bytes),
            ..record.describe(self.now)
        }
    }

    /// Puts a stub in the place of an item's record, and returns whether there was memory for it.
    /// A record at a head that is about to pass it is not marked as dead.
    pub fn spill(&mut self, found: &Found, stub: Stub, joined: u64, is_at_head: bool) -> bool {
        let mut record = Record {
            value_bytes: Stub::BYTES as u32,
            ..found.record
        };
        record.marks.set_frequency(0);
        let (queue, mut buffer) = (Queue::Flash, KeyBuffer::default());
        let key = self.key(found.at, &found.record, &mut buffer);
        let to = Destination { queue, joined };
        if !self.exchange(found, to, &record, key, &stub.encode()) {
            return false;
        }
        match is_at_head {
            true => self.storage.abandon(found.at, found.record.words()),
            false => self.storage.release(found.at, found.record.words()),
        }
        true
    }

    /// Puts the value back in the place of its stub, if there is memory for that.
    pub fn recache(&mut self, found: &Found, joined: u64, key: &[u8], value: &[u8]) -> bool {
        let record = Record {
            value_bytes: value.len() as u32,
            ..found.record
        };
        let queue = Queue::Main;
        let is_moved = self.exchange(found, Destination { queue, joined }, &record, key, value);
        if is_moved {
            self.storage.release(found.at, found.record.words());
            self.churn.appended_bytes += record.bytes();
        }
        is_moved
    }

    /// Removes an item whose value the flash tier has lost.
    pub fn remove_lost(&mut self, reports: &mut EvictionReports, found: &Found) {
        self.count_departure(reports, found.at, &found.record);
        self.remove(reports, found);
    }

    /// Where the search for idle items goes on. After the last record it starts again.
    pub fn idle_search_place(&mut self) -> Option<Location> {
        let at = &mut self.idle_search;
        while !at.is_stub() {
            let extent = self.storage.extent(at.log);
            at.offset = at.offset.max(extent.start);
            if at.offset < extent.end {
                return Some(*at);
            }
            (at.log, at.offset) = (at.log + 1, 0);
        }
        *at = Location::default();
        None
    }

    pub fn pass_in_idle_search(&mut self, next_offset: u64) {
        self.idle_search.offset = next_offset;
    }

    /// Counts a record that has come, if it is a stub.
    #[inline(always)]
    pub(super) fn count_stub_in(&self, at: Location, record: &Record) {
        if at.is_stub() {
            self.counters.stubs.increment();
            (self.counters.flash_bytes).add(self.flash_bytes(at, record));
        }
    }

    #[inline(always)]
    pub(super) fn count_stub_out(&self, at: Location, record: &Record) {
        if at.is_stub() {
            self.counters.stubs.subtract(1);
            (self.counters.flash_bytes).subtract(self.flash_bytes(at, record));
        }
    }

    /// The length of a stub's record in the ring.
    #[inline(never)]
    pub(super) fn flash_bytes(&self, at: Location, record: &Record) -> u64 {
        (self.read_stub(at, record)).record_bytes(record.key_bytes as usize)
    }

    #[inline(never)]
    fn read_stub(&self, at: Location, record: &Record) -> Stub {
        let value = self.storage.value(at, record);
        let bytes: ArrayVec<u8, { Stub::BYTES }> =
            value.as_value().pieces().flatten().copied().collect();
        Stub::decode(&bytes).expect("the flash queue holds only stubs")
    }

    /// Gives the same item another record. The caller gives up the old one.
    fn exchange(
        &mut self,
        old: &Found,
        to: Destination,
        record: &Record,
        key: &[u8],
        value: &[u8],
    ) -> bool {
        let Some(at) = self.storage.allocate(to, record) else {
            return false;
        };
        record.write(self.storage.space_mut(at), at.offset, key, value);
        self.void_tickets(old.at);
        self.index.point(old.slot, at);
        self.expiry.expect(record.deadline);
        self.counters.sizes.subtract(&old.record);
        self.counters.sizes.add(record);
        self.count_stub_out(old.at, &old.record);
        self.count_stub_in(at, record);
        true
    }
}
