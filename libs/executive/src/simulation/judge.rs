//! Holds a run to the promise by the bodies' own records, and the daemon's counters to those.

use std::collections::{HashMap, HashSet};
use std::mem::discriminant;

use rtsched_core::model::Body;
use rtsched_core::partition::Partition;
use rtsched_core::plan::KERNEL_WINDOW;
use rtsched_core::scheduler::Level;
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::{Outcome, Reason};

use super::board::Board;
use super::run::{Evidence, Step};
use super::scenario::Scenario;
use crate::ids::{BodyId, HandlerId, ReservedId, TaskId};
use crate::kernel::Priority;
use crate::layout::Role;
use crate::record::{Fact, Record, Source};

/// What ends this close to the stop may not have been counted.
const LAST_MOMENTS: Nanos = Nanos::millis(1);

macro_rules! require {
    ($holds:expr, $($why:tt)+) => {
        if !$holds {
            return Err(format!($($why)+));
        }
    };
}

struct Judge<'a> {
    scenario: &'a Scenario,
    evidence: &'a Evidence,
    steps: HashMap<BodyId, Vec<&'a Step>>,
    /// What was due by then must have been done.
    end: Instant,
}

/// The first thing that is wrong.
pub fn judge(Board { partition, cores }: &Board, evidence: &[Evidence]) -> Result<(), String> {
    let judges = Vec::from_iter(cores.iter().zip(evidence).map(Judge::new));
    judges.iter().enumerate().try_for_each(|(core, judge)| {
        let mut tasks = judge.scenario.layout.tasks().zip(partition.cores[core].tasks.clone());
        judge
            .promise()
            .and_then(|()| tasks.try_for_each(|task| judge.reads(task, partition, &judges)))
            .and_then(|()| judge.account())
            .map_err(|why| format!("{why}, on core {core}"))
    })
}

impl<'a> Judge<'a> {
    fn new((scenario, evidence): (&'a Scenario, &'a Evidence)) -> Self {
        let mut steps: HashMap<_, Vec<_>> = HashMap::new();
        evidence.steps.iter().for_each(|step| steps.entry(step.body).or_default().push(step));
        Self { scenario, evidence, steps, end: scenario.end - LAST_MOMENTS }
    }

    fn promise(&self) -> Result<(), String> {
        let Self { scenario, evidence, .. } = self;
        scenario.layout.tasks().try_for_each(|task| self.deadlines(task))?;
        require!(evidence.cpu.now >= scenario.end, "stop: at {}", evidence.cpu.now);
        self.alarms()?;
        scenario.layout.reserved().try_for_each(|id| self.reservation(id))?;
        self.shield()
    }

    fn account(&self) -> Result<(), String> {
        let Self { scenario, evidence, .. } = self;
        scenario.layout.tasks().try_for_each(|task| self.counters(task))?;
        let (busiest, budget) =
            (evidence.cpu.busiest_window(), scenario.layout.plan.machine().kernel_budget);
        require!(
            busiest <= budget.of(KERNEL_WINDOW),
            "throttle: real-time threads had {busiest} of 1 s"
        );
        require!(evidence.counters.stalls.get() == 0, "counter: the kernel was blamed for a stall");
        Ok(())
    }

    fn steps(&self, body: BodyId) -> &[&Step] {
        self.steps.get(&body).map_or(&[], Vec::as_slice)
    }

    fn step(&self, body: BodyId, number: u64) -> Option<&Step> {
        let steps = self.steps(body);
        steps.binary_search_by_key(&number, |step| step.number).ok().map(|index| steps[index])
    }

    fn is_healthy(&self, task: TaskId) -> bool {
        self.scenario.tasks[task].fault.is_none()
    }

    /// Whether job `number` of `task` may be skipped for faults on its thread: two before it in that release.
    fn may_be_skipped(&self, task: TaskId, number: u64) -> bool {
        let layout = &self.scenario.layout;
        let thread = |task| layout.thread_of(BodyId::Task(task));
        let mates = layout.tasks().filter(|&mate| mate < task && thread(mate) == thread(task));
        let faults = mates.filter_map(|mate| self.step(BodyId::Task(mate), number)?.fault);
        faults.count() >= 2
    }

    fn period(&self, task: TaskId) -> Nanos {
        self.scenario.layout.task(task).task.period
    }

    fn deadlines(&self, task: TaskId) -> Result<(), String> {
        let overruns = self.evidence.counters.tasks[task].overruns.get();
        let faults = self.steps(BodyId::Task(task)).iter().filter(|step| step.fault.is_some());
        require!(overruns <= faults.count() as u64, "accused: {task:?} has {overruns} overruns");
        let due = self.end.min(self.evidence.cpu.now).0 / self.period(task).0;
        for number in (0..due).filter(|_| self.is_healthy(task)) {
            let (step, release) =
                (self.step(BodyId::Task(task), number), self.period(task) * number);
            let in_time = |step: &Step| {
                step.start.since_start() >= release
                    && step.end.is_some_and(|end| end <= step.deadline)
            };
            require!(
                step.map_or_else(|| self.may_be_skipped(task, number), in_time),
                "miss: {task:?} job {number}: {step:?}"
            );
        }
        Ok(())
    }

    /// A producer is looked up with the judge of its own core.
    fn reads(
        &self,
        (task, place): (TaskId, usize),
        partition: &Partition,
        judges: &[Self],
    ) -> Result<(), String> {
        let reader = &partition.tasks[place];
        let delayed = reader.delayed_inputs.iter().map(|&producer| (producer, 1));
        let edges = reader.inputs.iter().map(|&producer| (producer, 0)).chain(delayed);
        for (index, (producer, delay)) in edges.enumerate().filter(|_| reader.body != Body::Burn) {
            let (core, rank) = partition.find_task(producer);
            let (theirs, producer) = (&judges[core], TaskId::new(rank));
            let may_be_stale = !self.is_healthy(task) || !theirs.is_healthy(producer);
            for step in self.steps(BodyId::Task(task)) {
                let due =
                    ((reader.period * step.number).0 / theirs.period(producer).0) as i64 - delay;
                let (job, stale, data) = step.reads[index];
                let right = if due < 0 {
                    stale && job == -1
                } else if stale {
                    job < due && (may_be_stale || theirs.may_be_skipped(producer, due as u64))
                } else {
                    job == due
                };
                require!(
                    right && data == (job + 1) as u8,
                    "read: job {due} of {producer:?}: {step:?}"
                );
            }
        }
        Ok(())
    }

    fn counters(&self, task: TaskId) -> Result<(), String> {
        let (counters, planned) =
            (&self.evidence.counters.tasks[task], self.scenario.layout.task(task));
        let steps = self.steps(BodyId::Task(task));
        let count =
            |is: &dyn Fn(&Step) -> bool| steps.iter().filter(|step| is(step)).count() as u64;
        // The daemon may not have been told of the last.
        let agrees = |counted: u64, seen: u64| (seen.saturating_sub(1)..=seen).contains(&counted);
        let (jobs, ended) = (counters.jobs.get(), count(&|step| step.end.is_some()));
        require!(agrees(jobs, ended), "counter: {task:?} ended {ended} jobs, not {jobs}");
        let late = count(&|step| step.end.unwrap_or(self.scenario.end) > step.deadline);
        let missed = counters.missed_by_overrun.get();
        require!(
            agrees(missed, late),
            "counter: {task:?} missed {late} by its own fault, not {missed}"
        );
        let excuses = counters.missed_by_wakeup.get() + counters.missed_by_producer.get();
        require!(excuses == 0, "counter: others were blamed for {excuses} misses of {task:?}");
        let allowed = |step: &Step| match planned.task.body {
            Body::Command(_) => planned.work,
            _ => {
                let preempted = step.end.unwrap_or(Instant::NEVER) - step.start - step.cpu_time;
                self.scenario.layout.tolerated(task)
                    + preempted.min(self.scenario.layout.plan.machine().switch())
            }
        };
        let (overruns, over) =
            (counters.overruns.get(), count(&|step| step.cpu_time > allowed(step)));
        require!(overruns + 1 >= over, "counter: {task:?} overran {over} times, not {overruns}");
        // The last release may be undecided, and `catch-up` may owe eight.
        let releases = self.scenario.end.0.div_ceil(self.period(task).0);
        let (booked, open) = (
            steps.len() as u64 + counters.skipped.get(),
            if self.is_healthy(task) { 1 } else { 9 },
        );
        require!(
            (releases.saturating_sub(open)..=releases).contains(&booked),
            "counter: {task:?} booked {booked} of {releases}"
        );
        Ok(())
    }

    /// One that keeps its distance is accepted and in time, and none gets more than its reservation.
    fn reservation(&self, id: ReservedId) -> Result<(), String> {
        let layout = &self.scenario.layout;
        let (terms, handler) = (layout.terms(id), layout.handler_of(id).0);
        let steps = self.steps(BodyId::Alarm(handler));
        let most = self.evidence.cpu.now.0 / terms.interval.0 + 1;
        require!(steps.len() as u64 <= most, "babble: {id:?} had {} steps", steps.len());
        if self.scenario.handlers[handler].fault.is_some() {
            return Ok(());
        }
        let verdicts = self.evidence.verdicts.iter().filter(|(of, ..)| *of == handler);
        let triggers = self.evidence.triggers[id].iter().map(|&at| (at, None));
        let mut arrivals: Vec<_> =
            verdicts.map(|it| (it.2.at_ns, it.2.reason)).chain(triggers).collect();
        arrivals.sort_by_key(|&(at, _)| at);
        // Arrivals by two ways are put in order when they are seen, which can be a moment later.
        let source = |record: &Record| match record.fact {
            Fact::Verdict { handler: of, source, .. } if of == handler => {
                Some(discriminant(&source))
            }
            _ => None,
        };
        let ways: HashSet<_> = self.evidence.records.iter().filter_map(source).collect();
        let doubt = layout.plan.machine().margin * u64::from(ways.len() > 1);
        let (mut free_from, mut later) = (Instant::START, arrivals.iter().skip(1));
        for &(at, reason) in arrivals.iter().filter(|&&(at, _)| at + terms.deadline < self.end) {
            let is_alone = later.next().is_none_or(|&(next, _)| next >= at + doubt);
            let is_served = steps[steps.partition_point(|step| step.start < at)..]
                .first()
                .is_some_and(|step| step.end.is_some_and(|end| end <= at + terms.deadline));
            require!(
                at < free_from + doubt || !is_alone || reason.is_none() && is_served,
                "reserved: {id:?} at {at}: {reason:?}"
            );
            require!(reason.is_none_or(|it| it == Reason::TooSoon), "reserved: {reason:?}");
            if reason.is_none() {
                free_from = free_from.max(at) + terms.interval;
            }
        }
        Ok(())
    }

    /// No admitted alarm ever runs at the priority of a punctual task, or above it.
    fn shield(&self) -> Result<(), String> {
        let layout = &self.scenario.layout;
        let punctual = layout.tasks().filter(|&task| layout.task(task).task.punctual).last();
        let Some(thread) = punctual.map(|task| layout.thread_of(BodyId::Task(task))) else {
            return Ok(());
        };
        let limit: Priority = layout.priority(thread, Level::Top);
        for &(at, switch) in &self.evidence.cpu.switches {
            if let Some((thread, priority)) = switch
                && let Role::Handler(handler) = layout.roles[thread]
            {
                let is_reserved = layout.reservation_of(handler).is_some();
                require!(is_reserved || priority < limit, "punctual: an alarm is above it at {at}");
            }
        }
        Ok(())
    }

    fn alarms(&self) -> Result<(), String> {
        let ends = self.evidence.records.iter().filter_map(|record| match record.fact {
            Fact::Completion { id, outcome, late, .. } => Some((id, (outcome, late))),
            _ => None,
        });
        let (ends, mut accepted): (HashMap<_, _>, _) = (ends.collect(), 0);
        let kept = |handler: HandlerId, id: u64, promise: Instant| {
            let (step, end) = (self.step(BodyId::Alarm(handler), id), ends.get(&id));
            let in_time = step.and_then(|step| step.end).is_some_and(|end| end <= promise);
            let is_kept = in_time && end == Some(&(Outcome::Completed, false));
            let is_faulty = self.scenario.handlers[handler].fault.is_some();
            let is_excused = match (step.map(|step| step.fault), end) {
                (Some(Some(_)), _) => true,
                (None, Some((Outcome::Cancelled | Outcome::Crashed, _))) => is_faulty,
                // It may have had to wait for its own last step.
                _ => is_faulty && self.scenario.layout.reservation_of(handler).is_some(),
            };
            require!(is_kept || is_excused || promise > self.end, "alarm: {end:?}: {step:?}");
            Ok(())
        };
        for (handler, ask, verdict) in &self.evidence.verdicts {
            let Some((id, promise)) = verdict.id.zip(verdict.finish_by_ns) else { continue };
            accepted += 1;
            let due = ask.deadline.map_or(Instant::NEVER, |deadline| verdict.at_ns + deadline);
            // A step's arrival counts from when it has woken the guard, and its distance from before.
            let is_reserved = self.scenario.layout.reservation_of(*handler).is_some();
            let due =
                due + self.scenario.layout.plan.machine().job_overhead * u64::from(is_reserved);
            let is_held_up = is_reserved && self.scenario.handlers[*handler].fault.is_some();
            require!(
                promise <= due || is_held_up,
                "promise: {verdict:?} is past the deadline of {ask:?}"
            );
            kept(*handler, id, promise).map_err(|why| format!("{why}, {verdict:?}, {ask:?}"))?;
        }
        let mut triggered = 0;
        for record in &self.evidence.records {
            if let Fact::Verdict {
                handler,
                verdict,
                source: Source::Device | Source::Remote(_),
                ..
            } = record.fact
            {
                (triggered, accepted) = (triggered + 1, accepted + u64::from(verdict.is_ok()));
                verdict
                    .iter()
                    .try_for_each(|promise| kept(handler, promise.id, promise.finish_by))?;
            }
        }
        let counters = &self.evidence.counters;
        let ended = counters.completed.get() + counters.aborted.get();
        let verdicts = counters.accepted.get() + counters.rejected.get();
        let is_true = [counters.accepted.get(), ended] == [accepted; 2]
            && verdicts == self.evidence.verdicts.len() as u64 + triggered;
        require!(is_true, "counter: {accepted} alarms were accepted: {counters:?}");
        Ok(())
    }
}
