//! Handing out [runs](super::progress), and booking what workers have done of them.

use rtsched_core::scheduler::Job;
use rtsched_core::{Instant, Nanos};

use super::Executive;
use super::ids::{SetId, TaskId, ThreadId};
use super::kernel::Kernel;
use super::progress::{Place, Run};
use super::record::{Fact, Runner};
use super::thread::State;

impl<K: Kernel> Executive<K> {
    /// Has `thread`, which holds the lock, begin `job`.
    #[inline]
    pub(super) fn begin_run(&mut self, thread: ThreadId, set: SetId, job: Job) -> Run {
        let run = self.run_from(set, job);
        self.threads[thread].begin(State::Job(job));
        self.scheduler.begin_job(set.index());
        self.outputs.counters.progress.stamps[TaskId::of(&job)].begin(self.now());
        self.booked[set] = self.outputs.counters.progress.open(thread, &run);
        run
    }

    /// Lets `thread` begin `job` by itself once that is released. A command's step needs the lock, and
    /// so does every step where priorities do not say who runs.
    #[inline]
    pub(super) fn offer(&mut self, thread: ThreadId, set: SetId, job: Job) {
        let is_command = self.layout.task(TaskId::of(&job)).task.body.is_command();
        if !is_command && self.settings.grace.is_zero() {
            let run = self.run_from(set, job);
            self.threads[thread].state = State::Offered(job);
            self.booked[set] = self.outputs.counters.progress.offer(thread, &run);
        }
    }

    /// It ends before a command, a task that is cut off, and one whose producers may not have ended.
    #[inline]
    fn run_from(&self, set: SetId, job: Job) -> Run {
        let (task, reach) = (TaskId::of(&job), self.layout.reach[TaskId::of(&job)]);
        if reach.farthest == task + 1 {
            return Run { job, end: reach.farthest, set, is_awaited: false };
        }
        let is_done = |above| self.scheduler.job(above).release > job.release;
        let end = if (0..set.index()).all(is_done) { reach.farthest } else { reach.ungated };
        let end = self.assignment.first_cut(task + 1..end).unwrap_or(end);
        Run { job, end, set, is_awaited: self.is_slack_awaited() }
    }

    /// Books, in order of time, all that workers have done since the lock was last held.
    #[inline]
    pub(super) fn book_runs(&mut self) {
        while self.book_earliest_run() > 1 {}
    }

    /// Returns how many there were to book.
    #[inline]
    fn book_earliest_run(&mut self) -> usize {
        let (progress, mut earliest, mut count) = (&self.outputs.counters.progress, None, 0);
        for (set, (place, &booked)) in progress.places().zip(&self.booked).enumerate() {
            if place != booked {
                let began = progress.stamps[place.task()].began(Instant::START);
                earliest =
                    earliest.filter(|&(first, _, _)| first <= began).or(Some((began, set, place)));
                count += 1;
            }
        }
        earliest.into_iter().for_each(|(_, set, place)| self.book_run(set.into(), place));
        count
    }

    /// Keeps the worker of `set` from beginning another step by itself. `false` if it has just begun
    /// one, which is then booked: it can preempt the holder of the lock.
    #[inline]
    pub(super) fn close_run(&mut self, set: SetId) -> bool {
        let place = self.booked[set];
        if let Err(later) = self.outputs.counters.progress.close(set, place) {
            self.book_run(set, later);
            return false;
        }
        self.booked[set] = Place::CLOSED;
        if place != Place::CLOSED && place.running().is_none() {
            let thread = self.job(set).1;
            self.threads[thread].state = State::Idle;
        }
        true
    }

    fn book_run(&mut self, set: SetId, place: Place) {
        let (job, thread) = self.job(set);
        self.booked[set] = place;
        let (first, current) = (TaskId::of(&job), place.task());
        let mut start = self.began(first, &job);
        if let State::Offered(_) = self.threads[thread].state {
            self.advance_to(start);
            self.note_delay(self.scheduler.held(set.index()), job.release);
            self.threads[thread].begin(State::Job(job));
            self.scheduler.begin_job(set.index());
            self.note_switch(start, first);
        }
        if current == first {
            return;
        }
        let since = start;
        for task in (first.index()..current.index()).map(TaskId::new) {
            let end = self.outputs.counters.progress.stamps[task].ended(start).unwrap_or(start);
            self.count_step(task, start - job.release, end - start, end);
            self.count_blocked(task, Nanos::ZERO);
            start = self.began(task + 1, &job);
            self.note_switch(start, task + 1);
        }
        self.advance_to(start);
        let cpu_time = self.threads[thread].newly_used(start - since);
        self.scheduler.finish_jobs_before(set.index(), current.index(), cpu_time);
        self.threads[thread].begin(State::Job(Job { rank: current.index(), ..job }));
    }

    #[inline]
    fn began(&self, task: TaskId, job: &Job) -> Instant {
        self.outputs.counters.progress.stamps[task].began(job.release).unwrap_or(job.release)
    }

    #[inline]
    fn note_switch(&mut self, at: Instant, task: TaskId) {
        self.runner = Some(Runner::Task(task));
        self.outputs.record(at, Fact::Switch(self.runner));
    }
}
