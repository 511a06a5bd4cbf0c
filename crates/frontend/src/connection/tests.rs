use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt::Write;
use std::io::IoSlice;
use std::sync::Arc;

use fastrand::Rng;
use mica_protocol::{Command, Executor, KeyHash, Reply, Request, Status};

use super::*;
use crate::test_backend::{OWNERS, Remote};

fn context(policy: Policy) -> Context {
    Context::new(Arc::new(policy), Arc::default())
}

/// Gives the session one turn, and returns how much input it took.
fn turn(session: &mut Session, input: &[u8], backend: &mut Remote, context: &mut Context) -> usize {
    let mut turns = [Turn::new(session, input)];
    Batcher::default().serve(&mut turns, backend, context);
    turns[0].consumed_bytes()
}

fn converse(script: &[u8], mut backend: Remote) -> Vec<u8> {
    let mut context = context(Policy::default());
    let mut session = Session::new(0, None, &context);
    let (mut heard, mut consumed, mut arrived) = (Vec::new(), 0, 0);

    while session.pause != Pause::Finished {
        arrived = script.len().min(arrived + backend.random.usize(..20_000));
        consumed += turn(
            &mut session,
            &script[consumed..arrived],
            &mut backend,
            &mut context,
        );
        backend.complete_some(std::slice::from_mut(&mut session), &mut context);
        heard.extend(std::mem::take(&mut session.output));
        session.charge(0, &mut context);
    }

    assert!(session.release(&mut context));
    assert_eq!(
        (context.budget.held_bytes(), context.slots.in_flight),
        (0, 0)
    );
    heard
}

fn script(random: &mut Rng) -> String {
    let mut script = String::new();
    for step in 0..400 {
        let [key, other] = [(); 2].map(|()| random.u8(..8));
        let value = step.to_string().repeat([1, 1, 1, 6_000][random.usize(..4)]);
        let bytes = value.len();
        match random.u8(..40) {
            0..10 => write!(script, "set k{key} 0 0 {bytes}\r\n{value}\r\n"),
            10..12 => write!(script, "append k{key} 0 0 {bytes} noreply\r\n{value}\r\n"),
            12..24 => write!(script, "get k{key} k{other} k{key}\r\n"),
            24..28 => write!(script, "gat {} k{key}\r\n", [100, -1][random.usize(..2)]),
            28..31 => write!(script, "mg k{key} v k N100 O{step}\r\n"),
            31..34 => write!(script, "incr k{key} 1\r\n"),
            34..36 => write!(script, "delete k{key}\r\n"),
            36..38 => write!(script, "version\r\nbogus\r\n"),
            38 => write!(script, "flush_all\r\n"),
            _ => write!(script, "verbosity 0\r\n"),
        }
        .unwrap();
    }
    script + "quit\r\n"
}

#[test]
fn forwarding_in_any_order_gives_the_answers_of_running_in_turn() {
    for seed in 0..60 {
        let script = script(&mut Rng::with_seed(seed));
        let expected = converse(script.as_bytes(), Remote::new(false, seed));
        let heard = converse(script.as_bytes(), Remote::new(true, seed));
        assert!(expected.len() > 10_000, "seed {seed}");
        assert!(heard == expected, "seed {seed}");
    }
}

#[test]
fn a_multi_get_of_large_values_stops_until_its_output_is_sent() {
    let (mut backend, mut context) = (Remote::new(false, 0), context(Policy::default()));
    let mut session = Session::new(0, None, &context);
    let input = format!(
        "set k 0 0 100000\r\n{}\r\nget{}\r\n",
        "v".repeat(100_000),
        " k".repeat(1000)
    );

    let mut consumed = turn(&mut session, input.as_bytes(), &mut backend, &mut context);
    consumed += turn(
        &mut session,
        &input.as_bytes()[consumed..],
        &mut backend,
        &mut context,
    );

    assert_eq!(session.pause, Pause::Output);
    assert!(session.output.len() < 400_000);
    assert!(input.len() - consumed > 1900);
}

#[test]
fn past_the_budget_and_its_overdraft_a_large_reply_waits_and_a_small_one_does_not() {
    for (request, ending) in [
        ("get big", "vvv\r\nEND\r\n"),
        ("stats detail dump", "request\r\n"),
    ] {
        let mut backend = Remote::new(false, 0);
        let mut context = context(Policy {
            budget_bytes: 50_000,
            ..Policy::default()
        });
        let mut hoarders = [0, 1].map(|id| Session::new(id, None, &context));
        let mut other = Session::new(2, None, &context);
        let set = format!("set big 0 0 100000\r\n{}\r\n", "v".repeat(100_000));
        turn(&mut hoarders[0], set.as_bytes(), &mut backend, &mut context);
        for hoarder in &mut hoarders {
            turn(hoarder, b"get big\r\n", &mut backend, &mut context);
            assert!(hoarder.output.len() > 100_000);
        }

        let input = format!("set small 0 0 1\r\ns\r\nget small\r\n{request}\r\n").into_bytes();
        let consumed = turn(&mut other, &input, &mut backend, &mut context);
        assert_eq!(other.pause, Pause::Memory);
        assert_eq!(other.output, b"STORED\r\nVALUE small 0 1\r\ns\r\nEND\r\n");

        assert!(hoarders[1].release(&mut context));
        turn(&mut other, &input[consumed..], &mut backend, &mut context);
        assert!(other.output.ends_with(ending.as_bytes()), "{request}");
    }
}

#[test]
fn sessions_whose_queued_answers_fill_the_budget_all_finish() {
    let mut backend = Remote::new(false, 0);
    let mut context = context(Policy {
        budget_bytes: 100_000,
        ..Policy::default()
    });
    let mut sessions: Vec<_> = (0..8).map(|id| Session::new(id, None, &context)).collect();
    let remote = |name| {
        (0..)
            .map(move |n| format!("{name}{n}"))
            .find(|key| KeyHash::of(key.as_bytes()).partition(OWNERS) == 0)
    };
    let (large, small) = (remote("large").unwrap(), remote("small").unwrap());
    for (key, bytes) in [(&large, 20_000), (&small, 8_000)] {
        let set = format!("set {key} 0 0 {bytes} noreply\r\n{}\r\n", "v".repeat(bytes));
        turn(&mut sessions[0], set.as_bytes(), &mut backend, &mut context);
    }
    backend.queues = Some(Default::default());

    let input = format!(
        "gat 0 {large}\r\nget{}\r\nquit\r\n",
        format!(" {small}").repeat(100)
    )
    .into_bytes();
    let (mut consumed, mut heard_bytes, mut peak_bytes) = ([0; 8], [0; 8], 0);
    for _ in 0..1000 {
        for (id, session) in sessions.iter_mut().enumerate() {
            consumed[id] += turn(session, &input[consumed[id]..], &mut backend, &mut context);
        }
        backend.complete_some(&mut sessions, &mut context);
        for (id, session) in sessions.iter_mut().enumerate() {
            heard_bytes[id] += std::mem::take(&mut session.output).len();
            session.charge(0, &mut context);
        }
        peak_bytes = peak_bytes.max(context.budget.held_bytes());
    }

    assert!(peak_bytes > 200_000);
    assert!(
        sessions
            .iter()
            .all(|session| session.pause == Pause::Finished)
    );
    assert!(heard_bytes.iter().all(|&bytes| bytes > 820_000));
}

#[test]
fn a_second_read_of_a_key_never_sees_an_older_value_than_a_deferred_first() {
    let (mut backend, mut context) = (Remote::new(false, 0), context(Policy::default()));
    let [mut reader, mut writer] = [0, 1].map(|id| Session::new(id, None, &context));
    let mut set = |value: &str, backend: &mut Remote, context: &mut Context| {
        let queues = backend.queues.take();
        let set = format!("set k 0 0 {}\r\n{value}\r\n", value.len());
        turn(&mut writer, set.as_bytes(), backend, context);
        backend.queues = queues;
    };
    let mut forwarder = Forwarder::default();
    let mut step = |input: &[u8], backend: &mut Remote, context: &mut Context| {
        Batcher::default().serve(
            &mut [Turn::new(&mut reader, input)],
            &mut forwarder,
            context,
        );
        if let Some((ticket, max_value_bytes)) = forwarder.0.pop_front() {
            let request = Request::new(b"k", Command::Get);
            backend.engine.execute(&request, max_value_bytes, |reply| {
                reader.complete(ticket, reply, context)
            });
        }
    };

    set(&"1".repeat(20_000), &mut backend, &mut context);
    step(b"get k k\r\n", &mut backend, &mut context);
    set("2", &mut backend, &mut context);
    step(b"", &mut backend, &mut context);
    set("3", &mut backend, &mut context);
    (0..2).for_each(|_| step(b"", &mut backend, &mut context));

    assert_eq!(
        reader.output,
        b"VALUE k 0 1\r\n3\r\nVALUE k 0 1\r\n3\r\nEND\r\n"
    );
}

/// Forwards everything, as the proxy does, and remembers each ticket and its room.
#[derive(Default)]
struct Forwarder(VecDeque<(Ticket, usize)>);

impl Executor for Forwarder {
    fn execute(&mut self, _: &Request<'_>, _: usize, answer: impl FnOnce(&Reply<'_>)) {
        answer(&Reply::status(Status::WrongCore));
    }
}

impl Backend for Forwarder {
    fn forward(&mut self, _: &Request<'_>, max_value_bytes: usize, ticket: Ticket) -> bool {
        self.0.push_back((ticket, max_value_bytes));
        true
    }
}

#[test]
fn a_very_long_multi_get_takes_many_turns() {
    let (mut backend, mut context) = (Remote::new(false, 0), context(Policy::default()));
    let mut session = Session::new(0, None, &context);
    let input = format!("get{}\r\n", " k".repeat(500_000));

    let consumed = turn(&mut session, input.as_bytes(), &mut backend, &mut context);

    assert_eq!(session.pause, Pause::Turn);
    assert!(consumed < 2 * LARGE_BYTES);
}

#[test]
fn a_long_pipeline_yields_but_one_multi_get_does_not() {
    let mut backend = Remote::new(false, 0);
    let mut context = context(Policy {
        commands_per_turn: 2,
        ..Policy::default()
    });
    let mut session = Session::new(0, None, &context);

    turn(
        &mut session,
        b"get a\r\nget a b c d\r\nget a\r\n",
        &mut backend,
        &mut context,
    );

    assert_eq!(session.output, b"END\r\nEND\r\n");
    assert_eq!(
        (session.pause, context.counters.conn_yields.get()),
        (Pause::Turn, 1)
    );
}

#[test]
fn nothing_after_quit_is_run() {
    let (mut backend, mut context) = (Remote::new(false, 0), context(Policy::default()));
    let [mut leaver, mut other] = [0, 1].map(|id| Session::new(id, None, &context));
    let input = b"set a 0 0 1 noreply\r\n1\r\nquit\r\nset b 0 0 1\r\n2\r\n";

    let consumed = turn(&mut leaver, input, &mut backend, &mut context);
    turn(&mut leaver, &input[consumed..], &mut backend, &mut context);
    turn(&mut other, b"get a b\r\n", &mut backend, &mut context);

    assert_eq!((leaver.pause, leaver.output.len()), (Pause::Finished, 0));
    assert_eq!(other.output, b"VALUE a 0 1\r\n1\r\nEND\r\n");
}

/// Takes so many bytes of each write.
#[derive(Debug)]
struct Narrow(usize, RefCell<Vec<u8>>);

impl Outlet for Narrow {
    fn write(&self, pieces: &[IoSlice<'_>]) -> usize {
        let taken: Vec<u8> = pieces
            .iter()
            .flat_map(|piece| piece.iter().copied())
            .take(self.0)
            .collect();
        self.1.borrow_mut().extend(&taken);
        taken.len()
    }
}

#[test]
fn a_large_value_arrives_whole_however_much_of_it_the_outlet_takes() {
    let value: String = (0..10_000).map(|number| format!("{number:04}")).collect();
    let input = format!("set k 0 0 40000\r\n{value}\r\nget k\r\nmg k v\r\nmg k s\r\n");
    let expected = format!(
        "STORED\r\nVALUE k 0 40000\r\n{value}\r\nEND\r\nVA 40000\r\n{value}\r\nHD s40000\r\n"
    );

    for width in [0, 5, 25, 26, 20_000, 40_025, 40_027, 40_032, usize::MAX] {
        let (mut backend, mut context) = (Remote::new(false, 0), context(Policy::default()));
        let mut session = Session::new(0, None, &context);
        let outlet = Narrow(width, RefCell::default());

        let consumed = turn(&mut session, input.as_bytes(), &mut backend, &mut context);
        let turn =
            Turn::new(&mut session, &input.as_bytes()[consumed..]).with_outlet(Some(&outlet));
        Batcher::default().serve(&mut [turn], &mut backend, &mut context);

        let sent = outlet.1.into_inner();
        assert!(sent.len() >= width.min(80_000), "width {width}");
        assert!(
            [sent, session.output].concat() == expected.as_bytes(),
            "width {width}"
        );
    }
}

#[test]
fn small_commands_that_rewrite_a_large_item_take_many_turns() {
    let (mut context, mut backend) = (context(Policy::default()), Remote::new(false, 0));
    let mut session = Session::new(0, None, &context);
    let set = format!("set k 0 0 400000 noreply\r\n{}\r\n", " ".repeat(400_000));
    turn(&mut session, set.as_bytes(), &mut backend, &mut context);

    for command in [
        "append k 0 0 0 noreply\r\n\r\n",
        "md k I q\r\n",
        "incr k 1 noreply\r\n",
    ] {
        let input = command.repeat(1000);
        let taken_bytes = turn(&mut session, input.as_bytes(), &mut backend, &mut context);
        assert!(
            (1..=20).contains(&(taken_bytes / command.len())),
            "{command}"
        );
        assert_eq!(session.pause, Pause::Turn);
    }
}
