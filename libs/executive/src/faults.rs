//! Counting jobs, overruns, misses and stalls, and going on without a job that is cut off.

use rtsched_core::model::{Body, OnOverrun};
use rtsched_core::scheduler::{Job, Level};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::MissCause;

use super::ids::{BodyId, SetId, TaskId, ThreadId};
use super::kernel::Kernel;
use super::progress::Run;
use super::record::Fact;
use super::thread::{Cut, Ending, State, StepResult};
use super::{Executive, Halt};

/// The most releases that `catch-up` runs after one overrun.
const MAX_CATCH_UP: u64 = 8;
/// No smaller delay counts as a stall, however small the margin.
const SHORTEST_STALL: Nanos = Nanos::micros(100);

impl<K: Kernel> Executive<K> {
    /// Takes the current job of `set` out of the schedule. Its consumers see stale input.
    pub(super) fn cut_job(&mut self, set: SetId) {
        let (job, thread) = self.job(set);
        if !self.close_run(set) {
            return;
        }
        self.assignment.note_cut(TaskId::of(&job), Some(thread));
        self.note_cut(BodyId::Task(TaskId::of(&job)), true);
        let cut = Cut { job, first: job.number, owed_through: job.number, miss_counted: false };
        self.threads[thread].state = State::CutJob(cut);
        self.set_level(thread, Level::Ordinary);
        self.count_blocked(
            TaskId::of(&job),
            self.scheduler.held(set.index()) - self.threads[thread].charged,
        );
        self.scheduler.cover_overshoot(set.index(), self.layout.plan.machine().job_overhead);
        self.scheduler.finish_job(set.index());
        self.count_overrun(&job, self.threads[thread].charged, true);
    }

    /// Books the release of `job`, whose thread is still in one that was cut off.
    pub(super) fn pass_over(&mut self, thread: ThreadId, job: &Job) {
        let State::CutJob(mut cut) = self.threads[thread].state else { return };
        if !cut.miss_counted && cut.job.deadline <= self.now() && self.kernel.is_in_step(thread) {
            cut.miss_counted = true;
            self.count_miss(&cut.job, MissCause::Overrun);
        }
        let task = TaskId::of(job);
        let catches_up = self.layout.task(task).task.on_overrun == OnOverrun::CatchUp;
        let is_next = job.number == cut.owed_through + 1;
        if catches_up && is_next && job.number <= cut.first + MAX_CATCH_UP {
            cut.owed_through = job.number;
        } else {
            self.count_skips(task, job.number, 1);
        }
        self.threads[thread].state = State::CutJob(cut);
    }

    /// The next job that a thread which was cut off must catch up on. With none left it is free to
    /// rejoin the schedule.
    #[inline]
    pub(super) fn owed_run(&mut self, thread: ThreadId) -> Option<Run> {
        let State::CutJob(cut) = &mut self.threads[thread].state else { return None };
        let (Job { rank, number, release, deadline }, task) = (cut.job, TaskId::of(&cut.job));
        if number == cut.owed_through {
            (self.threads[thread].state, self.lacks_a_spare) = (State::Idle, false);
            self.assignment.note_cut(task, None);
            self.note_cut(BodyId::Task(task), false);
            return None;
        }
        let period = self.layout.task(task).task.period;
        let (release, deadline) = (release + period, deadline + period);
        cut.job = Job { rank, number: number + 1, release, deadline };
        cut.miss_counted = false;
        Some(Run { job: cut.job, end: task + 1, set: self.layout.set_of(task), is_awaited: false })
    }

    /// Counts a job that has ended, with its overrun and its miss if it has them.
    pub(super) fn count_job(&mut self, job: &Job, result: &StepResult, cut: Option<Cut>) {
        let task = TaskId::of(job);
        if result.ending == Ending::Absent {
            return self.count_skips(task, job.number, 1);
        }
        let is_in_order =
            result.end <= job.deadline && result.end - result.start <= self.layout.allowed(task);
        let overrun = if is_in_order { None } else { self.overrun(task, result, cut.is_none()) };
        if cut.is_none() {
            let held = self.scheduler.held(self.layout.task(task).set);
            self.count_blocked(
                task,
                held.min(result.end - result.start) - result.cpu_time - result.copying,
            );
        }
        self.count_step(
            task,
            result.start + result.lead_in - job.release,
            result.cpu_time,
            result.end,
        );
        if let Some(execution) = overrun
            && cut.is_none_or(|cut| cut.first != job.number)
        {
            self.count_overrun(job, execution, false);
        }
        if result.end > job.deadline && cut.is_none_or(|cut| !cut.miss_counted) {
            let own_fault =
                cut.is_some() || overrun.is_some() && self.last_stall < Some(job.release);
            self.count_miss(job, if own_fault { MissCause::Overrun } else { self.cause(job) });
        }
    }

    #[inline]
    pub(super) fn count_step(
        &mut self,
        task: TaskId,
        latency: Nanos,
        cpu_time: Nanos,
        end: Instant,
    ) {
        let counters = &self.outputs.counters.tasks[task];
        counters.jobs.add(1);
        counters.last_execution.set(cpu_time.0);
        counters.max_execution.raise_to(cpu_time.0);
        counters.max_latency.raise_to(latency.0);
        self.outputs.counters.last_job_end.set(end.0);
        self.outputs.record(end, Fact::Latency { task, latency });
    }

    /// How long a step took, if that is certainly more than its wcet.
    fn overrun(&self, task: TaskId, result: &StepResult, is_scheduled: bool) -> Option<Nanos> {
        let planned = self.layout.task(task);
        // The interrupt by which a step is preempted is booked to it, and is not its doing.
        let preempted =
            result.end - result.start - result.cpu_time - result.copying + result.around;
        let interrupt = preempted.min(self.layout.plan.machine().switch());
        let has_overrun = match planned.task.body {
            Body::Burn => return None,
            // A process takes a while to die, and that is counted as a crash.
            _ if result.ending == Ending::Crashed => return None,
            Body::Library(_) => result.cpu_time > self.layout.tolerated(task) + interrupt,
            // Its end of the round trip cannot be told from its step.
            Body::Command(_) => result.process_time > planned.work,
        };
        let blocked = self.scheduler.blocked_too_long(planned.set).filter(|_| is_scheduled);
        let ran = has_overrun.then_some(result.cpu_time);
        // A host that stops the machine can have the time booked to whatever was running.
        ran.or(blocked).filter(|_| self.last_stall < Some(result.start))
    }

    /// Why a job that kept to its wcet is late.
    fn cause(&self, job: &Job) -> MissCause {
        let inputs = &self.layout.task(TaskId::of(job)).task.inputs;
        let faulted =
            |&producer: &usize| self.last_fault[TaskId::new(producer)] >= Some(job.release);
        if self.last_stall < Some(job.release) && inputs.iter().any(faulted) {
            MissCause::LateProducer
        } else {
            MissCause::LateWakeup
        }
    }

    /// Takes note of a stall, if a thread that was due `since` has waited longer than the margin.
    #[inline]
    pub(super) fn note_delay(&mut self, delay: Nanos, since: Instant) {
        let longest = self.layout.plan.machine().margin.max(SHORTEST_STALL);
        if delay > longest && self.last_stall < Some(since) {
            self.last_stall = Some(self.now());
            self.scheduler.pardon();
            self.outputs.counters.stalls.add(1);
            self.outputs.counters.longest_stall.raise_to(delay.0);
            self.record(Fact::Stall(delay));
        }
    }

    #[inline]
    pub(super) fn count_blocked(&self, task: TaskId, blocked: Nanos) {
        let counters = &self.outputs.counters.tasks[task];
        counters.last_blocked.set(blocked.0);
        counters.max_blocked.raise_to(blocked.0);
    }

    fn count_overrun(&mut self, job: &Job, execution: Nanos, cut: bool) {
        let task = TaskId::of(job);
        self.outputs.counters.tasks[task].overruns.add(1);
        self.last_fault[task] = Some(self.now());
        let blocked = Nanos(self.outputs.counters.tasks[task].last_blocked.get());
        self.record(Fact::Overrun { task, job: job.number, execution, blocked, cut });
        if self.layout.task(task).task.on_overrun == OnOverrun::Stop {
            self.stop(Halt::Overrun(task));
        }
    }

    fn count_miss(&mut self, job: &Job, cause: MissCause) {
        let task = TaskId::of(job);
        let counters = &self.outputs.counters.tasks[task];
        match cause {
            MissCause::Overrun => counters.missed_by_overrun.add(1),
            MissCause::LateProducer => counters.missed_by_producer.add(1),
            MissCause::LateWakeup => counters.missed_by_wakeup.add(1),
        }
        if cause != MissCause::LateWakeup {
            self.last_fault[task] = Some(self.now());
        }
        self.record(Fact::Miss { task, job: job.number, cause });
    }
}
