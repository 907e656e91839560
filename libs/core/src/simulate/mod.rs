//! An event-driven run of the [`Scheduler`] on cores that do exactly what they are told.

mod cores;
mod reserved;

use std::collections::VecDeque;
use std::sync::Arc;

use cores::Routed;
pub use cores::simulate_cores;
use reserved::Reservation;

use crate::plan::Plan;
use crate::scheduler::{
    Admission, Ask, Job, Level, Placement, Scheduler, Sender, SetStatus, Snapshot,
};
use crate::time::{Instant, Nanos};

/// Without an end given, a run stops at most this long after its last alarm.
pub const MAX_TAIL: Nanos = Nanos::secs(10);
/// The most slices that a run records. It goes on beyond them only for its alarms.
pub const MAX_SLICES: usize = 200_000;
/// The most events that a run handles.
pub const MAX_EVENTS: u64 = 50_000_000;

/// An alarm to submit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// When.
    pub at: Instant,
    /// What it asks for.
    pub ask: Ask,
}

/// Who has the core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Runner {
    /// The task of this rank.
    Task(usize),
    /// The alarm with this id.
    Alarm(u64),
}

/// An unbroken run of one job or alarm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slice {
    /// Who ran.
    pub runner: Runner,
    /// From when.
    pub start: Instant,
    /// Until when.
    pub end: Instant,
}

/// What became of an [`Arrival`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AlarmRun {
    /// What was submitted.
    pub arrival: Arrival,
    /// The answer.
    pub admission: Admission,
    /// The paper's table when it arrived.
    pub sets: Vec<SetStatus>,
    /// When it ended, if it did within the run.
    pub finish: Option<Instant>,
    /// Its place among the core's named alarms, if it is one of those.
    #[doc(hidden)]
    pub named: Option<usize>,
    /// Its place among the arrivals on all cores.
    #[doc(hidden)]
    pub order: usize,
}

/// An alarm dropped from the top, or came back to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    /// When.
    pub at: Instant,
    /// Which alarm.
    pub id: u64,
    /// Where to.
    pub to: Placement,
}

/// The result of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Simulation {
    /// Where the slices end.
    pub end: Instant,
    /// Whether a cap ended the slices early.
    pub capped: bool,
    /// Who had the core, in order.
    pub slices: Vec<Slice>,
    /// The alarms that arrived within the run, in order of arrival.
    pub alarms: Vec<AlarmRun>,
    /// Demotions and promotions, in order.
    pub moves: Vec<Move>,
    /// The jobs that ended late, or were overdue at the end.
    pub misses: Vec<Job>,
    /// Those, and the releases that were lost behind them.
    pub deadline_misses: u64,
}

/// Runs `plan` with every job and alarm taking its whole budget, to `until`, or else to the end of
/// the hyperperiod in which the last alarm ends.
pub fn simulate(plan: &Arc<Plan>, arrivals: &[Arrival], until: Option<Instant>) -> Simulation {
    simulate_with(plan, arrivals, until, |_, budget| budget)
}

/// Like [`simulate`], but `needs` says how much of its budget each job or alarm really takes.
pub fn simulate_with(
    plan: &Arc<Plan>,
    arrivals: &[Arrival],
    until: Option<Instant>,
    needs: impl FnMut(Runner, Nanos) -> Nanos,
) -> Simulation {
    let arrivals = arrivals.iter().map(|&arrival| (arrival, None)).collect();
    simulate_named(plan, arrivals, until, needs)
}

/// Like [`simulate_with`], for arrivals that may each be of the task file's alarm with this index.
#[doc(hidden)]
pub fn simulate_named(
    plan: &Arc<Plan>,
    arrivals: Vec<(Arrival, Option<usize>)>,
    until: Option<Instant>,
    needs: impl FnMut(Runner, Nanos) -> Nanos,
) -> Simulation {
    let routed =
        arrivals.into_iter().map(|(arrival, named)| Routed { arrival, cores: 0..1, named });
    cores::run(vec![Simulator::new(plan, 1, needs)], routed.collect(), until).remove(0)
}

/// A job or alarm that has begun.
#[derive(Clone, Copy)]
struct Work {
    need: Nanos,
    done: Nanos,
}

/// One core.
struct Simulator<'a, F> {
    plan: &'a Arc<Plan>,
    scheduler: Scheduler,
    snapshot: Option<Snapshot>,
    needs: F,
    most_slices: usize,
    events_left: u64,
    jobs: Vec<Option<Work>>,
    /// Each waiting alarm's id, its index in the result, and its work.
    queue: VecDeque<(u64, usize, Work)>,
    reservations: Vec<Reservation>,
    /// The head of the queue when last placed, and whether that was on top.
    placed: Option<(u64, bool)>,
    /// Who ran up to now and has not finished.
    running: Option<Runner>,
    result: Simulation,
}

impl<'a, F: FnMut(Runner, Nanos) -> Nanos> Simulator<'a, F> {
    /// One of so many `cores`, which share the caps of a run.
    fn new(plan: &'a Arc<Plan>, cores: usize, needs: F) -> Self {
        Self {
            plan,
            scheduler: Scheduler::new(Arc::clone(plan)),
            snapshot: None,
            needs,
            most_slices: MAX_SLICES / cores,
            events_left: MAX_EVENTS / cores as u64,
            jobs: vec![None; plan.sets().len()],
            queue: VecDeque::new(),
            reservations: plan.reserved().iter().map(|each| Reservation::new(plan, each)).collect(),
            placed: None,
            running: None,
            result: Simulation::default(),
        }
    }

    /// Returns whether it got to that `arrival`.
    fn run_to(&mut self, arrival: Instant) -> bool {
        self.run_while(arrival, |core| {
            core.leap(arrival);
            true
        });
        self.events_left > 0
    }

    fn finish(mut self, end: Instant) -> Simulation {
        self.run_while(end, |core| core.has_alarms() || !core.is_full());
        self.result.capped |= self.result.end < end || self.events_left == 0;
        self.count_overdue();
        self.result
    }

    /// Runs to `end`, for as long as it `goes_on`.
    fn run_while(&mut self, end: Instant, goes_on: impl Fn(&mut Self) -> bool) {
        while self.events_left > 0 {
            self.skip_lost();
            if end <= self.scheduler.now() || !goes_on(self) {
                break;
            }
            self.begin_turns();
            self.step(end);
            self.events_left -= 1;
        }
    }

    fn has_alarms(&self) -> bool {
        !self.queue.is_empty() || self.reservations.iter().any(Reservation::is_busy)
    }

    fn is_full(&self) -> bool {
        self.result.slices.len() >= self.most_slices
    }

    /// Once nothing more is recorded, leaps to shortly before the `next` alarm. A run that starts
    /// there with nothing pending agrees with the whole run from the first idle instant on, and no
    /// busy period outlasts the lowest set's.
    fn leap(&mut self, next: Instant) {
        if !self.is_full() || self.has_alarms() {
            return;
        }
        let lead_in = self.plan.sets().last().map_or(Nanos::ZERO, |set| set.period);
        if next - lead_in > self.scheduler.now() + lead_in {
            self.scheduler.restart_at(next - lead_in);
            self.jobs.fill(None);
        }
    }

    fn skip_lost(&mut self) {
        for (set, planned) in self.plan.sets().iter().enumerate() {
            if self.jobs[set].is_none()
                && let Some(lost) = self.scheduler.skip_lost(set)
            {
                self.result.deadline_misses += (lost.end - lost.start) * planned.ranks.len() as u64;
            }
        }
    }

    /// Returns whether the alarm is accepted, and so has this `id`.
    fn admit(
        &mut self,
        arrival: Arrival,
        named: Option<usize>,
        order: usize,
        id: u64,
    ) -> &mut Admission {
        let snapshot = self.snapshot.get_or_insert_with(|| Snapshot::new(self.plan));
        snapshot.take(&self.scheduler);
        let sets = snapshot.sets();
        let admission = match self.plan.reserved().iter().position(|it| Some(it.index) == named) {
            Some(place) => self.reserve(place, arrival.ask, id),
            None => self.enqueue(arrival.ask, id),
        };
        self.result.alarms.push(AlarmRun { arrival, admission, sets, finish: None, named, order });
        self.begin_turns();
        &mut self.result.alarms.last_mut().expect("it has just been added").admission
    }

    fn enqueue(&mut self, ask: Ask, id: u64) -> Admission {
        let mut admission = self.scheduler.admit(ask, Sender::default(), ());
        if let Ok(promise) = &mut admission.verdict {
            promise.id = id;
            self.scheduler.renumber(promise.id);
            let budget = self.plan.machine().alarm_budget(ask.wcet);
            let work = self.begin(Runner::Alarm(promise.id), budget);
            self.queue.push_back((promise.id, self.result.alarms.len(), work));
        }
        admission
    }

    fn begin(&mut self, runner: Runner, budget: Nanos) -> Work {
        Work { need: (self.needs)(runner, budget), done: Nanos::ZERO }
    }

    /// Runs whoever should until the next event.
    fn step(&mut self, end: Instant) {
        let limit = end.min(self.next_turn());
        if let Some(place) = self.scheduler.front_turn() {
            return self.run_turn(place, limit);
        }
        let placement = self.place();
        let limit = limit.min(placement.expiry());
        if placement.is_top() && self.scheduler.entitled_set().is_none() {
            return self.run_alarm(limit.min(self.scheduler.next_shielded_release()));
        }
        let limit = limit.min(self.scheduler.next_preemption());
        match self.scheduler.front() {
            Some(set) => self.run_job(set, limit),
            None if placement.level() == Level::Bottom => {
                self.run_alarm(limit.min(self.scheduler.bottom_expiry()));
            }
            None => self.pass(None, limit),
        }
    }

    fn place(&mut self) -> Placement {
        let to = self.scheduler.place();
        let placed = self.queue.front().map(|&(id, ..)| (id, to.is_top()));
        if let (Some((before, was_top)), Some((id, is_top))) = (self.placed, placed)
            && before == id
            && was_top != is_top
            && !self.is_full()
        {
            self.result.moves.push(Move { at: self.scheduler.now(), id, to });
        }
        self.placed = placed;
        to
    }

    fn run_alarm(&mut self, limit: Instant) {
        let Some((id, index, mut work)) = self.queue.pop_front() else { return };
        let length = self.work(Runner::Alarm(id), &mut work, limit);
        self.scheduler.spend_alarm(length);
        if work.done < work.need {
            return self.queue.push_front((id, index, work));
        }
        self.scheduler.remove_alarm(id);
        self.result.alarms[index].finish = Some(self.scheduler.now());
    }

    fn run_job(&mut self, set: usize, limit: Instant) {
        let job = self.scheduler.job(set);
        let (runner, budget) = (Runner::Task(job.rank), self.plan.tasks()[job.rank].budget);
        let mut work = self.jobs[set].take().unwrap_or_else(|| self.begin(runner, budget));
        let length = self.work(runner, &mut work, limit);
        self.scheduler.spend_job(set, length);
        if work.done < work.need {
            self.jobs[set] = Some(work);
            return;
        }
        self.scheduler.finish_job(set);
        if self.scheduler.now() > job.deadline {
            self.miss(job);
        }
    }

    /// Does `work` until it is done or `limit` comes. Returns how long that took.
    fn work(&mut self, runner: Runner, work: &mut Work, limit: Instant) -> Nanos {
        let now = self.scheduler.now();
        let length = (work.need - work.done).min(limit - now);
        self.pass(Some(runner), now + length);
        work.done += length;
        self.running = self.running.filter(|_| work.done < work.need);
        length
    }

    fn pass(&mut self, runner: Option<Runner>, end: Instant) {
        let start = self.scheduler.now();
        self.scheduler.advance(end);
        let resumes = std::mem::replace(&mut self.running, runner) == runner;
        if self.is_full() {
            return;
        }
        self.result.end = end;
        match (runner, self.result.slices.last_mut()) {
            (Some(_), Some(last)) if resumes => last.end = end,
            (Some(runner), _) => self.result.slices.push(Slice { runner, start, end }),
            (None, _) => {}
        }
    }

    fn miss(&mut self, job: Job) {
        self.result.deadline_misses += 1;
        if !self.is_full() {
            self.result.misses.push(job);
        }
    }

    fn count_overdue(&mut self) {
        for (index, set) in self.plan.sets().iter().enumerate() {
            let job = self.scheduler.job(index);
            if job.deadline <= self.scheduler.now() {
                (job.rank..set.ranks.end).for_each(|rank| self.miss(Job { rank, ..job }));
            }
        }
    }
}
