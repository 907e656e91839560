//! Counting jobs, overruns, misses, skips and stalls.

use std::ops::Range;

use rtsched_core::model::{Body, OnOverrun};
use rtsched_core::scheduler::{Job, Usage};
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::MissCause;

use super::kernel::Kernel;
use super::record::Fact;
use super::step::{Ending, StepResult};
use super::{Executive, Halt};

/// How long a step ran, and how long it was blocked.
type Times = (Nanos, Nanos);

impl<K: Kernel> Executive<K> {
    /// Ends a job that has returned within the schedule, counts it, and says whether it has overrun.
    pub(super) fn count_job(&mut self, job: &Job, result: &StepResult) -> bool {
        let Usage { held, excess, is_in_debt } =
            self.scheduler.end_job(job.set, result.cpu_time, result.end, false);
        if result.ending == Ending::Absent {
            self.count_skips(job, 1);
            return false;
        }
        let is_too_long = result.end - result.start > self.layout.allowed(self.id(job))
            && (self.has_run_over(job, result) || self.has_blocked(job, result, excess));
        let has_overrun = (is_too_long || is_in_debt) && self.is_to_blame(job, result);
        let times = (result.cpu_time, held - result.cpu_time - result.copying);
        self.count_step(job, result.start + result.lead_in..result.end, times);
        let is_at_fault = has_overrun || is_too_long && result.ending == Ending::Crashed;
        self.count_miss(job, result.end, is_at_fault && self.last_stall < Some(job.release));
        if has_overrun {
            self.note_cut(*job, None);
            self.count_overrun(job, times, false);
        }
        has_overrun
    }

    /// A host that stalls can have that booked to whatever was running.
    pub(super) fn is_to_blame(&self, job: &Job, result: &StepResult) -> bool {
        let has_code = self.task(job).body != Body::Burn;
        has_code && result.ending != Ending::Crashed && self.last_stall < Some(result.start)
    }

    /// Whether a step has surely had more CPU time than its wcet.
    pub(super) fn has_run_over(&self, job: &Job, result: &StepResult) -> bool {
        let (layout, task) = (&self.layout, self.id(job));
        // The interrupt that preempts a step is not its doing. Nor is one around it, which can hide the first.
        let preempted = result.end - result.start - result.cpu_time - result.copying;
        let [within, around] = [preempted, result.around].map(|it| it.min(layout.interrupt()));
        match self.task(job).body {
            // Its end of the round trip cannot be told from its step.
            ref body if body.has_process() => result.process_time > layout.task(task).work(),
            _ => result.cpu_time > layout.tolerated(task) + within.max(around) + around,
        }
    }

    /// A wait can be the kernel's doing up to the margin, or if it costs a deadline, the tolerance.
    fn has_blocked(&self, job: &Job, result: &StepResult, excess: Nanos) -> bool {
        let (plan, is_late) = (&self.layout.plan, result.end > job.deadline);
        excess > if is_late { plan.latency_tolerance() } else { plan.machine().margin }
    }

    /// The body's own code ran for this `span`.
    pub(super) fn count_step(&mut self, job: &Job, span: Range<Instant>, times: Times) {
        let (task, latency) = (self.id(job), span.start - job.release);
        let counters = &self.counters.tasks[task];
        counters.jobs.add(1);
        counters.last_execution.set(times.0.0);
        counters.max_execution.raise_to(times.0.0);
        counters.last_blocked.set(times.1.0);
        counters.max_blocked.raise_to(times.1.0);
        counters.max_latency.raise_to(latency.0);
        self.counters.last_job_end.raise_to(span.end.0);
        self.recorder.record(span.end, Fact::Latency { task, latency });
    }

    pub(super) fn count_overrun(&mut self, job: &Job, (execution, blocked): Times, cut: bool) {
        let task = self.id(job);
        self.counters.tasks[task].overruns.add(1);
        self.counters.tasks[task].last_blocked.set(blocked.0);
        self.counters.tasks[task].max_blocked.raise_to(blocked.0);
        self.record(Fact::Overrun { task, job: job.number, execution, blocked, cut });
        if self.task(job).on_overrun == OnOverrun::Stop {
            self.stop(Halt::Overrun(task));
        }
    }

    /// Counts a miss if `end` is too late for `job`. A producer's part in it is worked out off the core.
    pub(super) fn count_miss(&mut self, job: &Job, end: Instant, is_own_fault: bool) {
        if end > job.deadline {
            let counters = &self.counters.tasks[self.id(job)];
            let (counter, cause) = match is_own_fault {
                true => (&counters.missed_by_overrun, MissCause::Overrun),
                false => (&counters.missed_otherwise, MissCause::LateWakeup),
            };
            counter.add(1);
            self.record(Fact::Miss { task: self.id(job), job: job.number, cause });
        }
    }

    /// So many jobs of one task, from the `first` on, will never run.
    pub(super) fn count_skips(&mut self, first: &Job, count: u64) {
        self.counters.tasks[self.id(first)].skipped.add(count);
        self.record(Fact::Skip { task: self.id(first), job: first.number, count });
    }

    /// Notes that the kernel kept a thread which was `due` waiting for a `delay`.
    pub(super) fn note_delay(&mut self, due: Instant, delay: Nanos) {
        if delay > self.layout.shortest_stall() && self.last_stall < Some(due) {
            self.stall = self.stall.max(delay);
        }
    }

    #[cold]
    pub(super) fn count_stall(&mut self) {
        let delay = std::mem::take(&mut self.stall);
        self.last_stall = Some(self.now());
        self.scheduler.forgive_stall(delay);
        self.counters.stalls.add(1);
        self.counters.longest_stall.raise_to(delay.0);
        self.record(Fact::Stall(delay));
    }
}
