//! One status, from each core's snapshot of its scheduler, its counters and its recorder.

use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::Pid;
use rtsched_core::Nanos;
use rtsched_protocol::{
    AlarmCounts, CoreStatus, DetailedStatus, Latency, MissCounts, QueuedAlarm, ReservedStatus,
    StatusOf, TaskDetails, TaskStatus,
};

use super::drift::Drift;
use super::events::alarm_name;
use super::recorder::Recorder;
use super::turn;
use crate::executive::counters::Counter;
use crate::executive::ids::{BodyId, ReservedId, TaskId};
use crate::rt::allocator;
use crate::rt::shared::Shared;
use crate::sys;

/// There is one of the `recorders` for each core.
pub fn gather(recorders: &[Recorder], drift: &Drift) -> DetailedStatus {
    let (cores, shared) = (Vec::from_iter(recorders.iter().map(core_status)), recorders[0].shared);
    let CoreStatus { cpu, threads, hyperperiod_ns, residual_ns, kernel_budget_ns, .. } = cores[0];
    let tasks =
        recorders.iter().flat_map(|core| core.shared.layout.tasks().map(move |id| (core, id)));
    let mut status = DetailedStatus::from(StatusOf {
        now_ns: recorders.iter().map(|core| core.snapshot.now).max().unwrap_or_default(),
        epoch_ns: shared.clock.first_epoch().0,
        pid: std::process::id(),
        cpu,
        best_effort: shared.best_effort,
        threads,
        hyperperiod_ns,
        residual_ns,
        kernel_budget_ns,
        sets: recorders.iter().flat_map(|core| core.snapshot.sets()).collect(),
        tasks: tasks.map(|(core, id)| task_status(core, id)).collect(),
        alarms: cores.iter().map(|core| core.alarms).fold(AlarmCounts::default(), add),
        queue: recorders.iter().flat_map(queue).collect(),
        stalls: cores.iter().map(|core| core.stalls).sum(),
        longest_stall_ns: cores.iter().map(|core| core.longest_stall_ns).max().unwrap_or_default(),
        dropped_records: recorders
            .iter()
            .map(|core| core.shared.counters.dropped_records.get())
            .sum(),
        rt_allocations: allocator::calls(),
    });
    for Recorder { shared, .. } in recorders {
        status.reserved.extend(shared.layout.reserved().map(|id| reserved_status(shared, id)));
    }
    status.clock = drift.status(&shared.clock);
    status.cores = if cores.len() > 1 { cores } else { Vec::new() };
    status
}

fn core_status(Recorder { shared, snapshot, .. }: &Recorder) -> CoreStatus {
    let (plan, counters, mut status) =
        (&shared.layout.plan, &shared.counters, CoreStatus::default());
    (status.cpu, status.threads) = (shared.cpu, shared.layout.mode);
    (status.hyperperiod_ns, status.residual_ns) = (plan.hyperperiod(), snapshot.residual);
    status.kernel_budget_ns = snapshot.allowance_left;
    status.sets = (shared.first_set()..).take(plan.sets().len()).collect();
    status.alarms = AlarmCounts {
        accepted: counters.accepted.get(),
        rejected: counters.rejected.get(),
        completed: counters.completed.get(),
        late: counters.late.get(),
        aborted: counters.aborted.get(),
    };
    status.queue = snapshot.queue.iter().map(|alarm| alarm.id).collect();
    (status.stalls, status.longest_stall_ns) =
        (counters.stalls.get(), Nanos(counters.longest_stall.get()));
    status
}

fn add(one: AlarmCounts, other: AlarmCounts) -> AlarmCounts {
    AlarmCounts {
        accepted: one.accepted + other.accepted,
        rejected: one.rejected + other.rejected,
        completed: one.completed + other.completed,
        late: one.late + other.late,
        aborted: one.aborted + other.aborted,
    }
}

fn queue(
    Recorder { shared, snapshot, handlers, .. }: &Recorder,
) -> impl Iterator<Item = QueuedAlarm> {
    snapshot.queue.iter().enumerate().map(|(place, alarm)| QueuedAlarm {
        id: alarm.id,
        name: handlers.get(&alarm.id).and_then(|&handler| alarm_name(shared, handler)),
        remaining_ns: alarm.remaining,
        finish_by_ns: alarm.finish_by,
        on_top: place == 0 && snapshot.on_top,
    })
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
    (status.device_faults, status.cpu) = (counters.device_faults.get(), shared.label());
    status
}

fn task_status(Recorder { shared, latencies, .. }: &Recorder, id: TaskId) -> TaskDetails {
    turn::offer();
    let (task, latencies) = (&shared.layout.task(id).task, &latencies[id]);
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
    (details.last_blocked_ns, details.cpu) = (measured(&counters.last_blocked), shared.label());
    // A job that was cut off may never end.
    details.max_blocked_ns =
        Some(Nanos(counters.max_blocked.get())).filter(|most| jobs > 0 || !most.is_zero());
    let of_process = details.pid.and_then(|pid| sys::process::page_faults(Pid::from_raw(pid)));
    let since_ready = |all: u64| all.saturating_sub(process.early_page_faults.get());
    details.page_faults = of_process.map_or(counters.page_faults.get(), since_ready);
    details
}
