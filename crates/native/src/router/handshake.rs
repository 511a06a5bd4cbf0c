//! Opens a channel, and finds how large its datagrams can be without waiting for any to be lost.
//!
//! The first Open is sent once for each size worth trying, padded to that size and with a
//! generation of its own. The Challenges show which of them arrived, and the largest is taken up.

use mica_protocol::datagram::Route;

use super::channel::Link;
use crate::wire::{self, Opening, ToServer};

pub struct Handshake {
    /// That of the smallest size. The others' generations follow it.
    first: Opening,
    max_datagram_bytes: u16,
    /// The best that has been challenged, and its cookie.
    chosen: Option<(Opening, u64)>,
    due: bool,
}

impl Handshake {
    pub fn new(client: u64, link: &mut Link<'_>) -> Self {
        let handshake = Self {
            first: Opening {
                client,
                generation: *link.generation + 1,
            },
            max_datagram_bytes: link.max_datagram_bytes,
            chosen: None,
            due: true,
        };
        *link.generation += handshake.offers().count() as u64;
        handshake
    }

    pub fn transmit(&mut self, timed_out: bool, route: Route, link: &mut Link<'_>) {
        if !std::mem::take(&mut self.due) && !timed_out {
            return;
        }
        for (opening, datagram_bytes) in self.offers() {
            let write = |cookie| {
                let open = ToServer::Open {
                    opening,
                    epoch: link.epoch,
                    cookie,
                    datagram_bytes,
                };
                let tag = link.tag;
                move |out: &mut Vec<u8>| open.encode(tag, out)
            };
            match self.chosen {
                None => wire::push_sized(link.outbox, route, datagram_bytes, write(0)),
                Some((chosen, cookie)) if chosen == opening => {
                    link.outbox.push(route, write(cookie))
                }
                Some(_) => {}
            }
        }
    }

    pub fn has_offered(&self, answered: Opening) -> bool {
        self.offers().any(|(opening, _)| opening == answered)
    }

    pub fn challenged(&mut self, opening: Opening, cookie: u64) {
        if self
            .chosen
            .is_none_or(|(chosen, _)| chosen.generation <= opening.generation)
        {
            self.due |= self.chosen.replace((opening, cookie)) != self.chosen;
        }
    }

    /// The size that `opened` offered, unless a later choice will close that channel.
    pub fn size_of(&self, opened: Opening) -> Option<u16> {
        self.chosen.filter(|&(chosen, _)| chosen == opened)?;
        let mut offers = self.offers();
        offers.find_map(|(opening, bytes)| (opening == opened).then_some(bytes))
    }

    fn offers(&self) -> impl Iterator<Item = (Opening, u16)> + use<> {
        let Opening { client, generation } = self.first;
        let openings = (generation..).map(move |generation| Opening { client, generation });
        openings.zip(wire::datagram_sizes(self.max_datagram_bytes))
    }
}
