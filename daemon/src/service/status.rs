//! One status, from a snapshot of the scheduler, the counters and the recorder.

use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::Pid;
use rtsched_core::Nanos;
use rtsched_core::scheduler::Snapshot;
use rtsched_protocol::{
    AlarmCounts, DetailedStatus, Latency, MissCounts, QueuedAlarm, ReservedStatus, StatusOf,
    TaskDetails, TaskStatus,
};

use super::drift::Drift;
use super::history::alarm_name;
use super::recorder::Recorder;
use super::turn;
use crate::executive::counters::Counter;
use crate::executive::ids::{BodyId, ReservedId, TaskId};
use crate::rt::allocator;
use crate::rt::shared::Shared;
use crate::sys;

pub fn gather(
    shared: &Shared,
    cpu: usize,
    snapshot: &Snapshot,
    recorder: &Recorder,
    drift: &Drift,
) -> DetailedStatus {
    let counters = &shared.counters;
    let queue = snapshot.queue.iter().enumerate().map(|(place, alarm)| QueuedAlarm {
        id: alarm.id,
        name: recorder.handlers.get(&alarm.id).and_then(|&handler| alarm_name(shared, handler)),
        remaining_ns: alarm.remaining,
        finish_by_ns: alarm.finish_by,
        on_top: place == 0 && snapshot.on_top,
    });
    let mut status = DetailedStatus::from(StatusOf {
        now_ns: snapshot.now,
        epoch_ns: shared.clock.first_epoch().0,
        pid: std::process::id(),
        cpu,
        best_effort: shared.best_effort,
        threads: shared.layout.mode,
        hyperperiod_ns: shared.layout.plan.hyperperiod(),
        residual_ns: snapshot.residual,
        kernel_budget_ns: snapshot.allowance_left,
        sets: snapshot.sets(),
        tasks: shared.layout.tasks().map(|id| task_status(shared, id, recorder)).collect(),
        alarms: AlarmCounts {
            accepted: counters.accepted.get(),
            rejected: counters.rejected.get(),
            completed: counters.completed.get(),
            late: counters.late.get(),
            aborted: counters.aborted.get(),
        },
        queue: queue.collect(),
        stalls: counters.stalls.get(),
        longest_stall_ns: Nanos(counters.longest_stall.get()),
        dropped_records: counters.dropped_records.get(),
        rt_allocations: allocator::calls(),
    });
    status.reserved = shared.layout.reserved().map(|id| reserved_status(shared, id)).collect();
    status.clock = drift.status(&shared.clock);
    status
}

fn reserved_status(shared: &Shared, id: ReservedId) -> ReservedStatus {
    let (terms, counters) = (shared.layout.terms(id), &shared.counters.reserved[id]);
    let mut status = ReservedStatus::default();
    status.name.clone_from(&terms.alarm.name);
    (status.wcet_ns, status.deadline_ns) = (terms.alarm.wcet, terms.deadline);
    status.min_interval_ns = terms.alarm.min_interval.unwrap_or_default();
    (status.accepted, status.rejected) = (counters.accepted.get(), counters.rejected.get());
    (status.late, status.aborted) = (counters.late.get(), counters.aborted.get());
    status.max_response_ns = Some(Nanos(counters.max_response.get())).filter(|it| !it.is_zero());
    let has_device = shared.reservations[id].device.is_some();
    status.device_up = has_device.then(|| !counters.is_device_down.load(Relaxed));
    status.device_faults = counters.device_faults.get();
    status
}

fn task_status(shared: &Shared, id: TaskId, recorder: &Recorder) -> TaskDetails {
    turn::offer();
    let (task, latencies) = (&shared.layout.task(id).task, &recorder.latencies[id]);
    let (counters, process) = (&shared.counters.tasks[id], &shared.counters.tasks[id].process);
    let jobs = counters.jobs.get();
    let measured = |counter: &Counter| (jobs > 0).then(|| Nanos(counter.get()));
    let max = measured(&counters.max_latency);
    let quantile =
        |q| max.filter(|_| !latencies.is_empty()).min(Some(Nanos(latencies.value_at_quantile(q))));
    let miss_causes = MissCounts {
        overrun: counters.missed_by_overrun.get(),
        late_producer: counters.missed_by_producer.get(),
        late_wakeup: counters.missed_by_wakeup.get(),
    };
    let mut details = TaskDetails::default();
    details.counters = TaskStatus {
        name: task.name.clone(),
        priority: id.index() + 1,
        tid: shared.threads[shared.layout.thread_of(BodyId::Task(id))].tid.as_raw(),
        pid: Some(process.pid.load(Relaxed)).filter(|&pid| pid != 0),
        period_ns: task.period,
        wcet_ns: task.wcet,
        jobs,
        deadline_misses: miss_causes.overrun + miss_causes.late_producer + miss_causes.late_wakeup,
        miss_causes,
        skipped: counters.skipped.get(),
        overruns: counters.overruns.get(),
        failures: counters.failures.get(),
        crashes: process.crashes.get(),
        last_execution_ns: measured(&counters.last_execution),
        max_execution_ns: measured(&counters.max_execution),
        latency_ns: Latency { p50: quantile(0.5), p99: quantile(0.99), max },
    };
    (details.deadline_ns, details.punctual) = (Some(task.due()), task.punctual);
    details.last_blocked_ns = measured(&counters.last_blocked);
    // A job that was cut off may never end.
    details.max_blocked_ns =
        Some(Nanos(counters.max_blocked.get())).filter(|most| jobs > 0 || !most.is_zero());
    let of_process = details.pid.and_then(|pid| sys::process::page_faults(Pid::from_raw(pid)));
    let since_ready = |all: u64| all.saturating_sub(process.early_page_faults.get());
    details.page_faults = of_process.map_or(counters.page_faults.get(), since_ready);
    details
}
