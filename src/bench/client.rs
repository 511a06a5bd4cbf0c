//! A load through `mica::Client` itself, as a program would use it.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::{Duration, Instant};

use clap::value_parser;

use super::load::Driver;
use super::phase::{PATIENCE, Phase};
use super::{Error, Keys, Load, Report, is_value, put_value};
use crate::{Client, Item, Pending};

#[derive(Clone, Debug, clap::Args)]
#[group(id = "client")]
pub struct Args {
    /// How many async tasks each thread runs, each with one command at a time [default: the thread
    /// blocks in each call]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    pub tasks: Option<u16>,

    #[command(flatten)]
    pub load: Load,
}

pub fn run(args: &Args, client: &Client, one_sided: bool) -> Result<Report, Error> {
    let caller = Caller {
        client: client.clone(),
        keys: args.load.key_maker()?,
        value_bytes: args.load.value_bytes as usize,
        tasks: args.tasks,
    };
    client.wait_until_up(PATIENCE).wait()?;
    let (mut callers, mut load) = (vec![caller; args.load.threads.into()], args.load.clone());
    if one_sided && load.seconds > 0.0 {
        if !load.no_fill {
            Load {
                seconds: 0.0,
                ..load.clone()
            }
            .run(&mut callers)?;
        }
        callers[0].fetch_tickets(load.keys)?;
        load.no_fill = true;
    }

    let before = client.one_sided_counts();
    let report = load.run(&mut callers)?;
    let after = client.one_sided_counts();
    Ok(match one_sided {
        false => report,
        true => report
            .with("one_sided_hits", after.hits - before.hits)
            .with("tickets", after.tickets - before.tickets)
            .with("fallbacks", after.fallbacks - before.fallbacks),
    })
}

#[derive(Clone)]
struct Caller {
    client: Client,
    keys: Keys,
    value_bytes: usize,
    tasks: Option<u16>,
}

/// Has one command at a time.
#[derive(Default)]
struct Task {
    due_nanos: u64,
    items: Vec<u32>,
    key: Vec<u8>,
    result: Option<Outcome>,
}

enum Outcome {
    Set(Pending<()>),
    Get(Pending<Option<Item>>),
    GetMany(Pending<Vec<Option<Item>>>),
}

/// The tasks that have been woken, in that order, and the thread that runs them.
struct RunQueue {
    tasks: Mutex<Vec<usize>>,
    thread: thread::Thread,
}

struct TaskWaker {
    task: usize,
    queue: Arc<RunQueue>,
}

impl Driver for Caller {
    fn drive(&mut self, phase: &mut Phase<'_>) -> Result<(), Error> {
        match self.tasks {
            None if phase.is_filling() => self.run_tasks(phase, 16),
            None => self.block(phase),
            Some(tasks) => self.run_tasks(phase, tasks.into()),
        }
    }
}

impl Caller {
    /// Reads every key, so that what is measured is repeated gets.
    fn fetch_tickets(&self, keys: u32) -> Result<(), Error> {
        let deadline = Instant::now() + PATIENCE;
        while self.client.one_sided_counts().tickets == 0 {
            if Instant::now() >= deadline {
                return Err("the server gives no tickets: it needs --one-sided-socket on this host, or --rdma".into());
            }
            self.client.get(self.key(fastrand::u32(..keys))).wait()?;
        }
        (0..keys).try_for_each(|item| self.client.get(self.key(item)).wait().map(drop))?;
        Ok(())
    }

    fn block(&self, phase: &mut Phase<'_>) -> Result<(), Error> {
        let (mut task, mut now) = (Task::default(), phase.now());
        while !phase.is_over(now) {
            now = match self.begin(phase, now, &mut task) {
                Some(Outcome::Set(set)) => self.end(phase, &task, set.wait().map(|()| &[])?)?,
                Some(Outcome::Get(get)) => self.end(phase, &task, &[get.wait()?])?,
                Some(Outcome::GetMany(gets)) => self.end(phase, &task, &gets.wait()?)?,
                None => {
                    thread::sleep(phase.idle_time(now));
                    phase.now()
                }
            };
        }
        Ok(())
    }

    /// The least of executors: tasks run in the order that they were woken, and the thread sleeps
    /// when none has been.
    fn run_tasks(&self, phase: &mut Phase<'_>, count: usize) -> Result<(), Error> {
        let queue = Arc::new(RunQueue {
            tasks: Mutex::default(),
            thread: thread::current(),
        });
        let waker = |task| {
            let queue = Arc::clone(&queue);
            Waker::from(Arc::new(TaskWaker { task, queue }))
        };
        let wakers: Vec<_> = (0..count).map(waker).collect();
        let mut tasks: Vec<_> = (0..count).map(|_| Task::default()).collect();
        let (mut idle, mut woken) = (Vec::from_iter(0..count), Vec::new());
        loop {
            let now = phase.now();
            while let Some(&task) = idle.last() {
                tasks[task].result = self.begin(phase, now, &mut tasks[task]);
                if !self.resume(phase, &mut tasks[task], &wakers[task])? {
                    break;
                }
                idle.pop();
            }
            if phase.is_over(now) && idle.len() == count {
                return Ok(());
            }
            std::mem::swap(&mut woken, &mut queue.tasks.lock().expect("no panic"));
            if woken.is_empty() {
                thread::park_timeout(match idle.is_empty() {
                    true => PATIENCE,
                    false => phase.idle_time(now).min(Duration::from_millis(10)),
                });
            }
            for task in woken.drain(..) {
                if tasks[task].result.is_some()
                    && !self.resume(phase, &mut tasks[task], &wakers[task])?
                {
                    idle.push(task);
                }
            }
        }
    }

    /// Does what an `async` loop of commands does when it is polled. Returns whether it awaits one.
    fn resume(&self, phase: &mut Phase<'_>, task: &mut Task, waker: &Waker) -> Result<bool, Error> {
        let context = &mut Context::from_waker(waker);
        while let Some(result) = &mut task.result {
            let ended = match result {
                Outcome::Set(set) => {
                    (Pin::new(set).poll(context)?).map(|()| self.end(phase, task, &[]))
                }
                Outcome::Get(get) => {
                    (Pin::new(get).poll(context)?).map(|found| self.end(phase, task, &[found]))
                }
                Outcome::GetMany(gets) => {
                    (Pin::new(gets).poll(context)?).map(|found| self.end(phase, task, &found))
                }
            };
            let Poll::Ready(now) = ended? else {
                return Ok(true);
            };
            task.result = match phase.is_over(now) {
                true => None,
                false => self.begin(phase, now, task),
            };
        }
        Ok(false)
    }

    fn begin(&self, phase: &mut Phase<'_>, now: u64, task: &mut Task) -> Option<Outcome> {
        let order = phase.next_order(now)?;
        task.due_nanos = order.due_nanos;
        task.items.clear();
        (task.items).extend((0..order.gets.max(1)).map(|_| phase.next_item()));
        task.key.clear();
        self.keys.put(task.items[0], &mut task.key);
        Some(match order.gets {
            0 => {
                let mut value = Vec::new();
                put_value(task.items[0], self.value_bytes, &mut value);
                Outcome::Set(self.client.set(&task.key, value))
            }
            1 => Outcome::Get(self.client.get(&task.key)),
            _ => {
                let keys = task.items.iter().map(|&item| self.key(item));
                Outcome::GetMany(self.client.get_many(keys))
            }
        })
    }

    /// Checks what was found, which for a set is nothing. Returns the time.
    fn end(
        &self,
        phase: &mut Phase<'_>,
        task: &Task,
        found: &[Option<Item>],
    ) -> Result<u64, Error> {
        phase.tally.sets += u64::from(found.is_empty());
        for (&item, found) in task.items.iter().zip(found) {
            match found {
                None => phase.tally.misses += 1,
                Some(found) if is_value(item, self.value_bytes, &found.value) => {
                    phase.tally.hits += 1
                }
                Some(_) => {
                    return Err(format!(
                        "the server gave a wrong value for {}",
                        self.key(item).escape_ascii()
                    )
                    .into());
                }
            }
        }
        let now = phase.now();
        phase.complete(task.due_nanos, now);
        Ok(now)
    }

    fn key(&self, item: u32) -> Vec<u8> {
        [self.keys.prefix(), &Keys::suffix(item)].concat()
    }
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        let mut tasks = self.queue.tasks.lock().expect("no panic");
        tasks.push(self.task);
        if tasks.len() == 1 {
            drop(tasks);
            self.queue.thread.unpark();
        }
    }
}
