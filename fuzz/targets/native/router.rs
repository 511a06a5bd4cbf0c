//! Whatever becomes of a node's replies, every ticket comes back exactly once.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use mica_native::pool::Scheme;
use mica_native::{Membership, OnReturn, Router, RouterConfig};
use mica_protocol::datagram::{Datagram, Outbox, Route};
use mica_protocol::{Reply, Style};

use crate::{
    CLIENT, CORE, DATAGRAM_BYTES, DIRECTORY, Node, Record, for_each_request, mangle, route,
};

pub fn check(records: &[Record<'_>], node: Node<'_>) {
    let config = RouterConfig {
        secret: node.config.secret,
        ..RouterConfig::new(DATAGRAM_BYTES)
    };
    let membership = Membership::new(Scheme::default(), OnReturn::Replay);
    let mut world = World {
        router: Router::new(Instant::now(), config, membership),
        node,
        now: Instant::now(),
        replies: VecDeque::new(),
        tickets: Vec::new(),
    };
    world.router.set_members(world.now, &[DIRECTORY.into()]);

    for &(letter, body) in records {
        let first = body.first().copied().unwrap_or_default();
        world.poll();
        match (letter, world.replies.front_mut()) {
            (b'q', _) => for_each_request(body, |request, style| {
                (world.router).submit(world.now, request, 20_000, world.tickets.len());
                world.tickets.push(Some(style));
            }),
            (b'm', Some((_, reply))) => mangle(reply, body),
            (b'c', Some((_, reply))) => reply.truncate(first.into()),
            (b'a', Some((_, reply))) => reply.extend_from_slice(body),
            (b'2', Some(reply)) => {
                let copy = reply.clone();
                world.replies.push_back(copy);
            }
            (b'o', Some(_)) => world.replies.rotate_left(1),
            (b'l', _) => _ = world.replies.pop_front(),
            (b'b', _) => (world.replies).push_front((route(CORE, CLIENT), body.to_vec())),
            (b't', _) => world.now += Duration::from_millis(u64::from(first).pow(2)),
            (b'r', _) => world.node.restart(),
            (b'e', _) => world.router.set_members(world.now, &[]),
            (b'j', _) => world.router.set_members(world.now, &[DIRECTORY.into()]),
            _ => (0..=first % 8).for_each(|_| world.deliver()),
        }
    }

    // From here on the link is perfect.
    let end = world.now + Duration::from_secs(60);
    world.poll();
    while world.tickets.iter().any(Option::is_some) {
        if world.replies.is_empty() {
            world.now = (world.now).max(world.router.deadline().expect("a ticket is forgotten"));
        }
        world.now += Duration::from_micros(100);
        assert!(world.now < end, "a ticket hangs");
        world.deliver();
    }
}

struct World<'a> {
    router: Router<usize>,
    node: Node<'a>,
    now: Instant,
    /// On their way to the pool.
    replies: VecDeque<(Route, Vec<u8>)>,
    /// How to answer each ticket that is out.
    tickets: Vec<Option<Style>>,
}

impl World<'_> {
    fn deliver(&mut self) {
        if let Some((route, payload)) = &self.replies.pop_front() {
            let route = *route;
            (self.router).receive(self.now, &Datagram { route, payload }, |ticket, reply| {
                complete(&mut self.tickets[ticket], reply);
            });
        }
        self.poll();
    }

    fn poll(&mut self) {
        let mut outbox = Outbox::default();
        self.router.poll(self.now, &mut outbox, |ticket, reply| {
            complete(&mut self.tickets[ticket], reply);
        });
        for datagram in outbox.iter() {
            assert!(datagram.payload.len() <= DATAGRAM_BYTES);
            let to = datagram.route.peer;
            if [DIRECTORY, CORE].contains(&to) {
                let answers = (self.node).serve(self.now, route(CLIENT, to), datagram.payload);
                let answers = answers.into_iter().map(|bytes| (route(to, CLIENT), bytes));
                self.replies.extend(answers);
            }
        }
    }
}

/// Spells the reply, as the proxy does.
fn complete(ticket: &mut Option<Style>, reply: &Reply<'_>) {
    let style = ticket.take().expect("a ticket came back twice");
    style.reply(b"k", reply, &mut Vec::new());
}
