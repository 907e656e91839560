//! The supervisor, the workers and the handlers. Each asks the executive what to do, and does it.

use std::mem::ManuallyDrop;

use rtsched_core::Instant;
use rtsched_executive::ids::ThreadId;
use rtsched_executive::layout::Role;
use rtsched_executive::{Action, StepResult};

use super::body::{Body, Payload, Ran, Stepper, Tasks};
use super::linux::{Attach, Runtime};
use super::shared::Shared;

/// The thread above all others. It wakes only when something is due: a critical time, a new alarm,
/// or a step that may have run too long. Jobs begin and end without it.
pub fn supervise(Runtime { shared, executive }: Runtime) {
    // A real-time thread may not free memory either.
    let mut watch = ManuallyDrop::new(executive.with(|executive| executive.first_watch()));
    loop {
        shared.threads[ThreadId::SUPERVISOR].wakeup.wait_until(&shared.clock, watch.until);
        let goes_on = watch.extend(&shared.layout, &shared.counters, shared.clock.now())
            || executive.with(|executive| executive.round(&mut watch));
        if !goes_on {
            break;
        }
    }
    shared.common.responder_notifier.notify();
}

/// A worker or a spare. It never returns: once the executive has stopped, it waits for the process
/// to end.
pub fn work(runtime: Runtime, thread: ThreadId, tasks: &Tasks, mut stepper: Stepper) {
    let Runtime { shared, executive } = runtime;
    let (mut action, mut now) =
        (executive.with(|executive| executive.first_job(thread)), Instant::START);
    loop {
        let ran = match action {
            // SAFETY: it has just been given that run.
            Action::Run(run) => unsafe { stepper.run(tasks, &run, now) },
            Action::Sleep(release) => sleep(shared, thread, tasks, &mut stepper, release),
            Action::Wait => {
                shared.threads[thread].wakeup.wait();
                stepper.take(tasks, |cpu_time| cpu_time.read(shared.clock.now()))
            }
        };
        let mut result = ran.map(|(_, result)| result);
        now = result.map_or_else(|now| now, |result| result.end);
        if ran.is_ok_and(|(run, _)| shared.counters.progress.is_cut_off(thread, &run)) {
            shared.await_quiet(thread);
            now = shared.clock.now();
        }
        action = executive.with_contention(|executive, has_waited| {
            result.iter_mut().for_each(|result| executive.detach(thread, result));
            // A wait for the lock is no part of the next job's own time.
            let now = if has_waited { shared.clock.now() } else { now };
            let action = executive.next_job(thread, result.as_ref().ok(), now);
            if let Action::Run(run) = action {
                // SAFETY: it has just been given that run.
                executive.attach(thread, unsafe { tasks.of(&run)[0].body() }.process());
            }
            action
        });
    }
}

/// Sleeps for `release`, and does the run that is on offer then.
#[inline]
fn sleep(
    shared: &Shared,
    thread: ThreadId,
    tasks: &Tasks,
    stepper: &mut Stepper,
    release: Instant,
) -> Ran {
    let (clock, ahead) = (&shared.clock, shared.layout.plan.machine().wake_ahead);
    let is_spare = shared.layout.roles[thread] == Role::Spare;
    if ahead.is_zero() && !is_spare {
        return stepper.take(tasks, |cpu_time| {
            cpu_time.prepare_to_sleep();
            clock.sleep_until(release);
            let now = clock.now();
            cpu_time.wake(now, now - release)
        });
    }
    if is_spare {
        // Its worker may come back, and then wakes it.
        shared.threads[thread].wakeup.wait_until(clock, release - ahead);
    } else {
        clock.sleep_until_before(release, ahead);
    }
    if clock.until(release) > ahead {
        return Err(clock.now());
    }
    stepper.take(tasks, |cpu_time| {
        cpu_time.read(clock.now());
        clock.spin_until(release)
    })
}

/// The thread of one named alarm that is not reserved, or of all synthetic loads. Each has its own, so that one that
/// never returns holds up no other. It never returns either.
pub fn handle(runtime: Runtime, thread: ThreadId, mut body: Body, mut stepper: Stepper) {
    let Runtime { shared, executive } = runtime;
    let (mut payload, mut result) = (Payload::default(), None::<StepResult>);
    loop {
        if result.is_none() {
            shared.threads[thread].wakeup.wait();
        }
        let alarm = executive.with(|executive| {
            if let Some(mut result) = result {
                executive.detach(thread, &mut result);
                executive.end_alarm(thread, result);
            }
            let alarm = executive.next_alarm(thread, &mut payload.0);
            executive.attach(thread, alarm.and_then(|_| body.process()));
            alarm
        });
        result = alarm.map(|alarm| stepper.handle(&mut body, &alarm, &payload));
    }
}
