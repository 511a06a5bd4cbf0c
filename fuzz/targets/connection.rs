//! However a stream is cut, forwarded and completed, it gets the answers of running in turn. A
//! session never waits for what will not come, disturbs its neighbour or leaks its room.

#![no_main]

use std::collections::VecDeque;
use std::sync::Arc;

use mica::engine::{Config, Core};
use mica_frontend::connection::{Backend, Batcher, Context, Pause, Policy, Session, Ticket, Turn};
use mica_fuzz::{Choices, MAX_ITEM_BYTES};
use mica_native::packet;
use mica_protocol::control::DumpPage;
use mica_protocol::{Command, Control, Executor, KeyHash, Reply, Request, Status};

const OWNERS: usize = 3;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (stream, choices) = Choices::split(input);
    let [expected, heard] = [None, Some(choices)].map(|choices| {
        // Eviction and the CAS counter depend on the order between keys, which is free.
        let config = Config {
            store: true,
            cas: false,
            ..Config::default()
        };
        mica_fuzz::with_engine(config, |engine| converse(&stream, choices, engine))
    });
    assert!(
        heard == expected,
        "heard    {}\nexpected {}",
        heard.escape_ascii(),
        expected.escape_ascii()
    );
});

/// Without `choices`, the stream arrives whole and every request runs at once.
fn converse(stream: &[u8], choices: Option<Choices<'_>>, engine: &mut Core) -> Vec<u8> {
    let mut backend = Remote {
        engine,
        queues: Default::default(),
        choices,
    };
    let (logins, neighbour_login) = match stream.len() % 8 {
        0 => (Some(mica_fuzz::logins()), "set k 0 0 3\r\nu p\r\n"),
        _ => (None, ""),
    };
    let policy = Policy {
        logins,
        watchers: Some(Arc::default()),
        max_item_bytes: MAX_ITEM_BYTES,
        commands_per_turn: backend.choose(&[1024, 1024, 1, 3]),
        room_bytes: backend.choose(&[32 << 20, 0, 50_000]),
        ..Policy::default()
    };
    let mut context = Context::new(Arc::new(policy), Arc::default());
    let mut batcher = Batcher::default();

    let asks = format!("get {}\r\nmn\r\n", "neighbour".repeat(20)).repeat(3);
    let neighbour = format!("{neighbour_login}{asks}");
    let mut inputs = [stream, neighbour.as_bytes()];
    let mut sessions = [0, 1].map(|id| Session::new(id, None, &context));
    let (mut arrived, mut heard) = ([0; 2], [Vec::new(), Vec::new()]);

    for round in 0.. {
        assert!(round < 100_000, "no end: {sessions:?}");
        for id in 0..2 {
            let more = backend.choices.as_mut().map(Choices::read_bytes);
            arrived[id] = more.map_or(usize::MAX, |more| arrived[id] + more);
            arrived[id] = arrived[id].min(inputs[id].len());
        }
        let mut turns = (sessions.each_mut()).map(|session| {
            let id = session.id();
            Turn::new(session, &inputs[id][..arrived[id]])
        });
        batcher.serve(&mut turns, &mut backend, &mut context);

        let mut done = true;
        for (id, consumed) in (0..).zip(turns.map(|turn| turn.consumed_bytes())) {
            let session: &mut Session = &mut sessions[id];
            inputs[id] = &inputs[id][consumed..];
            arrived[id] -= consumed;
            let mut tickets = backend.queues.iter().flatten();
            match session.pause {
                Pause::Input => assert!(session.need_bytes() > arrived[id]),
                Pause::Output => assert!(!session.output.is_empty()),
                Pause::Room => assert!(context.room.has_waiters()),
                Pause::Replies => assert!(tickets.any(|job| context.connection_of(job.0) == id)),
                _ => {}
            }
            let starved = session.pause == Pause::Input && arrived[id] == inputs[id].len();
            done &= (starved || session.pause == Pause::Finished) && !session.owes_replies();
            let mut width = backend.choose(&[usize::MAX, usize::MAX, 0, 10, 30_000]);
            let before = heard[id].len();
            for piece in session.output.pieces() {
                let taken = &piece[..piece.len().min(width)];
                heard[id].extend_from_slice(taken);
                width -= taken.len();
            }
            session.output.advance(heard[id].len() - before);
            if session.output.is_empty() || backend.choose(&[false, true]) {
                session.output.shrink();
            }
            done &= session.output.is_empty();
            session.end_turn(0, &mut context);
        }
        if done {
            break;
        }
        backend.complete_some(&mut sessions, &mut context);
    }

    if sessions[0].is_watching() {
        // Which events follow the watch's answer, and their times, are a matter of timing.
        let answer = heard[0].windows(4).rposition(|bytes| bytes == b"OK\r\n");
        heard[0].truncate(answer.unwrap() + 4);
    }
    for session in &mut sessions {
        assert!(session.release(&mut context));
    }
    assert!(context.room.held_bytes() == 0 && !context.room.has_waiters());
    let [heard, neighbour_heard] = heard;
    let answers = neighbour_heard.strip_prefix(b"STORED\r\n");
    assert_eq!(answers.is_some(), !neighbour_login.is_empty());
    assert_eq!(
        answers.unwrap_or(&neighbour_heard),
        b"END\r\nMN\r\n".repeat(3)
    );
    heard
}

/// An engine behind pretended owners, each of which runs its queue in order, at its own pace.
struct Remote<'a> {
    engine: &'a mut Core,
    queues: [VecDeque<(Ticket, Vec<u8>)>; OWNERS],
    choices: Option<Choices<'a>>,
}

impl Remote<'_> {
    /// Running in turn always takes the first option.
    fn choose<T: Copy>(&mut self, options: &[T]) -> T {
        (self.choices.as_mut()).map_or(options[0], |choices| choices.among(options))
    }

    fn complete_some(&mut self, sessions: &mut [Session], context: &mut Context) {
        for _ in 0..self.choose(&[0, 0, 1, 2, 5, 50]) {
            let owner = self.choose(&[0, 1, 2]);
            if let Some((ticket, bytes)) = self.queues[owner].pop_front() {
                let (request, max_value_bytes) = packet::decode_request(&bytes).unwrap();
                let session = &mut sessions[context.connection_of(ticket)];
                self.run(&request, max_value_bytes, |reply| {
                    session.complete(ticket, reply, context)
                });
            }
        }
    }

    /// Hides what order may change: access marks, and where a dump finds each key.
    fn run(
        &mut self,
        request: &Request<'_>,
        max_value_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        self.engine
            .execute(request, max_value_bytes, |&(mut reply)| {
                reply.item.fetched = false;
                if !matches!(request.command, Command::Control(Control::Dump(_))) {
                    return answer(&reply);
                }
                let (full, mut empty) = (reply.value.unwrap().to_vec(), Vec::new());
                let next = DumpPage::parse(&full).unwrap().next;
                DumpPage { next, entries: &[] }.encode(&mut empty);
                answer(&Reply::payload(&empty));
            });
    }
}

impl Executor for Remote<'_> {
    fn look_ahead(&mut self, hashes: &[KeyHash]) {
        self.engine.look_ahead(hashes);
    }

    fn end_batch(&mut self) {
        self.engine.end_batch();
    }

    fn execute(
        &mut self,
        request: &Request<'_>,
        max_value_bytes: usize,
        answer: impl FnOnce(&Reply<'_>),
    ) {
        // As in crew, a core owns some keys, and can often read the others.
        let reads = request.command == Command::Get && self.choose(&[true, false]);
        if self.choices.is_none() || reads || request.hash.partition(OWNERS) == 1 {
            self.run(request, max_value_bytes, answer);
        } else {
            answer(&Reply::status(Status::WrongCore));
        }
    }
}

impl Backend for Remote<'_> {
    fn forward(&mut self, request: &Request<'_>, max_value_bytes: usize, ticket: Ticket) -> bool {
        if self.choose(&[false, false, false, false, true]) {
            return false;
        }
        let mut bytes = Vec::new();
        packet::encode_request(request, max_value_bytes, &mut bytes);
        self.queues[request.partition(OWNERS)].push_back((ticket, bytes));
        true
    }
}
