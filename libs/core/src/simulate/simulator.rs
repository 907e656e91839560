//! One core, from event to event.

use std::collections::VecDeque;
use std::sync::Arc;

use super::record::{AlarmRun, Arrival, Move, Runner, Simulation, Slice};
use super::work::{Accepted, Reservation, Work};
use crate::plan::{Plan, Reserved};
use crate::scheduler::{Admission, Ask, Holder, Job, Level, Promise, Scheduler};
use crate::time::{Instant, Nanos};

/// The most slices that a run records. It goes on beyond them only for its alarms.
const MAX_SLICES: usize = 200_000;
/// Each costs a few passes over the sets, so with very many there are fewer: this is the most of their
/// product.
const MAX_SLICES_BY_SETS: usize = 40_000_000;
/// The most events that a run handles.
const MAX_EVENTS: u64 = 50_000_000;

/// One core.
pub(super) struct Simulator<'a, F> {
    pub plan: &'a Arc<Plan>,
    pub scheduler: Scheduler,
    /// The critical times at the first release, once they are needed.
    critical_offsets: Option<Vec<Option<Instant>>>,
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
    pub result: Simulation,
}

impl<'a, F: FnMut(Runner, Nanos) -> Nanos> Simulator<'a, F> {
    /// One of so many `cores`, which share the caps of a run.
    pub fn new(plan: &'a Arc<Plan>, cores: usize, needs: F) -> Self {
        Self {
            plan,
            scheduler: Scheduler::new(Arc::clone(plan)),
            critical_offsets: None,
            needs,
            most_slices: MAX_SLICES.min(MAX_SLICES_BY_SETS / plan.sets().len().max(1)) / cores,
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
    pub fn run_to(&mut self, arrival: Instant) -> bool {
        self.run_while(arrival, |core| {
            core.leap(arrival);
            true
        });
        self.events_left > 0
    }

    pub fn finish(mut self, end: Instant) -> Simulation {
        self.run_while(end, |core| core.has_alarms() || !core.is_full());
        self.result.capped |= self.result.end < end || self.events_left == 0;
        self.count_overdue();
        self.result
    }

    /// Runs to `end`, for as long as it `goes_on`.
    pub fn run_while(&mut self, end: Instant, goes_on: impl Fn(&mut Self) -> bool) {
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

    pub fn has_alarms(&self) -> bool {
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

    /// Drops the releases whose periods have passed, of each set that is not part-way through one.
    fn skip_lost(&mut self) {
        for (set, planned) in self.plan.sets().iter().enumerate() {
            let (job, latest) =
                (self.scheduler.job(set), self.scheduler.now().0 / planned.period.0);
            if self.jobs[set].is_none() && job.rank == planned.ranks.start && job.number < latest {
                self.scheduler.move_to(set, latest, job.rank);
                self.result.deadline_misses += (latest - job.number) * planned.ranks.len() as u64;
            }
        }
    }

    /// If the alarm is accepted, it has this `id`.
    pub fn admit(
        &mut self,
        arrival: Arrival,
        named: Option<usize>,
        order: usize,
        id: u64,
    ) -> &mut Admission {
        let at_the_start = || Scheduler::new(Arc::clone(self.plan)).critical_times();
        let sets = self.scheduler.sets(self.critical_offsets.get_or_insert_with(at_the_start));
        let admission = match self.plan.reserved().iter().position(|it| Some(it.index) == named) {
            Some(place) => self.reserve(place, arrival.ask, id),
            None => self.enqueue(arrival.ask, id),
        };
        self.result.alarms.push(AlarmRun { arrival, admission, sets, finish: None, order });
        self.begin_turns();
        &mut self.result.alarms.last_mut().expect("it has just been added").admission
    }

    fn enqueue(&mut self, ask: Ask, id: u64) -> Admission {
        let admission = self.scheduler.submit(ask, id);
        if let Ok(promise) = admission.verdict {
            let budget = self.plan.machine().alarm_budget(ask.wcet);
            let work = self.begin(Runner::Alarm(promise.id), budget);
            self.queue.push_back((promise.id, self.result.alarms.len(), work));
        }
        admission
    }

    fn begin(&mut self, runner: Runner, budget: Nanos) -> Work {
        Work { need: (self.needs)(runner, budget), done: Nanos::ZERO }
    }

    fn reserve(&mut self, place: usize, ask: Ask, id: u64) -> Admission {
        let now = self.scheduler.now();
        let verdict = self.reservations[place].turns.judge((now, now), ask.deadline).map(|()| {
            let (begins, finish_by) = self.reservations[place].turns.give((now, now), ask.deadline);
            let index = self.result.alarms.len();
            let work = self.begin(Runner::Alarm(id), self.plan.reserved()[place].budget);
            let accepted = Accepted { id, index, begins, work };
            self.reservations[place].accepted.push_back(accepted);
            Promise { id, finish_by }
        });
        Admission { residual: self.scheduler.residual(), verdict }
    }

    fn begin_turns(&mut self) {
        let now = self.scheduler.now();
        for (place, each) in self.reservations.iter_mut().enumerate() {
            if each.next_turn().is_some_and(|turn| turn <= now) {
                each.has_begun = true;
                self.scheduler.begin_turn(place, now);
            }
        }
    }

    fn next_turn(&self) -> Instant {
        self.reservations
            .iter()
            .filter_map(Reservation::next_turn)
            .fold(Instant::NEVER, Instant::min)
    }

    /// Runs whoever should until the next event.
    fn step(&mut self, end: Instant) {
        let mut limit = end.min(self.next_turn());
        if let Some(Holder::Turn(place)) = self.scheduler.entitled() {
            return self.run_turn(place, limit);
        }
        let alarms_until = self.place();
        let entitled = self.scheduler.entitled();
        if entitled == Some(Holder::Alarm) || self.scheduler.alarm_level() == Level::Ordinary {
            limit = limit.min(alarms_until);
        }
        limit = limit.min(self.scheduler.next_preemption());
        match entitled {
            Some(Holder::Job(set)) => self.run_job(set, limit),
            Some(Holder::Alarm) => self.run_alarm(limit),
            _ => self.pass(None, limit),
        }
    }

    /// Returns when the alarm must be placed again, if it has the core or is throttled.
    fn place(&mut self) -> Instant {
        self.scheduler.bill();
        let (level, before) = (self.scheduler.place(), self.placed.take());
        let Some((to, &(id, ..))) = level.zip(self.queue.front()) else {
            return Instant::NEVER;
        };
        let is_top = to == Level::Top;
        if before == Some((id, !is_top)) && !self.is_full() {
            let (at, (_, behind)) = (self.scheduler.now(), self.scheduler.room());
            self.result.moves.push(Move { at, id, to, behind });
        }
        self.placed = Some((id, is_top));
        self.scheduler.alarm_moves_at()
    }

    /// Its step ends before its budget does: the rest is our own work after it.
    fn run_turn(&mut self, place: usize, limit: Instant) {
        let Reserved { length, budget, .. } = self.plan.reserved()[place];
        let Accepted { id, index, mut work, .. } = self.reservations[place].accepted[0];
        let to_finish = work.need - (budget - length) - work.done;
        let finish = self.scheduler.now() + to_finish;
        self.work(Runner::Alarm(id), &mut work, limit);
        if finish <= self.scheduler.now() {
            self.result.alarms[index].finish.get_or_insert(finish);
        }
        let reservation = &mut self.reservations[place];
        reservation.accepted[0].work = work;
        if work.done == work.need {
            reservation.accepted.pop_front();
            reservation.has_begun = false;
            self.scheduler.end_turn(place);
        }
    }

    fn run_alarm(&mut self, limit: Instant) {
        let Some((id, index, mut work)) = self.queue.pop_front() else { return };
        self.work(Runner::Alarm(id), &mut work, limit);
        if work.done < work.need {
            return self.queue.push_front((id, index, work));
        }
        self.scheduler.finish_alarm();
        self.result.alarms[index].finish = Some(self.scheduler.now());
    }

    fn run_job(&mut self, set: usize, limit: Instant) {
        let job = self.scheduler.job(set);
        let (runner, budget) = (Runner::Task(job.rank), self.plan.tasks()[job.rank].budget);
        let mut work = self.jobs[set].take().unwrap_or_else(|| self.begin(runner, budget));
        self.work(runner, &mut work, limit);
        if work.done < work.need {
            self.jobs[set] = Some(work);
            return;
        }
        self.scheduler.finish_job(set);
        if self.scheduler.now() > job.deadline {
            self.miss(job);
        }
    }

    /// Does `work` until it is done or `limit` comes.
    fn work(&mut self, runner: Runner, work: &mut Work, limit: Instant) {
        let now = self.scheduler.now();
        let length = (work.need - work.done).min(limit - now);
        self.pass(Some(runner), now + length);
        work.done += length;
        self.running = self.running.filter(|_| work.done < work.need);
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
