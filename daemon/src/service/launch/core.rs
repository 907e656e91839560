//! Giving a core its threads.

use std::sync::Arc;

use index_vec::IndexVec;
use rtsched_core::scheduler::Scheduler;
use rtsched_core::{Instant, Nanos, Plan};
use rtsched_executive::ids::{BodyId, ThreadId};
use rtsched_executive::layout::{Layout, Role};

use crate::error::Error;
use crate::rt::core::{self, Parts, Terms};
use crate::rt::linux::{self, Runtime};
use crate::rt::server;
use crate::rt::server::waker::{self, Waker};
use crate::rt::shared::Handle;
use crate::service::grant::Grant;
use crate::service::recorder::Recorder;
use crate::service::threads::Parked;
use crate::sys::{self, CpuClock};

/// The server's and the responder's ends of a core's rings.
pub type Ends = (server::Ends, Recorder);

/// A core whose threads wait to be started.
pub struct Core {
    pub runtime: Runtime,
    pub threads: IndexVec<ThreadId, Parked>,
    /// It runs beside the server.
    pub waker: Option<Parked>,
}

impl Core {
    /// It will stop at the `end`. With one CPU its decider is left without work, since the server is that.
    pub fn prepare(parts: Parts, grant: &Grant, end: Instant) -> Result<(Self, Ends), Error> {
        let (cpu, effort) = (grant.cpus[parts.id], measure_effort(&parts.layout.plan));
        let threads = spawn(&parts.layout, cpu)?;
        let handles = threads.iter().map(|thread| Handle::new(thread.tid, thread.clock)).collect();
        let core::Core { runtime, works, lines, completions, records } =
            core::Core::new(parts, Terms { cpu, threads: handles, effort, end })
                .map_err(Error::cannot("prepare a core"))?;
        for ((id, mut work), thread) in works.into_iter_enumerated().zip(&threads) {
            match id {
                ThreadId::DECIDER if grant.has_one_cpu() => {}
                ThreadId::SUPERVISOR => thread.assign(move |ready| {
                    work.run(|| {
                        ready();
                        // If this fails, the worst that follows is one slow step, which is counted.
                        let _ = sys::memory::prime_free_pages();
                    });
                }),
                _ => thread.assign(move |ready| work.run(ready)),
            }
        }
        let waker =
            grant.serves_in_real_time().then(|| Parked::spawn("waker", None, 0)).transpose()?;
        let lines = (!grant.has_one_cpu()).then(|| {
            let bells = lines.each_ref().map(|line| line.bell.clone());
            let errands = Arc::new(Waker::new(&runtime.shared, bells, waker.is_some()));
            if let Some(thread) = &waker {
                let errands = Arc::clone(&errands);
                thread.assign(move |ready| {
                    ready();
                    errands.run();
                });
            }
            (lines, errands)
        });
        let ends = server::Ends { shared: Arc::clone(&runtime.shared), completions, lines, effort };
        // This simulates each set's critical offset, which would be slow in a busy core's idle time.
        let recorder = Recorder::new(&runtime.shared, records);
        Ok((Self { runtime, threads, waker }, (ends, recorder)))
    }

    /// Gives each thread the priority that it starts at.
    pub fn promote(&self) -> Result<(), Error> {
        let Runtime { shared, executive } = &self.runtime;
        for (id, thread) in
            self.threads.iter_enumerated().filter(|_| !shared.layout.plan.is_best_effort())
        {
            let priority = linux::fifo(executive.with(|executive| executive.priority(id)));
            shared.threads[id].note_priority(priority);
            priority.map_or_else(|| thread.keep_ordinary(), |priority| thread.promote(priority))?;
        }
        self.waker.iter().try_for_each(|thread| thread.promote(waker::PRIORITY))
    }
}

fn spawn(layout: &Layout, cpu: usize) -> Result<IndexVec<ThreadId, Parked>, Error> {
    let spawn = |(id, role): (ThreadId, &Role)| {
        let name = match role {
            Role::Supervisor => "supervisor",
            Role::Decider => "decider",
            Role::IdleDecider => "idle-decider",
            Role::Worker(tasks) => layout.name(BodyId::Task(layout.id_at(tasks.start))),
            Role::Spare => "spare",
            Role::Guard(_) => "guard",
            &Role::Handler(handler) => layout.name(BodyId::Alarm(handler)),
        };
        Parked::spawn(name, Some(cpu), layout.stack_of(id).unwrap_or(0))
    };
    layout.roles.iter_enumerated().map(spawn).collect()
}

/// A decision has three quarters of a `job-overhead` for looking ahead. This measures how far that is,
/// on a CPU like the core's.
fn measure_effort(plan: &Arc<Plan>) -> u64 {
    const SAMPLE: u64 = 4096;
    let (mut scheduler, clock) = (Scheduler::new(Arc::clone(plan)), CpuClock::of_this_thread());
    scheduler.effort = SAMPLE;
    let samples = std::iter::repeat_with(|| {
        let before = clock.read();
        scheduler.rehearse();
        clock.read() - before
    });
    let taken = samples.take(3).min().unwrap_or_default().max(Nanos(1));
    let allowed = (plan.machine().job_overhead * 3 / 4).clamp(Nanos::micros(5), Nanos::millis(1));
    (SAMPLE as f64 * allowed.ratio(taken)) as u64
}
