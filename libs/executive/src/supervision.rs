//! Keeping the account up to date, and acting on it: the supervisor's rounds, and the part of them
//! that other threads do in passing.

use std::sync::atomic::{Ordering::SeqCst, fence};

use rtsched_core::scheduler::{Holder, Level};
use rtsched_core::{Instant, Nanos};

use super::ids::{BodyId, SetId, ThreadId};
use super::kernel::Kernel;
use super::layout::Role;
use super::thread::{State, Thread};
use super::watch::{Expected, SHORTEST_PAUSE, Watch};
use super::{Executive, Halt};

impl<K: Kernel> Executive<K> {
    /// The supervisor's first wait. It is not in the way of the first release.
    pub fn first_watch(&mut self) -> Watch {
        let mut watch = std::mem::take(&mut self.unused_watch);
        self.renew(&mut watch, Instant::START);
        watch
    }

    /// Does whatever is due after that wait, and makes it the next. Returns `false` once the
    /// executive has stopped.
    pub fn round(&mut self, watch: &mut Watch) -> bool {
        if self.halt.is_none() {
            let (now, due) = (self.kernel.now(), self.next_round());
            let served = self.charge(now, now - due);
            // A wait for a decision is not the kernel's doing.
            self.note_delay(now - due.max(self.decided_at) - served, due);
            self.police();
            self.dispatch();
        }
        if self.now() >= self.settings.end {
            self.stop(Halt::Asked);
        }
        if self.halt.is_some() {
            return false;
        }
        self.place_decider(ThreadId::SUPERVISOR);
        self.place_alarm(ThreadId::SUPERVISOR);
        self.note_runner();
        let now = self.kernel.now();
        self.yield_top(self.next_round().min(self.now()), now);
        self.renew(watch, now + SHORTEST_PAUSE);
        true
    }

    /// Says that the supervisor or a guard has had the core `since` an instant, and gives it up `now`.
    pub(super) fn yield_top(&mut self, since: Instant, now: Instant) {
        self.scheduler.yield_at(now);
        self.outputs.counters.note_top(since..now, self.layout.plan.machine().switch());
    }

    /// Has `watch` last until something is due, and at least until `earliest`.
    fn renew(&mut self, watch: &mut Watch, earliest: Instant) {
        let (now, mut latest) = (self.now(), self.next_move());
        watch.steps.clear();
        self.scheduler.inspections(|inspection| match inspection.job {
            Some(job) => watch.steps.push(Expected::new(&job, &inspection, now)),
            None => latest = latest.min(inspection.due),
        });
        let due = watch.begin(&self.layout, now);
        watch.until = due.min(latest).max(earliest);
        self.outputs.counters.next_round.set(watch.until.0);
        self.outputs.counters.latest_round.set(latest.0);
    }

    fn next_round(&self) -> Instant {
        Instant(self.outputs.counters.next_round.get())
    }

    /// Called by a `decider` after each request, to pay for it and to have its alarm placed. The idle
    /// decider has nothing to pay, and has placed it.
    pub fn end_request(&mut self, decider: ThreadId) {
        if self.halt.is_none() && decider == ThreadId::DECIDER {
            self.reconsider(decider);
            self.note_runner();
        }
    }

    /// After a job has ended: passes what it left to an alarm or to requests that are waiting.
    ///
    /// The next inspection stands. It lets the jobs that follow have no more than this one left.
    #[inline]
    pub(super) fn share_slack(&mut self, caller: ThreadId) {
        if self.halt.is_some() || !self.is_slack_awaited() {
            return;
        }
        if self.scheduler.level() == Level::Top {
            // The end of its time on top allows for the jobs above it.
            let head = self.head().map_or(caller, |head| head.thread);
            let is_above = self.priority(caller) > self.priority(head);
            let is_last = self.scheduler.entitled_set().is_none();
            if !is_above || is_last && self.is_decider_waiting() {
                self.reconsider(caller);
            }
            return;
        }
        let is_news = self.scheduler.front().is_none()
            || self.is_decider_waiting()
                && self.scheduler.request_level() != self.threads[ThreadId::DECIDER].level
            || self.scheduler.is_stealing() && self.must_move_alarm();
        if is_news {
            self.place(caller, |executive| executive.scheduler.next_move());
        }
    }

    #[inline]
    pub(super) fn is_slack_awaited(&self) -> bool {
        self.is_decider_waiting() || self.scheduler.alarms().len() > 0
    }

    #[inline]
    fn is_decider_waiting(&self) -> bool {
        self.threads[ThreadId::DECIDER].level != self.scheduler.best_request_level()
    }

    /// Whether it must, once the progress of preempted jobs is counted.
    fn must_move_alarm(&mut self) -> bool {
        if self.booked.iter().any(|place| place.running().is_some()) {
            self.charge(self.now(), Nanos::ZERO);
            self.scheduler.settle();
        }
        self.scheduler.placement().level() != self.scheduler.level()
    }

    /// As much of a round as a thread that can be preempted may do.
    pub(super) fn reconsider(&mut self, caller: ThreadId) {
        self.place(caller, Self::next_due);
    }

    /// Lowers whoever must be lowered. It wakes the supervisor only to raise an alarm, or if that
    /// would sleep past what is `due`.
    fn place(&mut self, caller: ThreadId, due: fn(&mut Self) -> Instant) {
        self.catch_up();
        let (is_in_the_way, priority) = (self.is_in_the_way(caller), self.priority(caller));
        let rises = self.scheduler.placement().is_top() && self.scheduler.level() != Level::Top;
        if !rises {
            self.place_decider(caller);
            self.place_alarm(caller);
        }
        if is_in_the_way {
            self.scheduler.yield_at(self.kernel.now());
        }
        let due = due(self);
        self.outputs.counters.latest_round.lower_to(due.0);
        // The supervisor can preempt this thread, and must have seen that before it is asked.
        fence(SeqCst);
        if rises || due + SHORTEST_PAUSE < self.next_round() {
            self.wake_supervisor();
        }
        if self.priority(caller) < priority {
            self.kernel.set_priority(caller, self.priority(caller));
        }
    }

    /// A `caller` that lowers itself can lose the core there and then, with the rest of its work
    /// undone. So that is only noted here, and [`place`](Self::place) does it last.
    pub(super) fn move_thread(&mut self, thread: ThreadId, level: Level, caller: ThreadId) {
        if thread == caller && self.layout.priority(thread, level) < self.priority(thread) {
            self.threads[thread].level = level;
        } else {
            self.set_level(thread, level);
        }
    }

    /// Whether `thread` keeps the core from the job that is entitled to it. One below that job runs
    /// only while it sleeps, and takes nothing from it.
    #[inline]
    pub(super) fn is_in_the_way(&self, thread: ThreadId) -> bool {
        let front = self.scheduler.entitled_set();
        let Thread { post, level, .. } = self.threads[thread];
        if let (Role::Worker(tasks), Level::Top, Some(front)) =
            (&self.layout.roles[post], level, front)
        {
            return tasks.start.index() <= self.scheduler.job(front).rank;
        }
        let entitled = front.map(|set| self.job(set.into()).1);
        let entitled = entitled.or_else(|| self.turn_runner().map(|(_, thread)| thread));
        let entitled = entitled.or_else(|| self.head().map(|head| head.thread));
        entitled.is_none_or(|entitled| self.priority(thread) >= self.priority(entitled))
    }

    /// The supervisor then waits for the lock and lends the caller its priority, so from here on
    /// the caller cannot be preempted.
    pub(super) fn wake_supervisor(&mut self) {
        self.outputs.counters.latest_round.set(0);
        self.kernel.wake(ThreadId::SUPERVISOR);
        let now = self.kernel.now();
        self.outputs.counters.next_round.lower_to(now.0);
        self.scheduler.yield_at(now);
    }

    /// Moves the scheduler on to `now`, through all that workers have done by themselves.
    #[inline]
    pub(super) fn advance(&mut self, now: Instant) {
        self.book_runs();
        self.advance_to(now);
    }

    #[inline]
    pub(super) fn advance_to(&mut self, now: Instant) {
        self.book_guards(now);
        self.scheduler.advance(now);
    }

    /// Books what the guards and the supervisor have done without the lock.
    #[inline]
    fn book_guards(&mut self, now: Instant) {
        if !self.turns.is_empty() {
            self.book_turns(now);
        }
        self.excuse_glances(now);
    }

    #[inline]
    pub(super) fn excuse_glances(&mut self, now: Instant) {
        let counters = &self.outputs.counters;
        if counters.glances.get() != self.glances && counters.last_glance.get() <= now.0 {
            let before = std::mem::replace(&mut self.glances, counters.glances.get());
            self.scheduler
                .excuse(self.layout.plan.machine().glance() * (self.glances - before), now);
        }
    }

    /// Brings the scheduler up to the present, and up to date with everyone's CPU time.
    pub(super) fn catch_up(&mut self) {
        let now = self.kernel.now();
        self.charge(now, Nanos::ZERO);
        self.scheduler.settle();
    }

    /// Neither `excused` nor the decider's time counts against whoever was entitled to the core.
    /// Returns the decider's.
    pub(super) fn charge(&mut self, now: Instant, excused: Nanos) -> Nanos {
        self.book_runs();
        let served = self.newly_used(ThreadId::DECIDER);
        let level = self.threads[ThreadId::DECIDER].level;
        let is_in_the_way = !served.is_zero() && self.is_in_the_way(ThreadId::DECIDER);
        self.book_guards(now);
        self.scheduler.advance_excusing(now, excused + served * u64::from(is_in_the_way));
        if !served.is_zero() && level != Level::Ordinary {
            self.scheduler.charge_requests(served);
        }
        for set in self.layout.sets() {
            if self.scheduler.may_have_run(Holder::Job(set.index()))
                && let Some(thread) = self.running(set)
            {
                let cpu_time = self.newly_used(thread);
                self.scheduler.charge_job(set.index(), cpu_time);
            }
        }
        if self.scheduler.may_have_run(Holder::Alarm)
            && let Some(head) = self.head()
            && self.threads[head.thread].state == State::Alarm
        {
            let cpu_time = self.newly_used(head.thread);
            self.scheduler.charge_alarm(cpu_time);
        }
        served
    }

    pub(super) fn newly_used(&mut self, thread: ThreadId) -> Nanos {
        match self.kernel.is_in_step(thread) {
            true => self.threads[thread].newly_used(self.kernel.cpu_time(thread)),
            false => Nanos::ZERO,
        }
    }

    /// Cuts off whoever has had all that it may. A thread that has yet to reach its step, or has
    /// just left it, is not at fault.
    fn police(&mut self) {
        while let Some(holder) = self.scheduler.out_of_time().filter(|_| self.halt.is_none()) {
            let thread = match holder {
                Holder::Job(set) => self.running(set.into()),
                Holder::Alarm => self.head().map(|head| head.thread),
            };
            match holder {
                _ if thread.is_none_or(|thread| !self.kernel.is_in_step(thread)) => return,
                Holder::Job(set) => self.cut_job(set.into()),
                Holder::Alarm => self.cut_alarm(),
            }
        }
    }

    fn place_decider(&mut self, caller: ThreadId) {
        self.move_thread(ThreadId::DECIDER, self.scheduler.request_level(), caller);
    }

    fn next_due(&mut self) -> Instant {
        self.scheduler.next_inspection().min(self.next_move())
    }

    /// When anything but an inspection is due.
    fn next_move(&self) -> Instant {
        let orphans = self.layout.sets().filter_map(|set| self.orphaned_release(set));
        orphans.fold(self.settings.end, Instant::min).min(self.scheduler.next_move())
    }

    /// The next release of `set`, if its timer belongs to a worker that was cut off.
    fn orphaned_release(&self, set: SetId) -> Option<Instant> {
        let first = self.layout.plan.sets()[set.index()].ranks.start;
        let thread = self.assignment.acting(self.layout.thread_of(BodyId::Task(first.into())));
        let is_orphan = matches!(self.threads[thread].state, State::CutJob(_))
            && self.layout.plan.has_timer(first);
        let (job, _) = is_orphan.then(|| self.job(set))?;
        [job.release, self.scheduler.next_release(set.index())]
            .into_iter()
            .find(|&release| release > self.now())
    }
}
