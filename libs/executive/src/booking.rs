//! Telling the scheduler what threads have done without the lock.

use std::sync::atomic::Ordering::Acquire;

use rtsched_core::scheduler::{Holder, Job, Rank};
use rtsched_core::{Instant, Nanos};

use super::Executive;
use super::ids::{BodyId, HandlerId};
use super::kernel::Kernel;
use super::record::{Fact, Runner};

impl<K: Kernel> Executive<K> {
    pub(super) fn catch_up(&mut self) {
        let now = self.kernel.now();
        self.book();
        self.advance(now);
    }

    /// Books all that has begun. Only a step within a run can have ended. The clock must be read first.
    pub(super) fn book(&mut self) {
        (0..self.layout.plan.reserved().len()).for_each(|place| self.book_turn(place));
        if let Some(head) = self.scheduler.alarms().front() {
            self.scheduler.begin(Holder::Alarm, self.counters.alarms[head.handler].began.get());
        }
        self.scheduler.serve_request(self.counters.request_since.get());
        for set in 0..self.places.len() {
            if self.counters.progress.place(set) != self.places[set] {
                self.book_run(set);
            }
        }
    }

    /// Moves the scheduler on to `now`, through the work of the supervisor and the guards.
    pub(super) fn advance(&mut self, now: Instant) {
        self.spans = self.spans.max(self.counters.timer.oldest_span());
        while let Some((span, due)) = self.counters.timer.span(self.spans)
            && span.start <= now
        {
            self.note_delay(due, span.start + self.layout.plan.machine().quantum() - due);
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

    fn book_turn(&mut self, place: usize) {
        let handler = HandlerId::new(self.layout.plan.reserved()[place].index);
        let (given, holder) = (&self.counters.alarms[handler], Holder::Turn(place));
        if let id @ 1.. = given.turn_of.swap(0, Acquire) {
            let (at, step) = (given.turn_at.get(), Some(Runner::Alarm { id, handler }));
            let thread = self.layout.thread_of(BodyId::Alarm(handler));
            self.scheduler.begin_turn(place, at);
            self.threads[thread].step = step;
            if self.scheduler.claimants(at).next() == Some(holder) {
                self.note_switch(at, step);
            }
        }
        self.scheduler.begin(holder, self.counters.alarms[handler].began.get());
    }

    /// Books the jobs of the run of `set`, up to the one that has been begun or handed on.
    pub(super) fn book_run(&mut self, set: usize) {
        let (place, mut job) = (self.counters.progress.place(set), self.scheduler.job(set));
        if let Some(thread) = std::mem::replace(&mut self.places[set], place).running() {
            self.threads[thread].step = None;
        } else {
            self.note_start(&job, self.began(&job));
            self.note_switch(self.began(&job), Some(Runner::Task(self.id(&job))));
        }
        while job.rank < place.rank() {
            let stamps = &self.counters.progress.tasks[job.rank];
            let (called, end) =
                (stamps.began.get() + Nanos(stamps.lead_in.get()), stamps.ended.get());
            self.count_step(&job, called..end, (end - called, Nanos::ZERO));
            self.count_miss(&job, end, false);
            job.rank += 1;
            if job.rank < place.rank() || place.running().is_some() {
                self.note_switch(self.began(&job), Some(Runner::Task(self.id(&job))));
            }
        }
        self.scheduler.move_to(set, job.number, job.rank);
        if let Some(thread) = place.running() {
            self.threads[thread].step = Some(Runner::Task(self.id(&job)));
            self.scheduler.begin(Holder::Job(set), self.began(&job));
        }
    }

    fn began(&self, job: &Job) -> Instant {
        self.counters.progress.tasks[job.rank].began.get()
    }

    /// Beyond the blocking, a wait for its `start` is the kernel's doing, unless others have a claim or have been booked.
    pub(super) fn note_start(&mut self, job: &Job, start: Instant) {
        let due = job.release.max(self.now()).max(Instant(self.counters.last_job_end.get()));
        let is_first = || self.scheduler.claimants(start).next() == Some(Holder::Job(job.set));
        if start - due > self.layout.shortest_stall() && is_first() {
            self.note_delay(due, start - due - self.layout.plan.blocking());
        }
    }

    pub(super) fn note_switch(&mut self, at: Instant, runner: Option<Runner>) {
        self.runner = runner;
        self.recorder.record(at, Fact::Switch(runner));
    }
}
