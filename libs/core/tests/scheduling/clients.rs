//! What clients' requests may take, and what a watcher can work out for itself.

use proptest::prelude::*;
use rtsched_core::scheduler::{Ask, Checkpoint, Level, Scheduler, Sender, Snapshot};
use rtsched_core::{Instant, Machine, Nanos};

use crate::properties::{config, task_sets};
use crate::{plan, task_set};

const MS: Nanos = Nanos::millis(1);
const LOOSE: Ask = Ask { wcet: MS, deadline: Some(Nanos::secs(1)) };

fn idle_scheduler() -> Scheduler {
    Scheduler::new(plan(&task_set(&[(10, 100, &[])], MS, Machine::default())))
}

/// With the shortest deadline that `sender` can have.
fn tightest(scheduler: &mut Scheduler, sender: Sender) -> Ask {
    let rejected = scheduler.admit(Ask { deadline: Some(Nanos(1)), ..LOOSE }, sender, ());
    Ask { deadline: rejected.verdict.unwrap_err().min_deadline, ..LOOSE }
}

#[test]
fn a_promise_with_no_room_for_requests_holds_them_back_only_while_it_lasts() {
    let mut scheduler = idle_scheduler();
    let ask = tightest(&mut scheduler, Sender::default());
    let promise = scheduler.submit(ask).verdict.unwrap();
    assert_eq!(scheduler.request_level(), Level::Ordinary);
    scheduler.remove_alarm(promise.id);
    assert_eq!(scheduler.request_level(), Level::Top);
}

#[test]
fn a_promise_with_room_for_some_requests_lets_that_many_through() {
    let request = Machine::default().job_overhead * 3;
    for room in 1..=3 {
        let mut scheduler = idle_scheduler();
        let tightest = tightest(&mut scheduler, Sender::default()).deadline.unwrap();
        let deadline = tightest + request * room + request / 2;
        let promise = scheduler.submit(Ask { deadline: Some(deadline), ..LOOSE }).verdict.unwrap();
        assert_eq!(promise.finish_by, Instant::START + deadline);
        let serves = |_: &u64| {
            let is_on_top = scheduler.request_level() == Level::Top;
            scheduler.charge_requests(request);
            is_on_top
        };
        assert_eq!((0..9).take_while(serves).count() as u64, room);
    }
}

#[test]
fn a_client_over_its_share_gets_no_such_promise_behind_other_alarms() {
    let (mut scheduler, flood) =
        (idle_scheduler(), Sender { is_over_share: true, may_fault: false });
    assert_eq!(tightest(&mut scheduler, flood), tightest(&mut scheduler, Sender::default()));
    scheduler.submit(LOOSE).verdict.unwrap();
    let polite = tightest(&mut scheduler, Sender::default());
    assert!(scheduler.admit(polite, flood, ()).verdict.is_err());
    let advised = tightest(&mut scheduler, flood);
    scheduler.admit(advised, flood, ()).verdict.unwrap();
    assert_eq!(scheduler.request_level(), Level::Top);
}

#[test]
fn no_alarm_with_time_to_spare_holds_requests_back_for_the_last_of_the_kernels_budget() {
    let plan = plan(&task_set(&[(10, 100, &[])], MS, Machine::default()));
    let most = plan.machine().headroom.rest().of(plan.allowance().unwrap());
    for less in (0..40).map(|step| Nanos::micros(100) * step) {
        let mut scheduler = Scheduler::new(plan.clone());
        scheduler
            .submit(Ask { wcet: most - less, deadline: Some(Nanos::secs(9)) })
            .verdict
            .unwrap();
        assert_eq!(scheduler.request_level(), Level::Top, "{less}");
    }
}

#[test]
fn requests_have_what_a_job_leaves_of_its_wcet() {
    for (used, level) in [(MS * 10, Level::Ordinary), (MS * 5, Level::Top)] {
        let mut scheduler = idle_scheduler();
        scheduler.charge_requests(MS * 2);
        scheduler.advance(Instant::START + used);
        scheduler.charge_job(0, used);
        scheduler.finish_job(0);
        assert_eq!(scheduler.request_level(), level);
    }
}

#[test]
fn an_alarm_that_is_alone_renews_the_burst_unless_its_client_floods() {
    for (is_over_share, level) in [(false, Level::Top), (true, Level::Ordinary)] {
        let mut scheduler = idle_scheduler();
        scheduler.charge_requests(MS);
        scheduler.admit(LOOSE, Sender { is_over_share, may_fault: false }, ()).verdict.unwrap();
        assert_eq!(scheduler.request_level(), level);
    }
}

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn until_a_step_ends_a_checkpoint_gives_what_the_scheduler_would(
        set in task_sets(MS, Machine::default()),
        steps in prop::collection::vec((1..3_000_000u64, any::<bool>(), any::<bool>()), 1..30),
    ) {
        let plan = plan(&set);
        let (mut scheduler, mut checkpoint) = (Scheduler::new(plan.clone()), Checkpoint::new(&plan));
        // Some of these sets do not fit, and a forecast on those takes all the effort it is given.
        scheduler.limit_effort(100_000);
        let [mut restored, mut taken] = [(); 2].map(|()| Snapshot::new(&plan));
        for (length, submits, ends) in steps {
            if submits {
                let _either = scheduler.submit(Ask { wcet: MS * 5, ..LOOSE });
            }
            let _anywhere = scheduler.place();
            checkpoint.save(&scheduler);
            scheduler.advance(scheduler.now() + Nanos(length));
            restored.restore(&checkpoint, scheduler.now());
            taken.take(&scheduler);
            let view = |it: &Snapshot| (it.now, it.residual, it.on_top, it.queue.clone(), it.sets());
            prop_assert_eq!(view(&restored), view(&taken));
            let head = scheduler.alarms().next().map(|(promise, ())| promise.id);
            match (head.filter(|_| ends), scheduler.front()) {
                (Some(id), _) => scheduler.remove_alarm(id),
                (None, Some(set)) => scheduler.finish_job(set),
                (None, None) => {}
            }
        }
    }
}
