//! Alarms without rtsched: the tasks on plain SCHED_FIFO threads, and one thread that serves the
//! alarms under a policy of the kernel's.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, ScopedJoinHandle};

use rtsched_core::Task;
use serde::Deserialize;

use crate::thread::{CLIENT, FIRST_TASK, Policy, burn, now, sleep_until};
use crate::{Result, Series, read_plan, series};

/// Time for the threads to start before the first release.
const LEAD_NS: u64 = 50_000_000;

#[derive(Deserialize)]
pub struct Serve {
    file: PathBuf,
    policy: Policy,
    wcet_ns: u64,
    /// From the first release.
    arrivals_ns: Vec<u64>,
}

impl Serve {
    pub fn run(self) -> Result<Series> {
        let plan = read_plan(&self.file)?;
        let (epoch, done) = (now() + LEAD_NS, &AtomicBool::new(false));
        CLIENT.adopt()?;
        thread::scope(|scope| {
            let tasks: Vec<_> = (plan.tasks().iter().enumerate())
                .map(|(rank, planned)| {
                    scope.spawn(move || run_task(&planned.task, rank, epoch, done))
                })
                .collect();
            let (sender, queue) = mpsc::channel();
            let server = scope.spawn(|| self.serve(queue));
            self.raise(epoch, sender);
            let responses = join(server);
            done.store(true, Relaxed);
            let misses = tasks.into_iter().map(join).sum::<Result<u64>>()?;
            Ok(series([("response", responses?), ("misses", vec![misses])]))
        })
    }

    /// Stops early if the server has given up.
    fn raise(&self, epoch: u64, queue: Sender<u64>) {
        let _ = self.arrivals_ns.iter().try_for_each(|arrival| {
            sleep_until(epoch + arrival);
            queue.send(now())
        });
    }

    fn serve(&self, queue: Receiver<u64>) -> Result<Vec<u64>> {
        self.policy.adopt()?;
        let respond = |arrival| {
            burn(self.wcet_ns);
            now() - arrival
        };
        Ok(queue.into_iter().map(respond).collect())
    }
}

/// Returns how many deadlines it missed. No task blocks, so priority alone keeps them in order.
fn run_task(task: &Task, rank: usize, epoch: u64, done: &AtomicBool) -> Result<u64> {
    FIRST_TASK.below(rank).adopt()?;
    let (mut release, mut misses) = (epoch, 0);
    while !done.load(Relaxed) {
        sleep_until(release);
        burn(task.wcet.0);
        release += task.period.0;
        misses += u64::from(now() > release);
    }
    Ok(misses)
}

fn join<T>(thread: ScopedJoinHandle<Result<T>>) -> Result<T> {
    thread.join().map_err(|_| "a thread panicked")?
}
