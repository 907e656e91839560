//! What it takes to make threads obey the scheduler, and to count what they do.
//!
//! It makes no system call of its own: all that it needs is behind [`Kernel`]. It never allocates
//! once it is made. Threads call in one at a time. As a rule a call books what has happened without the
//! lock, says what the caller has done, and ends in a *review*, which is the same for all.

#![forbid(unsafe_code)]
#![expect(missing_docs, reason = "only the daemon uses it, and names say the rest")]

mod alarms;
mod booking;
pub mod counters;
mod counting;
mod cuts;
mod decisions;
pub mod gate;
pub mod ids;
mod jobs;
pub mod kernel;
pub mod layout;
pub mod progress;
pub mod record;
mod review;
pub mod step;
pub mod timer;

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use counters::Counters;
use gate::State;
use ids::{BodyId, TaskId, ThreadId};
use index_vec::IndexVec;
pub use jobs::Action;
use kernel::{Kernel, Priority};
use layout::{Layout, Role};
use progress::Place;
use record::{Completion, Fact, Recorder, Runner};
use rtsched_core::scheduler::{Job, Level, Scheduler};
use rtsched_core::{Instant, Nanos};

type Outputs = (Recorder, rtrb::Producer<Completion>, triple_buffer::Input<Scheduler>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// By a signal, or at the end of `--duration`.
    Asked,
    /// This task overran, and its policy is `stop`.
    Overrun(TaskId),
}

#[derive(Clone, Copy, Debug)]
struct Thread {
    level: Level,
    /// The priority that the kernel has for it.
    priority: Priority,
    /// The set in which it does tasks, if it does any.
    set: Option<usize>,
    /// The thread whose priority it has: itself, or for a spare the worker that it stands in for.
    post: ThreadId,
    /// For a worker, the thread that does its tasks: itself, or a spare.
    acting: ThreadId,
    /// The step that it is in, or has been woken for.
    step: Option<Runner>,
    /// Whether that step is cut off, and goes on as an ordinary thread outside the schedule.
    is_cut_off: bool,
}

pub struct Executive<K> {
    pub kernel: K,
    layout: Arc<Layout>,
    end: Instant,
    counters: Arc<Counters>,
    recorder: Recorder,
    /// It holds one for every client that can be waiting.
    completions: rtrb::Producer<Completion>,
    checkpoints: triple_buffer::Input<Scheduler>,
    scheduler: Scheduler,
    threads: IndexVec<ThreadId, Thread>,
    /// Each set's word, as last booked.
    places: Vec<Place>,
    cuts: Vec<cuts::Cut>,
    /// The threads that wait for their turn to decide on an alarm.
    deferred: Vec<ThreadId>,
    /// The thread that has the lock, and the priority that it is to leave with if that is lower.
    caller: Option<ThreadId>,
    lowering: Option<Priority>,
    /// When a step may next have to be cut off.
    next_check: Instant,
    /// How many spans of [own work](timer::Timer::work) have been booked.
    spans: u64,
    /// How long a stall was that has been noticed, until its time has been booked.
    stall: Nanos,
    last_stall: Option<Instant>,
    /// Who has the core, as last recorded.
    runner: Option<Runner>,
    halt: Option<Halt>,
}

impl<K: Kernel> Executive<K> {
    /// The state before the first release. Each thread must start at its [priority](Self::priority).
    pub fn new(kernel: K, layout: Arc<Layout>, end: Instant, outputs: Outputs) -> Self {
        let (recorder, completions, checkpoints) = outputs;
        let mut scheduler = Scheduler::live(Arc::clone(&layout.plan));
        let thread = |(id, role): (ThreadId, &Role)| {
            let level = match role {
                Role::Decider => scheduler.place_requests(),
                Role::IdleDecider | Role::Spare => Level::Ordinary,
                _ => Level::Top,
            };
            let priority = layout.priority(id, level);
            let set = layout.ranks_of(id).next().map(|rank| layout.plan.tasks()[rank].set);
            Thread { level, priority, set, post: id, acting: id, step: None, is_cut_off: false }
        };
        let threads: IndexVec<_, _> = layout.roles.iter_enumerated().map(thread).collect();
        let counters = Arc::clone(&recorder.counters);
        let next_check = scheduler.next_check(Instant::NEVER);
        counters.timer.move_to(next_check.min(end));
        Self {
            kernel,
            end,
            counters,
            recorder,
            completions,
            checkpoints,
            scheduler,
            places: vec![Place::CLOSED; layout.plan.sets().len()],
            cuts: Vec::with_capacity(layout.plan.tasks().len()),
            deferred: Vec::with_capacity(threads.len()),
            threads,
            caller: None,
            lowering: None,
            next_check,
            spans: 0,
            stall: Nanos::ZERO,
            last_stall: None,
            runner: None,
            halt: None,
            layout,
        }
    }

    pub fn priority(&self, thread: ThreadId) -> Priority {
        self.threads[thread].priority
    }

    /// Begins nothing more but reserved alarms, and takes real-time priority from whatever else is
    /// still running. Returns the first reason that was given.
    pub fn stop(&mut self, why: Halt) -> Halt {
        if let Some(earlier) = self.halt {
            return earlier;
        }
        self.catch_up();
        self.halt = Some(why);
        self.counters.stopped.store(true, Release);
        self.shut(false);
        self.publish();
        (0..self.places.len()).for_each(|set| self.deactivate(set));
        while let Some(cuts::Cut { job, last_owed, .. }) = self.cuts.pop() {
            let owed = (job.number + 1..=last_owed).map(|number| Job { number, ..job });
            owed.for_each(|job| self.count_skips(&job, 1));
        }
        self.deferred.drain(..).for_each(|thread| self.kernel.wake(thread));
        self.kernel.notify_stop();
        why
    }

    /// Does the same to the reserved alarms, once it has [stopped](Self::stop).
    pub fn close(&mut self) {
        self.catch_up();
        self.shut(true);
        self.counters.closed.store(true, Release);
    }

    fn shut(&mut self, of_reserved: bool) {
        for thread in self.threads.indices() {
            match self.layout.roles[thread] {
                Role::Supervisor | Role::Guard(_) => continue,
                Role::Handler(id) if self.layout.place_of(id).is_some() != of_reserved => continue,
                Role::Handler(id) => self.abort_alarms(id, State::Closed),
                _ => {}
            }
            self.set_level(thread, Level::Ordinary);
        }
    }

    /// The bodies that are in a step, and their threads.
    pub fn in_step(&self) -> impl Iterator<Item = (BodyId, ThreadId)> {
        self.threads.iter_enumerated().filter_map(|(id, thread)| Some((thread.step?.body(), id)))
    }

    fn now(&self) -> Instant {
        self.scheduler.now()
    }

    /// A caller that lowers itself can lose the core there and then, with the rest of its work
    /// undone. So that waits until it [leaves](Self::leave).
    fn set_level(&mut self, thread: ThreadId, level: Level) {
        if std::mem::replace(&mut self.threads[thread].level, level) == level {
            return;
        }
        let priority = self.layout.priority(self.threads[thread].post, level);
        if self.caller == Some(thread) {
            self.lowering = Some(priority).filter(|&it| it < self.priority(thread));
        }
        if self.caller != Some(thread) || self.lowering.is_none() {
            self.set_priority(thread, priority);
        }
    }

    fn set_priority(&mut self, thread: ThreadId, priority: Priority) {
        self.threads[thread].priority = priority;
        self.kernel.set_priority(thread, priority);
    }

    fn publish(&mut self) {
        self.scheduler.save(self.checkpoints.input_buffer_mut());
        self.checkpoints.publish();
        self.counters.bucket_full_at.set(self.scheduler.bucket_full_at().0);
        self.counters.is_slack_awaited.store(self.scheduler.is_slack_awaited(), Relaxed);
    }

    fn record(&mut self, fact: Fact) {
        self.recorder.record(self.scheduler.now(), fact);
    }
}
