//! Where the paper, read literally, misses deadlines; and sizes that it does not consider.

use rtsched_core::plan::Ordering;
use rtsched_core::scheduler::{Ask, MAX_QUEUED, Reason, Scheduler};
use rtsched_core::{Instant, Nanos};

use crate::{PAPER, Spec, alarm, ideal, order, simulate};

#[test]
fn a_set_under_full_utilization_is_refused_when_a_response_passes_its_period() {
    let plan = ideal(&[(8, 20, &[]), (13, 30, &[]), (4, 30, &[])]);
    assert!(plan.utilization() < 1.0);
    assert_eq!(plan.tasks()[2].response, Some(Nanos(54)));
    assert!(plan.verdict().is_err());
    assert!(simulate(&plan, &[], None).deadline_misses > 0);
}

#[test]
fn a_slow_producer_that_starves_its_consumer_is_refused_with_a_delayed_input_suggested() {
    let diagnostic = ideal(&[(20, 80, &[]), (2, 20, &[0])]).verdict().unwrap_err();
    assert_eq!(diagnostic.message, "\"tau2\" can finish 2 ns after its 20 ns period ends");
    let help = "list \"tau1\" under delayed-inputs, or shorten its wcet to 18 ns";
    assert_eq!(diagnostic.help.as_deref(), Some(help));
}

#[test]
fn the_fallback_order_is_used_when_the_papers_fails() {
    let plan = ideal(&[(9, 40, &[]), (17, 40, &[]), (1, 20, &[1])]);
    assert_eq!((plan.ordering(), order(&plan)), (Ordering::Fallback, vec!["tau2", "tau3", "tau1"]));
    assert_eq!(plan.sets().len(), 3);
    assert_eq!(simulate(&plan, &[], None).deadline_misses, 0);
}

#[test]
fn the_critical_time_follows_remaining_work_after_an_earlier_alarm() {
    let simulation = simulate(&ideal(PAPER), &[alarm(100, 5, None), alarm(110, 25, None)], None);
    assert_eq!(simulation.alarms[1].sets[0].critical_ns, Some(Instant(130)));
    assert_eq!(simulation.deadline_misses, 0);
}

#[test]
fn second_alarm_is_rejected_when_the_backlog_fills_the_residual_time() {
    let simulation = simulate(&ideal(PAPER), &[alarm(110, 20, None), alarm(112, 20, None)], None);
    assert!(simulation.alarms[0].admission.verdict.is_ok());
    assert!(simulation.alarms[1].admission.verdict.is_err());
    assert_eq!(simulation.alarms[1].admission.residual, Nanos(10));
}

#[test]
fn a_deadline_lets_an_alarm_cross_the_end_of_the_hyperperiod() {
    let finish =
        |deadline| simulate(&ideal(PAPER), &[alarm(199, 5, deadline)], None).alarms[0].finish;
    assert_eq!([None, Some(4), Some(5)].map(finish), [None, None, Some(Instant(204))]);
}

#[test]
fn a_hyperperiod_past_64_bits_still_admits_alarms() {
    let periods = [2_500_000, 333_333_333, 142_857_143, 90_909_091];
    let plan = ideal(&periods.map(|period| -> Spec { (100_000, period, &[]) }));
    assert_eq!((plan.hyperperiod(), plan.verdict()), (None, Ok(())));
    let simulation = simulate(&plan, &[alarm(1_000_000, 50_000_000, None)], None);
    assert!(simulation.alarms[0].finish.is_some() && simulation.capped);
    assert_eq!(simulation.deadline_misses, 0);
}

#[test]
fn an_alarm_weeks_away_meets_the_state_that_a_whole_run_would_reach() {
    let weeks = 200 * 9_000_000_000_000;
    let run = &simulate(&ideal(PAPER), &[alarm(weeks + 110, 30, None)], None).alarms[0];
    assert_eq!((run.admission.residual, run.finish), (Nanos(30), Some(Instant(weeks + 155))));
}

#[test]
fn a_full_queue_refuses_more() {
    let mut scheduler = Scheduler::new(ideal(PAPER));
    let mut submit = || scheduler.submit(Ask { wcet: Nanos(1), deadline: Some(Nanos::secs(1)) }, 1);
    assert!((0..MAX_QUEUED).all(|_| submit().verdict.is_ok()));
    assert_eq!(submit().verdict.unwrap_err().reason, Reason::QueueFull);
}
