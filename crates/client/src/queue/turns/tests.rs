//! One thread plays every caller and the background thread. Timers would hide a lost wake-up as a
//! mere delay, so these look at who is due to wake, and not only at whether answers come.

use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Wake};

use futures_executor::block_on;
use mica::server::Server;
use mica_native::OnReturn;
use mica_native::pool::Source;
use mica_protocol::{Command, KeyHash, Store};

use super::*;
use crate::call::{Call, Key, Target};
use crate::queue::{Background, MAX_UNSENT_BYTES, Receipt};
use crate::{Error, Pending};

const PATIENCE: Duration = Duration::from_secs(30);

struct Rig {
    queue: Arc<Queue>,
    sleeper: Sleeper,
    /// When the background thread's sleep ends, unless it is woken.
    alarm: Instant,
}

struct Task {
    receipt: Receipt,
    woken: Arc<Flag>,
    is_waiting: bool,
}

#[derive(Default)]
struct Flag(AtomicBool);

impl Rig {
    fn new(node: SocketAddr) -> Self {
        let mut source = Source::default();
        source.servers.push(node.to_string().parse().unwrap());
        let driver = Driver::new(source.scheme(), OnReturn::Keep, PATIENCE, PATIENCE).unwrap();
        let (queue, Background(_, sleeper)) = Queue::new(driver, source.scheme()).unwrap();
        queue.set_members(&source.resolve().unwrap());
        let alarm = queue.tend(&sleeper).unwrap();
        Self {
            queue,
            sleeper,
            alarm,
        }
    }

    fn silent() -> (UdpSocket, Self) {
        let node = UdpSocket::bind("127.0.0.1:0").unwrap();
        let rig = Self::new(node.local_addr().unwrap());
        (node, rig)
    }

    fn set(&self, value_bytes: usize, batching: bool) -> Receipt {
        let call = Call {
            target: Target::Key(Key::new(b"k"), KeyHash::of(b"k")),
            command: Command::Store(Store::default()),
            value: vec![0; value_bytes],
        };
        self.queue.push(call, batching)
    }

    /// Lets the background thread sleep for at most `longest`, and run if it has then woken.
    fn run_background(&mut self, longest: Duration) {
        let due = self.queue.lock().due().unwrap();
        let left = self.alarm.saturating_duration_since(Instant::now());
        self.sleeper.sleep(Some(left.min(longest)));
        if self.sleeper.was_woken() || self.alarm <= Instant::now() {
            self.alarm = self.queue.tend(&self.sleeper).unwrap();
        } else {
            assert!(self.alarm <= due, "it sleeps through a turn that is due");
        }
    }

    fn assert_nothing_is_stranded(&self, tasks: &[Task]) {
        let state = self.queue.lock();
        assert!(state.turns.watch.is_on() || state.is_crowded());
        if !state.jobs.is_empty() || !state.turns.watch.is_on() {
            assert!(state.turns.alarm <= Instant::now() + GRACE);
        }
        for task in tasks.iter().filter(|task| task.is_waiting) {
            let is_answered = state.slots.is_full(task.receipt.slot.unwrap());
            assert_eq!(task.woken.0.load(Relaxed), is_answered);
        }
    }
}

impl Task {
    fn new(receipt: Receipt) -> Self {
        Self {
            receipt,
            woken: Arc::default(),
            is_waiting: false,
        }
    }

    /// With a new waker each time, so that waking an earlier one does not count.
    fn is_ready(&mut self) -> bool {
        (self.woken, self.is_waiting) = (Arc::default(), true);
        let waker = Waker::from(Arc::clone(&self.woken));
        let outcome = Pin::new(&mut self.receipt).poll(&mut Context::from_waker(&waker));
        outcome
            .map(|done| assert!(done.unwrap().is_ok()))
            .is_ready()
    }
}

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn whatever_callers_do_or_leave_undone_somebody_is_due_to_carry_on() {
    let server = Server::on_free_ports(&["-t", "1"]).unwrap();
    let mut crowded_steps = 0;
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(server.native_address().unwrap());
        let (mut tasks, most) = (Vec::new(), [2, CROWD, 12, 40][seed as usize % 4]);
        for _ in 0..1500 {
            let chosen = (!tasks.is_empty()).then(|| rng.usize(..tasks.len()));
            match (rng.u8(..20), chosen) {
                (0..6, _) if tasks.len() < most => tasks.push(Task::new(rig.set(1, false))),
                (6, _) if tasks.len() < most => {
                    tasks.extend([(); 3].map(|()| Task::new(rig.set(1, true))));
                    rig.queue.end_batch();
                }
                (7..16, Some(task)) if tasks[task].is_ready() => drop(tasks.swap_remove(task)),
                (16, Some(task)) => drop(tasks.swap_remove(task)),
                (17, _) if rng.u8(..8) == 0 => rig.run_background(GRACE),
                (18.., _) => rig.run_background(Duration::ZERO),
                _ => {}
            }
            rig.assert_nothing_is_stranded(&tasks);
            crowded_steps += usize::from(rig.queue.lock().is_crowded());
        }

        // From here on no caller does anything.
        while let state = rig.queue.lock()
            && (!state.jobs.is_empty() || state.turns.driver.as_ref().unwrap().owes_outcomes())
        {
            drop(state);
            rig.run_background(PATIENCE);
            rig.assert_nothing_is_stranded(&tasks);
        }
        // A call that answered itself yields once.
        assert!((tasks.iter_mut()).all(|task| (0..2).any(|_| task.is_ready())));
        let state = rig.queue.lock();
        assert_eq!((state.slots.len(), state.unsent_bytes), (0, 0));
        assert!(!state.slots.has_woken());
    }
    assert!(crowded_steps > 0);
}

#[test]
fn a_caller_sends_the_first_of_a_run_and_what_it_then_waits_for() {
    let (_node, rig) = Rig::silent();
    let queued = || rig.queue.lock().jobs.len();
    let _first = rig.set(1, false);
    assert_eq!(queued(), 0);
    let (_second, third) = (rig.set(1, false), rig.set(1, false));
    assert_eq!(queued(), 2);
    assert!(!Task::new(third).is_ready());
    assert_eq!(queued(), 0);
}

#[test]
fn a_call_that_fails_at_once_still_lets_other_tasks_run() {
    let (_node, rig) = Rig::silent();
    rig.queue.set_members(&[]);
    let (mut receipt, woken) = (rig.set(1, false), Arc::<Flag>::default());
    let waker = Waker::from(Arc::clone(&woken));
    let mut poll = || Pin::new(&mut receipt).poll(&mut Context::from_waker(&waker));
    assert!(poll().is_pending() && woken.0.load(Relaxed));
    assert!(matches!(poll(), Poll::Ready(Err(Error::Unavailable))));
}

#[test]
fn a_waker_that_panics_harms_no_other_caller() {
    struct Panics;
    impl Wake for Panics {
        fn wake(self: Arc<Self>) {
            panic!("its executor is gone");
        }
    }
    let (_node, mut rig) = Rig::silent();
    let (mut first, mut second) = (rig.set(1, false), Task::new(rig.set(1, false)));
    let waker = Waker::from(Arc::new(Panics));
    assert!((Pin::new(&mut first).poll(&mut Context::from_waker(&waker))).is_pending());
    assert!(!second.is_ready());
    let waiters = rig.queue.lock().slots.take_waiters();
    rig.queue.wake(waiters);
    assert!(second.woken.0.load(Relaxed));
    rig.run_background(Duration::ZERO);
}

#[test]
fn a_callers_turn_leaves_its_log_lines_to_the_background_thread() {
    log::set_max_level(log::LevelFilter::Info);
    let (_node, mut rig) = Rig::silent();
    let mut members = rig.queue.members().to_vec();
    members[0].weight += 1;
    rig.queue.set_members(&members);
    let _receipt = rig.set(1, false);
    assert_eq!(rig.queue.lock().turns.log_lines.len(), 1);
    rig.run_background(Duration::ZERO);
    assert!(rig.queue.lock().turns.log_lines.is_empty());
}

#[test]
fn a_long_turn_is_left_to_the_background_thread() {
    let (_node, mut rig) = Rig::silent();
    assert!(!Task::new(rig.set(MAX_CALLERS_BYTES, false)).is_ready());
    assert_eq!(rig.queue.lock().jobs.len(), 1);
    rig.run_background(Duration::ZERO);
    assert_eq!(rig.queue.lock().jobs.len(), 0);
}

#[test]
fn commands_are_refused_while_too_many_wait() {
    let (_node, rig) = Rig::silent();
    let _first = rig.set(MAX_UNSENT_BYTES, false);
    assert_eq!(block_on(rig.set(1, false)).err(), Some(Error::Backlog));
    assert_eq!(rig.queue.lock().jobs.len(), 1);
}

#[test]
fn nobody_waits_for_a_driver_that_is_gone() {
    let (_node, rig) = Rig::silent();
    let wait = || Pending::single(rig.set(1, false), false, Ok).wait().is_ok();
    thread::scope(|scope| {
        let waiting = [scope.spawn(wait), scope.spawn(wait)];
        while rig.queue.lock().turns.listener.is_some() {
            thread::yield_now();
        }
        rig.queue.abandon();
        for thread in waiting.into_iter().chain([scope.spawn(wait)]) {
            let cause = thread.join().unwrap_err();
            assert_eq!(cause.downcast_ref(), Some(&"the client has panicked"));
        }
    });
    assert_eq!(rig.queue.tend(&rig.sleeper), None);
}

#[test]
fn the_background_thread_ends_once_a_closed_queue_owes_nothing() {
    let (_node, rig) = Rig::silent();
    let watcher = rig.queue.watch(PATIENCE);
    rig.queue.close();
    assert!(rig.queue.tend(&rig.sleeper).is_some());
    drop(watcher);
    rig.queue.run(rig.sleeper);
    assert_eq!(rig.queue.lock().slots.len(), 0);
}
