//! Margins, overheads, the kernel's budget and a bounded effort: what the paper's machine lacks.

use proptest::prelude::*;
use rtsched_core::plan::KERNEL_WINDOW;
use rtsched_core::scheduler::{Ask, DEFAULT_EFFORT, Holder, Reason, Rejection, Scheduler};
use rtsched_core::simulate::{Arrival, Simulation, simulate_plan};
use rtsched_core::{Instant, Machine, Nanos, Plan, Share};

use crate::properties::{config, task_sets};
use crate::{PAPER, alarm, plan, simulate, task_set};

const MS: Nanos = Nanos::millis(1);

/// The most time that tasks and alarms take in any window of the kernel's.
fn busiest_window(simulation: &Simulation) -> Nanos {
    let slices = &simulation.slices;
    let busy = |first: usize| {
        let end = slices[first].start + KERNEL_WINDOW;
        let inside = slices[first..].iter().take_while(|slice| slice.start < end);
        inside.map(|slice| slice.end.min(end) - slice.start).sum()
    };
    (0..slices.len()).map(busy).max().unwrap()
}

/// Has every job use all of its budget.
fn run_until(scheduler: &mut Scheduler, plan: &Plan, end: Instant) {
    let mut done = vec![Nanos::ZERO; plan.sets().len()];
    while scheduler.now() < end {
        let (now, until) = (scheduler.now(), end.min(scheduler.next_preemption()));
        let Some(Holder::Job(set)) = scheduler.entitled() else {
            scheduler.advance(until);
            continue;
        };
        let budget = plan.tasks()[scheduler.job(set).rank].budget;
        let length = (budget - done[set]).min(until - now);
        scheduler.advance(now + length);
        done[set] += length;
        if done[set] == budget {
            done[set] = Nanos::ZERO;
            scheduler.finish_job(set);
        }
    }
}

fn floods() -> impl Strategy<Value = Vec<Arrival>> {
    let deadline = prop::option::of(MS.0..3_000 * MS.0);
    let arrival = (0..2_500 * MS.0, 1..120 * MS.0, deadline);
    prop::collection::vec(arrival.prop_map(|(at, wcet, due)| alarm(at, wcet, due)), 1..60)
}

proptest! {
    #![proptest_config(config(300))]

    #[test]
    fn promises_deadlines_and_the_kernels_budget_hold_however_early_jobs_end(
        set in task_sets(MS, Machine::default()),
        flood in floods(),
        shares in prop_oneof![Just(vec![100]), prop::collection::vec(1..=100_u8, 1..20)],
    ) {
        let plan = plan(&set);
        prop_assume!(plan.verdict().is_ok());
        let mut shares = shares.iter().cycle();
        let needs = |_, budget| Share::percent(*shares.next().unwrap()).of(budget);
        let simulation = simulate_plan(&plan, &flood, None, needs);
        prop_assert_eq!(simulation.deadline_misses, 0);
        let busiest = busiest_window(&simulation);
        prop_assert!(busiest <= Nanos::millis(950), "{busiest} of a second");
        for run in &simulation.alarms {
            if let Ok(promise) = run.admission.verdict {
                prop_assert!(run.finish.unwrap() <= promise.finish_by, "{run:?}");
                let Arrival { at, ask, .. } = run.arrival;
                prop_assert!(ask.deadline.is_none_or(|due| promise.finish_by <= at + due));
            }
        }
    }

    #[test]
    fn a_promise_made_with_little_effort_is_never_earlier_than_the_exact_one(
        set in task_sets(MS, Machine::default()),
        wcet in 1..2_000 * MS.0,
        effort in 0..200_u64,
        at in 0..1_000 * MS.0,
    ) {
        let plan = plan(&set);
        prop_assume!(plan.verdict().is_ok());
        // Part-way through a period, with some of the kernel's budget gone to an overrun.
        let verdict = |effort, deadline| {
            let mut scheduler = Scheduler::new(plan.clone());
            scheduler.effort = effort;
            scheduler.advance(Instant(at));
            for (index, set) in plan.sets().iter().enumerate() {
                scheduler.move_to(index, at / set.period.0, set.ranks.start);
            }
            scheduler.submit(Ask { wcet: Nanos(wcet), deadline: Some(deadline) }, 1).verdict
        };
        if let Ok(promise) = verdict(effort, Nanos::secs(3_600)) {
            let exact = verdict(DEFAULT_EFFORT, Nanos(1)).unwrap_err().offer.min_deadline.unwrap();
            prop_assert!(promise.finish_by >= Instant(at) + exact, "{promise:?}, not {}", Instant(at) + exact);
        }
    }

    #[test]
    fn an_alarm_that_idle_time_alone_can_serve_is_accepted(
        mut set in task_sets(MS, Machine::default()),
        (at, wcet) in (0..300 * MS.0, 1..20 * MS.0),
        effort in prop_oneof![Just(DEFAULT_EFFORT), 200..5_000_u64],
    ) {
        set.machine.kernel_budget = Share::ALL;
        let (plan, machine, at) = (plan(&set), set.machine, Instant(at));
        prop_assume!(plan.verdict().is_ok());
        // Its budget and the least bucket, and the hundredth of that time which refills the bucket.
        let bucket = machine.margin / 2 + machine.check() + machine.request() * 3 / 4;
        let needed = Share::percent(99).stretch(machine.alarm_budget(Nanos(wcet)) + bucket);
        let undisturbed = simulate(&plan, &[], Some(at + Nanos::secs(2)));
        let mut end = at + needed;
        for slice in undisturbed.slices.iter().filter(|slice| slice.end > at) {
            end = end + (slice.end - slice.start.max(at)) * u64::from(slice.start < end);
        }
        prop_assume!(end < undisturbed.end);

        let mut scheduler = Scheduler::new(plan.clone());
        scheduler.effort = effort;
        run_until(&mut scheduler, &plan, at);
        let verdict = scheduler.submit(Ask { wcet: Nanos(wcet), deadline: Some(end - at) }, 1).verdict;
        prop_assert!(verdict.is_ok(), "{verdict:?} within {}", end - at);
    }

    #[test]
    fn what_a_rejection_offers_would_have_been_accepted(
        set in (1..40_u64).prop_flat_map(|unit| task_sets(MS * unit, Machine::default())),
        wcet in 1..3_000 * MS.0,
        deadline in prop::option::of((1..3_000 * MS.0).prop_map(Nanos)),
    ) {
        let plan = plan(&set);
        prop_assume!(plan.verdict().is_ok());
        let verdict = |wcet, deadline| Scheduler::new(plan.clone()).submit(Ask { wcet, deadline }, 1).verdict;
        if let Err(Rejection { offer, .. }) = verdict(Nanos(wcet), deadline) {
            let shorter = offer.max_wcet.map(|wcet| verdict(wcet, deadline));
            prop_assert!(shorter.is_none_or(|it| it.is_ok()), "{offer:?}, and then {shorter:?}");
            prop_assert!(offer.min_deadline.is_none_or(|due| verdict(Nanos(wcet), Some(due)).is_ok()));
        }
    }
}

proptest! {
    #![proptest_config(config(2_000))]

    #[test]
    fn a_set_that_leaves_15_percent_of_the_core_accepts_50_us_within_a_second(
        set in (1..17_u64).prop_flat_map(|unit| task_sets(MS * unit / 8, Machine::default())),
        at in 0..300 * MS.0,
    ) {
        let plan = plan(&set);
        prop_assume!(plan.verdict().is_ok() && plan.budgeted_utilization() <= 0.85);
        let mut scheduler = Scheduler::new(plan.clone());
        // What a decision in a hurry has time for in the lab.
        scheduler.effort = 25;
        run_until(&mut scheduler, &plan, Instant(at));
        let ask = Ask { wcet: Nanos::micros(50), deadline: Some(Nanos::secs(1)) };
        prop_assert_eq!(scheduler.submit(ask, 1).verdict.err(), None);
    }
}

#[test]
fn a_rehearsal_looks_as_far_as_its_effort_allows_however_little_the_kernel_does() {
    let set = task_set(PAPER, MS, Machine::default());
    let [near, far] = [1_000, 4_000].map(|effort| {
        let mut scheduler = Scheduler::new(plan(&set));
        scheduler.effort = effort;
        scheduler.rehearse().since_start()
    });
    assert!((3.8..4.2).contains(&far.ratio(near)), "{near} and {far}");
}

#[test]
fn alarms_that_fit_the_residual_time_are_rejected_once_the_kernels_budget_is_spent() {
    let plan = plan(&task_set(PAPER, MS, Machine::default()));
    let flood: Vec<_> = (0..5).map(|n| alarm(n * 200 * MS.0, 28 * MS.0, None)).collect();
    let reason =
        |run: &rtsched_core::simulate::AlarmRun| run.admission.verdict.err().map(|r| r.reason);
    let reasons: Vec<_> = simulate(&plan, &flood, None).alarms.iter().map(reason).collect();
    assert_eq!(reasons[..4], [None, None, None, Some(Reason::KernelBudget)]);
}

#[test]
fn a_set_that_leaves_the_kernel_too_little_is_refused_unless_the_limit_is_lifted() {
    let mut set = task_set(&[(94, 100, &[])], MS, Machine::default());
    assert!(plan(&set).verdict().unwrap_err().message.contains("kernel's real-time budget"));
    set.machine.kernel_budget = Share::ALL;
    assert_eq!(plan(&set).verdict(), Ok(()));
}

#[test]
fn the_spin_of_wake_ahead_is_charged_once_for_each_timer() {
    let mut set = task_set(&[(1, 10, &[]), (1, 15, &[]), (1, 20, &[])], MS, Machine::IDEAL);
    set.machine.wake_ahead = MS;
    let plan = plan(&set);
    let budgets: Vec<_> = plan.sets().iter().map(|set| (set.leads, set.budget)).collect();
    assert_eq!(budgets, [(true, MS * 2), (true, MS * 2), (false, MS)]);
    assert_eq!(plan.tasks()[2].response, Some(MS * 7));
}
