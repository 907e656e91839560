//! Running steps on the calling thread, and timing them.
//!
//! Between two steps of a run there is one reading of the time, and no lock or system call. A step
//! that takes too long or loses the core ends the run, and the executive then sees to it. Where each task
//! has a thread, that wakes the next, still without the lock.

use std::hint::black_box;
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use rtsched_core::model::Threads;
use rtsched_core::scheduler::Job;
use rtsched_core::{Instant, Nanos};
use rtsched_executive::ids::ThreadId;
use rtsched_executive::progress::{Cursor, Run, Stamps};
use rtsched_executive::step::{Ending, StepResult, Ticket};

use super::call::{Call, Caller};
use super::cpu_time::CpuTime;
use super::page_faults::PageFaults;
use super::{Body, Step, Task, Tasks};
use crate::rt::guest::Guest;
use crate::rt::shared::{Handle, Shared};
use crate::sys::calls;
use crate::sys::cycles::Cycles;

/// What a worker has done with a run.
#[derive(Clone, Copy)]
pub enum Ran {
    /// It had no offer at this instant.
    Nothing(Instant),
    /// Its last step ended so, which the executive has yet to hear.
    Step(StepResult),
    /// It has done this job, and woken the next thread for the rest.
    HandedOn(Job),
}

pub struct Stepper<'a> {
    thread: ThreadId,
    caller: &'a dyn Caller,
    shared: &'a Shared,
    handle: &'a Handle,
    cpu_time: CpuTime<'a>,
    cycles: Cycles,
    page_faults: PageFaults,
    /// A step that leaves this much of its wcet can pay for a system call, and this much for the lock.
    call_room: Nanos,
    lock_room: Nanos,
}

/// A run under way.
struct Pass<'a> {
    run: Run,
    call: Call<'a>,
    place: Cursor<'a>,
    /// The last that is this thread's.
    last: &'a Task,
    /// A step that is shorter than this needs nothing but its output delivered.
    brief: Nanos,
    /// When the present step began.
    start: Instant,
    /// The CPU time that its inputs took before that, if they take long.
    handing_over: Nanos,
    /// The run goes on only while its steps so far have kept to their time together.
    due: Instant,
}

impl<'a> Stepper<'a> {
    /// For the calling `thread`, which has these `tasks` if it is a worker. It takes a moment.
    pub fn new(
        shared: &'a Shared,
        thread: ThreadId,
        caller: &'a dyn Caller,
        tasks: &[Task],
    ) -> Self {
        let (machine, bodies) =
            (shared.layout.plan.machine(), shared.layout.bodies_of(thread).count());
        let is_rough = !tasks.is_empty() && tasks.iter().all(|task| task.dates_its_steps);
        Self {
            thread,
            caller,
            shared,
            handle: &shared.threads[thread],
            cpu_time: CpuTime::new(&shared.clock, is_rough),
            cycles: Cycles::new(),
            page_faults: PageFaults::new(bodies),
            call_room: machine.quantum() / 3,
            lock_room: machine.request(),
        }
    }

    pub fn cycles(&self) -> Cycles {
        self.cycles
    }

    /// Does as much as it may of a `run` that it was given under the lock. It was `then` a moment ago.
    ///
    /// # Safety
    ///
    /// It must have been given that run.
    pub unsafe fn run(&mut self, tasks: &Tasks, run: &Run, then: Instant) -> Ran {
        let begin = |stepper: &mut Self, first: &Task, _: &Cursor| {
            let start = stepper.cpu_time.settle(then);
            stepper.announce(first.stamps(), start);
            Ok(start)
        };
        // SAFETY: the caller vouches for it.
        unsafe { self.go_through(tasks, run, begin) }
    }

    /// The same for the run that it was last offered, if the offer stands when `wait` returns the present.
    #[inline]
    pub fn take(&mut self, tasks: &Tasks, wait: impl FnOnce(&mut CpuTime) -> Instant) -> Ran {
        let Some(run) =
            self.shared.counters.progress.last_offer(&self.shared.layout.plan, self.thread)
        else {
            return Ran::Nothing(wait(&mut self.cpu_time));
        };
        let begin = |stepper: &mut Self, first: &Task, place: &Cursor| {
            let start = wait(&mut stepper.cpu_time);
            if (run.job.release..run.job.deadline).contains(&start) && place.is_offered() {
                stepper.announce(first.stamps(), start);
                if place.take() {
                    return Ok(start);
                }
                stepper.handle.end_step();
            }
            Err(start)
        };
        // SAFETY: `begin` fails unless it has taken the run.
        unsafe { self.go_through(tasks, &run, begin) }
    }

    /// Waits to be woken, and does the run that is on offer then.
    #[inline]
    pub fn wait(&mut self, tasks: &Tasks) -> Ran {
        self.cpu_time.prepare_to_wait();
        self.handle.wakeup.wait();
        let clock = &self.shared.clock;
        self.take(tasks, |cpu_time| cpu_time.wake(clock.now(), Nanos::ZERO))
    }

    /// All that can be is done before `begin`, so that little is left between a release and its step.
    ///
    /// # Safety
    ///
    /// The run must be this thread's once `begin` has returned its start.
    #[inline(never)]
    unsafe fn go_through(
        &mut self,
        tasks: &Tasks,
        run: &Run,
        begin: impl FnOnce(&mut Self, &Task, &Cursor) -> Result<Instant, Instant>,
    ) -> Ran {
        let Job { number, release, deadline, .. } = run.job;
        let epoch = self.shared.clock.first_epoch();
        let call = Call { number, release, deadline, epoch, payload: &[] };
        let place = self.shared.counters.progress.cursor(self.thread, &run.job);
        let tasks = tasks.at(run.job.rank..run.end);
        let own = if self.shared.layout.mode == Threads::PerSet { tasks.len() } else { 1 };
        let (first, last) = (tasks.as_ptr(), &tasks[own - 1]);
        let (start, brief) = (Instant::START, self.brief());
        let mut pass = Pass {
            run: *run,
            call,
            place,
            last,
            brief,
            start,
            handing_over: Nanos::ZERO,
            due: start,
        };
        // Left to itself, the compiler would put off working that out, and then run out of registers.
        let (pass, mut next) = (black_box(&mut pass), first);
        pass.start = match begin(self, &tasks[0], &pass.place) {
            Ok(start) => start,
            Err(now) => return Ran::Nothing(now),
        };
        if self.shared.clock.can_shift() {
            pass.call.epoch = self.shared.clock.epoch();
        }
        pass.due = pass.start;
        self.cycles.set(pass.start);
        loop {
            // SAFETY: the run has this job: it goes on only after a task that is not its last.
            let (task, body) = unsafe { (&*next, (*next).body()) };
            body.ports.collect(&pass.run.job);
            if body.ports.is_laborious {
                self.begin_again(task, body, pass);
            }
            let ending = self.step(body, &pass.call, &pass.start, task.allowed);
            pass.due.0 += task.allowed.0;
            let end = match self.plain_end(task, body, pass, ending) {
                Some(end) => end,
                None => match self.conclude(task, body, pass, ending) {
                    Continue(end) => end,
                    Break(ran) => return ran,
                },
            };
            next = next.wrapping_add(1);
            // SAFETY: as above.
            self.announce(unsafe { &*next }.stamps(), end);
            if !pass.place.go_on() {
                self.handle.end_step();
                return Ran::Step(StepResult::plain(ending, pass.start, end));
            }
            pass.start = end;
        }
    }

    /// The end of a step after which the run goes straight on. Its output is then delivered.
    #[inline(always)]
    fn plain_end(
        &self,
        task: &Task,
        body: &mut Body,
        pass: &Pass,
        ending: Ending,
    ) -> Option<Instant> {
        if ending != Ending::Returned(0) || std::ptr::eq(task, pass.last) {
            return None;
        }
        let end = self.cycles.now(&self.shared.clock);
        let length = Nanos(end.0.wrapping_sub(pass.start.0));
        let is_plain = !self.cpu_time.has_switched(Nanos::ZERO)
            && end <= pass.due
            && length < task.plain
            && length < pass.brief
            && body.ports.publish(&pass.run.job);
        is_plain.then(|| {
            task.stamps().ended.set(end);
            end
        })
    }

    /// Runs an alarm's step.
    pub fn handle(&mut self, body: &mut Body, ticket: &Ticket, payload: &[u8]) -> StepResult {
        let Ticket { promise, handler, arrival, wcet, .. } = *ticket;
        let call = &Call {
            number: promise.id,
            release: arrival,
            deadline: promise.finish_by,
            epoch: self.shared.clock.epoch(),
            payload,
        };
        body.begin_alarm(call);
        let start = self.cpu_time.read(self.shared.clock.now());
        let allowed = wcet + self.shared.layout.plan.machine().call_overhead();
        self.shared.counters.alarms[handler].began.set(start);
        self.handle.begin_step(self.cpu_time.at(start));
        let ending = self.step(body, call, &start, allowed);
        let began = self.handle.end_step();
        self.time(body, ending, (start..self.shared.clock.now(), began), allowed).0
    }

    #[inline]
    fn brief(&self) -> Nanos {
        let longest =
            self.page_faults.brief().min(self.cpu_time.brief()).min(self.cycles.longest());
        if self.is_slack_awaited() { Nanos::ZERO } else { longest }
    }

    #[inline]
    fn is_slack_awaited(&self) -> bool {
        self.shared.counters.is_slack_awaited.load(Relaxed)
    }

    #[inline]
    fn announce(&self, stamps: &Stamps, start: Instant) {
        stamps.began.set(start);
        self.handle.begin_step(self.cpu_time.at(start));
    }

    /// Hands over the rest of the inputs, which is in the job's budget but no part of its wcet.
    #[cold]
    fn begin_again(&mut self, task: &Task, body: &mut Body, pass: &mut Pass) {
        let born = body.born(|time| self.shared.clock.instant(time));
        body.ports.collect_setpoints(&pass.run.job, born, || self.shared.clock.soonest());
        let mut now = self.cycles.now(&self.shared.clock);
        if self.cpu_time.has_switched(now - pass.start) {
            now = self.cpu_time.read(now);
            self.cpu_time.note_switch();
        }
        task.stamps().lead_in.set((now - pass.start).0);
        pass.handing_over = self.cpu_time.at(now) - self.handle.step_began();
        (pass.due, pass.start) = (pass.due + (now - pass.start), now);
    }

    #[inline(always)]
    fn step(&mut self, body: &mut Body, call: &Call, start: &Instant, allowed: Nanos) -> Ending {
        body.call(&self.caller, call).unwrap_or_else(|| self.burn(*start, allowed))
    }

    /// Does all that follows any other step. If the run goes on, returns the present.
    #[cold]
    fn conclude(
        &mut self,
        task: &Task,
        body: &mut Body,
        pass: &mut Pass,
        ending: Ending,
    ) -> ControlFlow<Ran, Instant> {
        let (counters, clock) = (&self.shared.counters, &self.shared.clock);
        let Pass { ref run, start, due, .. } = *pass;
        // An overrun can still be cut off while its output is copied, if that takes time.
        let began = if body.is_plain() { self.handle.end_step() } else { self.handle.step_began() };
        let end = clock.now().max(start);
        self.cycles.set(end);
        task.stamps().ended.set(end);
        let began = if body.ports.is_laborious { began + pass.handing_over } else { began };
        let (mut result, is_in_order) =
            self.time(body, ending, (start..end, began), task.tolerated);
        let is_careful = self.page_faults.is_careful_after(task.id, result.end - result.start);
        if body.ports.tap.is_some() {
            body.note(&pass.call, ending);
        }
        if ending != Ending::Returned(0) || !body.ports.publish(&run.job) {
            counters.tasks[task.id].failures.add((ending != Ending::Absent).into());
            counters.tasks[task.id].undelivered.add((ending == Ending::Returned(0)).into());
            if let Ending::Returned(code) = ending
                && code != 0
            {
                let mut slots = counters.tasks[task.id].codes.iter();
                slots.any(|slot| slot.get_or_init(|| (code, pass.call.number)).0 == code);
            }
        }
        if !body.is_plain() {
            result.end = clock.now();
            self.handle.end_step();
        }
        let (left, copying) = (task.allowed - result.cpu_time, result.end - end);
        let has_next = !std::ptr::eq(task, pass.last);
        result.copying = copying;
        let is_in_time = end <= due && is_in_order;
        let goes_on = has_next && is_in_time && !(self.is_slack_awaited() && left > self.lock_room);
        if !goes_on {
            self.page_faults.after_run(result.end, is_careful, has_next, counters);
        } else if is_careful && left > self.call_room {
            self.page_faults.read(counters);
            result.end = clock.now();
        }
        if goes_on && !self.cpu_time.has_switched(Nanos::ZERO) {
            (pass.due, pass.brief) = (due + copying, self.brief());
            Continue(result.end)
        } else if is_in_time && self.hand_on(run) {
            Break(Ran::HandedOn(run.job))
        } else {
            Break(Ran::Step(result))
        }
    }

    /// Wakes the next thread for the rest of a `run`, if that has one. Says whether it did.
    ///
    /// That needs no lock, since this thread goes on before the next whatever preempts it.
    fn hand_on(&self, run: &Run) -> bool {
        let Shared { layout, counters, threads, .. } = self.shared;
        let is_handed_on = layout.mode == Threads::PerTask
            && run.job.rank + 1 < run.end
            && !self.is_slack_awaited()
            && counters.progress.hand_on(self.thread, *run);
        if is_handed_on {
            threads[self.thread + 1].wakeup.wake();
        }
        is_handed_on
    }

    /// Also says whether the step kept the core throughout, and took no longer than is `allowed`. It
    /// `began` with this on the CPU clock.
    #[inline]
    fn time(
        &mut self,
        body: &mut Body,
        ending: Ending,
        (Range { start, end }, began): (Range<Instant>, Nanos),
        allowed: Nanos,
    ) -> (StepResult, bool) {
        let mut result = StepResult::plain(ending, start, end);
        let is_in_order = !matches!(body.step, Step::Process(_))
            && end - start <= allowed
            && !self.cpu_time.has_switched(end - start);
        if !is_in_order {
            (result.cpu_time, result.around) = self.cpu_time.of_step(began, start, end);
        }
        if let Step::Process(process) = &mut body.step {
            result.lead_in = process.lead_in(&result, self.shared.clock.epoch());
            result.process_time = self.handle.guest.with(Guest::take_cpu_time);
            result.cpu_time = (result.cpu_time + result.process_time).min(end - start);
        }
        (result, is_in_order)
    }

    /// Uses the wcet in what is `allowed`. It steps aside while another is [preferred](Shared::preferred).
    #[inline(never)]
    fn burn(&mut self, mut now: Instant, allowed: Nanos) -> Ending {
        let (shared, mut has_lost_the_core) = (self.shared, false);
        let goal = self.cpu_time.at(now) + (allowed - shared.layout.plan.machine().call_overhead());
        while self.cpu_time.at(now) < goal && !shared.counters.has_stopped() {
            if shared.preferred.as_ref().is_some_and(|it| it.load(Relaxed) != self.thread.index()) {
                self.handle.wakeup.wait_until(&shared.clock, now + Nanos::millis(10));
            }
            // An emulator takes far longer over a reading of the clock than over plain instructions.
            let turns = ((goal - self.cpu_time.at(now)).0 / 256).min(200);
            (0..turns).for_each(|turn| _ = black_box(turn));
            calls::spin(goal - self.cpu_time.at(now));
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
