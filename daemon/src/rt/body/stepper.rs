//! Running steps on the calling thread, and timing them.
//!
//! Between two steps of a run there is one reading of the time, and no lock or system call. A step
//! that takes too long or loses the core ends the run, and the executive then sees to it.

use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use rtsched_core::scheduler::Job;
use rtsched_core::{Instant, Nanos};

use super::call::{Call, Caller};
use super::cpu_time::CpuTime;
use super::page_faults::PageFaults;
use super::{Body, FEW_BYTES, Step, Task, Tasks};
use crate::executive::ids::{TaskId, ThreadId};
use crate::executive::progress::{Run, Stamps};
use crate::executive::{Ending, StepResult};
use crate::rt::linux::Runtime;
use crate::rt::shared::{Handle, Shared};
use crate::sys::cycles::Cycles;

/// So many inputs are handed over within the time of a step.
const FEW_INPUTS: usize = 2;

pub struct Stepper {
    caller: Caller,
    shared: &'static Shared,
    handle: &'static Handle,
    pub cpu_time: CpuTime,
    cycles: Cycles,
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
            cycles: Cycles::new(),
            page_faults: PageFaults::new(tasks),
            call_room: machine.switch() / 4,
            lock_room: machine.request(),
        }
    }

    /// Begins `run` at `start`, unless the offer of it has been withdrawn.
    #[inline]
    pub fn take(&mut self, run: &Run, start: Instant) -> bool {
        self.announce(&self.shared.counters.progress.stamps[TaskId::of(&run.job)], start);
        self.shared.counters.progress.take(self.caller.thread, run) || {
            self.handle.end_step();
            false
        }
    }

    /// Begins a `run` that it was given under the lock, and returns the instant. It was `then` a
    /// moment ago.
    pub fn begin(&mut self, run: &Run, then: Instant) -> Instant {
        let now = self.shared.clock.now();
        let start =
            if self.cpu_time.has_switched(now - then) { self.cpu_time.read(now) } else { now };
        self.announce(&self.shared.counters.progress.stamps[TaskId::of(&run.job)], start);
        start
    }

    /// Does as much of `run` as it may, from `start`. Returns how its last step ended.
    ///
    /// # Safety
    ///
    /// It must have [taken](Self::take) or [begun](Self::begin) that run.
    #[inline(never)]
    pub unsafe fn run(&mut self, tasks: &Tasks, run: &Run, mut start: Instant) -> StepResult {
        let Job { number, release, deadline, .. } = run.job;
        let call =
            Call { number, release, deadline, epoch: self.shared.clock.epoch(), payload: &[] };
        let mut place = self.shared.counters.progress.cursor(self.caller.thread, run);
        let ([first, rest @ ..], clock) = (tasks.of(run), &self.shared.clock) else {
            unreachable!("a run has a job")
        };
        let (mut task, mut rest, mut brief) = (first, rest.iter(), self.brief(run));
        // The run goes on only while its steps so far have kept to their time together.
        let mut due = start;
        self.cycles.set(start);
        loop {
            // SAFETY: the run has this job.
            let body = unsafe { task.body() };
            body.ports.collect(&run.job);
            if body.ports.inputs.len() > FEW_INPUTS {
                let now = self.begin_again(task);
                (due, start) = (due + (now - start), now);
            }
            let ending = self.step(body, &call, start, task.allowed);
            let (began, end) = (start, self.cycles.now(clock));
            due.0 += task.allowed.0;
            let is_plain = ending == Ending::Returned(0)
                && rest.len() > 0
                && end <= due
                && end.0.wrapping_sub(began.0) < task.plain.min(brief).0
                && !self.cpu_time.has_switched(Nanos::ZERO)
                && body.ports.publish(&run.job);
            if is_plain {
                task.stamps.end(end);
                start = end;
            } else {
                match self.conclude(task, body, run, (rest.len() > 0).then_some(due), ending, began)
                {
                    Continue((next, ours)) => {
                        (start, due, brief) = (next, due + ours, self.brief(run))
                    }
                    Break(result) => return result,
                }
            }
            task = rest.next().expect("it goes on only if there is another");
            self.announce(task.stamps, start);
            if !place.go_on() {
                self.handle.end_step();
                return StepResult::plain(ending, began, end);
            }
        }
    }

    /// Runs an alarm's step, which has this `wcet`.
    pub fn handle(&mut self, body: &mut Body, call: &Call, wcet: Nanos) -> StepResult {
        if let Step::Library(library) = &mut body.step {
            library.give(call.payload);
        }
        let start = self.cpu_time.read(self.shared.clock.now());
        let allowed = wcet + self.shared.layout.plan.machine().call_overhead();
        self.handle.begin_step(self.cpu_time.at(start));
        let ending = self.step(body, call, start, allowed);
        self.time(body, ending, start..self.shared.clock.now(), allowed).0
    }

    /// A step of `run` that is shorter than this needs nothing but its output delivered.
    #[inline]
    fn brief(&self, run: &Run) -> Nanos {
        self.page_faults.brief().min(self.cpu_time.brief()).min(self.cycles.longest())
            * u64::from(!run.is_awaited)
    }

    #[inline]
    fn announce(&self, stamps: &Stamps, start: Instant) {
        stamps.begin(start);
        self.handle.begin_step(self.cpu_time.at(start));
    }

    #[cold]
    fn begin_again(&self, task: &Task) -> Instant {
        let start = self.cycles.now(&self.shared.clock);
        self.announce(task.stamps, start);
        start
    }

    #[inline(always)]
    fn step(&mut self, body: &mut Body, call: &Call, start: Instant, allowed: Nanos) -> Ending {
        match &mut body.step {
            Step::Library(library) => library.run(&self.caller, call, &body.ports),
            Step::Burn => self.burn(start, allowed),
            Step::Command(command) => command.run(self.caller, body.id, call, &mut body.ports),
        }
    }

    /// Does all that follows a step which began at `start`. If another may follow, it was `due` by then.
    /// If the run goes on, returns the present and how long its output took to copy.
    #[cold]
    fn conclude(
        &mut self,
        task: &Task,
        body: &mut Body,
        run: &Run,
        due: Option<Instant>,
        ending: Ending,
        start: Instant,
    ) -> ControlFlow<StepResult, (Instant, Nanos)> {
        let (counters, clock) = (&self.shared.counters, &self.shared.clock);
        let end = clock.now().max(start);
        self.cycles.set(end);
        task.stamps.end(end);
        let (mut result, is_in_order) = self.time(body, ending, start..end, task.tolerated);
        let is_careful = self.page_faults.is_careful_after(task.id, result.end - result.start);
        if ending != Ending::Returned(0) || !body.ports.publish(&run.job) {
            counters.tasks[task.id].failures.add((ending != Ending::Absent).into());
            counters.tasks[task.id].undelivered.add((ending == Ending::Returned(0)).into());
        } else if body.ports.copied() > FEW_BYTES {
            result.end = clock.now();
        }
        let (left, copying) = (task.allowed - result.cpu_time, result.end - end);
        let has_next = due.is_some();
        result.copying = copying;
        let goes_on = Some(end) <= due && is_in_order && !(run.is_awaited && left > self.lock_room);
        if !goes_on {
            self.page_faults.after_run(result.end, is_careful, has_next, counters);
        } else if is_careful && left > self.call_room {
            self.page_faults.read(counters);
            result.end = clock.now();
        }
        if goes_on && !self.cpu_time.has_switched(Nanos::ZERO) {
            Continue((result.end, copying))
        } else {
            Break(result)
        }
    }

    /// Also says whether the step kept the core throughout, and took no longer than is `allowed`.
    #[inline]
    fn time(
        &mut self,
        body: &mut Body,
        ending: Ending,
        Range { start, end }: Range<Instant>,
        allowed: Nanos,
    ) -> (StepResult, bool) {
        let mut result = StepResult::plain(ending, start, end);
        let is_in_order = end - start <= allowed && !self.cpu_time.has_switched(end - start);
        if !is_in_order {
            (result.cpu_time, result.around) =
                self.cpu_time.of_step(self.handle.step_began(), start, end);
        }
        self.handle.end_step();
        if let Step::Command(command) = &mut body.step {
            result.lead_in = command.lead_in(&result, self.shared.clock.epoch());
        }
        (result, is_in_order)
    }

    /// Uses the wcet in what is `allowed`. Without priorities it steps aside by itself while it is not
    /// the one that should run, so that a best-effort run still shows the schedule.
    #[inline(never)]
    fn burn(&mut self, mut now: Instant, allowed: Nanos) -> Ending {
        let (shared, mut has_lost_the_core) = (self.shared, false);
        let goal =
            self.handle.step_began() + (allowed - shared.layout.plan.machine().call_overhead());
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
        if has_lost_the_core {
            self.cpu_time.note_switch();
        }
        Ending::Returned(0)
    }
}
