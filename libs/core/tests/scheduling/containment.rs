//! When a job or alarm that loops or blocks is cut off.

use rtsched_core::model::Body;
use rtsched_core::scheduler::{Ask, Holder, Reason, Scheduler};
use rtsched_core::{Instant, Machine, Nanos};

use crate::{PAPER, Spec, plan, task_set};

const MS: Nanos = Nanos::millis(1);

fn scheduler() -> Scheduler {
    scheduler_of(PAPER)
}

/// With users' bodies, and a margin of 4 ms, of which the kernel may take 2.
fn scheduler_of(specs: &[Spec]) -> Scheduler {
    let mut set = task_set(specs, MS, Machine::IDEAL);
    set.machine.margin = MS * 4;
    set.tasks.iter_mut().for_each(|task| task.body = Body::Library("body.so".into()));
    Scheduler::new(plan(&set))
}

/// Inspects whenever asked to, while whoever holds the core loops or else blocks.
fn first_cut(scheduler: &mut Scheduler, loops: bool) -> (Holder, u64) {
    for _ in 0..100 {
        let placement = scheduler.place();
        let (then, now) = (scheduler.now(), scheduler.next_inspection().min(placement.expiry()));
        scheduler.advance(now);
        match (loops, placement.is_top()) {
            (true, true) => scheduler.charge_alarm(now - then),
            (true, false) => scheduler.charge_job(scheduler.front().unwrap(), now - then),
            (false, _) => {}
        }
        if let Some(holder) = scheduler.out_of_time() {
            return (holder, now.0 / MS.0);
        }
    }
    panic!("nobody was cut off");
}

fn submit(scheduler: &mut Scheduler, wcet: Nanos) {
    scheduler.submit(Ask { wcet, deadline: None }).verdict.unwrap();
}

#[test]
fn a_job_that_loops_or_blocks_keeps_the_core_until_only_the_margin_is_left() {
    // Its own 10, then 25 of slack less the margin, then the grace.
    assert_eq!(first_cut(&mut scheduler(), true), (Holder::Job(0), 32));
    assert_eq!(first_cut(&mut scheduler(), false), (Holder::Job(0), 32));
}

#[test]
fn slack_is_kept_back_only_for_other_jobs() {
    let cut_at = |specs: &[Spec]| first_cut(&mut scheduler_of(specs), true).1;
    assert_eq!(cut_at(&[(10, 50, &[])]), 50);
    assert_eq!(cut_at(&[(10, 50, &[]), (5, 50, &[])]), 50 - 5 - 3);
    assert_eq!(cut_at(&[(10, 50, &[]), (5, 200, &[])]), 50);
    assert_eq!(cut_at(&[(10, 50, &[]), (70, 100, &[])]), 10 + 10 - 3);
}

#[test]
fn a_job_gets_only_its_budget_while_an_alarm_waits() {
    let mut scheduler = scheduler();
    submit(&mut scheduler, MS * 30);
    let critical_time = scheduler.place().expiry();
    scheduler.advance(critical_time);
    assert!(!scheduler.place().is_top());
    assert_eq!(first_cut(&mut scheduler, true), (Holder::Job(0), 21 + 10 + 1));
}

#[test]
fn a_job_that_has_held_the_core_past_its_deadline_is_out_of_time_though_it_never_ran() {
    let mut scheduler = scheduler();
    scheduler.advance(Instant::START + MS * 80);
    assert_eq!(scheduler.out_of_time(), Some(Holder::Job(0)));
}

#[test]
fn an_alarm_is_cut_off_sooner_when_another_waits_behind_it() {
    let (mut alone, mut followed) = (scheduler(), scheduler());
    submit(&mut alone, MS * 2);
    (0..2).for_each(|_| submit(&mut followed, MS * 2));
    assert_eq!(first_cut(&mut alone, true), (Holder::Alarm, 8));
    assert_eq!(first_cut(&mut followed, false), (Holder::Alarm, 4));
}

#[test]
fn an_overrun_is_cut_off_at_its_deadline_even_if_a_job_above_has_the_core() {
    let mut scheduler = scheduler_of(&[(2, 50, &[]), (5, 100, &[])]);
    scheduler.finish_job(0);
    scheduler.advance(Instant::START + MS * 50);
    scheduler.finish_job(0);
    scheduler.advance(Instant::START + MS * 100);
    scheduler.charge_job(1, MS * 100);
    assert_eq!(scheduler.front(), Some(0));
    assert_eq!(scheduler.out_of_time(), Some(Holder::Job(1)));
}

#[test]
fn a_long_sleep_comes_out_of_the_kernels_budget_even_if_nobody_looked() {
    let mut set = task_set(&[(10, 1_000, &[])], MS, Machine::default());
    set.tasks[0].body = Body::Library("body.so".into());
    let verdict_after = |sleep| {
        let mut scheduler = Scheduler::new(plan(&set));
        scheduler.advance(Instant::START + sleep);
        scheduler.finish_job(0);
        let verdict = scheduler.submit(Ask { wcet: MS * 650, deadline: Some(MS * 700) }).verdict;
        verdict.err().map(|rejection| rejection.reason)
    };
    assert_eq!([MS * 10, MS * 300].map(verdict_after), [None, Some(Reason::KernelBudget)]);
}

/// One task of 10 ms in 50 above another, with users' bodies on the default machine.
fn real_scheduler() -> Scheduler {
    let mut set = task_set(&[(10, 50, &[]), (10, 50, &[])], MS, Machine::default());
    set.tasks.iter_mut().for_each(|task| task.body = Body::Library("body.so".into()));
    Scheduler::new(plan(&set))
}

#[test]
fn interrupts_at_the_end_of_a_step_do_not_get_it_cut_off_when_nothing_is_spare() {
    let job_after = |excess| {
        let mut scheduler = real_scheduler();
        scheduler.submit(Ask { wcet: MS * 40, deadline: Some(MS * 900) }).verdict.unwrap();
        // The alarm takes all that it may, and a request takes what was left for one.
        let critical_time = scheduler.place().expiry();
        scheduler.advance_excusing(critical_time + Nanos::micros(400), Nanos::micros(400));
        assert!(!scheduler.place().is_top());
        scheduler.advance(scheduler.now() + MS * 10 + excess);
        scheduler.charge_job(0, MS * 10 + excess);
        scheduler.out_of_time()
    };
    let alarm_after = |excess| {
        let mut scheduler = real_scheduler();
        (0..2).for_each(|_| submit(&mut scheduler, MS));
        assert!(scheduler.place().is_top());
        scheduler.advance(Instant::START + MS + excess);
        scheduler.charge_alarm(MS + excess);
        scheduler.out_of_time()
    };
    let excesses = [30, 90].map(Nanos::micros);
    assert_eq!(excesses.map(job_after), [None, Some(Holder::Job(0))]);
    assert_eq!(excesses.map(alarm_after), [None, Some(Holder::Alarm)]);
}
