//! What a core is thought to promise, against what it does.

use std::sync::Arc;

use rtsched_core::scheduler::{Ask, Checkpoint, Level, Outlook, Promise, Scheduler, Sender};
use rtsched_core::{Instant, Machine, Nanos, Plan};

use crate::generator::{Case, Random};
use crate::partition;

const EFFORT: u64 = 50_000;

/// A core on which every step takes its whole budget, and is charged when it ends or is preempted.
struct Core {
    plan: Arc<Plan>,
    scheduler: Scheduler,
    /// What each set's job, and each queued alarm, has still to do.
    jobs: Vec<Option<Nanos>>,
    alarms: Vec<(u64, Nanos)>,
}

impl Core {
    /// Runs to the next event, or for this `length` at the most.
    fn step(&mut self, length: Nanos, checkpoint: &mut Checkpoint) {
        let Self { plan, scheduler, jobs, alarms } = self;
        let (now, placement) = (scheduler.now(), scheduler.place());
        checkpoint.save(scheduler);
        let releases =
            plan.sets().iter().map(|set| Instant((now.0 + 1).next_multiple_of(set.period.0)));
        let length = releases.fold(placement.expiry().min(now + length), Instant::min) - now;
        let cpu_time = |length| plan.machine().headroom.rest().of(length);
        if let Some(set) = scheduler.entitled_set() {
            let left = jobs[set].unwrap_or(plan.tasks()[scheduler.job(set).rank].budget);
            scheduler.advance(now + length.min(left));
            scheduler.charge_job(set, cpu_time(length.min(left)));
            jobs[set] = Some(left - length).filter(|left| !left.is_zero());
            if jobs[set].is_none() {
                scheduler.finish_job(set);
                checkpoint.save(scheduler);
            }
        } else if placement.level() == Level::Ordinary {
            scheduler.advance(now + length);
        } else {
            let (id, left) = alarms[0];
            scheduler.advance(now + length.min(left));
            scheduler.charge_alarm(cpu_time(length.min(left)));
            alarms[0].1 = left - length;
            if left <= length {
                alarms.remove(0);
                scheduler.remove_alarm(id);
                checkpoint.save(scheduler);
            }
        }
    }
}

/// For each alarm on generated cores, how far the quote was from the promise. `None` if only one accepted.
fn errors(machine: Machine, may_fault: bool) -> Vec<Option<u64>> {
    let mut errors = Vec::new();
    for seed in 0..40 {
        let random = &mut Random(seed);
        let mut set = Case::new(random, 2, 1 + seed % 8).set;
        set.machine = machine;
        for plan in partition(&set).cores.into_iter().map(|core| core.plan) {
            if plan.verdict().is_ok() {
                errors.extend(errors_on(plan, may_fault, random));
            }
        }
    }
    errors
}

fn errors_on(plan: Arc<Plan>, may_fault: bool, random: &mut Random) -> Vec<Option<u64>> {
    let (mut outlook, mut checkpoint) = (Outlook::new(&plan, EFFORT), Checkpoint::new(&plan));
    let (mut scheduler, jobs) = (Scheduler::new(Arc::clone(&plan)), vec![None; plan.sets().len()]);
    scheduler.limit_effort(EFFORT);
    let mut core = Core { plan, scheduler, jobs, alarms: Vec::new() };
    let error = |_| {
        for _ in 0..random.among(1..12) {
            core.step(Nanos::micros(random.among(1..2_000)), &mut checkpoint);
        }
        let deadline = random.one_in(2).then(|| Nanos::millis(random.among(1..30)));
        let ask = Ask { wcet: Nanos::micros(random.among(10..4_000)), deadline };
        let sender = Sender { may_fault, is_over_share: random.one_in(4) };
        outlook.follow(&checkpoint);
        let thought = outlook.quote(ask, sender, core.scheduler.now()).verdict;
        let quoted = core.scheduler.quote(ask, sender).verdict;
        let given = core.scheduler.admit(ask, sender, ()).verdict;
        assert_eq!(quoted, given.map(|promise| Promise { id: 0, ..promise }));
        let budget = core.plan.machine().alarm_budget(ask.wcet);
        core.alarms.extend(given.map(|promise| (promise.id, budget)));
        match (thought, given) {
            (Ok(thought), Ok(given)) => Some(thought.finish_by.0.abs_diff(given.finish_by.0)),
            (Err(thought), Err(given)) => (thought.reason == given.reason).then_some(0),
            _ => None,
        }
    };
    (0..40).map(error).collect()
}

#[test]
fn on_the_papers_machine_a_quote_from_the_last_checkpoint_is_the_verdict() {
    let errors = errors(Machine::IDEAL, true);
    assert!(errors.len() > 2_000);
    assert_eq!(errors.iter().filter(|&&error| error != Some(0)).count(), 0);
}

/// The core keeps the headroom of a user's alarm until that ends, and a checkpoint does not.
#[test]
fn on_a_real_machine_it_is_off_by_no_more_than_rounding_or_the_headroom_of_a_running_alarm() {
    for (may_fault, most, exceptions) in [(false, Nanos(100), 0), (true, Nanos::micros(200), 60)] {
        let errors = errors(Machine::default(), may_fault);
        let wrong = Vec::from_iter(errors.iter().filter(|it| it.is_none_or(|ns| ns > most.0)));
        assert!(errors.len() > 2_000 && wrong.len() <= exceptions, "{}: {wrong:?}", wrong.len());
    }
}
