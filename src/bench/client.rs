//! A load through `mica::Client` itself, as a program would use it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::{Duration, Instant};

use clap::value_parser;
use crossbeam_queue::SegQueue;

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

/// A command on its way.
struct Call {
    due_nanos: u64,
    items: Vec<u32>,
    result: Outcome,
}

enum Outcome {
    Set(Pending<()>),
    Get(Pending<Option<Item>>),
    GetMany(Pending<Vec<Option<Item>>>),
}

/// Puts its task in the thread's queue.
struct TaskWaker {
    task: usize,
    ready: Arc<SegQueue<usize>>,
    thread: thread::Thread,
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
        while let now = phase.now()
            && !phase.is_over(now)
        {
            let Some(call) = self.begin(phase, now) else {
                thread::sleep(phase.idle_time(now));
                continue;
            };
            let found = match call.result {
                Outcome::Set(result) => result.wait().map(|()| Vec::new())?,
                Outcome::Get(result) => vec![result.wait()?],
                Outcome::GetMany(result) => result.wait()?,
            };
            self.end(phase, call.due_nanos, &call.items, &found)?;
        }
        Ok(())
    }

    /// The least of executors: a task is polled when it has been woken.
    fn run_tasks(&self, phase: &mut Phase<'_>, tasks: usize) -> Result<(), Error> {
        let ready = Arc::new(SegQueue::new());
        let waker = |task| {
            let (ready, thread) = (Arc::clone(&ready), thread::current());
            Waker::from(Arc::new(TaskWaker {
                task,
                ready,
                thread,
            }))
        };
        let wakers: Vec<_> = (0..tasks).map(waker).collect();
        let mut calls: Vec<Option<Call>> = (0..tasks).map(|_| None).collect();
        let mut idle: Vec<_> = (0..tasks).collect();
        loop {
            let now = phase.now();
            if phase.is_over(now) && idle.len() == tasks {
                return Ok(());
            }
            while let Some(&task) = idle.last()
                && let Some(call) = self.begin(phase, now)
            {
                (calls[task], _) = (Some(call), idle.pop());
                ready.push(task);
            }
            let Some(task) = ready.pop() else {
                let has_room = !idle.is_empty() && phase.is_paced();
                thread::park_timeout(if has_room {
                    phase.idle_time(now)
                } else {
                    Duration::from_millis(10)
                });
                continue;
            };
            if let Some(call) = &mut calls[task]
                && let Poll::Ready(found) =
                    call.result.poll(&mut Context::from_waker(&wakers[task]))
            {
                self.end(phase, call.due_nanos, &call.items, &found?)?;
                calls[task] = None;
                idle.push(task);
            }
        }
    }

    fn begin(&self, phase: &mut Phase<'_>, now: u64) -> Option<Call> {
        let order = phase.next_order(now)?;
        let items: Vec<_> = (0..order.gets.max(1)).map(|_| phase.next_item()).collect();
        let result = match order.gets {
            0 => {
                let mut value = Vec::new();
                put_value(items[0], self.value_bytes, &mut value);
                Outcome::Set(self.client.set(self.key(items[0]), value))
            }
            1 => Outcome::Get(self.client.get(self.key(items[0]))),
            _ => Outcome::GetMany(
                self.client
                    .get_many(items.iter().map(|&item| self.key(item))),
            ),
        };
        Some(Call {
            due_nanos: order.due_nanos,
            items,
            result,
        })
    }

    /// A set has found nothing.
    fn end(
        &self,
        phase: &mut Phase<'_>,
        due_nanos: u64,
        items: &[u32],
        found: &[Option<Item>],
    ) -> Result<(), Error> {
        phase.complete(due_nanos, phase.now());
        phase.tally.sets += u64::from(found.is_empty());
        for (&item, found) in items.iter().zip(found) {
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
        Ok(())
    }

    fn key(&self, item: u32) -> Vec<u8> {
        [self.keys.prefix(), &Keys::suffix(item)].concat()
    }
}

impl Outcome {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Vec<Option<Item>>, crate::Error>> {
        match self {
            Self::Set(result) => Pin::new(result).poll(context).map_ok(|()| Vec::new()),
            Self::Get(result) => Pin::new(result).poll(context).map_ok(|found| vec![found]),
            Self::GetMany(result) => Pin::new(result).poll(context),
        }
    }
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.ready.push(self.task);
        self.thread.unpark();
    }
}
