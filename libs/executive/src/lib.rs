//! The policy: what it takes to make threads obey the scheduler, and to count what they do.
//!
//! It makes no system call of its own. All that it needs is behind [`Kernel`], so the same code
//! runs on Linux and on the tests' simulated core. It never allocates once it is made.
//!
//! Threads call in one at a time, say what they have done, and are told what to do next. Any of
//! them may lower a priority. Only the supervisor, which nothing of ours can preempt, raises an
//! alarm above the tasks or cuts a step off. A reserved alarm has a guard at the same priority, which
//! cuts off that alarm's steps.

#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "only the daemon uses it, and names say the rest")]

mod alarms;
pub mod counters;
mod faults;
pub mod gate;
pub mod ids;
mod jobs;
pub mod kernel;
pub mod layout;
pub mod progress;
pub mod record;
mod runs;
#[cfg(test)]
mod simulation;
mod spares;
mod supervision;
mod thread;
mod turns;
mod watch;

use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

pub use alarms::{AlarmStep, Submission};
use alarms::{Payloads, Ticket};
use counters::Counters;
use ids::{BodyId, ReservedId, SetId, TaskId, ThreadId};
use index_vec::{IndexVec, index_vec};
pub use jobs::Action;
use kernel::Kernel;
use layout::{Layout, Role};
use progress::Place;
use record::{Completion, Fact, Record, Runner};
use rtsched_core::scheduler::{Checkpoint, Job, Level, Scheduler};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::Outcome;
use spares::Assignment;
pub use thread::{Ending, StepResult};
use thread::{State, Thread};
pub use watch::Watch;

/// Why the executive stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// By a signal, or at the end of `--duration`.
    Asked,
    /// This task overran, and its policy is `stop`.
    Overrun(TaskId),
}

/// Where the executive reports.
pub struct Outputs {
    pub counters: Arc<Counters>,
    pub records: rtrb::Producer<Record>,
    pub completions: rtrb::Producer<Completion>,
    pub checkpoints: triple_buffer::Input<Checkpoint>,
}

#[derive(Clone, Copy)]
pub struct Settings {
    /// When to stop.
    pub end: Instant,
    /// The rows that one admission may visit.
    pub effort: u64,
    /// How far a step may pass its budget, where priorities are not enforced.
    pub grace: Nanos,
    /// Whether the server is off the core, so that a request costs little but its decision.
    pub has_other_cpu: bool,
}

pub struct Executive<K> {
    kernel: K,
    layout: Arc<Layout>,
    settings: Settings,
    outputs: Outputs,
    scheduler: Scheduler<Ticket>,
    payloads: Payloads,
    threads: IndexVec<ThreadId, Thread>,
    assignment: Assignment,
    lacks_a_spare: bool,
    /// Whether a job has been skipped since the alarm was last placed.
    has_skipped: bool,
    /// How far each set's run has been booked.
    booked: IndexVec<SetId, Place>,
    turns: IndexVec<ReservedId, turns::Booked>,
    /// When each task last overran, or was made late by one that did.
    last_fault: IndexVec<TaskId, Option<Instant>>,
    last_stall: Option<Instant>,
    /// When the last decision on an alarm ended.
    decided_at: Instant,
    /// Who has the core, as last recorded.
    runner: Option<Runner>,
    halt: Option<Halt>,
    /// The supervisor's looks without the lock that the scheduler has been told of.
    glances: u64,
    /// Made at start-up, for the supervisor to take.
    unused_watch: Watch,
}

impl<K: Kernel> Executive<K> {
    /// The state before the first release. Each thread must start at its [`priority`](Self::priority).
    pub fn new(kernel: K, layout: Arc<Layout>, settings: Settings, outputs: Outputs) -> Self {
        let mut scheduler = Scheduler::carrying(Arc::clone(&layout.plan));
        scheduler.set_grace(settings.grace);
        let thread = |(post, role): (ThreadId, &Role)| {
            let level = match role {
                Role::Decider => scheduler.request_level(),
                Role::IdleDecider | Role::Spare => Level::Ordinary,
                Role::Supervisor | Role::Guard(_) | Role::Worker(_) | Role::Handler(_) => {
                    Level::Top
                }
            };
            Thread { state: State::Idle, level, post, charged: Nanos::ZERO }
        };
        Self {
            kernel,
            settings,
            outputs,
            payloads: Payloads::new(),
            threads: layout.roles.iter_enumerated().map(thread).collect(),
            assignment: Assignment::new(&layout),
            lacks_a_spare: false,
            has_skipped: false,
            booked: layout.sets().map(|_| Place::CLOSED).collect(),
            turns: layout.reserved().map(|_| Default::default()).collect(),
            scheduler,
            last_fault: index_vec![None; layout.plan.tasks().len()],
            last_stall: None,
            decided_at: Instant::START,
            runner: None,
            halt: None,
            glances: 0,
            unused_watch: Watch::new(&layout),
            layout,
        }
    }

    #[inline]
    pub fn kernel(&mut self) -> &mut K {
        &mut self.kernel
    }

    pub fn priority(&self, thread: ThreadId) -> kernel::Priority {
        self.layout.priority(self.threads[thread].post, self.threads[thread].level)
    }

    /// Begins nothing more but reserved alarms, and takes real-time priority from whatever else is still running.
    /// Returns the first reason that was given.
    pub fn stop(&mut self, why: Halt) -> Halt {
        if let Some(earlier) = self.halt {
            return earlier;
        }
        self.catch_up();
        self.layout.sets().for_each(|set| while !self.close_run(set) {});
        self.halt = Some(why);
        self.cancel_alarms(|_| true);
        self.publish();
        self.outputs.counters.stopped.store(true, Release);
        self.outputs.counters.latest_round.set(0);
        for thread in self.threads.indices() {
            match self.layout.roles[thread] {
                Role::Supervisor => self.kernel.wake(thread),
                Role::Guard(_) => {}
                Role::Handler(handler) if self.layout.reservation_of(handler).is_some() => {}
                _ => self.set_level(thread, Level::Ordinary),
            }
        }
        why
    }

    /// Does the same to the reserved alarms, once it has [stopped](Self::stop).
    pub fn close(&mut self) {
        self.begin_turn();
        for id in self.layout.reserved() {
            self.abort_turns(id, gate::Gate::close, Outcome::Cancelled);
            self.set_level(self.layout.handler_of(id).1, Level::Ordinary);
        }
        self.book_turns(Instant::NEVER);
        self.outputs.counters.closed.store(true, Release);
    }

    /// The bodies that are in a step, and their threads.
    pub fn in_step(&self) -> impl Iterator<Item = (BodyId, ThreadId)> {
        self.threads.iter_enumerated().filter_map(|(id, thread)| {
            match (thread.state, &self.layout.roles[id]) {
                (State::Job(job) | State::CutJob(thread::Cut { job, .. }), _) => {
                    Some((BodyId::Task(TaskId::of(&job)), id))
                }
                (State::Alarm | State::CutAlarm, &Role::Handler(it)) => {
                    Some((BodyId::Alarm(it), id))
                }
                _ => None,
            }
        })
    }

    fn now(&self) -> Instant {
        self.scheduler.now()
    }

    /// The current job of `set`, and the thread that is to do it unless its task is cut off.
    #[inline]
    fn job(&self, set: SetId) -> (Job, ThreadId) {
        let job = self.scheduler.job(set.index());
        (job, self.assignment.acting(self.layout.thread_of(BodyId::Task(TaskId::of(&job)))))
    }

    /// The thread of the current job of `set`, if it is in that job's step.
    #[inline]
    fn running(&self, set: SetId) -> Option<ThreadId> {
        self.booked[set].running()
    }

    /// Tells those outside that the step of `body` is cut off, or is so no longer.
    fn note_cut(&self, body: BodyId, is_cut: bool) {
        self.outputs.counters.process(body).cut_off_at.set(self.now().0 * u64::from(is_cut));
    }

    fn set_level(&mut self, thread: ThreadId, level: Level) {
        if std::mem::replace(&mut self.threads[thread].level, level) != level {
            self.kernel.set_priority(thread, self.priority(thread));
        }
    }

    /// The last step of every change: notes who has the core now, and tells those outside.
    fn note_runner(&mut self) {
        let task = self
            .booked
            .iter()
            .find_map(|place| Some((Runner::Task(place.task()), place.running()?)));
        let alarm = self.head().filter(|head| self.threads[head.thread].state == State::Alarm);
        let alarm = alarm.map(|head| (head.runner(), head.thread));
        let is_above_alarm = |&(_, thread): &(Runner, ThreadId)| {
            let above = &self.booked.raw[..self.scheduler.above_alarm()];
            alarm.is_none() || above.iter().any(|place| place.running() == Some(thread))
        };
        let next = self.turn_runner().or(task.filter(is_above_alarm)).or(alarm);
        let runner = next.map(|(runner, _)| runner);
        if std::mem::replace(&mut self.runner, runner) != runner {
            self.record(Fact::Switch(runner));
            next.into_iter().for_each(|(_, thread)| self.kernel.prefer(thread));
        }
        let last_call = if task.is_some() { Instant::START } else { self.scheduler.last_call() };
        let (counters, decider) = (&self.outputs.counters, &self.threads[ThreadId::DECIDER]);
        counters.last_call.set(last_call.0);
        let is_on_top = decider.level == Level::Top;
        counters.last_call_on_top.set(self.scheduler.last_call_on_top().0 * u64::from(is_on_top));
        counters.requests_refilled_at.set(self.scheduler.requests_refilled_at().0);
        self.publish();
    }

    /// Done whether anyone watches or not, so that watching costs the core nothing.
    #[inline]
    fn publish(&mut self) {
        if !self.outputs.counters.has_stopped() {
            self.outputs.checkpoints.input_buffer_mut().save(&self.scheduler);
            self.outputs.checkpoints.publish();
        }
    }

    fn record(&mut self, fact: Fact) {
        self.outputs.record(self.scheduler.now(), fact);
    }
}

impl Outputs {
    #[inline(always)]
    fn record(&mut self, at: Instant, fact: Fact) {
        record_in(&mut self.records, &self.counters, at, fact);
    }
}

#[inline(always)]
fn record_in(ring: &mut rtrb::Producer<Record>, counters: &Counters, at: Instant, fact: Fact) {
    // A flood of rejections must not crowd out the record of a miss.
    let is_rejection = matches!(fact, Fact::Verdict { verdict: Err(_), .. } | Fact::Unsent { .. });
    let crowded = is_rejection && ring.slots() < ring.buffer().capacity() / 2;
    if crowded || ring.push(Record { at, fact }).is_err() {
        counters.dropped_records.add_shared(1);
    }
}
