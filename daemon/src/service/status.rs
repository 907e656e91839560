//! One status, from each core's copy of its scheduler, its counters and its recorder.

use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::Pid;
use rtsched_core::Nanos;
use rtsched_core::plan::Reserved;
use rtsched_core::scheduler::{Level, SetStatus};
use rtsched_executive::counters::{AlarmCounters, Counter};
use rtsched_executive::ids::{BodyId, TaskId};
use rtsched_protocol::{
    AlarmCounts, CoreStatus, Latency, MissCounts, QueuedAlarm, ReservedStatus, Status, TaskStatus,
};

use super::drift::Drift;
use super::events::alarm_name;
use super::recorder::Recorder;
use super::turn;
use crate::rt::allocator;
use crate::rt::shared::Shared;
use crate::sys;

/// There is one of the `recorders` for each core.
pub fn gather(recorders: &[Recorder], drift: &Drift) -> Status {
    let (cores, shared) = (Vec::from_iter(recorders.iter().map(core_status)), &recorders[0].shared);
    let CoreStatus { cpu, threads, hyperperiod_ns, residual_ns, kernel_budget_ns, .. } = cores[0];
    let tasks =
        recorders.iter().flat_map(|core| core.shared.layout.tasks().map(move |id| (core, id)));
    let reserved = |Recorder { shared, .. }: &Recorder| {
        Vec::from_iter(
            shared.layout.plan.reserved().iter().map(|terms| reserved_status(shared, terms)),
        )
    };
    Status {
        now_ns: recorders.iter().map(|core| core.scheduler.now()).max().unwrap_or_default(),
        epoch_ns: shared.clock.first_epoch().0,
        pid: std::process::id(),
        cpu,
        best_effort: shared.layout.plan.is_best_effort(),
        threads,
        hyperperiod_ns,
        residual_ns,
        kernel_budget_ns,
        sets: recorders.iter().flat_map(sets).collect(),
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
        reserved: recorders.iter().flat_map(reserved).collect(),
        clock: drift.status(&shared.clock),
        cores: if cores.len() > 1 { cores } else { Vec::new() },
        ..Status::default()
    }
}

/// The paper's table. Under best effort the scheduler has a row for each thread of a set.
fn sets(Recorder { shared, scheduler, critical_offsets, .. }: &Recorder) -> Vec<SetStatus> {
    let mut sets: Vec<SetStatus> = Vec::new();
    for (index, mut row) in scheduler.sets(critical_offsets).into_iter().enumerate() {
        if let Some(above) =
            sets.pop_if(|_| index > 0 && shared.shown_set(index) == shared.shown_set(index - 1))
        {
            // Those that are ahead of the slowest have done all of its job.
            let done = |it: &SetStatus, other: &SetStatus| {
                if it.jobs_left < other.jobs_left { it.wcet_ns } else { it.progress_ns }
            };
            row.progress_ns = done(&above, &row) + done(&row, &above);
            (row.wcet_ns, row.jobs_left) =
                (above.wcet_ns + row.wcet_ns, above.jobs_left.max(row.jobs_left));
        }
        sets.push(row);
    }
    sets
}

fn core_status(Recorder { shared, scheduler, .. }: &Recorder) -> CoreStatus {
    let (plan, counters) = (&shared.layout.plan, &shared.counters);
    CoreStatus {
        cpu: shared.cpu,
        threads: shared.layout.mode,
        hyperperiod_ns: plan.hyperperiod(),
        residual_ns: scheduler.residual(),
        kernel_budget_ns: scheduler.allowance_left(),
        sets: (shared.first_set()..).take(shared.shown_plan().sets().len()).collect(),
        alarms: counters.alarms.iter().map(counts).fold(AlarmCounts::default(), add),
        queue: scheduler.alarms().iter().map(|alarm| alarm.promise.id).collect(),
        stalls: counters.stalls.get(),
        longest_stall_ns: Nanos(counters.longest_stall.get()),
    }
}

fn counts(counters: &AlarmCounters) -> AlarmCounts {
    AlarmCounts {
        accepted: counters.accepted.get(),
        rejected: counters.rejected.get(),
        completed: counters.completed.get(),
        late: counters.late.get(),
        aborted: counters.aborted.get(),
    }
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

fn queue(Recorder { shared, scheduler, .. }: &Recorder) -> impl Iterator<Item = QueuedAlarm> {
    scheduler.alarms().iter().enumerate().map(|(place, alarm)| QueuedAlarm {
        id: alarm.promise.id,
        name: alarm_name(shared, alarm.handler.into()),
        remaining_ns: alarm.remaining,
        finish_by_ns: alarm.promise.finish_by,
        on_top: place == 0 && scheduler.alarm_level() == Level::Top,
    })
}

fn reserved_status(shared: &Shared, terms: &Reserved) -> ReservedStatus {
    let counters = &shared.counters.alarms[terms.index];
    let has_device = shared.entrances[terms.index].device.is_some();
    ReservedStatus {
        name: terms.alarm.name.clone(),
        wcet_ns: terms.alarm.wcet,
        min_interval_ns: terms.alarm.min_interval.unwrap_or_default(),
        deadline_ns: terms.deadline,
        accepted: counters.accepted.get(),
        rejected: counters.rejected.get(),
        late: counters.late.get(),
        aborted: counters.aborted.get(),
        max_response_ns: Some(Nanos(counters.max_response.get())).filter(|it| !it.is_zero()),
        device_up: has_device.then(|| !counters.is_device_down.load(Relaxed)),
        device_faults: counters.device_faults.get(),
        cpu: shared.label(),
    }
}

fn task_status(Recorder { shared, latencies, blame, .. }: &Recorder, id: TaskId) -> TaskStatus {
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
        late_producer: blame.missed_by_producer[id],
        late_wakeup: counters.missed_otherwise.get().saturating_sub(blame.missed_by_producer[id]),
    };
    let pid = Some(process.pid.load(Relaxed)).filter(|&pid| pid != 0);
    let of_process = pid.and_then(|pid| sys::process::page_faults(Pid::from_raw(pid)));
    let since_ready = |all: u64| all.saturating_sub(process.early_page_faults.get());
    TaskStatus {
        name: task.name.clone(),
        priority: shared.layout.plan.rank_of(id.index()) + 1,
        tid: shared.threads[shared.layout.thread_of(BodyId::Task(id))].tid.as_raw(),
        pid,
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
        deadline_ns: task.due(),
        punctual: task.punctual,
        last_blocked_ns: measured(&counters.last_blocked),
        // A job that was cut off may never end.
        max_blocked_ns: Some(Nanos(counters.max_blocked.get()))
            .filter(|most| jobs > 0 || !most.is_zero()),
        page_faults: of_process.map_or(counters.page_faults.get(), since_ready),
        cpu: shared.label(),
    }
}
