//! Telling the scheduler what threads have done without the lock.

use std::sync::atomic::Ordering::Acquire;

use rtsched_core::scheduler::{Holder, Job, Rank};
use rtsched_core::{Instant, Nanos};

use super::Executive;
use super::ids::{BodyId, LaneId, ReservedId, ThreadId};
use super::kernel::Kernel;
use super::progress::Place;
use super::record::{Fact, Runner};

impl<K: Kernel> Executive<K> {
    /// Brings the scheduler up to the present.
    pub fn catch_up(&mut self) {
        let now = self.kernel.now();
        self.book();
        self.advance(now);
    }

    /// Books the steps, turns and requests that have begun. Their order does not matter, since each
    /// has its own stamp and none can have ended. The clock must be read first.
    pub(super) fn book(&mut self) {
        for lane in self.lanes.indices() {
            let place = self.counters.progress.place(lane);
            if let Some(thread) = place.running() {
                self.book_run(lane, place, thread);
            }
        }
        self.layout.reserved().for_each(|id| self.book_turn(id));
        if let Some((_, ticket)) = self.scheduler.head() {
            let began = self.counters.progress.handlers[ticket.handler].get();
            self.scheduler.begin(Holder::Alarm, began);
        }
        self.scheduler.serve_request(self.counters.request_since.get());
    }

    /// Moves the scheduler on to `now`, through the work of the supervisor and the guards.
    pub(super) fn advance(&mut self, now: Instant) {
        while let Some(span) = self.counters.timer.span(self.spans).filter(|it| it.start <= now) {
            self.scheduler.advance(span.start);
            if span.end == Instant::NEVER {
                self.scheduler.work(Rank::HIGHEST, now);
                break;
            }
            self.scheduler.work(Rank::HIGHEST, span.end);
            self.spans += 1;
        }
        self.scheduler.advance(now);
        if !self.stall.is_zero() {
            self.count_stall();
        }
    }

    fn book_turn(&mut self, id: ReservedId) {
        let ((handler, thread), holder) = (self.layout.handler_of(id), Holder::Turn(id.index()));
        let given = &self.counters.reserved[id];
        let (alarm, at) = (given.turn_of.load(Acquire), given.turn_at.get());
        if std::mem::replace(&mut self.turns[id], alarm) != alarm {
            self.scheduler.begin_turn(id.index(), at);
            self.threads[thread].step = Some(BodyId::Alarm(handler));
            if self.scheduler.claimants(at).next() == Some(holder) {
                self.note_switch(at, Some(Runner::Alarm { id: alarm, handler }));
                self.kernel.prefer(thread);
            }
        }
        self.scheduler.begin(holder, self.counters.progress.handlers[handler].get());
    }

    /// Books the jobs of a run up to the one at this `place`, which `thread` has begun.
    pub(super) fn book_run(&mut self, lane: LaneId, place: Place, thread: ThreadId) {
        let mut job = self.lanes[lane].job;
        if std::mem::replace(&mut self.lanes[lane].place, place).running().is_none() {
            self.note_start(&job, self.began(&job), self.now());
            self.note_switch(self.began(&job), Some(Runner::Task(self.id(&job))));
        }
        while job.rank < place.rank() {
            let stamps = &self.counters.progress.tasks[job.rank];
            let (called, end) =
                (stamps.began.get() + Nanos(stamps.lead_in.get()), stamps.ended.get());
            self.count_step(&job, called..end, (end - called, Nanos::ZERO));
            self.count_miss(&job, end, false);
            job.rank += 1;
            self.note_switch(self.began(&job), Some(Runner::Task(self.id(&job))));
        }
        self.threads[thread].step = Some(BodyId::Task(self.id(&job)));
        self.move_lane(lane, job);
    }

    /// Makes `job` the current one of `lane`. A set is as far as the slowest of its lanes.
    pub(super) fn move_lane(&mut self, lane: LaneId, job: Job) {
        self.lanes[lane].job = job;
        let set = self.layout.lanes[lane].set;
        let slowest = &self.lanes[self.lane_of_set(set)];
        self.scheduler.move_to(set, slowest.job.number, slowest.job.rank);
        if slowest.place.running().is_some() {
            self.scheduler.begin(Holder::Job(set), self.began(&slowest.job));
        }
    }

    #[inline]
    pub(super) fn lane_of_set(&self, set: usize) -> LaneId {
        if !self.layout.is_best_effort() {
            return LaneId::new(set);
        }
        let lanes = self.layout.lanes_of(set);
        lanes.min_by_key(|&lane| self.lanes[lane].job.number).expect("each set has a lane")
    }

    fn began(&self, job: &Job) -> Instant {
        self.counters.progress.tasks[job.rank].began.get()
    }

    /// Whoever kept `job` from its `start` still has a claim to the core, or had taken the lock by
    /// the `last_review`. Any other wait was the kernel's doing.
    pub(super) fn note_start(&mut self, job: &Job, start: Instant, last_review: Instant) {
        let (due, set) = (job.release.max(last_review), self.layout.plan.tasks()[job.rank].set);
        let is_first = || self.scheduler.claimants(start).next() == Some(Holder::Job(set));
        if start - due > self.layout.shortest_stall() && is_first() {
            self.note_delay(due, self.counters.timer.less_own_work(due..start));
        }
    }

    pub(super) fn note_switch(&mut self, at: Instant, runner: Option<Runner>) {
        self.runner = runner;
        self.outputs.recorder.record(at, Fact::Switch(runner));
    }
}
