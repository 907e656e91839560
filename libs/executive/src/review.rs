//! What every call ends in: making the threads as the scheduler wants them.

use rtsched_core::scheduler::{Holder, Level, Rank};
use rtsched_core::{Instant, Nanos};

use super::gate::State;
use super::ids::{BodyId, ThreadId};
use super::kernel::Kernel;
use super::layout::Role;
use super::record::Runner;
use super::{Executive, Halt};

/// The least time between two checks, so that tasks run even if the `job-overhead` is far too small.
const SHORTEST_PAUSE: Nanos = Nanos::micros(20);

impl<K: Kernel> Executive<K> {
    /// For the supervisor or a guard. If it `has_waited` for the lock, whoever had that has yet to switch away.
    pub fn check(&mut self, caller: ThreadId, has_waited: bool) {
        if self.counters.has_closed() {
            return;
        }
        let (now, rank) = (self.kernel.now(), self.enter(caller));
        self.advance(now);
        if now >= self.end {
            self.stop(Halt::Asked);
        }
        if has_waited {
            let machine = self.layout.plan.machine();
            self.scheduler.work(rank, now + machine.check() + machine.quantum());
        }
        self.forget_check();
        self.review(rank);
    }

    /// Returns where the `caller` is among those who can be entitled to the core.
    pub(super) fn enter(&mut self, caller: ThreadId) -> Rank {
        self.caller = Some(caller);
        self.book();
        self.rank_of(caller)
    }

    pub(super) fn leave(&mut self) {
        if let Some((caller, priority)) = self.caller.take().zip(self.lowering.take()) {
            self.set_priority(caller, priority);
        }
    }

    /// Cuts steps off, wakes whoever is next, places the alarm, moves the supervisor's timer and
    /// leaves. The call has been our own work at this `rank`.
    pub(super) fn review(&mut self, mut rank: Rank) {
        self.police();
        let mut at_the_latest = self.dispatch();
        if self.halt.is_none() {
            let requests = self.scheduler.place_requests();
            if self.place_alarm() == Some(false) {
                // The supervisor must raise it, and it holds no time until then. The decider is left
                // as it is, since the caller may have its priority from that.
                at_the_latest = Instant::START;
                rank = rank.min(self.scheduler.rank(Holder::Alarm));
            } else {
                self.set_level(ThreadId::DECIDER, requests);
            }
            at_the_latest = at_the_latest.min(self.end);
            self.publish();
        }
        self.admit_deferred();
        self.note_runner();
        let is_asleep = self.caller != Some(ThreadId::SUPERVISOR);
        let stray = if is_asleep { self.counters.timer.armed() } else { Instant::NEVER };
        let now = self.note_work(rank);
        // A check that comes after the next review can be left as it is until then.
        if self.next_check <= self.scheduler.next_end() {
            self.next_check = self.scheduler.next_check(stray).max(self.next_check);
        }
        let due = self.next_check.min(self.scheduler.next_move()).max(now + SHORTEST_PAUSE);
        self.set_timer(due.min(at_the_latest), rank);
        self.leave();
    }

    /// A review only puts the check off. That is not enough once slack has been taken or promised.
    pub(super) fn forget_check(&mut self) {
        self.next_check = Instant::START;
    }

    /// Wakes the supervisor if that gains more than it takes, which is our own work at this `rank`.
    pub(super) fn set_timer(&mut self, due: Instant, rank: Rank) {
        self.counters.timer.move_to(due);
        let is_sooner =
            due.max(self.now()) + self.layout.plan.machine().check() < self.counters.timer.armed();
        if is_sooner && self.caller != Some(ThreadId::SUPERVISOR) {
            self.kernel.wake(ThreadId::SUPERVISOR);
            self.note_work(rank);
        }
    }

    /// The caller keeps the core until it has switched away. Returns the present.
    fn note_work(&mut self, rank: Rank) -> Instant {
        let (now, quantum) = (self.kernel.now(), self.layout.plan.machine().quantum());
        let goes_on = self.caller.is_some_and(|it| self.threads[it].step.is_some());
        self.scheduler.work(rank, if goes_on { now } else { now + quantum });
        now
    }

    /// Cuts off all who have had what they may. One that is not in its step is not at fault.
    pub(super) fn police(&mut self) {
        // A run may have ended jobs since the caller read the clock. Their time must pass before the bill.
        self.advance(Instant(self.counters.last_job_end.get()));
        self.scheduler.bill();
        let mut below = Rank::LOWEST;
        while let Some(holder) = self.scheduler.next_suspect(&mut below) {
            self.forget_check();
            if let Some((step, thread)) = self.step_of(holder)
                && let Some(cpu_time) = self.kernel.step_time(thread)
                && self.scheduler.police(holder, cpu_time)
                && !matches!(holder, Holder::Job(set) if !self.close_run(set))
            {
                self.cut_off(step.body(), thread, cpu_time);
            }
        }
    }

    /// Takes real-time priority from `thread`, and goes on without its step.
    fn cut_off(&mut self, body: BodyId, thread: ThreadId, cpu_time: Nanos) {
        self.threads[thread].is_cut_off = true;
        self.counters.process(body).cut_off_at.set(self.now());
        self.set_level(thread, Level::Ordinary);
        match body {
            BodyId::Task(task) => self.cut_job(self.layout.task(task).set, thread, cpu_time),
            BodyId::Alarm(handler) => self.abort_alarms(handler, State::Stuck),
        }
    }

    pub(super) fn end_step(&mut self, thread: ThreadId) {
        let step = self.threads[thread].step.take().expect("it is in a step");
        if std::mem::take(&mut self.threads[thread].is_cut_off) {
            self.counters.process(step.body()).cut_off_at.set(Instant::NEVER);
        }
    }

    pub(super) fn rank_of(&self, thread: ThreadId) -> Rank {
        self.scheduler.rank(match &self.layout.roles[self.threads[thread].post] {
            Role::Supervisor | Role::Guard(_) => return Rank::HIGHEST,
            Role::IdleDecider | Role::Spare => return Rank::LOWEST,
            _ if self.threads[thread].level == Level::Ordinary => return Rank::LOWEST,
            Role::Decider => Holder::Request,
            Role::Worker(tasks) => Holder::Job(self.layout.plan.tasks()[tasks.start].set),
            &Role::Handler(id) => self.layout.place_of(id).map_or(Holder::Alarm, Holder::Turn),
        })
    }

    /// The step that `holder` is in, and its thread.
    fn step_of(&self, holder: Holder) -> Option<(Runner, ThreadId)> {
        let of_alarm = |handler: usize| self.layout.thread_of(BodyId::Alarm(handler.into()));
        let thread = match holder {
            Holder::Turn(place) => of_alarm(self.layout.plan.reserved()[place].index),
            Holder::Alarm => of_alarm(self.scheduler.alarms().front()?.handler),
            Holder::Job(set) => self.places[set].running()?,
            Holder::Request => return None,
        };
        Some((self.threads[thread].step?, thread))
    }

    /// Records who has the core, whether anyone watches or not, so that watching costs it nothing.
    fn note_runner(&mut self) {
        let next = self.scheduler.claimants(self.now()).find_map(|holder| self.step_of(holder));
        if self.runner != next.map(|(runner, _)| runner) {
            self.note_switch(self.now(), next.map(|(runner, _)| runner));
        }
        next.into_iter().for_each(|(_, thread)| self.kernel.prefer(thread));
    }
}
