//! The backend of this crate's tests: a real engine, which answers at once or late.

use std::collections::VecDeque;

use fastrand::Rng;
use mica::engine::{self, Engine};
use mica_native::packet;
use mica_protocol::{Command, Executor, Reply, Request, Status, Value};

use crate::connection::{Backend, Context, Session, Ticket};

pub const OWNERS: usize = 3;

type Queue = VecDeque<(Ticket, Vec<u8>)>;

/// An engine behind pretended owners, each of which runs its queue in order, at its own pace.
pub struct Remote {
    pub engine: engine::Core,
    /// `None` runs everything at once.
    pub queues: Option<[Queue; OWNERS]>,
    pub random: Rng,
    pub lends: bool,
    /// Its values cannot be borrowed, whatever it says.
    pub copies: bool,
}

impl Remote {
    pub fn new(forwards: bool, seed: u64) -> Self {
        let config = engine::Config {
            cas: false,
            ..engine::Config::default()
        };
        let engine = Engine::new(config, |_| {}).unwrap().1.remove(0);
        Self {
            engine,
            queues: forwards.then(Default::default),
            random: Rng::with_seed(seed),
            lends: seed.is_multiple_of(2),
            copies: seed.is_multiple_of(3) && seed > 0,
        }
    }

    pub fn complete_some(&mut self, sessions: &mut [Session], context: &mut Context) {
        for queue in self.queues.iter_mut().flatten() {
            for (ticket, bytes) in queue.drain(..self.random.usize(..=queue.len())) {
                let (request, max_value_bytes) = packet::decode_request(&bytes).unwrap();
                self.engine.execute(&request, max_value_bytes, |reply| {
                    sessions[context.connection_of(ticket)].complete(ticket, reply, context)
                });
            }
        }
    }
}

impl Executor for Remote {
    fn execute(
        &mut self,
        request: &Request<'_>,
        max_value_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        // As in crew, a core owns some keys, and can often read the others.
        let reads = request.command == Command::Get && self.random.bool();
        if self.queues.is_none() || reads || request.hash.partition(OWNERS) == 1 {
            self.engine.execute(request, max_value_bytes, |reply| {
                let copy = reply.value.map(|value| value.to_vec());
                let value = copy.as_deref().map(Value::Whole);
                answer(&match self.lends && !self.copies {
                    true => *reply,
                    false => Reply { value, ..*reply },
                })
            });
        } else {
            answer(&Reply::status(Status::WrongCore));
        }
    }
}

impl Backend for Remote {
    fn lends(&self) -> bool {
        self.lends
    }

    fn forward(&mut self, request: &Request<'_>, max_value_bytes: usize, ticket: Ticket) -> bool {
        if self.random.u8(..20) == 0 {
            return false;
        }
        let mut bytes = Vec::new();
        packet::encode_request(request, max_value_bytes, &mut bytes);
        self.queues.as_mut().unwrap()[request.partition(OWNERS)].push_back((ticket, bytes));
        true
    }
}
