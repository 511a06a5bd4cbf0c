//! Callers do much of a client's I/O themselves. None may depend on another's doing its part.

use std::net::UdpSocket;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::Duration;

use futures_executor::{LocalPool, block_on};
use futures_task::LocalSpawn;
use mica::{Client, Error, Item, Pending};

use crate::{PATIENCE, builder, connect, eventually, start, value_of};

/// A waker that runs a closure.
struct OnWake<F>(F);

impl<F: Fn() + Send + Sync> Wake for OnWake<F> {
    fn wake(self: Arc<Self>) {
        self.0();
    }
}

fn poll<T>(
    pending: &mut Pending<T>,
    on_wake: impl Fn() + Send + Sync + 'static,
) -> Poll<Result<T, Error>> {
    let waker = Waker::from(Arc::new(OnWake(on_wake)));
    Pin::new(pending).poll(&mut Context::from_waker(&waker))
}

/// Many reads whose tasks have been woken, and do not run.
fn stalled_tasks(client: &Client) -> Vec<Pending<Option<Item>>> {
    let (mut reads, woken) = (Vec::new(), Arc::new(AtomicUsize::new(0)));
    while reads.len() < 32 {
        let (mut read, woken) = (client.get("stalled"), Arc::clone(&woken));
        if poll(&mut read, move || _ = woken.fetch_add(1, Relaxed)).is_pending() {
            reads.push(read);
        }
    }
    eventually(|| woken.load(Relaxed) == reads.len());
    reads
}

#[test]
fn the_types_can_cross_threads() {
    fn shared<T: Send + Sync>() {}
    fn movable<T: Send + Unpin + 'static>() {}
    shared::<Client>();
    movable::<Pending<Option<Item>>>();
}

#[test]
fn every_kind_of_caller_at_once_gets_its_own_answers_in_order() {
    const ROUNDS: u64 = 200;
    let (_server, client) = connect(&["-t", "2"]);
    let counter = |name: String| {
        drop(client.set(&name, "0"));
        name
    };
    thread::scope(|scope| {
        for thread in 0..12 {
            let (client, counter) = (&client, &counter);
            scope.spawn(move || {
                let key = counter(format!("thread{thread}"));
                let mut rng = fastrand::Rng::with_seed(thread);
                for round in 1..=ROUNDS {
                    let mut count = client.increment(&key, 1);
                    let count = match rng.u8(..5) {
                        0 => continue,
                        1 => block_on(count),
                        2 => match poll(&mut count, || ()) {
                            Poll::Ready(count) => count,
                            Poll::Pending => count.wait(),
                        },
                        _ => count.wait(),
                    };
                    assert_eq!(count, Ok(Some(round)));
                }
            });
        }
        for executor in 0..3 {
            let (client, counter) = (&client, &counter);
            scope.spawn(move || {
                let task = |task| {
                    let (client, key) = (client.clone(), counter(format!("task{executor}.{task}")));
                    Box::pin(async move {
                        for round in 1..=ROUNDS {
                            let count = client.increment(&key, 1);
                            // Now and then a task blocks its whole executor.
                            let count = match (round + task) % 50 {
                                0 => count.wait(),
                                _ => count.await,
                            };
                            assert_eq!(count, Ok(Some(round)));
                        }
                    })
                };
                let mut pool = LocalPool::new();
                for task in (0..24).map(task) {
                    pool.spawner().spawn_local_obj(task.into()).unwrap();
                }
                pool.run();
            });
        }
    });
}

#[test]
fn a_command_that_is_never_polled_runs_though_woken_tasks_do_not() {
    let (_server, address) = start(&[]);
    let [client, observer] = [(); 2].map(|()| builder().server(address).build().unwrap());
    // The longest takes many round trips.
    for value_bytes in [1, 100, 900_000] {
        let _stalled = stalled_tasks(&client);
        let _unpolled = client.set("key", vec![7; value_bytes]);
        eventually(|| value_of(&observer, "key") == Some(vec![7; value_bytes]));
    }
}

#[test]
fn every_blocked_thread_and_task_times_out() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let client = Client::builder().server(silent.local_addr().unwrap());
    let client = client.timeout(Duration::from_millis(100));
    let client = client.node_timeout(PATIENCE).build().unwrap();
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert_eq!(client.get("key").wait(), Err(Error::Timeout)));
            scope.spawn(|| assert_eq!(block_on(client.get("key")), Err(Error::Timeout)));
        }
    });
}

#[test]
fn a_waker_may_use_the_client() {
    let (_server, client) = connect(&[]);
    let (sender, receiver) = mpsc::channel();
    let _read = loop {
        let (inner, sender, mut read) = (client.clone(), sender.clone(), client.get("key"));
        // The waker's last owner drops this command.
        let owned = Mutex::new(client.get("other"));
        let on_wake = move || {
            drop(owned.lock());
            sender.send(inner.set("key", "x")).unwrap();
        };
        if poll(&mut read, on_wake).is_pending() {
            break read;
        }
    };
    receiver.recv_timeout(PATIENCE).unwrap().wait().unwrap();
    assert_eq!(value_of(&client, "key").unwrap(), b"x");
}

#[test]
fn keys_of_every_length_stay_apart() {
    let (_server, client) = connect(&[]);
    let keys: Vec<_> = (1..=250).map(|length| vec![0; length]).collect();
    keys.iter().for_each(|key| drop(client.set(key, key)));
    let items = client.get_many(&keys).wait().unwrap();
    assert!(items.into_iter().map(|item| item.unwrap().value).eq(keys));
}
