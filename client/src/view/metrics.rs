//! A status in Prometheus's text format.

use rtsched_core::{Nanos, printable};
use rtsched_protocol::{
    CoreStatus, QueuedAlarm, ReservedStatus, SetStatus, SetpointStatus, Status, TaskStatus,
};

use crate::cores::{self, OnCore};

pub(crate) fn render(status: &Status) -> String {
    let (mut page, cores) = (Page::default(), cores::of_status(status));
    daemon(&mut page, status, &cores);
    alarms(&mut page, &status.queue, &cores);
    if let Some(clock) = status.clock {
        page.unlabelled([
            (
                "clock_drift_ratio",
                "How much faster the time base goes.",
                Some(clock.drift_ppm / 1e6),
            ),
            (
                "clock_shift_seconds",
                "How much later releases come.",
                Some(clock.shift_ns as f64 / 1e9),
            ),
        ]);
    }
    reserved(&mut page, &status.reserved);
    signals(&mut page, status);
    sets(&mut page, status);
    tasks(&mut page, &status.tasks);
    page.0
}

#[rustfmt::skip]
fn daemon(page: &mut Page, status: &Status, cores: &[OnCore<CoreStatus>]) {
    page.unlabelled([("uptime_seconds", "Time since the first release.", seconds(status.now_ns.since_start()))]);
    page.by_core(cores, [("cpu", "The core that the tasks run on.", &|c| number(c.cpu as u64))]);
    page.unlabelled([("best_effort", "1 if the tasks run without SCHED_FIFO.", number(status.best_effort.into()))]);
    page.by_core(cores, [
        ("residual_seconds", "Time left to alarms in this hyperperiod.", &|c| c.hyperperiod_ns.and(seconds(c.residual_ns))),
        ("kernel_budget_seconds", "Time that the kernel's real-time budget leaves to alarms.", &|c| seconds(c.kernel_budget_ns?)),
        ("stalls_total", "Wake-ups that the kernel or host made more than a margin late.", &|c| number(c.stalls)),
        ("longest_stall_seconds", "The longest of those delays.", &|c| seconds(c.longest_stall_ns)),
    ]);
    page.unlabelled([
        ("dropped_records_total", "Records missing from latencies, events and traces.", number(status.dropped_records)),
        ("rt_allocations_total", "Allocations by the daemon on real-time threads.", number(status.rt_allocations)),
    ]);
}

#[rustfmt::skip]
fn alarms(page: &mut Page, queue: &[QueuedAlarm], cores: &[OnCore<CoreStatus>]) {
    let backlog = |c: &CoreStatus| queue.iter().filter(|it| c.queue.contains(&it.id)).map(|it| it.remaining_ns).sum();
    page.by_core(cores, [
        ("alarms_accepted_total", "Alarms accepted.", &|c| number(c.alarms.accepted)),
        ("alarms_rejected_total", "Alarms rejected.", &|c| number(c.alarms.rejected)),
        ("alarms_completed_total", "Alarms whose handler returned.", &|c| number(c.alarms.completed)),
        ("alarms_late_total", "Alarms that ended later than promised.", &|c| number(c.alarms.late)),
        ("alarms_aborted_total", "Alarms cut off, crashed or cancelled.", &|c| number(c.alarms.aborted)),
        ("alarms_queued", "Accepted alarms that have not finished.", &|c| number(c.queue.len() as u64)),
        ("alarms_backlog_seconds", "What is left of their budgets.", &|c| seconds(backlog(c))),
    ]);
}

fn reserved(page: &mut Page, alarms: &[ReservedStatus]) {
    type Reading = fn(&ReservedStatus) -> Value;
    #[rustfmt::skip]
    let metrics: [(_, _, Reading); 7] = [
        ("reserved_accepted_total", "Arrivals of a reserved alarm that were accepted.", |a| number(a.accepted)),
        ("reserved_rejected_total", "Those that were rejected.", |a| number(a.rejected)),
        ("reserved_late_total", "Those that ended later than promised.", |a| number(a.late)),
        ("reserved_aborted_total", "Those cut off, crashed or cancelled.", |a| number(a.aborted)),
        ("reserved_max_response_seconds", "The longest from an arrival to its end.", |a| seconds(a.max_response_ns?)),
        ("reserved_device_up", "1 if its device is in order.", |a| number(a.device_up?.into())),
        ("reserved_device_faults_total", "Hang-ups and errors of its device.", |a| a.device_up.and(number(a.device_faults))),
    ];
    for (name, help, read) in metrics.into_iter().filter(|_| !alarms.is_empty()) {
        let sample = |it: &ReservedStatus| {
            (format!("{{alarm=\"{}\"{}}}", label(&it.name), and_cpu(it.cpu)), read(it))
        };
        page.family(name, help, alarms.iter().map(sample));
    }
}

fn signals(page: &mut Page, status: &Status) {
    type Reading = fn(&SetpointStatus) -> u64;
    let metrics: [(_, _, Reading); 3] = [
        ("setpoint_writes_total", "Writes that a setpoint took.", |it| it.writes),
        ("setpoint_refused_total", "Those that it refused.", |it| it.refused),
        ("setpoint_stale", "1 if it has expired, or awaits its first write.", |it| it.stale.into()),
    ];
    for (name, help, read) in metrics.into_iter().filter(|_| !status.setpoints.is_empty()) {
        let sample = |it: &SetpointStatus| {
            (format!("{{setpoint=\"{}\"}}", label(&it.name)), number(read(it)))
        };
        page.family(name, help, status.setpoints.iter().map(sample));
    }
    if let Some(recording) = &status.recording {
        page.unlabelled([
            ("recording_bytes", "The size of the recording.", number(recording.bytes)),
            ("recording_lost_total", "Entries that are missing from it.", number(recording.lost)),
        ]);
    }
}

fn label(name: &str) -> String {
    printable(name).replace('\\', r"\\").replace('"', "\\\"")
}

/// One more label, if there are several cores.
fn and_cpu(cpu: Option<usize>) -> String {
    cpu.map(|cpu| format!(",cpu=\"{cpu}\"")).unwrap_or_default()
}

fn sets(page: &mut Page, status: &Status) {
    let mut each = |name, help, length: &dyn Fn(&SetStatus) -> Option<Nanos>| {
        let sample = |(n, set): (usize, _)| {
            let cpu = and_cpu(cores::of_set(status, n - 1));
            (format!("{{set=\"{n}\"{cpu}}}"), length(set).and_then(seconds))
        };
        page.family(name, help, (1..).zip(&status.sets).map(sample));
    };
    each("set_period_seconds", "The set's period.", &|set| Some(set.period_ns));
    each("set_wcet_seconds", "The sum of its tasks' wcets.", &|set| Some(set.wcet_ns));
    each("set_time_to_critical_seconds", "Time until its critical time.", &|set| {
        set.critical_ns.map(|critical| critical - status.now_ns)
    });
}

type Reading = fn(&TaskStatus) -> Value;

#[rustfmt::skip]
const TASK_METRICS: [(&str, &str, Reading); 14] = [
    ("task_priority", "The task's priority; 1 is the highest.", |t| number(t.priority as u64)),
    ("task_period_seconds", "Its period.", |t| seconds(t.period_ns)),
    ("task_deadline_seconds", "How soon after its release a job must end.", |t| seconds(t.deadline_ns)),
    ("task_wcet_seconds", "Its wcet, as in the task file.", |t| seconds(t.wcet_ns)),
    ("task_last_execution_seconds", "The CPU time of its latest job.", |t| seconds(t.last_execution_ns?)),
    ("task_max_execution_seconds", "The CPU time of its longest job.", |t| seconds(t.max_execution_ns?)),
    ("task_last_blocked_seconds", "How long its latest job was blocked.", |t| seconds(t.last_blocked_ns?)),
    ("task_max_blocked_seconds", "The longest that one job was blocked.", |t| seconds(t.max_blocked_ns?)),
    ("task_page_faults_total", "Page faults in its steps.", |t| number(t.page_faults)),
    ("task_jobs_total", "Jobs that ran to their end.", |t| number(t.jobs)),
    ("task_skipped_total", "Releases for which no job ran.", |t| number(t.skipped)),
    ("task_overruns_total", "Jobs that passed the wcet.", |t| number(t.overruns)),
    ("task_failures_total", "Steps that returned an error.", |t| number(t.failures)),
    ("task_crashes_total", "Deaths of its process.", |t| number(t.crashes)),
];

const MISSES: [(&str, Reading); 3] = [
    (r#",cause="overrun""#, |t| number(t.miss_causes.overrun)),
    (r#",cause="late-producer""#, |t| number(t.miss_causes.late_producer)),
    (r#",cause="late-wakeup""#, |t| number(t.miss_causes.late_wakeup)),
];

const LATENCIES: [(&str, Reading); 3] = [
    (r#",stat="p50""#, |t| seconds(t.latency_ns.p50?)),
    (r#",stat="p99""#, |t| seconds(t.latency_ns.p99?)),
    (r#",stat="max""#, |t| seconds(t.latency_ns.max?)),
];

fn tasks(page: &mut Page, tasks: &[TaskStatus]) {
    let mut each = |name, help, readings: &[(&str, Reading)]| {
        let samples = tasks.iter().flat_map(|task| {
            let (name, cpu) = (label(&task.name), and_cpu(task.cpu));
            let labels = move |more| format!("{{task=\"{name}\"{cpu}{more}}}");
            readings.iter().map(move |(more, read)| (labels(more), read(task)))
        });
        page.family(name, help, samples);
    };
    for (name, help, read) in TASK_METRICS {
        each(name, help, &[("", read)]);
    }
    each("task_deadline_misses_total", "Jobs that had not ended by their deadline.", &MISSES);
    each("task_latency_seconds", "From release to the body's start, over the run.", &LATENCIES);
}

/// A value that does not exist has no sample.
type Value = Option<f64>;

fn number(count: u64) -> Value {
    Some(count as f64)
}

fn seconds(length: Nanos) -> Value {
    Some(length.ratio(Nanos::secs(1)))
}

/// A name, its help, and how to read it.
type CoreMetric<'a> = (&'a str, &'a str, &'a dyn Fn(&CoreStatus) -> Value);

#[derive(Default)]
struct Page(String);

impl Page {
    fn unlabelled<const N: usize>(&mut self, metrics: [(&str, &str, Value); N]) {
        for (name, help, value) in metrics {
            self.family(name, help, [(String::new(), value)].into_iter());
        }
    }

    fn by_core<const N: usize>(&mut self, cores: &[OnCore<CoreStatus>], metrics: [CoreMetric; N]) {
        let labels =
            |cpu: Option<_>| cpu.map(|cpu| format!("{{cpu=\"{cpu}\"}}")).unwrap_or_default();
        for (name, help, read) in metrics {
            self.family(name, help, cores.iter().map(|core| (labels(core.cpu), read(core))));
        }
    }

    /// By Prometheus's convention, a name that ends in `_total` is a counter's.
    fn family(&mut self, name: &str, help: &str, samples: impl Iterator<Item = (String, Value)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP rtsched_{name} {help}\n# TYPE rtsched_{name} {kind}\n");
        let line =
            |(labels, value): (_, Value)| Some(format!("rtsched_{name}{labels} {}\n", value?));
        self.0.extend(samples.filter_map(line));
    }
}
