//! Every figure of the example in Kim and Park (2012).

use rtsched_core::scheduler::{Level, Reason, Rejection, Scheduler};
use rtsched_core::simulate::Runner;
use rtsched_core::{Instant, Nanos};

use crate::{PAPER, alarm, ideal, order, simulate, slices_of};

#[test]
fn priorities_hyperperiod_and_utilization_are_the_papers() {
    let plan = ideal(PAPER);
    assert_eq!(order(&plan), ["tau1", "tau2", "tau6", "tau3", "tau4", "tau5"]);
    assert_eq!(plan.hyperperiod(), Some(Nanos(200)));
    assert!((plan.utilization() - 0.8).abs() < 1e-12);
    assert_eq!(plan.verdict(), Ok(()));
}

#[test]
fn critical_offsets_are_25_55_and_110() {
    let offsets = Scheduler::new(ideal(PAPER)).critical_times();
    assert_eq!(offsets, [25, 55, 110].map(|offset| Some(Instant(offset))));
}

#[test]
fn the_table_at_110_is_table_3() {
    let run = &simulate(&ideal(PAPER), &[alarm(110, 30, None)], None).alarms[0];
    let rows: Vec<_> = run.sets.iter().map(|s| (s.jobs_left.unwrap(), s.progress_ns.0)).collect();
    assert_eq!(rows, [(2, 10), (1, 0), (0, 0)]);
    assert_eq!(run.admission.residual, Nanos(30));
    assert_eq!(run.sets[0].critical_ns, Some(Instant(135)));
    assert_eq!(run.sets[1].critical_ns, Some(Instant(155)));
}

#[test]
fn an_alarm_of_30_at_110_runs_as_in_figure_7() {
    let simulation = simulate(&ideal(PAPER), &[alarm(110, 30, None)], None);
    assert_eq!(slices_of(&simulation, Runner::Alarm(1)), [(110, 135), (150, 155)]);
    assert!(slices_of(&simulation, Runner::Task(1)).contains(&(135, 145)));
    assert!(slices_of(&simulation, Runner::Task(2)).contains(&(145, 150)));
    let moves: Vec<_> = simulation.moves.iter().map(|m| (m.at.0, m.to == Level::Top)).collect();
    assert_eq!(moves, [(135, false), (150, true)]);
    assert_eq!((simulation.deadline_misses, simulation.end), (0, Instant(200)));
}

#[test]
fn an_alarm_of_31_at_110_is_rejected_and_told_what_would_fit() {
    let simulation = simulate(&ideal(PAPER), &[alarm(110, 31, None)], None);
    let Rejection { reason, offer } = simulation.alarms[0].admission.verdict.unwrap_err();
    assert_eq!(reason, Reason::ResidualTime);
    assert_eq!((offer.max_wcet, offer.min_deadline), (Some(Nanos(30)), Some(Nanos(91))));
}

#[test]
fn each_wcet_can_grow_until_the_hyperperiod_is_full() {
    assert_eq!(ideal(PAPER).growth(), [10, 20, 40].map(|growth| Some(Nanos(growth))));
}
