//! Running steps on the calling thread, and timing them.
//!
//! Between two steps of a run there is one reading of the clock, and no lock or system call. A step
//! that takes too long or loses the core ends the run, and the executive then sees to it.

use std::sync::atomic::Ordering::Relaxed;

use rtsched_core::scheduler::Job;
use rtsched_core::{Instant, Nanos};

use super::call::{Call, Caller};
use super::cpu_time::CpuTime;
use super::page_faults::PageFaults;
use super::{Body, Step, Tasks};
use crate::executive::ids::{TaskId, ThreadId};
use crate::executive::progress::{Place, Run};
use crate::executive::{Ending, StepResult};
use crate::rt::linux::Runtime;
use crate::rt::shared::{Handle, Shared};

/// So many inputs, and so many bytes of output, are handed over within the time of a step.
const FEW_INPUTS: usize = 2;
const FEW_BYTES: usize = 256;

pub struct Stepper {
    caller: Caller,
    shared: &'static Shared,
    handle: &'static Handle,
    pub cpu_time: CpuTime,
    page_faults: PageFaults,
    /// A step that leaves this much of its wcet can pay for a system call, and this much for the lock.
    call_room: Nanos,
    lock_room: Nanos,
}

impl Stepper {
    /// For the calling `thread`, which has so many `tasks`. It takes a moment.
    pub fn new(runtime: Runtime, thread: ThreadId, tasks: usize) -> Self {
        let (shared, machine) = (runtime.shared, runtime.shared.layout.plan.machine());
        Self {
            caller: Caller { runtime, thread },
            shared,
            handle: &shared.threads[thread],
            cpu_time: CpuTime::new(&shared.clock),
            page_faults: PageFaults::new(tasks),
            call_room: machine.switch() / 4,
            lock_room: machine.request(),
        }
    }

    /// The present, with the CPU clock known. It was `then` a moment ago.
    #[inline]
    pub fn now(&mut self, then: Instant) -> Instant {
        let now = self.shared.clock.now();
        if self.cpu_time.has_switched(now - then) { self.cpu_time.read(now) } else { now }
    }

    /// Begins `run` at `start`, unless the offer of it has been withdrawn.
    #[inline]
    pub fn take(&mut self, run: &Run, start: Instant) -> bool {
        self.announce(TaskId::of(&run.job), start);
        self.shared.counters.progress.take(self.caller.thread, run) || {
            self.handle.end_step();
            false
        }
    }

    /// Does as much of `run` as it may, from `start`. Returns how its last step ended.
    ///
    /// # Safety
    ///
    /// The executive must have given this thread that run, or this must have [taken](Self::take) it.
    #[inline]
    pub unsafe fn run(&mut self, tasks: &Tasks, run: &Run, mut start: Instant) -> StepResult {
        let (shared, Job { number, release, deadline, .. }) = (self.shared, run.job);
        let (mut task, mut place) = (TaskId::of(&run.job), Place::begun(self.caller.thread, &run.job));
        let call = Call { number, release, deadline, payload: &[] };
        self.announce(task, start);
        loop {
            // SAFETY: the run has this job.
            let (body, allowed) = (unsafe { tasks.body(task) }, shared.layout.allowed(task));
            body.ports.collect(&run.job);
            if body.ports.inputs.len() > FEW_INPUTS {
                start = shared.clock.now();
                self.announce(task, start);
            }
            let (mut result, is_plain) = self.step(body, &call, start, allowed);
            shared.counters.progress.stamps[task].end(result.end);
            let has_copied = self.deliver(body, &run.job, task, result.ending);
            let left = allowed - result.cpu_time;
            let is_careful = self.page_faults.is_careful_after(task, result.end - start);
            if has_copied {
                result.end = shared.clock.now();
            }
            start = result.end;
            task += 1;
            if is_plain && task < run.end && !(run.is_awaited && left > self.lock_room) {
                if is_careful && left > self.call_room {
                    self.page_faults.read(&shared.counters);
                    start = shared.clock.now();
                }
                if !self.cpu_time.has_switched(Nanos::ZERO) {
                    self.announce(task, start);
                    if shared.counters.progress.go_on(run.set, &mut place) {
                        continue;
                    }
                    self.handle.end_step();
                }
            }
            self.page_faults.after_run(result.end, is_careful, &shared.counters);
            return result;
        }
    }

    /// Runs an alarm's step, which has this `wcet`.
    pub fn handle(&mut self, body: &mut Body, call: &Call, wcet: Nanos) -> StepResult {
        let start = self.cpu_time.read(self.shared.clock.now());
        self.handle.begin_step(self.cpu_time.at(start));
        self.step(body, call, start, wcet + self.shared.layout.plan.machine().call_overhead()).0
    }

    #[inline]
    fn announce(&self, task: TaskId, start: Instant) {
        self.shared.counters.progress.stamps[task].begin(start);
        self.handle.begin_step(self.cpu_time.at(start));
    }

    /// Also says whether the step kept the core throughout, and took no longer than is `allowed`.
    #[inline(always)]
    fn step(&mut self, body: &mut Body, call: &Call, start: Instant, allowed: Nanos) -> (StepResult, bool) {
        let (ending, lead_in, has_lost_the_core) = match &mut body.step {
            Step::Library(library) => (library.run(&self.caller, call, &mut body.ports), Nanos::ZERO, false),
            Step::Burn => (Ending::Returned(0), Nanos::ZERO, self.burn(start, allowed)),
            Step::Command(command) => {
                let ending = command.run(self.caller, body.id, call, &mut body.ports);
                (ending, command.lead_in(start, self.shared.clock.epoch()), true)
            }
        };
        let end = self.shared.clock.now();
        let is_plain = !(has_lost_the_core || end - start > allowed || self.cpu_time.has_switched(end - start));
        let (cpu_time, around) = match is_plain {
            true => (end - start, Nanos::ZERO),
            false => self.cpu_time.of_step(self.handle.step_began(), start, end),
        };
        self.handle.end_step();
        if let (false, Step::Command(command)) = (is_plain, &mut body.step) {
            command.note_way(ending, cpu_time);
        }
        (StepResult { ending, start, end, cpu_time, around, lead_in: lead_in.min(end - start), process_time: Nanos::ZERO }, is_plain)
    }

    /// Says whether that took a copy which is worth timing.
    #[inline]
    fn deliver(&self, body: &mut Body, job: &Job, task: TaskId, ending: Ending) -> bool {
        if ending == Ending::Returned(0) && body.ports.publish(job) {
            return body.ports.copied() > FEW_BYTES;
        }
        self.shared.counters.tasks[task].failures.add((ending != Ending::Absent).into());
        false
    }

    /// Uses the wcet in what is `allowed`, and says whether it lost the core meanwhile. Without
    /// priorities it steps aside by itself while it is not the one that should run, so that a
    /// best-effort run still shows the schedule.
    #[inline(never)]
    fn burn(&mut self, mut now: Instant, allowed: Nanos) -> bool {
        let (shared, mut has_lost_the_core) = (self.shared, false);
        let goal = self.handle.step_began() + (allowed - shared.layout.plan.machine().call_overhead());
        while self.cpu_time.at(now) < goal && !shared.counters.has_stopped() {
            if shared.best_effort && shared.preferred.load(Relaxed) != self.caller.thread.index() {
                self.handle.wakeup.wait_until(&shared.clock, now + Nanos::millis(10));
            }
            // An emulator takes far longer over a reading of the clock than over plain instructions.
            let turns = ((goal - self.cpu_time.at(now)).0 / 256).min(200);
            (0..turns).for_each(|turn| _ = std::hint::black_box(turn));
            let then = std::mem::replace(&mut now, shared.clock.now());
            if self.cpu_time.has_switched(now - then) {
                (now, has_lost_the_core) = (self.cpu_time.read(now), true);
            }
        }
        has_lost_the_core
    }
}
