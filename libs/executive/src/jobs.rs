//! Beginning and ending jobs, and waking the worker whose turn it is.

use rtsched_core::scheduler::Job;
use rtsched_core::time::MAX_DURATION;
use rtsched_core::{Instant, Task};

use super::Executive;
use super::cuts::Cut;
use super::ids::{TaskId, ThreadId};
use super::kernel::Kernel;
use super::progress::{Place, Run};
use super::step::StepResult;

/// The most jobs in a run. Booking them holds the lock, for less than a job may have to wait for it.
const LONGEST_RUN: usize = 64;

#[derive(Clone, Copy, Debug)]
#[must_use]
pub enum Action {
    /// Do as much of this as it can without the lock.
    Run(Run),
    /// Sleep on its own timer for this release, and then see if there is an offer.
    Sleep(Instant),
    /// Wait to be woken, and then see if there is an offer.
    Wait,
}

impl<K: Kernel> Executive<K> {
    /// What the worker `thread` does next. It has just read `now`, after the step with this `result` if any.
    pub fn next_job(
        &mut self,
        thread: ThreadId,
        result: Option<&StepResult>,
        now: Instant,
    ) -> Action {
        let (rank, mut owed) = (self.enter(thread), None);
        if let Some(result) = result {
            self.advance(result.end);
            owed = self.end_job(thread, result);
            self.scheduler.work(rank, now);
        } else if let Some(job) = self.job_of(thread) {
            self.note_start(&job, now);
        }
        if self.halt.is_some() {
            self.leave();
            return Action::Wait;
        }
        self.advance(now);
        let action =
            owed.or_else(|| self.start_run(thread)).map_or_else(|| self.rest(thread), Action::Run);
        self.review(rank);
        action
    }

    pub(super) fn task(&self, job: &Job) -> &Task {
        &self.layout.plan.tasks()[job.rank].task
    }

    pub(super) fn id(&self, job: &Job) -> TaskId {
        self.layout.id_at(job.rank)
    }

    /// The current job of its set, if that is for `thread` to do.
    fn job_of(&self, thread: ThreadId) -> Option<Job> {
        let job = self.scheduler.job(self.threads[thread].set?);
        (self.acting_for(job.rank) == thread).then_some(job)
    }

    /// Returns any job that `thread` must catch up on.
    fn end_job(&mut self, thread: ThreadId, result: &StepResult) -> Option<Run> {
        if self.threads[thread].is_cut_off && self.halt.is_none() {
            return self.end_cut_job(thread, result);
        }
        self.end_step(thread);
        let job = self.job_of(thread).filter(|_| self.halt.is_none())?;
        self.close_run(job.set);
        // One that hurts nobody else is not checked in time for its own next release.
        if self.count_job(&job, result) && self.scheduler.hurts_only_itself(job.set) {
            self.skip_to(job.set, result.end.0.div_ceil(self.task(&job).period.0));
        }
        None
    }

    /// Skips the releases of `set` before the one with this `number`, if it is at the start of one.
    #[cold]
    fn skip_to(&mut self, set: usize, number: u64) {
        let (job, ranks) = (self.scheduler.job(set), self.layout.plan.sets()[set].ranks.clone());
        if job.number < number && job.rank == ranks.start {
            ranks.for_each(|rank| self.count_skips(&Job { rank, ..job }, number - job.number));
            self.scheduler.move_to(set, number, job.rank);
        }
    }

    /// Has `set` released no more, and charged nothing: its next job is put off for a year.
    pub(super) fn deactivate(&mut self, set: usize) {
        while !self.close_run(set) {}
        let (later, shape) = (self.now() + MAX_DURATION * 365, &self.layout.plan.sets()[set]);
        self.scheduler.move_to(set, later.0 / shape.period.0, shape.ranks.start);
    }

    /// Gives `thread` the job that it may start now.
    fn start_run(&mut self, thread: ThreadId) -> Option<Run> {
        self.rejoin(thread);
        let set = self.job_of(thread)?.set;
        self.close_run(set);
        self.due_job(set).filter(|&due| due == thread)?;
        let (run, progress) = (self.run_from(set), &self.counters.progress);
        progress.tasks[run.job.rank].began.set(self.now());
        progress.move_on(set, Place::CLOSED, Place::new(thread, &run.job, Place::BEGUN));
        self.book_run(set);
        Some(run)
    }

    /// What the worker `thread` does while it has no job to start.
    ///
    /// One timer serves all sets that are released together, so that the first task does not start
    /// behind the wake-ups of all the others. Those are woken as the job before them ends.
    pub fn rest(&mut self, thread: ThreadId) -> Action {
        let Some(set) = self.threads[thread].set else { return Action::Wait };
        // The worker that a spare stands in for may have come back while that was in a step.
        let worker = self.threads[thread].post;
        if worker != thread && !self.threads[worker].is_cut_off {
            self.kernel.wake(worker);
        }
        let (job, first) = (self.scheduler.job(set), self.layout.plan.sets()[set].ranks.start);
        let (release, keeper) = (self.release_after(&job, first), self.acting_for(first));
        if !self.layout.has_timer(set) || !(self.now()..self.end).contains(&release) {
            return Action::Wait;
        }
        // A job that waits for nobody needs no lock to begin.
        if job.rank == first && self.layout.producers[set].is_empty() && self.cut_of(&job).is_none()
        {
            self.offer(keeper, set);
        }
        if keeper == thread { Action::Sleep(release) } else { Action::Wait }
    }

    /// That of the unfinished or next job of the task at `rank`, whose set is at this `job`.
    fn release_after(&self, job: &Job, rank: usize) -> Instant {
        if job.rank > rank { job.release + self.task(job).period } else { job.release }
    }

    /// Wakes the worker of the job that is next. Its end wakes the one after. Where priorities
    /// decide nothing, all that may start are woken.
    ///
    /// Returns the next release whose timer belongs to a worker that is cut off.
    pub(super) fn dispatch(&mut self) -> Instant {
        let (now, mut orphaned) = (self.now(), Instant::NEVER);
        for set in 0..self.places.len() {
            let waits = self.scheduler.job(set).release <= now && self.places[set] == Place::CLOSED;
            if waits && let Some(thread) = self.due_job(set) {
                self.offer(thread, set);
                self.kernel.wake(thread);
            }
            let job = self.scheduler.job(set);
            let is_timed = !self.cuts.is_empty() && job.release > now && self.layout.has_timer(set);
            if job.release <= now && !self.layout.plan.is_best_effort() {
                break;
            } else if is_timed && self.threads[self.acting_for(job.rank)].is_cut_off {
                orphaned = orphaned.min(job.release);
            }
        }
        orphaned
    }

    /// Skips the jobs of `set` that cannot run or must pay a debt, and finds a thread for one that may start now.
    fn due_job(&mut self, set: usize) -> Option<ThreadId> {
        loop {
            if self.now() >= self.scheduler.job(set).deadline {
                self.skip_to(set, self.now().0 / self.layout.plan.sets()[set].period.0);
            }
            let job = self.scheduler.job(set);
            if job.release > self.now() || job.release >= self.end || !self.has_inputs(&job) {
                return None;
            }
            let thread = self.acting_for(job.rank);
            let is_debt = |cut: &Cut| cut.job.rank == job.rank && cut.thread.is_none();
            self.cuts.retain(|cut| !is_debt(cut) || self.scheduler.is_short(set));
            match self.cut_of(&job) {
                Some(place) => self.pass_over(place, &job),
                _ if self.scheduler.must_skip(set) => self.count_skips(&job, 1),
                _ if !self.threads[thread].is_cut_off => return Some(thread),
                _ if self.relieve(thread, &job) => continue,
                _ => self.count_skips(&job, 1),
            }
            self.scheduler.finish_job(set);
        }
    }

    /// Whether each producer of the set of `job` has ended every job that was released no later.
    fn has_inputs(&self, job: &Job) -> bool {
        self.layout.producers[job.set].iter().all(|&rank| {
            let theirs = self.scheduler.job(self.layout.plan.tasks()[rank].set);
            job.release < self.release_after(&theirs, rank)
        })
    }

    /// Lets `thread` begin the job of `set` by itself once that is released. Where priorities
    /// decide nothing, every step needs the lock.
    fn offer(&mut self, thread: ThreadId, set: usize) {
        if !self.layout.plan.is_best_effort() {
            let (run, progress) = (self.run_from(set), &self.counters.progress);
            let before = std::mem::replace(&mut self.places[set], progress.offer(thread, run));
            progress.move_on(set, before, self.places[set]);
        }
    }

    /// It ends before a task that is cut off.
    fn run_from(&self, set: usize) -> Run {
        let job = self.scheduler.job(set);
        let cuts = self.cuts.iter().map(|cut| cut.job.rank).filter(|&rank| rank > job.rank);
        let end = cuts.fold(self.layout.plan.sets()[set].ranks.end, usize::min);
        Run { job, end: end.min(job.rank + LONGEST_RUN) }
    }

    /// Keeps the worker of `set` from beginning another step by itself. `false` if it has just
    /// begun one, which is then booked: it can preempt the holder of the lock.
    pub(super) fn close_run(&mut self, set: usize) -> bool {
        let has_closed = self.counters.progress.move_on(set, self.places[set], Place::CLOSED);
        match has_closed {
            true => self.places[set] = Place::CLOSED,
            false => self.book_run(set),
        }
        has_closed
    }
}
