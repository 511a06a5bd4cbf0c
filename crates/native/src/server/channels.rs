//! One core's channels, capped in number and in memory.
//!
//! Large transfers share half of the memory. Past that new ones are held back, and only those that
//! have stalled are closed, so the cap itself is a last resort.
//!
//! A token is never given out twice, so nothing sent on a closed channel can reach an open one.
//! For a while after closing one the table remembers how far it got, which lets its client tell
//! the requests that never ran from those in doubt.

use std::collections::{HashMap, VecDeque};
use std::ops::{Index, IndexMut};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mica_protocol::datagram::{Outbox, Route};
use slab::Slab;

use super::channel::{Channel, LARGE_BYTES};
use super::windows::Windows;
use super::{ServerConfig, ServerCounters};
use crate::keyed_hash;
use crate::wire::{self, Exchange, Opening, ToClient};

/// A token's low bits are its channel's slot, and the rest cannot be guessed.
const SLOT_MASK: u64 = 0xffff;

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// How often room is looked for while channels are held back.
const RECLAIM_INTERVAL: Duration = Duration::from_millis(5);

/// A large transfer that gets no further for this long gives way to one that waits.
const STALLED_AFTER: Duration = Duration::from_secs(2);

pub struct Channels {
    slots: Slab<Channel>,
    slot_of_client: HashMap<u64, usize>,
    /// How many requests each recently closed channel had run, and their tokens by age.
    executed_by_closed: HashMap<u64, u64>,
    closed: VecDeque<u64>,
    opened: u64,
    buffer_bytes: usize,
    /// The part of that in large channels that are not parked.
    moving_bytes: usize,
    next_reclaim: Option<Instant>,
    next_sweep: Option<Instant>,
    max_channels: usize,
    max_buffer_bytes: usize,
    datagram_bytes: u16,
    windows: Windows,
    secret: [u64; 2],
    epoch: u64,
    counters: Arc<ServerCounters>,
}

impl Channels {
    pub fn new(config: &ServerConfig, counters: Arc<ServerCounters>) -> Self {
        Self {
            slots: Slab::new(),
            slot_of_client: HashMap::new(),
            executed_by_closed: HashMap::new(),
            closed: VecDeque::new(),
            opened: 0,
            buffer_bytes: 0,
            moving_bytes: 0,
            next_reclaim: None,
            next_sweep: None,
            max_channels: config.max_channels.clamp(1, SLOT_MASK as usize + 1),
            max_buffer_bytes: config.max_buffer_bytes,
            datagram_bytes: wire::datagram_bytes(config.max_payload_bytes),
            windows: Windows::new(config.buffer_datagrams),
            secret: config.secret,
            epoch: config.directory.epoch,
            counters,
        }
    }

    /// The slot of the channel that has this token and was opened from this address.
    #[inline]
    pub fn find(&self, token: u64, route: &Route) -> Option<usize> {
        (self.slot_of(token)).filter(|&slot| self.slots[slot].route.peer == route.peer)
    }

    /// The slot of the channel that has this token.
    #[inline]
    pub fn slot_of(&self, token: u64) -> Option<usize> {
        let slot = (token & SLOT_MASK) as usize;
        (self.slots.get(slot)?.token == token).then_some(slot)
    }

    /// What to tell the sender of a token that [`Self::find`] does not know.
    pub fn obituary(&self, token: u64) -> ToClient<'static> {
        ToClient::Closed {
            token,
            executed: self.executed_by_closed.get(&token).copied(),
        }
    }

    /// Opens a channel to a proven address, or repeats the answer to a repeated handshake.
    ///
    /// The client's earlier channel is closed first, so that a write which it gave up on cannot
    /// arrive late and undo a newer one.
    pub fn open(
        &mut self,
        now: Instant,
        route: Route,
        tag: u16,
        opening: Opening,
        datagram_bytes: u16,
        outbox: &mut Outbox,
    ) {
        if let Some(&slot) = self.slot_of_client.get(&opening.client) {
            let known = &mut self.slots[slot];
            if known.opening == opening && known.route.peer == route.peer {
                return known.confirm(now, outbox);
            }
            if known.opening.generation >= opening.generation {
                return self.counters.dropped_old_handshake.increment();
            }
            self.close(slot, None);
        }
        if self.slots.len() >= self.max_channels {
            // Several at once, so that a stream of newcomers does not sort the table each time.
            for slot in self.by_age(|_| false).take(self.max_channels.div_ceil(16)) {
                self.evict(slot, outbox);
            }
        }

        self.opened += 1;
        let slot = self.slots.vacant_key();
        let token = keyed_hash(
            self.secret,
            ("token", self.epoch, self.opened, route.local.port()),
        );
        let token = token & !SLOT_MASK | slot as u64;
        let datagram_bytes = datagram_bytes.min(self.datagram_bytes);
        let datagram_bytes = (self.windows).datagram_bytes(datagram_bytes, self.slots.len());
        self.slots.insert(Channel::new(
            now,
            route,
            tag,
            opening,
            token,
            datagram_bytes,
            self.windows.first_grant(datagram_bytes),
        ));
        self.slot_of_client.insert(opening.client, slot);
        self.next_sweep.get_or_insert(now + SWEEP_INTERVAL);
        self.counters.channels_opened.increment();
        self.counters.open_channels.increment();
        self.slots[slot].confirm(now, outbox);
    }

    /// Tells a channel its share of the socket's buffer, if that is due.
    #[inline]
    pub fn pace(
        &mut self,
        now: Instant,
        slot: usize,
        exchange: &Exchange<'_>,
        outbox: &mut Outbox,
    ) {
        let channel = &mut self.slots[slot];
        let (datagram_bytes, grant) = (channel.datagram_bytes, &mut channel.grant);
        if let Some(datagrams) = self.windows.note(now, exchange, datagram_bytes, grant) {
            let token = channel.token;
            let window = ToClient::Window { token, datagrams };
            outbox.push(channel.route, |out| window.encode(channel.tag, out));
        }
    }

    /// Closes a channel, and tells its client if there is an outbox.
    pub fn close(&mut self, slot: usize, outbox: Option<&mut Outbox>) {
        let channel = self.slots.remove(slot);
        self.slot_of_client.remove(&channel.opening.client);
        self.set_buffer_bytes(self.buffer_bytes - channel.accounted_bytes);
        self.moving_bytes -= channel.moving_bytes;
        self.counters.open_channels.subtract(1);

        if self.closed.len() >= 2 * self.max_channels
            && let Some(oldest) = self.closed.pop_front()
        {
            self.executed_by_closed.remove(&oldest);
        }
        self.closed.push_back(channel.token);
        self.executed_by_closed
            .insert(channel.token, channel.executed);
        if let Some(outbox) = outbox {
            let closed = self.obituary(channel.token);
            outbox.push(channel.route, |out| closed.encode(channel.tag, out));
        }
    }

    /// Notes that a channel's buffers may have grown, and makes room if they have.
    #[inline]
    pub fn account(&mut self, slot: usize, outbox: &mut Outbox) {
        let channel = &self.slots[slot];
        if channel.footprint_bytes() != channel.accounted_bytes
            || moving_bytes(channel) != channel.moving_bytes
        {
            self.recount(slot);
            if self.buffer_bytes > self.max_buffer_bytes {
                self.relieve(outbox);
            }
        }
    }

    /// Whether large transfers have used up their share.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.moving_bytes > self.max_buffer_bytes / 2
    }

    /// Whether exchanges that come early can be kept without crowding out the transfers under way.
    #[inline]
    pub fn may_keep_early(&self) -> bool {
        self.moving_bytes <= self.max_buffer_bytes / 8 * 5
    }

    /// Whether a held channel may go on, if need be with what spare or stalled ones had.
    #[cold]
    pub fn find_room(&mut self, now: Instant, outbox: &mut Outbox) -> bool {
        if self.is_tight() && self.next_reclaim <= Some(now) {
            self.next_reclaim = Some(now + RECLAIM_INTERVAL);
            let moving = self
                .slots
                .iter()
                .filter(|(_, channel)| channel.moving_bytes > 0);
            let slots: Vec<usize> = moving.map(|(slot, _)| slot).collect();
            for &slot in &slots {
                if self.slots[slot].is_mostly_spare() {
                    self.trim(slot);
                }
            }
            for slot in slots {
                let channel = &self.slots[slot];
                let stalled = now - channel.last_progress >= STALLED_AFTER;
                if stalled && channel.moving_bytes > 0 && self.is_tight() {
                    self.evict(slot, outbox);
                }
            }
        }
        !self.is_tight()
    }

    pub fn expire(&mut self, now: Instant) -> Option<Instant> {
        if now >= self.next_sweep? {
            for slot in 0..self.slots.capacity() {
                let Some(channel) = self.slots.get(slot) else {
                    continue;
                };
                let idle = now - channel.last_used;
                if idle >= wire::CHANNEL_LIFETIME {
                    self.counters.channels_expired.increment();
                    self.close(slot, None);
                } else if idle >= SWEEP_INTERVAL {
                    self.trim(slot);
                }
            }
            self.next_sweep = (!self.slots.is_empty()).then_some(now + SWEEP_INTERVAL);
        }
        self.next_sweep
    }

    /// Gets well under the memory cap: by spare capacity if that is enough, else by eviction.
    #[cold]
    fn relieve(&mut self, outbox: &mut Outbox) {
        let target_bytes = self.max_buffer_bytes / 4 * 3;
        for slot in self.by_age(|_| false) {
            if self.buffer_bytes > target_bytes {
                self.trim(slot);
            }
        }
        for slot in self.by_age(|channel| channel.accounted_bytes <= LARGE_BYTES) {
            if self.buffer_bytes > target_bytes {
                self.evict(slot, outbox);
            }
        }
    }

    /// Every slot, the longest without progress first, but the spared after all the others.
    fn by_age(&self, spare: fn(&Channel) -> bool) -> std::vec::IntoIter<usize> {
        let mut slots: Vec<usize> = self.slots.iter().map(|(slot, _)| slot).collect();
        slots
            .sort_by_cached_key(|&slot| (spare(&self.slots[slot]), self.slots[slot].last_progress));
        slots.into_iter()
    }

    fn evict(&mut self, slot: usize, outbox: &mut Outbox) {
        self.counters.channels_evicted.increment();
        self.close(slot, Some(outbox));
    }

    fn trim(&mut self, slot: usize) {
        self.slots[slot].trim();
        self.recount(slot);
    }

    fn recount(&mut self, slot: usize) {
        let channel = &mut self.slots[slot];
        let bytes = channel.footprint_bytes();
        let before = std::mem::replace(&mut channel.accounted_bytes, bytes);
        self.moving_bytes -= channel.moving_bytes;
        channel.moving_bytes = moving_bytes(channel);
        self.moving_bytes += channel.moving_bytes;
        self.set_buffer_bytes(self.buffer_bytes - before + bytes);
    }

    fn set_buffer_bytes(&mut self, bytes: usize) {
        self.buffer_bytes = bytes;
        self.counters.buffer_bytes.set(bytes as u64);
    }
}

impl Index<usize> for Channels {
    type Output = Channel;

    #[inline]
    fn index(&self, slot: usize) -> &Channel {
        &self.slots[slot]
    }
}

impl IndexMut<usize> for Channels {
    #[inline]
    fn index_mut(&mut self, slot: usize) -> &mut Channel {
        &mut self.slots[slot]
    }
}

/// A parked channel counts for nothing, or parked channels could keep each other waiting.
#[inline]
fn moving_bytes(channel: &Channel) -> usize {
    match channel.accounted_bytes > LARGE_BYTES && !channel.is_parked() {
        true => channel.accounted_bytes,
        false => 0,
    }
}
