//! The answer to `status`: one snapshot, which clients render as text, JSON or metrics.

use rtsched_core::model::Threads;
use rtsched_core::scheduler::SetStatus;
use rtsched_core::{Instant, Nanos};
use serde::{Deserialize, Serialize};

/// The daemon at one instant.
///
/// With several cores, its lists go core by core and its counts are their sums. `cpu`, `threads`,
/// `hyperperiod_ns`, `residual_ns` and `kernel_budget_ns` are then the first core's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// When the snapshot was taken.
    pub now_ns: Instant,
    /// `CLOCK_MONOTONIC` at the first release. It tells one run from the next.
    pub epoch_ns: u64,
    /// The daemon's process.
    pub pid: u32,
    /// The core that the tasks run on.
    pub cpu: usize,
    /// Whether the daemon runs without SCHED_FIFO, so that nothing is guaranteed.
    pub best_effort: bool,
    /// How tasks are mapped onto threads.
    pub threads: Threads,
    /// The hyperperiod, if it fits in 64 bits.
    pub hyperperiod_ns: Option<Nanos>,
    /// R: what is left for alarms in this hyperperiod, less the backlog.
    pub residual_ns: Nanos,
    /// What the kernel's real-time budget leaves to alarms just now, if it limits them.
    pub kernel_budget_ns: Option<Nanos>,
    /// The paper's table, from the highest priority down.
    pub sets: Vec<SetStatus>,
    /// The tasks, from the highest priority down.
    pub tasks: Vec<TaskStatus>,
    /// What became of the alarms so far.
    pub alarms: AlarmCounts,
    /// The alarms that have not finished, first to run first.
    pub queue: Vec<QueuedAlarm>,
    /// How often the kernel or the host woke the daemon more than a margin late.
    pub stalls: u64,
    /// The longest of those delays.
    pub longest_stall_ns: Nanos,
    /// Records lost because they were not read in time. Latencies, events and traces lack them;
    /// the counts of jobs, misses and alarms do not.
    pub dropped_records: u64,
    /// Calls to the allocator by the daemon's code on real-time threads. Anything but 0 is a bug.
    pub rt_allocations: u64,
    /// The reserved alarms, from the highest priority down.
    pub reserved: Vec<ReservedStatus>,
    /// How steps have shifted the time base, if the task file has a `clock-slew`.
    pub clock: Option<ClockStatus>,
    /// The setpoints, in the order of the task file.
    pub setpoints: Vec<SetpointStatus>,
    /// How `--record` stands.
    pub recording: Option<RecordingStatus>,
    /// The cores, in the order of the task file, if it has several.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cores: Vec<CoreStatus>,
}

/// One task's counters.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TaskStatus {
    /// Its name.
    pub name: String,
    /// Its priority on its core; 1 is the highest.
    pub priority: usize,
    /// Its thread.
    pub tid: i32,
    /// Its process, if it is a `command` that is running.
    pub pid: Option<i32>,
    /// Its period.
    pub period_ns: Nanos,
    /// Its wcet, as in the task file.
    pub wcet_ns: Nanos,
    /// Jobs that ran to their end.
    pub jobs: u64,
    /// Jobs that began and had not ended by their deadline.
    pub deadline_misses: u64,
    /// Those misses by cause.
    pub miss_causes: MissCounts,
    /// Releases for which no job ran.
    pub skipped: u64,
    /// Jobs that passed the wcet.
    pub overruns: u64,
    /// Steps that returned an error.
    pub failures: u64,
    /// Deaths of its process.
    pub crashes: u64,
    /// The CPU time of its latest job.
    pub last_execution_ns: Option<Nanos>,
    /// The CPU time of its longest job.
    pub max_execution_ns: Option<Nanos>,
    /// From the release to the body's first instruction.
    pub latency_ns: Latency,
    /// How soon after its release a job must end.
    pub deadline_ns: Nanos,
    /// Whether admitted alarms stay below it.
    pub punctual: bool,
    /// How long its latest job had the core and did not run: it slept, or waited for a device or a lock.
    pub last_blocked_ns: Option<Nanos>,
    /// The most of that in one job.
    pub max_blocked_ns: Option<Nanos>,
    /// The page faults of its steps. For a `command`, those of its present process's main thread
    /// since it was ready.
    pub page_faults: u64,
    /// Its core, if there are several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
}

/// One of several cores. Its fields mean what they mean in a [`Status`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct CoreStatus {
    /// Its number.
    pub cpu: usize,
    /// How its tasks are mapped onto threads.
    pub threads: Threads,
    /// That of its tasks, if it has any and that fits in 64 bits.
    pub hyperperiod_ns: Option<Nanos>,
    /// What is left for alarms in that hyperperiod.
    pub residual_ns: Nanos,
    /// What the kernel's real-time budget leaves to its alarms.
    pub kernel_budget_ns: Option<Nanos>,
    /// Its sets, as indices into the status's.
    pub sets: Vec<usize>,
    /// What became of its alarms.
    pub alarms: AlarmCounts,
    /// The ids of those that are in the status's queue.
    pub queue: Vec<u64>,
    /// How often it was woken more than a margin late.
    pub stalls: u64,
    /// The longest of those delays.
    pub longest_stall_ns: Nanos,
}

/// A setpoint's counters.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SetpointStatus {
    /// Its name.
    pub name: String,
    /// The writes that it has taken.
    pub writes: u64,
    /// Those that it has refused.
    pub refused: u64,
    /// When the last took effect.
    pub written_ns: Instant,
    /// Whether that has expired.
    pub stale: bool,
}

/// A recording. Its entries are steps, writes, alarms and events.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RecordingStatus {
    /// Its file.
    pub path: String,
    /// That file's size.
    pub bytes: u64,
    /// The entries in it.
    pub entries: u64,
    /// Those that are missing from it.
    pub lost: u64,
    /// Why the last write failed, if it did.
    pub trouble: Option<String>,
}

/// A reserved alarm. Its counts are part of the [`AlarmCounts`] too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReservedStatus {
    /// Its name.
    pub name: String,
    /// Its wcet, as in the task file.
    pub wcet_ns: Nanos,
    /// Its `min-interval`.
    pub min_interval_ns: Nanos,
    /// Its deadline.
    pub deadline_ns: Nanos,
    /// Accepted, or triggered by its device.
    pub accepted: u64,
    /// Rejected.
    pub rejected: u64,
    /// Completed after the promised finish.
    pub late: u64,
    /// Ended by an overrun, a crash or a cancellation.
    pub aborted: u64,
    /// The longest time from an arrival to the return of its step.
    pub max_response_ns: Option<Nanos>,
    /// Whether its device is in order, if it has one.
    pub device_up: Option<bool>,
    /// How often that has hung up or reported an error.
    pub device_faults: u64,
    /// Its core, if there are several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
}

/// The time base against `CLOCK_MONOTONIC`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClockStatus {
    /// How much faster it has gone over the last four seconds, in parts per million.
    pub drift_ppm: f64,
    /// How much later releases come than they would have with no shift.
    pub shift_ns: i64,
}

/// Percentiles since the start. Each is `None` until a job has run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    /// The median.
    pub p50: Option<Nanos>,
    /// The 99th percentile.
    pub p99: Option<Nanos>,
    /// The worst.
    pub max: Option<Nanos>,
}

/// Missed deadlines by [cause](crate::MissCause).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct MissCounts {
    /// The job itself ran or blocked too long.
    pub overrun: u64,
    /// A task that it waits for did.
    pub late_producer: u64,
    /// The kernel or the host kept the core from it.
    pub late_wakeup: u64,
}

/// What became of the alarms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct AlarmCounts {
    /// Accepted.
    pub accepted: u64,
    /// Rejected.
    pub rejected: u64,
    /// Their handler returned, with any code.
    pub completed: u64,
    /// Completed after the promised finish.
    pub late: u64,
    /// Ended by an overrun, a crash or a cancellation.
    pub aborted: u64,
}

/// An accepted alarm that has not finished.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct QueuedAlarm {
    /// Its number.
    pub id: u64,
    /// Its name; `None` for a synthetic load.
    pub name: Option<String>,
    /// What is left of its budget.
    pub remaining_ns: Nanos,
    /// The finish that was promised.
    pub finish_by_ns: Instant,
    /// Whether it is on top just now: above every task, or just below the lowest punctual one.
    pub on_top: bool,
}
