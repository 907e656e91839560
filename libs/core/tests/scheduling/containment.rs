//! When a job or alarm that loops or blocks is cut off.

use rtsched_core::model::Body;
use rtsched_core::scheduler::{Ask, Holder, Level, Rank, Reason, Scheduler};
use rtsched_core::{Instant, Machine, Nanos};

use crate::{PAPER, Spec, plan, task_set};

const MS: Nanos = Nanos::millis(1);

fn scheduler_on(specs: &[Spec], machine: Machine) -> Scheduler {
    let mut set = task_set(specs, MS, machine);
    set.tasks.iter_mut().for_each(|task| task.body = Body::Library("body.so".into()));
    Scheduler::live(plan(&set))
}

/// With a margin of 4 ms, of which the kernel may take 2.
fn scheduler_of(specs: &[Spec]) -> Scheduler {
    let mut machine = Machine::IDEAL;
    machine.margin = MS * 4;
    scheduler_on(specs, machine)
}

/// Who must be cut off now, if each step has had this much `cpu_time`.
fn police(scheduler: &mut Scheduler, cpu_time: Nanos) -> Option<Holder> {
    let mut below = Rank::LOWEST;
    while let Some(holder) = scheduler.next_suspect(&mut below) {
        if scheduler.police(holder, cpu_time) {
            return Some(holder);
        }
    }
    None
}

/// Checks whenever asked to, while whoever is entitled loops or else blocks. Returns the millisecond.
fn first_cut(scheduler: &mut Scheduler, loops: bool) -> (Holder, u64) {
    let _anywhere = scheduler.place();
    let began = scheduler.now();
    scheduler.begin(scheduler.entitled().unwrap(), began);
    for _ in 0..100 {
        let now = scheduler.next_check(Instant::NEVER);
        scheduler.advance(now);
        if let Some(holder) = police(scheduler, if loops { now - began } else { Nanos::ZERO }) {
            return (holder, now.0 / MS.0);
        }
    }
    panic!("nobody was cut off");
}

fn submit(scheduler: &mut Scheduler, wcet: Nanos) {
    let quote = scheduler.quote(Ask { wcet, deadline: Some(Nanos::secs(1)) });
    scheduler.accept(&quote, 0, true, false);
}

#[test]
fn a_job_that_loops_or_blocks_keeps_the_core_until_only_the_reserve_is_left() {
    // Its own 10, then 25 of slack less the margin.
    assert_eq!(first_cut(&mut scheduler_of(PAPER), true), (Holder::Job(0), 31));
    assert_eq!(first_cut(&mut scheduler_of(PAPER), false), (Holder::Job(0), 31));
}

#[test]
fn slack_is_kept_back_only_for_other_jobs() {
    let cut_at = |specs: &[Spec]| first_cut(&mut scheduler_of(specs), true).1;
    assert_eq!(cut_at(&[(10, 50, &[])]), 50);
    assert_eq!(cut_at(&[(10, 50, &[]), (5, 50, &[])]), 50 - 5 - 4);
    assert_eq!(cut_at(&[(10, 50, &[]), (5, 200, &[])]), 50);
    assert_eq!(cut_at(&[(10, 50, &[]), (70, 100, &[])]), 10 + 10 - 4);
}

#[test]
fn a_job_gets_only_its_budget_while_an_alarm_waits() {
    let mut scheduler = scheduler_of(PAPER);
    submit(&mut scheduler, MS * 30);
    let critical_time = scheduler.place().map(|_| scheduler.alarm_moves_at()).unwrap();
    scheduler.begin(Holder::Alarm, Instant::START);
    scheduler.advance(critical_time);
    assert_eq!(first_cut(&mut scheduler, true), (Holder::Job(0), 21 + 10));
}

#[test]
fn a_job_that_has_held_the_core_past_its_deadline_is_out_of_time_though_it_never_ran() {
    let mut scheduler = scheduler_of(PAPER);
    scheduler.begin(Holder::Job(0), Instant::START);
    scheduler.advance(Instant::START + MS * 80);
    assert_eq!(police(&mut scheduler, Nanos::ZERO), Some(Holder::Job(0)));
}

#[test]
fn a_job_that_has_not_begun_holds_no_time() {
    let mut scheduler = scheduler_of(PAPER);
    scheduler.advance(Instant::START + MS * 80);
    assert_eq!(police(&mut scheduler, Nanos::ZERO), None);
}

#[test]
fn an_alarm_is_cut_off_once_it_has_had_what_the_bucket_can_lend() {
    for (queued, loops) in [(1, true), (2, true), (2, false)] {
        let mut scheduler = scheduler_of(PAPER);
        (0..queued).for_each(|_| submit(&mut scheduler, MS * 2));
        // Its own 2, and a margin.
        assert_eq!(first_cut(&mut scheduler, loops), (Holder::Alarm, 6));
    }
}

#[test]
fn jobs_that_end_while_an_alarm_sleeps_above_them_lend_it_nothing() {
    let mut scheduler = scheduler_of(&[(3, 100, &[]), (3, 100, &[]), (3, 100, &[])]);
    submit(&mut scheduler, MS * 2);
    assert_eq!(scheduler.place(), Some(Level::Top));
    scheduler.begin(Holder::Alarm, Instant::START);
    for millisecond in 3..6 {
        scheduler.advance(Instant::START + MS * millisecond);
        scheduler.finish_job(0);
    }
    scheduler.advance(Instant::START + MS * 6);
    assert_eq!(police(&mut scheduler, Nanos::ZERO), Some(Holder::Alarm));
}

#[test]
fn a_check_does_not_excuse_a_step_for_what_a_lower_thread_does_after_it() {
    let mut scheduler = scheduler_of(PAPER);
    scheduler.begin(Holder::Job(0), Instant::START);
    scheduler.work(scheduler.rank(Holder::Job(1)), Instant::START + MS * 8);
    scheduler.work(Rank::HIGHEST, Instant::START + MS);
    scheduler.advance(Instant::START + MS * 8);
    assert_eq!(scheduler.end_job(0, MS * 7, scheduler.now(), false).held, MS * 7);
}

#[test]
fn an_overrun_is_cut_off_at_its_deadline_even_if_a_job_above_has_the_core() {
    let mut scheduler = scheduler_of(&[(2, 50, &[]), (5, 100, &[])]);
    scheduler.finish_job(0);
    scheduler.begin(Holder::Job(1), Instant::START);
    scheduler.advance(Instant::START + MS * 50);
    scheduler.finish_job(0);
    scheduler.advance(Instant::START + MS * 100);
    assert_eq!(scheduler.entitled(), Some(Holder::Job(0)));
    assert_eq!(police(&mut scheduler, MS * 100), Some(Holder::Job(1)));
}

#[test]
fn a_long_sleep_comes_out_of_the_kernels_budget_even_if_nobody_looked() {
    let verdict_after = |sleep| {
        let mut scheduler = scheduler_on(&[(10, 1_000, &[])], Machine::default());
        scheduler.begin(Holder::Job(0), Instant::START);
        scheduler.advance(Instant::START + sleep);
        scheduler.finish_job(0);
        let quote = scheduler.quote(Ask { wcet: MS * 650, deadline: Some(MS * 700) });
        quote.admission.verdict.err().map(|rejection| rejection.reason)
    };
    assert_eq!([MS * 10, MS * 300].map(verdict_after), [None, Some(Reason::KernelBudget)]);
}

#[test]
fn no_alarm_is_promised_the_kernels_budget_while_one_before_it_waits_for_that() {
    let mut scheduler = scheduler_on(&[(10, 2_000, &[])], Machine::default());
    scheduler.advance(scheduler.next_end());
    scheduler.finish_job(0);
    scheduler.bill();
    let allowance = scheduler.allowance_left().unwrap();
    // The first slot to come back has too little to resume with.
    let start = Instant::START + Nanos::secs(1) / 64 - MS * 3 / 2;
    scheduler.advance(start);
    submit(&mut scheduler, MS * 300);
    assert_eq!(scheduler.place().unwrap(), Level::Top);
    scheduler.begin(Holder::Alarm, start);
    scheduler.advance(start + allowance);
    assert_eq!(scheduler.place().unwrap(), Level::Ordinary);
    scheduler.advance(Instant::START + Nanos::secs(1) * 65 / 64);
    assert_eq!(scheduler.place().unwrap(), Level::Ordinary);
    assert!(scheduler.allowance_left() > Some(MS));
    let quote = scheduler.quote(Ask { wcet: Nanos::micros(100), deadline: Some(MS * 3) });
    assert_eq!(quote.admission.verdict.map_err(|it| it.reason), Err(Reason::KernelBudget));
}

#[test]
fn when_an_alarm_has_had_all_the_slack_a_job_still_bears_the_tolerance() {
    let cut_after = |delay, cpu_time| {
        let mut scheduler = scheduler_on(&[(10, 50, &[]), (10, 50, &[])], Machine::default());
        submit(&mut scheduler, MS * 40);
        let critical_time = scheduler.place().map(|_| scheduler.alarm_moves_at()).unwrap();
        scheduler.begin(Holder::Alarm, Instant::START);
        scheduler.advance(critical_time);
        assert_eq!(scheduler.place().unwrap(), Level::Bottom);
        scheduler.begin(Holder::Job(0), critical_time);
        scheduler
            .advance(critical_time + Machine::default().headroom.rest().stretch(MS * 10) + delay);
        police(&mut scheduler, cpu_time)
    };
    let delay = Nanos::micros(200);
    assert_eq!(cut_after(delay, MS * 10 - Nanos::micros(20)), None);
    assert_eq!(cut_after(delay, MS * 10 + delay), Some(Holder::Job(0)));
    assert_eq!(cut_after(delay * 2, MS * 9), Some(Holder::Job(0)));
}

#[test]
fn a_light_set_under_a_fast_task_is_checked_once_in_several_of_its_periods() {
    let mut set =
        task_set(&[(15, 250, &[]), (500, 100_000, &[])], Nanos::micros(1), Machine::default());
    set.machine.job_overhead = Nanos::micros(20);
    set.tasks.iter_mut().for_each(|task| task.body = Body::Library("body.so".into()));
    let first = Scheduler::live(plan(&set)).next_check(Instant::NEVER);
    assert!((MS..MS * 3).contains(&first.since_start()), "{first}");
}

#[test]
fn a_stall_is_forgiven_but_not_the_alarms_time_before_it() {
    let mut scheduler = scheduler_on(&[(10, 1_000, &[])], Machine::default());
    scheduler.finish_job(0);
    submit(&mut scheduler, MS * 300);
    let _anywhere = scheduler.place();
    let before = scheduler.allowance_left().unwrap();
    scheduler.begin(Holder::Alarm, Instant::START);
    scheduler.advance(Instant::START + MS * 160);
    scheduler.forgive_stall(MS * 10);
    scheduler.bill();
    let charged = before - scheduler.allowance_left().unwrap();
    assert!((MS * 148..=MS * 150).contains(&charged), "{charged}");
}

#[test]
fn a_preemption_after_a_step_has_ended_takes_nothing_off_its_time() {
    let mut scheduler = scheduler_of(&[(5, 20, &[]), (10, 100, &[])]);
    scheduler.finish_job(0);
    scheduler.begin(Holder::Job(1), Instant::START + MS * 5);
    scheduler.advance(Instant::START + MS * 25);
    let usage = scheduler.end_job(1, MS * 15, Instant::START + MS * 20, false);
    assert_eq!(usage.held, MS * 15);
}

#[test]
fn a_task_that_is_alone_in_its_set_owes_a_release_only_to_a_set_below() {
    let is_in_debt = |specs: &[Spec]| {
        let mut scheduler = scheduler_of(specs);
        scheduler.begin(Holder::Job(0), Instant::START);
        scheduler.advance(Instant::START + MS * 19);
        scheduler.end_job(0, MS * 19, scheduler.now(), false).is_in_debt
    };
    assert!(!is_in_debt(&[(18, 20, &[])]));
    assert!(is_in_debt(&[(18, 20, &[]), (2, 40, &[])]));
}

#[test]
fn an_alarm_is_not_promoted_in_each_period_on_a_promise_that_paid_for_none_of_that() {
    let micros = Nanos::micros;
    let mut set = task_set(&[(250, 1_000, &[]), (56, 1_000, &[0])], micros(1), Machine::default());
    set.machine.wake_ahead = micros(190);
    set.tasks.iter_mut().for_each(|task| task.body = Body::Library("body.so".into()));
    let mut scheduler = Scheduler::live(plan(&set));
    let ask = Ask { wcet: MS * 3, deadline: Some(MS * 100) };
    assert!(scheduler.submit(ask, 1).verdict.is_ok());
    // Its spin was before the release, and so is slack as soon as it begins.
    scheduler.begin(Holder::Job(0), Instant::START);
    scheduler.advance(Instant::START + micros(180));
    scheduler.finish_job(0);
    assert!(scheduler.room().0 > Machine::default().job_overhead * 4);
    assert_eq!(scheduler.place(), Some(Level::Bottom));
}

#[test]
fn a_hang_that_takes_what_a_job_above_has_left_leaves_the_next_step_its_doubt() {
    let specs: &[Spec] = &[(10, 100, &[]), (1, 200, &[]), (1, 400, &[])];
    let mut scheduler = scheduler_on(specs, Machine::default());
    submit(&mut scheduler, MS * 5);
    scheduler.finish_job(0);
    scheduler.bill();
    scheduler.begin(Holder::Job(1), Instant::START);
    scheduler.advance(Instant::START + MS * 8);
    scheduler.bill();
    scheduler.end_job(1, MS * 8, scheduler.now(), true);
    scheduler.begin(Holder::Job(2), scheduler.now());
    scheduler.advance(scheduler.now() + Nanos::micros(1_100));
    assert_eq!(police(&mut scheduler, Nanos::micros(900)), None);
}
