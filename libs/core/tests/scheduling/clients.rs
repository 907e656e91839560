//! What clients' requests may take, and what a watcher can work out for itself.

use proptest::prelude::*;
use rtsched_core::scheduler::{Ask, Holder, Level, Scheduler};
use rtsched_core::{Instant, Machine, Nanos};

use crate::properties::{config, task_sets};
use crate::{plan, task_set};

const MS: Nanos = Nanos::millis(1);
const LOOSE: Ask = Ask { wcet: MS, deadline: Some(Nanos::secs(1)) };

fn scheduler() -> Scheduler {
    Scheduler::new(plan(&task_set(&[(10, 100, &[])], MS, Machine::default())))
}

/// Serves requests at their bound for as long as they have a real-time priority, and counts them.
fn drain(scheduler: &mut Scheduler) -> usize {
    let serves = |_: &usize| {
        if scheduler.place_requests() == Level::Ordinary {
            return false;
        }
        scheduler.serve_request(scheduler.now());
        scheduler.advance(scheduler.now() + Machine::default().request());
        scheduler.serve_request(Instant::NEVER);
        true
    };
    (0..99).take_while(serves).count()
}

#[test]
fn two_requests_can_come_at_once_and_then_a_hundredth_of_the_time_goes_to_more() {
    let mut scheduler = scheduler();
    scheduler.finish_job(0);
    assert_eq!(drain(&mut scheduler), 2);
    scheduler.advance(scheduler.now() + Machine::default().request() * 100);
    assert_eq!(drain(&mut scheduler), 1);
}

#[test]
fn a_promise_with_no_room_for_requests_holds_them_back_only_while_it_lasts() {
    let mut scheduler = scheduler();
    let rejection = scheduler.submit(Ask { deadline: Some(Nanos(1)), ..LOOSE }, 1).verdict;
    let tightest = Ask { deadline: rejection.unwrap_err().offer.min_deadline, ..LOOSE };
    scheduler.submit(tightest, 1).verdict.unwrap();
    assert_eq!(scheduler.place_requests(), Level::Ordinary);
    scheduler.finish_alarm();
    scheduler.submit(LOOSE, 2).verdict.unwrap();
    assert_eq!(drain(&mut scheduler), 2);
}

#[test]
fn no_alarm_with_time_to_spare_holds_requests_back_for_the_last_of_the_kernels_budget() {
    let plan = plan(&task_set(&[(10, 100, &[])], MS, Machine::default()));
    let most = plan.machine().headroom.rest().of(plan.allowance().unwrap());
    for less in (0..40).map(|step| Nanos::micros(100) * step) {
        let mut scheduler = Scheduler::new(plan.clone());
        let ask = Ask { wcet: most - less, deadline: Some(Nanos::secs(9)) };
        scheduler.submit(ask, 1).verdict.unwrap();
        assert_eq!(scheduler.place_requests(), Level::Top, "{less}");
    }
}

#[test]
fn while_an_alarm_waits_requests_have_what_a_job_leaves_of_its_budget() {
    for (used, level) in
        [(Machine::default().budget(MS * 10), Level::Ordinary), (MS * 5, Level::Top)]
    {
        let mut scheduler = scheduler();
        scheduler.submit(LOOSE, 1).verdict.unwrap();
        drain(&mut scheduler);
        scheduler.advance(scheduler.now() + used);
        scheduler.finish_job(0);
        assert_eq!(scheduler.place_requests(), level);
    }
}

#[test]
fn an_alarm_that_is_alone_renews_the_burst_unless_its_client_floods() {
    for (is_over_share, level) in [(false, Level::Top), (true, Level::Ordinary)] {
        let mut scheduler = scheduler();
        drain(&mut scheduler);
        let quote = scheduler.quote(LOOSE);
        scheduler.accept(&quote, 0, false, is_over_share);
        assert_eq!(scheduler.place_requests(), level);
    }
}

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn until_a_step_ends_a_copy_gives_what_the_scheduler_would(
        set in task_sets(MS, Machine::default()),
        steps in prop::collection::vec((1..3_000_000u64, any::<bool>(), any::<bool>()), 1..30),
    ) {
        let mut scheduler = Scheduler::new(plan(&set));
        let (mut copy, offsets) = (scheduler.clone(), scheduler.critical_times());
        // Some of these sets do not fit, and a forecast on those takes all the effort it is given.
        scheduler.effort = 100_000;
        for (id, (length, submits, ends)) in (1..).zip(steps) {
            if submits {
                let _either = scheduler.submit(Ask { wcet: MS * 5, ..LOOSE }, id);
            }
            let _anywhere = scheduler.place();
            scheduler.save(&mut copy);
            // A copy takes a job that has had its budget to have been followed by the next.
            let spent = Instant::START + (scheduler.next_end().since_start() - set.machine.job_overhead * 2);
            scheduler.advance((scheduler.now() + Nanos(length)).min(spent).min(scheduler.next_preemption()));
            copy.extrapolate(scheduler.now());
            let view = |it: &Scheduler| {
                let queue = it.alarms().clone();
                (it.residual(), it.alarm_level(), queue, it.sets(&offsets))
            };
            prop_assert_eq!(view(&copy), view(&scheduler));
            match scheduler.entitled() {
                _ if ends && !scheduler.alarms().is_empty() => scheduler.finish_alarm(),
                Some(Holder::Job(set)) => scheduler.finish_job(set),
                _ => {}
            }
        }
    }
}
