//! Beginning and ending jobs, and waking the worker whose turn it is.

use rtsched_core::model::OnOverrun;
use rtsched_core::scheduler::{Holder, Job, Usage};
use rtsched_core::time::MAX_DURATION;
use rtsched_core::{Instant, Task};

use super::Executive;
use super::ids::{LaneId, TaskId, ThreadId};
use super::kernel::Kernel;
use super::layout::Layout;
use super::progress::{Place, Run};
use super::review::Rearm;
use super::step::StepResult;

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

/// How far some tasks that run one after another have come.
pub(super) struct Lane {
    /// The unfinished job, or else the next.
    pub job: Job,
    /// Its word, as last booked.
    pub place: Place,
}

impl Lane {
    pub fn new(layout: &Layout, first: usize) -> Self {
        Self { job: Job::new(&layout.plan, first, 0), place: Place::CLOSED }
    }
}

impl<K: Kernel> Executive<K> {
    /// What the worker `thread` does before the first release.
    pub fn first_job(&mut self, thread: ThreadId) -> Action {
        match self.threads[thread].lane {
            Some(lane) if self.keeps_time(thread, lane) => self.sleep(thread, lane, Instant::START),
            _ => Action::Wait,
        }
    }

    /// What it does next. It has just read `now`, after the step with this `result` if any.
    pub fn next_job(
        &mut self,
        thread: ThreadId,
        result: Option<&StepResult>,
        now: Instant,
    ) -> Action {
        let (rank, last_review, mut owed) = (self.enter(thread), self.now(), None);
        if let Some(result) = result {
            self.advance(result.end);
            owed = self.end_job(thread, result);
            self.note_end(rank, now);
        } else if let Some(lane) = self.threads[thread].lane {
            let job = self.lanes[lane].job;
            if self.acting_for(job.rank) == thread {
                self.note_start(&job, now, last_review);
            }
        }
        if self.halt.is_some() {
            self.leave();
            return Action::Wait;
        }
        self.advance(now);
        let action = owed.map_or_else(|| self.scheduled(thread), Action::Run);
        self.review(rank, Rearm::Later);
        action
    }

    pub(super) fn task(&self, job: &Job) -> &Task {
        &self.layout.plan.tasks()[job.rank].task
    }

    pub(super) fn id(&self, job: &Job) -> TaskId {
        self.layout.id_at(job.rank)
    }

    /// Returns any job that `thread` must catch up on.
    fn end_job(&mut self, thread: ThreadId, result: &StepResult) -> Option<Run> {
        if self.threads[thread].is_cut_off && self.halt.is_none() {
            return self.end_cut_job(thread, result);
        }
        self.end_step(thread);
        let lane = self.threads[thread].lane.filter(|_| self.halt.is_none())?;
        let (job, set) = (self.lanes[lane].job, self.layout.lanes[lane].set);
        self.close_run(lane);
        let mut usage = Usage::default();
        if self.lane_of_set(set) == lane {
            usage = self.scheduler.usage(Holder::Job(set), result.cpu_time);
            self.scheduler.cover_overshoot(set, false);
        }
        self.finish_job(lane);
        // One that hurts nobody else is not checked in time for its own next release.
        if self.count_job(&job, result, usage) && self.task(&job).on_overrun == OnOverrun::Skip {
            let tasks = &self.layout.lanes[lane].tasks;
            if tasks.start + 1 == tasks.end {
                self.skip_to(lane, result.end.0.div_ceil(self.task(&job).period.0));
            }
        }
        None
    }

    /// Moves `lane` on to its next job.
    pub(super) fn finish_job(&mut self, lane: LaneId) {
        let (job, tasks) = (self.lanes[lane].job, &self.layout.lanes[lane].tasks);
        let next = match job.rank + 1 < tasks.end {
            true => Job { rank: job.rank + 1, ..job },
            false => Job::new(&self.layout.plan, tasks.start, job.number + 1),
        };
        self.move_lane(lane, next);
    }

    /// Skips the releases of `lane` before the one with this `number`, if it is at the start of one.
    #[cold]
    fn skip_to(&mut self, lane: LaneId, number: u64) {
        let (job, tasks) = (self.lanes[lane].job, self.layout.lanes[lane].tasks.clone());
        if job.number < number && job.rank == tasks.start {
            for rank in job.rank..tasks.end {
                self.count_skips(&Job { rank, ..job }, number - job.number);
            }
            self.move_lane(lane, Job::new(&self.layout.plan, job.rank, number));
        }
    }

    /// Has `lane` released no more, and charged nothing: its next job is put off for a year.
    pub(super) fn deactivate(&mut self, lane: LaneId) {
        while !self.close_run(lane) {}
        let first = self.layout.lanes[lane].tasks.start;
        let number =
            (self.now() + MAX_DURATION * 365).0 / self.layout.plan.tasks()[first].task.period.0;
        self.move_lane(lane, Job::new(&self.layout.plan, first, number));
    }

    fn scheduled(&mut self, thread: ThreadId) -> Action {
        self.rejoin(thread);
        let Some(lane) = self.threads[thread].lane else { return Action::Wait };
        if self.acting_for(self.lanes[lane].job.rank) == thread {
            self.close_run(lane);
            if self.due_job(lane) == Some(thread) {
                let run = self.run_from(lane);
                self.counters.progress.tasks[run.job.rank].began.set(self.now());
                self.lanes[lane].place = self.counters.progress.open(thread, &run);
                self.book_run(lane, self.lanes[lane].place, thread);
                return Action::Run(run);
            }
        }
        // The worker that a spare stands in for may have come back while that was in a step.
        let worker = self.threads[thread].post;
        if worker != thread && !self.threads[worker].is_cut_off {
            self.kernel.wake(worker);
        }
        let (job, mut release) = (self.lanes[lane].job, self.lanes[lane].job.release);
        if job.rank != self.layout.lanes[lane].tasks.start {
            release = release + self.task(&job).period;
        }
        match release > self.now() && self.keeps_time(thread, lane) {
            true => self.sleep(thread, lane, release),
            false => Action::Wait,
        }
    }

    /// One timer serves all sets that are released together, so that the first task does not start
    /// behind the wake-ups of all the others. Those are woken as the job before them ends.
    fn keeps_time(&self, thread: ThreadId, lane: LaneId) -> bool {
        let lane = &self.layout.lanes[lane];
        lane.has_timer && self.acting_for(lane.tasks.start) == thread
    }

    /// Has `thread` sleep until `release`. A job that waits for nobody then needs no lock to begin.
    fn sleep(&mut self, thread: ThreadId, lane: LaneId, release: Instant) -> Action {
        let job = self.lanes[lane].job;
        if release >= self.end {
            return Action::Wait;
        }
        let is_free = self.layout.seats[job.rank].waits_for.is_empty();
        if job.release == release && is_free && self.cut_of(&job).is_err() {
            self.offer(thread, lane);
        }
        Action::Sleep(release)
    }

    /// Wakes the worker of the job that is next. Its end wakes the one after. Where priorities
    /// decide nothing, all that may start are woken.
    pub(super) fn dispatch(&mut self) {
        for lane in self.lanes.indices() {
            let is_waiting = self.is_released(lane) && self.lanes[lane].place == Place::CLOSED;
            if is_waiting && let Some(thread) = self.due_job(lane) {
                self.offer(thread, lane);
                self.kernel.wake(thread);
            }
            if self.is_released(lane) && !self.layout.is_best_effort() {
                return;
            }
        }
    }

    fn is_released(&self, lane: LaneId) -> bool {
        self.lanes[lane].job.release <= self.now()
    }

    /// A thread for the job of `lane`, if that may start now, once all that cannot run are skipped.
    /// No run of the lane may be open.
    fn due_job(&mut self, lane: LaneId) -> Option<ThreadId> {
        let (set, is_enforced) = (self.layout.lanes[lane].set, !self.layout.is_best_effort());
        loop {
            if self.now() >= self.lanes[lane].job.deadline {
                self.skip_to(lane, self.now().0 / self.layout.plan.sets()[set].period.0);
            }
            let job = self.lanes[lane].job;
            if !self.is_released(lane) || job.release >= self.end || !self.has_inputs(&job) {
                return None;
            }
            let thread = self.acting_for(job.rank);
            match self.cut_of(&job) {
                Ok(place) => self.pass_over(place, &job),
                _ if is_enforced && self.scheduler.must_skip(set) => self.count_skips(&job, 1),
                _ if !self.threads[thread].is_cut_off => return Some(thread),
                _ if self.relieve(thread, lane) => continue,
                _ => self.count_skips(&job, 1),
            }
            self.finish_job(lane);
        }
    }

    /// Whether each producer of `job` has ended every job that was released no later.
    fn has_inputs(&self, job: &Job) -> bool {
        self.layout.seats[job.rank].waits_for.iter().all(|&producer| {
            let at = self.lanes[self.layout.lane_of(producer)].job;
            let has_ended = at.rank > producer;
            job.release < if has_ended { at.release + self.task(&at).period } else { at.release }
        })
    }

    /// Lets `thread` begin the job of `lane` by itself once that is released. A command's step
    /// needs the lock, and so does every step where priorities decide nothing.
    fn offer(&mut self, thread: ThreadId, lane: LaneId) {
        if !self.task(&self.lanes[lane].job).body.is_command() && !self.layout.is_best_effort() {
            self.lanes[lane].place = self.counters.progress.offer(thread, &self.run_from(lane));
        }
    }

    /// It ends before a task that is cut off. It is one job if producers may not have ended.
    fn run_from(&self, lane: LaneId) -> Run {
        let job = self.lanes[lane].job;
        let is_done =
            || self.lanes.raw[..lane.index()].iter().all(|it| it.job.release > job.release);
        let mut end = self.layout.seats[job.rank].reach;
        if self.layout.lanes[lane].has_producers && !is_done() {
            end = job.rank + 1;
        }
        let (Ok(next_cut) | Err(next_cut)) = self.cut_of(&job);
        end = self.cuts.get(next_cut).map_or(end, |cut| end.min(cut.job.rank));
        Run { job, end, lane, is_awaited: self.scheduler.is_slack_awaited() }
    }

    /// Keeps the worker of `lane` from beginning another step by itself. `false` if it has just
    /// begun one, which is then booked: it can preempt the holder of the lock.
    pub(super) fn close_run(&mut self, lane: LaneId) -> bool {
        if let Err(later) = self.counters.progress.close(lane, self.lanes[lane].place) {
            self.book_run(lane, later, later.running().expect("a worker only ever begins a step"));
            return false;
        }
        self.lanes[lane].place = Place::CLOSED;
        true
    }

    /// The next release of a lane whose timer belongs to a worker that is cut off. A lane below one
    /// that has a job is woken by that.
    pub(super) fn orphaned_release(&self) -> Instant {
        let mut earliest = Instant::NEVER;
        for (lane, shape) in self.layout.lanes.iter_enumerated().filter(|_| !self.cuts.is_empty()) {
            let is_orphaned = self.threads[self.acting_for(shape.tasks.start)].is_cut_off;
            if !self.is_released(lane) && shape.has_timer && is_orphaned {
                earliest = earliest.min(self.lanes[lane].job.release);
            } else if self.is_released(lane) && !self.layout.is_best_effort() {
                break;
            }
        }
        earliest
    }
}
