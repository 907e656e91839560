//! What the core takes to admit and place one alarm.

use std::hint::black_box;
use std::path::PathBuf;
use std::sync::Arc;

use rtsched_core::scheduler::{Ask, Holder, Scheduler};
use rtsched_core::{Instant, Nanos, Plan};
use serde::Deserialize;

use crate::thread::{FIRST_TASK, now};
use crate::{Result, Series, read_plan, series};

/// Decisions between two readings of the clock, which is about as slow as one of them.
const BATCH: u64 = 8;

#[derive(Deserialize)]
pub struct Decide {
    file: PathBuf,
    /// An instant, a wcet and perhaps a deadline, in order of time.
    alarms_ns: Vec<(Instant, Nanos, Option<Nanos>)>,
}

impl Decide {
    pub fn run(self) -> Result<Series> {
        let plan = Arc::new(read_plan(&self.file)?);
        let mut scheduler = Scheduler::new(Arc::clone(&plan));
        let mut used = vec![Nanos::ZERO; plan.sets().len()];
        FIRST_TASK.adopt()?;
        let costs = self.alarms_ns.iter().map(|&(at, wcet, deadline)| {
            run_tasks(&mut scheduler, &plan, &mut used, at);
            // The better of two leaves out interrupts, so the worst sample is the hardest decision.
            let mut cost = || time(&mut scheduler, Ask { wcet, deadline });
            cost().min(cost())
        });
        Ok(series([("cost", costs.collect())]))
    }
}

fn time(scheduler: &mut Scheduler, ask: Ask) -> u64 {
    let start = now();
    for _ in 0..BATCH {
        let admission = black_box(scheduler.submit(black_box(ask), 1));
        let _ = black_box(scheduler.place());
        if admission.verdict.is_ok() {
            scheduler.finish_alarm();
        }
    }
    (now() - start) / BATCH
}

/// Brings the scheduler to `until`. `used` is what each set's current job has had of its wcet.
fn run_tasks(scheduler: &mut Scheduler, plan: &Plan, used: &mut [Nanos], until: Instant) {
    while scheduler.now() < until {
        let (start, pause) = (scheduler.now(), scheduler.next_preemption().min(until));
        let Some(Holder::Job(set)) = scheduler.entitled() else {
            scheduler.advance(pause);
            continue;
        };
        let wcet = plan.tasks()[scheduler.job(set).rank].task.wcet;
        let length = (wcet - used[set]).min(pause - start);
        scheduler.advance(start + length);
        used[set] += length;
        if used[set] == wcet {
            used[set] = Nanos::ZERO;
            scheduler.finish_job(set);
        }
    }
}
