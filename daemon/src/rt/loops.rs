//! The supervisor, the workers and the handlers. Each asks the executive what to do, and does it, until
//! its core has closed.

use rtsched_core::Instant;
use rtsched_core::scheduler::Job;
use rtsched_executive::Action;
use rtsched_executive::ids::{HandlerId, ThreadId};
use rtsched_executive::layout::{Layout, Role};

use super::body::{Body, Payload, Ran, Stepper, Tasks};
use super::linux::Runtime;
use super::shared::Shared;

/// The thread above all others. It wakes only when a step may have run too long, or the alarm must move.
/// Jobs begin and end without it.
pub fn supervise(Runtime { shared, executive }: &Runtime) {
    let (timer, machine) = (&shared.counters.timer, shared.layout.plan.machine());
    let (quantum, mut earliest) = (machine.quantum(), Instant::START);
    while !shared.counters.has_closed() {
        let armed = timer.arm(std::mem::take(&mut earliest));
        shared.threads[ThreadId::SUPERVISOR].wakeup.wait_until(&shared.clock, armed);
        let woke = shared.clock.now();
        timer.work(woke - quantum, |since, was_due| {
            let (late, due) = (since + quantum - armed, timer.due());
            let has_stalled = late > shared.layout.shortest_stall();
            let last_end = Instant(shared.counters.last_job_end.get());
            let is_leaving = || woke < last_end + machine.job_overhead && executive.is_held();
            if due == armed && (last_end..=woke).contains(&armed) && !has_stalled && is_leaving() {
                // That job's own review does all that a check would. To wait for it takes two more switches.
                earliest = woke + machine.job_overhead;
            } else if due <= woke.max(armed.min(woke) + quantum) || has_stalled {
                was_due.set(armed);
                executive.with_contention(|it, waited| it.check(ThreadId::SUPERVISOR, waited));
            }
            shared.clock.now() + quantum
        });
    }
}

/// A worker or a spare.
pub fn work(
    Runtime { shared, executive }: &Runtime,
    thread: ThreadId,
    tasks: &Tasks,
    stepper: &mut Stepper,
) {
    let (mut action, mut now) =
        (executive.with(|executive| executive.rest(thread)), Instant::START);
    while !shared.counters.has_closed() {
        let ran = match action {
            // SAFETY: it has just been given that run.
            Action::Run(run) => unsafe { stepper.run(tasks, &run, now) },
            Action::Sleep(release) => match sleep(shared, thread, tasks, stepper, release) {
                // The last thread of its set makes the offer while this one sleeps.
                Ran::Nothing(now) => stepper.take(tasks, |cpu_time| cpu_time.settle(now)),
                ran => ran,
            },
            Action::Wait => stepper.wait(tasks),
        };
        let result;
        (result, now) = match ran {
            Ran::Nothing(now) => (None, now),
            Ran::Step(result) => (Some(result), result.end),
            Ran::HandedOn(job) => {
                action = after_handing_on(&shared.layout, &job);
                continue;
            }
        };
        action = executive.with_contention(|executive, has_waited| {
            // A wait for the lock is no part of the next job's own time.
            let now = if has_waited { shared.clock.now() } else { now };
            executive.next_job(thread, result.as_ref(), now)
        });
    }
}

/// The first thread of a set may have the timer for its releases.
fn after_handing_on(layout: &Layout, job: &Job) -> Action {
    let set = &layout.plan.sets()[job.set];
    let keeps_time = job.rank == set.ranks.start && layout.has_timer(job.set);
    if keeps_time { Action::Sleep(job.release + set.period) } else { Action::Wait }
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
        return Ran::Nothing(clock.now());
    }
    let mut cycles = stepper.cycles();
    stepper.take(tasks, |cpu_time| {
        let before = cpu_time.read(clock.now());
        let now = cycles.spin_until(clock, release);
        if cpu_time.has_switched(now - before.max(release)) { cpu_time.read(now) } else { now }
    })
}

/// The thread of one named alarm, or of all synthetic loads. Each has its own, so that one that never
/// returns holds up no other.
pub fn handle(
    Runtime { shared, executive }: &Runtime,
    (thread, id): (ThreadId, HandlerId),
    body: &mut Body,
    stepper: &mut Stepper,
) {
    let mut buffer = Payload::default();
    while !shared.counters.has_closed() {
        shared.threads[thread].wakeup.wait();
        let alarm = shared.entrances[id].gate.with(|gate| gate.take(&mut buffer.0));
        let Some((ticket, payload)) = alarm else { continue };
        let result = stepper.handle(body, &ticket, payload);
        executive.with(|executive| executive.end_alarm(id, &result));
    }
}
