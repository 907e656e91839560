//! Beginning and ending jobs, and waking the worker whose turn it is.

use rtsched_core::scheduler::{Job, Level};
use rtsched_core::{Instant, Nanos};

use super::Executive;
use super::ids::{SetId, TaskId, ThreadId};
use super::kernel::Kernel;
use super::layout::Role;
use super::progress::{Place, Run};
use super::record::Fact;
use super::thread::{State, StepResult};

/// What a worker does next.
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
    /// What the worker `thread` does before the first release.
    pub fn first_job(&mut self, thread: ThreadId) -> Action {
        self.note_runner();
        match &self.layout.roles[thread] {
            Role::Worker(tasks) if self.layout.plan.has_timer(tasks.start.index()) => {
                self.sleep(thread, self.layout.set_of(tasks.start), Instant::START)
            }
            _ => Action::Wait,
        }
    }

    /// What the worker `thread` does next. It has just read `now`, after the step with this `result`
    /// if it was in one.
    #[inline]
    pub fn next_job(
        &mut self,
        thread: ThreadId,
        result: Option<&StepResult>,
        now: Instant,
    ) -> Action {
        self.book_runs();
        if let Some(result) = result {
            self.end_job(thread, result);
        }
        if self.halt.is_some() {
            return Action::Wait;
        }
        self.advance_to(now);
        let action = self.owed_run(thread).map_or_else(|| self.scheduled(thread), Action::Run);
        let is_done = !matches!(action, Action::Run(_));
        if is_done {
            self.dispatch();
        }
        self.share_skipped(thread);
        if is_done && self.is_in_the_way(thread) {
            self.scheduler.yield_at(self.kernel.now());
        }
        self.note_runner();
        action
    }

    #[inline]
    fn end_job(&mut self, thread: ThreadId, result: &StepResult) {
        if self.halt.is_some() {
            self.threads[thread].state = State::Idle;
            return;
        }
        self.advance_to(result.end);
        match self.threads[thread].state {
            State::Job(job) => {
                let set = self.layout.set_of(TaskId::of(&job));
                self.close_run(set);
                self.count_job(&job, result, None);
                let cpu_time = self.threads[thread].newly_used(result.cpu_time);
                self.scheduler.charge_job(set.index(), cpu_time);
                self.threads[thread].state = State::Idle;
                self.scheduler.cover_overshoot(set.index(), Nanos::ZERO);
                self.scheduler.finish_job(set.index());
                self.share_slack(thread);
            }
            State::CutJob(cut) => self.count_job(&cut.job, result, Some(cut)),
            State::Idle | State::Offered(_) | State::Alarm | State::CutAlarm => {
                unreachable!("it was in no job")
            }
        }
    }

    #[inline]
    fn scheduled(&mut self, thread: ThreadId) -> Action {
        if self.threads[thread].level == Level::Ordinary {
            self.rejoin(thread);
        }
        let (Role::Worker(tasks), true) =
            (&self.layout.roles[self.threads[thread].post], self.is_acting(thread))
        else {
            return Action::Wait;
        };
        let (first, set) = (tasks.start, self.layout.set_of(tasks.start));
        if let (job, owner) = self.job(set)
            && owner == thread
        {
            self.close_run(set);
            self.note_delay(self.scheduler.held(set.index()), job.release);
            if let Some((job, owner)) = self.due_job(set)
                && owner == thread
            {
                return Action::Run(self.begin_run(thread, set, job));
            }
        }
        self.recall_worker(thread);
        // One timer serves all sets that are released together, so that the first task does not
        // start behind the wake-ups of all the others.
        if !self.layout.plan.has_timer(first.index()) {
            return Action::Wait;
        }
        let (job, owner) = self.job(set);
        match if owner == thread { job.release } else { self.scheduler.next_release(set.index()) } {
            release if release > self.now() => self.sleep(thread, set, release),
            _ => Action::Wait,
        }
    }

    /// Has `thread` sleep until `release`. A job that waits for nobody then needs no lock to begin.
    #[inline]
    fn sleep(&mut self, thread: ThreadId, set: SetId, release: Instant) -> Action {
        if release >= self.settings.end {
            return Action::Wait;
        }
        let (job, owner) = self.job(set);
        let task = TaskId::of(&job);
        let is_ready = self.layout.task(task).task.inputs.is_empty()
            && self.assignment.stuck_in(task).is_none();
        if owner == thread && is_ready {
            self.offer(thread, set, job);
        }
        Action::Sleep(release)
    }

    /// Wakes the worker of every job that may start.
    #[inline]
    pub(super) fn dispatch(&mut self) {
        for set in self.layout.sets() {
            if self.booked[set] == Place::CLOSED
                && self.scheduler.job(set.index()).release <= self.now()
                && let Some((job, thread)) = self.due_job(set)
            {
                self.offer(thread, set, job);
                self.kernel.wake(thread);
            }
        }
    }

    /// The job of `set` that may start now, and a thread for it, once all that cannot run are skipped.
    /// No run of the set may be open.
    #[inline]
    fn due_job(&mut self, set: SetId) -> Option<(Job, ThreadId)> {
        loop {
            let job = self.live_job(set);
            if !self.scheduler.may_start(set.index())
                || self.halt.is_some()
                || job.release >= self.settings.end
            {
                return None;
            }
            let (task, thread) = (TaskId::of(&job), self.job(set).1);
            match (self.assignment.stuck_in(task), self.threads[thread].state) {
                (Some(stuck), _) => self.pass_over(stuck, &job),
                _ if self.scheduler.must_skip(set.index()) => self.count_skips(task, job.number, 1),
                (None, State::Idle) => return Some((job, thread)),
                _ if self.relieve(thread) => continue,
                _ => {
                    self.note_no_spare(set);
                    self.count_skips(task, job.number, 1);
                }
            }
            let stamps = &self.outputs.counters.progress.stamps[task];
            stamps.begin(self.now());
            stamps.end(self.now());
            self.scheduler.finish_job(set.index());
            self.has_skipped = true;
        }
    }

    /// A job that is skipped leaves its budget, just as one that ends early does.
    #[inline]
    pub(super) fn share_skipped(&mut self, caller: ThreadId) {
        if std::mem::take(&mut self.has_skipped) {
            self.share_slack(caller);
        }
    }

    /// The current job of `set`, once any lost releases have been skipped. No run of it may be open.
    #[inline]
    fn live_job(&mut self, set: SetId) -> Job {
        if self.now() >= self.scheduler.job(set.index()).deadline {
            self.skip_lost(set);
        }
        self.scheduler.job(set.index())
    }

    #[cold]
    fn skip_lost(&mut self, set: SetId) {
        let Some(lost) = self.scheduler.skip_lost(set.index()) else { return };
        for task in self.layout.plan.sets()[set.index()].ranks.clone().map(TaskId::new) {
            self.count_skips(task, lost.start, lost.end - lost.start);
        }
    }

    pub(super) fn count_skips(&mut self, task: TaskId, job: u64, count: u64) {
        self.outputs.counters.tasks[task].skipped.add(count);
        self.record(Fact::Skip { task, job, count });
    }
}
