//! Going on without a job that is cut off.
//!
//! Its step keeps its thread. If that has other tasks, a spare does them until it comes back.

use rtsched_core::model::OnOverrun;
use rtsched_core::scheduler::{Job, Level};
use rtsched_core::{Instant, Nanos};

use super::Executive;
use super::ids::ThreadId;
use super::kernel::Kernel;
use super::progress::Run;
use super::record::Fact;
use super::step::{Ending, StepResult};

/// The most releases that `catch-up` runs after one overrun.
const MAX_CATCH_UP: u64 = 8;

#[derive(Clone, Copy, Debug)]
pub(super) struct Cut {
    /// There is none once its step has ended. It is then in debt until its next release.
    pub thread: Option<ThreadId>,
    /// The job that its thread is in: the one that was cut off, or one that it is catching up on.
    pub job: Job,
    /// The numbers of the one that was cut off, and of the last that is owed.
    first: u64,
    pub last_owed: u64,
    is_miss_counted: bool,
}

impl<K: Kernel> Executive<K> {
    /// Where the task of `job` is among those that are cut off, or owe a release.
    pub(super) fn cut_of(&self, job: &Job) -> Option<usize> {
        self.cuts.iter().position(|cut| cut.job.rank == job.rank)
    }

    /// Takes the job of `set`, whose step `thread` is in, out of the schedule. Its consumers see stale input.
    pub(super) fn cut_job(&mut self, set: usize, thread: ThreadId, cpu_time: Nanos) {
        let job = self.scheduler.job(set);
        self.note_cut(job, Some(thread));
        let held = self.scheduler.end_job(set, cpu_time, self.now(), true).held;
        self.count_overrun(&job, (cpu_time, held - cpu_time), true);
    }

    pub(super) fn note_cut(&mut self, job: Job, thread: Option<ThreadId>) {
        let first = job.number;
        self.cuts.push(Cut { thread, job, first, last_owed: first, is_miss_counted: false });
    }

    /// Books the release of `job`, whose task has the cut at this `place`.
    pub(super) fn pass_over(&mut self, place: usize, job: &Job) {
        let cut = self.cuts[place];
        let Some(thread) = cut.thread else {
            // Its thread may be waiting for this job, and have the timer for the next.
            self.kernel.wake(self.acting_for(job.rank));
            self.cuts.swap_remove(place);
            return self.count_skips(job, 1);
        };
        if !cut.is_miss_counted && self.kernel.step_time(thread).is_some() {
            self.cuts[place].is_miss_counted = true;
            self.count_miss(&cut.job, Instant::NEVER, true);
        }
        let is_owed = job.number == cut.last_owed + 1 && job.number <= cut.first + MAX_CATCH_UP;
        if is_owed && self.task(job).on_overrun == OnOverrun::CatchUp {
            self.cuts[place].last_owed = job.number;
        } else {
            self.count_skips(job, 1);
        }
    }

    /// Books the `result` of `thread`, which is cut off. Returns the next job that it must catch up
    /// on. With none left it is free to rejoin the schedule.
    pub(super) fn end_cut_job(&mut self, thread: ThreadId, result: &StepResult) -> Option<Run> {
        let place = self.cuts.iter().position(|it| it.thread == Some(thread)).expect("it is cut");
        let Cut { job, first, last_owed, is_miss_counted, .. } = self.cuts[place];
        let times = (result.cpu_time, Nanos(self.counters.tasks[self.id(&job)].last_blocked.get()));
        if result.ending == Ending::Absent {
            self.count_skips(&job, 1);
        } else {
            self.count_step(&job, result.start + result.lead_in..result.end, times);
            if job.number != first
                && self.has_run_over(&job, result)
                && self.is_to_blame(&job, result)
            {
                self.count_overrun(&job, times, false);
            }
            if !is_miss_counted {
                self.count_miss(&job, result.end, true);
            }
        }
        if job.number == last_owed {
            self.cuts[place].thread = None;
            self.end_step(thread);
            return None;
        }
        let job = Job::new(&self.layout.plan, job.rank, job.number + 1);
        self.cuts[place] = Cut { job, is_miss_counted: false, ..self.cuts[place] };
        Some(Run { job, end: job.rank + 1 })
    }

    /// The thread that does the task at `rank`, unless that is cut off.
    pub(super) fn acting_for(&self, rank: usize) -> ThreadId {
        self.threads[self.layout.worker_at(rank)].acting
    }

    /// Finds another thread for `job` than `stuck`, which is cut off. Says whether there is one.
    pub(super) fn relieve(&mut self, stuck: ThreadId, job: &Job) -> bool {
        let is_free =
            |&id: &ThreadId| self.threads[id].set.is_none() && !self.threads[id].is_cut_off;
        let relief =
            [self.threads[stuck].post].into_iter().chain(self.layout.spares()).find(is_free);
        match relief {
            Some(relief) => self.hand_over(stuck, relief),
            None => self.record(Fact::NoSpare(self.id(job))),
        }
        relief.is_some()
    }

    /// Gives a `thread` that was cut off its priority back, and its tasks unless a spare is awake for
    /// those. That may be waiting for the lock, and if it were lowered would have the next caller wait again.
    pub(super) fn rejoin(&mut self, thread: ThreadId) {
        let acting = self.threads[thread].acting;
        let Some(set) = self.threads[acting].set else { return };
        self.set_level(thread, Level::Top);
        let wakes = self.scheduler.job(set).release - self.layout.plan.machine().wake_ahead;
        if acting != thread && self.kernel.now() < wakes && self.close_run(set) {
            self.hand_over(acting, thread);
            self.kernel.wake(acting);
        }
    }

    fn hand_over(&mut self, from: ThreadId, to: ThreadId) {
        let (worker, set) = (self.threads[from].post, self.threads[from].set.take());
        (self.threads[to].post, self.threads[to].set, self.threads[worker].acting) =
            (worker, set, to);
        self.set_level(to, Level::Top);
        self.set_level(from, Level::Ordinary);
    }
}
