//! Going on without a job that is cut off.
//!
//! Its step keeps its thread. If that has other tasks, a spare does them until it comes back.

use rtsched_core::Nanos;
use rtsched_core::model::OnOverrun;
use rtsched_core::scheduler::{Holder, Job, Level};

use super::ids::{LaneId, ThreadId};
use super::kernel::Kernel;
use super::progress::Run;
use super::record::Fact;
use super::step::{Ending, StepResult};
use super::{Executive, Thread};

/// The most releases that `catch-up` runs after one overrun.
const MAX_CATCH_UP: u64 = 8;

/// A task that is cut off.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cut {
    thread: ThreadId,
    /// The job that its thread is in: the one that was cut off, or one that it is catching up on.
    pub job: Job,
    /// The numbers of the one that was cut off, and of the last that is owed.
    first: u64,
    last_owed: u64,
    is_miss_counted: bool,
}

impl<K: Kernel> Executive<K> {
    /// Where the task of `job` is among those that are cut off, or else where it would be.
    pub(super) fn cut_of(&self, job: &Job) -> Result<usize, usize> {
        self.cuts.binary_search_by_key(&job.rank, |cut| cut.job.rank)
    }

    /// Takes the job of `lane` out of the schedule. Its consumers see stale input.
    pub(super) fn cut_job(&mut self, lane: LaneId) {
        let (job, set) = (self.lanes[lane].job, self.layout.lanes[lane].set);
        let thread = self.lanes[lane].place.running().expect("it is in its step");
        if !self.close_run(lane) {
            return;
        }
        let (first, Ok(place) | Err(place)) = (job.number, self.cut_of(&job));
        let cut = Cut { thread, job, first, last_owed: first, is_miss_counted: false };
        self.cuts.insert(place, cut);
        self.cut_off(thread);
        let used = self.scheduler.usage(Holder::Job(set), Nanos::ZERO);
        self.scheduler.cover_overshoot(set, true);
        self.finish_job(lane);
        self.count_overrun(&job, (used.cpu_time, used.held - used.cpu_time), true);
    }

    /// Books the release of `job`, whose thread is still in the cut at this `place`.
    pub(super) fn pass_over(&mut self, place: usize, job: &Job) {
        let cut = self.cuts[place];
        if !cut.is_miss_counted && self.kernel.is_in_step(cut.thread) {
            self.cuts[place].is_miss_counted =
                self.count_miss(&cut.job, self.now() + Nanos(1), true);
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
        let place = self.cuts.iter().position(|cut| cut.thread == thread).expect("it is cut off");
        let Cut { job, first, last_owed, is_miss_counted, .. } = self.cuts[place];
        let times = (result.cpu_time, Nanos(self.counters.tasks[self.id(&job)].last_blocked.get()));
        if result.ending == Ending::Absent {
            self.count_skips(&job, 1);
        } else {
            self.count_step(&job, result.called()..result.end, times);
            if job.number != first && self.has_run_over(&job, result) {
                self.count_overrun(&job, times, false);
            }
            if !is_miss_counted {
                self.count_miss(&job, result.end, true);
            }
        }
        if job.number == last_owed {
            self.cuts.remove(place);
            self.end_step(thread);
            self.lacks_a_spare = false;
            return None;
        }
        let job = Job::new(&self.layout.plan, job.rank, job.number + 1);
        self.cuts[place] = Cut { job, is_miss_counted: false, ..self.cuts[place] };
        Some(Run { job, end: job.rank + 1, lane: self.layout.lane_of(job.rank), is_awaited: false })
    }

    /// The thread that does the task at `rank`, unless that is cut off.
    pub(super) fn acting_for(&self, rank: usize) -> ThreadId {
        self.threads[self.layout.worker_at(rank)].acting
    }

    /// Finds another thread for the tasks of `stuck`, which is cut off. If there is none it says
    /// so, once until a thread comes back.
    pub(super) fn relieve(&mut self, stuck: ThreadId, lane: LaneId) -> bool {
        let worker = self.threads[stuck].post;
        let is_free =
            |&id: &ThreadId| self.threads[id].lane.is_none() && !self.threads[id].is_cut_off;
        let Some(relief) = [worker].into_iter().chain(self.layout.spares()).find(is_free) else {
            if !std::mem::replace(&mut self.lacks_a_spare, true) {
                self.record(Fact::NoSpare(self.layout.lanes[lane].set));
            }
            return false;
        };
        self.hand_over(stuck, relief);
        true
    }

    /// Gives a `thread` that was cut off its priority back. A worker then has its tasks back,
    /// unless a spare is in one of their steps.
    pub(super) fn rejoin(&mut self, thread: ThreadId) {
        let Thread { lane, acting, .. } = self.threads[thread];
        if lane.is_some() || acting != thread {
            self.set_level(thread, Level::Top);
        }
        if let Some(lane) = self.threads[acting].lane.filter(|_| acting != thread)
            && self.lanes[lane].place.running().is_none()
            && self.close_run(lane)
        {
            self.hand_over(acting, thread);
            self.kernel.wake(acting);
        }
    }

    fn hand_over(&mut self, from: ThreadId, to: ThreadId) {
        let (worker, lane) = (self.threads[from].post, self.threads[from].lane.take());
        (self.threads[to].post, self.threads[to].lane) = (worker, lane);
        self.threads[worker].acting = to;
        self.set_level(to, Level::Top);
        self.set_level(from, Level::Ordinary);
    }
}
