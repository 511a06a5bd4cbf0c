use std::collections::VecDeque;
use std::fmt::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use mica_protocol::{Command, Executor, KeyHash, LARGE_BYTES, Reply, Request, Status};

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
        heard.extend(session.output.take());
        session.end_turn(0, &mut context);
    }

    assert!(session.release(&mut context));
    assert_eq!((context.room.held_bytes(), context.slots.in_flight), (0, 0));
    heard
}

fn script(random: &mut Rng) -> String {
    let mut script = String::new();
    for step in 0..400 {
        let [key, other] = [(); 2].map(|()| random.u8(..8));
        let value = step
            .to_string()
            .repeat([1, 1, 1, 1, 6_000, 12_000][random.usize(..6)]);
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
fn without_room_a_large_reply_waits_and_a_small_one_does_not() {
    for (request, ending) in [
        ("get big2", "vvv\r\nEND\r\n"),
        ("stats detail dump", "request\r\n"),
    ] {
        let (mut backend, mut context) = with_large_values(false);
        let mut hoarders = [0, 1].map(|id| Session::new(id, None, &context));
        for hoarder in &mut hoarders {
            let get = format!("get big{}\r\n", hoarder.id());
            turn(hoarder, get.as_bytes(), &mut backend, &mut context);
            assert!(hoarder.output.len() > 100_000);
        }

        let mut other = Session::new(2, None, &context);
        let input = format!("set small 0 0 1\r\ns\r\nget small\r\n{request}\r\n").into_bytes();
        let consumed = turn(&mut other, &input, &mut backend, &mut context);
        assert_eq!(other.pause, Pause::Room);
        assert_eq!(
            other.output.take(),
            b"STORED\r\nVALUE small 0 1\r\ns\r\nEND\r\n"
        );

        assert!(hoarders[0].release(&mut context));
        assert_eq!(context.room.next(), Some(2));
        turn(&mut other, &input[consumed..], &mut backend, &mut context);
        assert!(
            other.output.take().ends_with(ending.as_bytes()),
            "{request}"
        );
    }
}

#[test]
fn a_newcomer_goes_ahead_of_an_older_client_that_asks_for_room_after_it() {
    let (mut backend, mut context) = with_large_values(false);
    let start = Instant::now();
    let mut sessions = [0, 1, 2, 3].map(|id| Session::new(id, None, &context));
    for (id, key) in [(0, 0), (1, 1), (3, 2), (2, 2)] {
        sessions[id].note_activity(start + Duration::from_millis(id as u64));
        let get = format!("get big{key}\r\n");
        turn(
            &mut sessions[id],
            get.as_bytes(),
            &mut backend,
            &mut context,
        );
    }
    assert_eq!(context.room.next(), None);
    context.room.set_time(start + Duration::from_secs(1));
    assert_eq!(context.room.next(), Some(3));
}

#[test]
fn values_that_turn_out_not_to_be_lent_cannot_overfill_the_room() {
    let (mut backend, mut context) = with_large_values(true);
    backend.copies = true;
    let mut sessions = [0, 1, 2, 3].map(|id| Session::new(id, None, &context));
    for session in &mut sessions {
        let get = format!("get big{}\r\n", session.id() % 3);
        turn(session, get.as_bytes(), &mut backend, &mut context);
    }
    assert_eq!(sessions[3].pause, Pause::Room);
}

/// Three values of 100,000 bytes, `big0` to `big2`, and room for one and a half.
fn with_large_values(lends: bool) -> (Remote, Context) {
    let mut backend = Remote::new(false, 0);
    backend.lends = lends;
    let mut context = context(Policy {
        room_bytes: 150_000,
        ..Policy::default()
    });
    let mut session = Session::new(0, None, &context);
    for key in 0..3 {
        let set = format!("set big{key} 0 0 100000\r\n{}\r\n", "v".repeat(100_000));
        turn(&mut session, set.as_bytes(), &mut backend, &mut context);
    }
    (backend, context)
}

#[test]
fn a_lent_value_takes_no_room_and_one_that_is_copied_takes_it_once() {
    for (lends, expected_bytes) in [(true, 0), (false, 100_000)] {
        let (mut backend, mut context) = with_large_values(lends);
        let mut sessions: Vec<_> = (0..50).map(|id| Session::new(id, None, &context)).collect();
        for session in &mut sessions {
            turn(session, b"get big0\r\n", &mut backend, &mut context);
            session.end_turn(0, &mut context);
            assert!(session.output.len() > 100_000);
        }
        assert_eq!(context.room.held_bytes(), expected_bytes);
    }
}

#[test]
fn a_reply_keeps_its_value_and_a_later_one_has_the_new() {
    for lends in [true, false] {
        let (mut backend, mut context) = with_large_values(lends);
        let [mut early, mut late] = [0, 1].map(|id| Session::new(id, None, &context));
        turn(&mut early, b"mg big0 v\r\n", &mut backend, &mut context);
        let new = "v".repeat(99_999) + "w";
        let set = format!("ms big0 100000 q\r\n{new}\r\n");
        turn(&mut late, set.as_bytes(), &mut backend, &mut context);
        turn(&mut late, b"mg big0 v\r\n", &mut backend, &mut context);

        for (session, value) in [(&mut early, "v".repeat(100_000)), (&mut late, new)] {
            assert!(session.output.take() == format!("VA 100000\r\n{value}\r\n").as_bytes());
        }
    }
}

#[test]
fn sessions_whose_queued_answers_fill_the_room_all_finish() {
    let mut backend = Remote::new(false, 0);
    let mut context = context(Policy {
        room_bytes: 100_000,
        ..Policy::default()
    });
    let mut sessions: Vec<_> = (0..8).map(|id| Session::new(id, None, &context)).collect();
    let remote = |name| {
        (0..)
            .map(move |n| format!("{name}{n}"))
            .find(|key| KeyHash::of(key.as_bytes()).partition(OWNERS) == 0)
    };
    let (large, small) = (remote("large").unwrap(), remote("small").unwrap());
    for (key, bytes) in [(&large, 40_000), (&small, 8_000)] {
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
            heard_bytes[id] += session.output.take().len();
            session.end_turn(0, &mut context);
        }
        peak_bytes = peak_bytes.max(context.room.held_bytes());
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
        reader.output.take(),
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

    assert_eq!(session.output.take(), b"END\r\nEND\r\n");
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
    assert_eq!(other.output.take(), b"VALUE a 0 1\r\n1\r\nEND\r\n");
}

#[test]
fn a_large_value_arrives_whole_however_much_of_it_each_write_takes() {
    let value: String = (0..10_000).map(|number| format!("{number:04}")).collect();
    let input = format!("set k 0 0 40000\r\n{value}\r\nget k\r\nmg k v\r\nmg k s\r\n");
    let expected = format!(
        "STORED\r\nVALUE k 0 40000\r\n{value}\r\nEND\r\nVA 40000\r\n{value}\r\nHD s40000\r\n"
    );

    for width in [5, 25, 26, 20_000, 40_025, 40_027, 40_032, usize::MAX] {
        let (mut backend, mut context) = (Remote::new(false, 0), context(Policy::default()));
        let mut session = Session::new(0, None, &context);

        let consumed = turn(&mut session, input.as_bytes(), &mut backend, &mut context);
        let rest = &input.as_bytes()[consumed..];
        turn(&mut session, rest, &mut backend, &mut context);

        let (output, mut sent) = (&mut session.output, Vec::<u8>::new());
        while !output.is_empty() {
            let before = sent.len();
            sent.extend(output.pieces().flatten().take(width));
            output.advance(sent.len() - before);
            output.shrink();
        }
        assert!(sent == expected.as_bytes(), "width {width}");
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
