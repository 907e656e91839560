//! A status or a trace, core by core. A daemon with one core names none, and its `cpu` here is `None`.

use std::ops::Deref;

use rtsched_protocol::{CoreStatus, Status, Timeline};

/// One core's part of a status or a timeline, whose fields it lends.
pub(crate) struct OnCore<T> {
    pub item: T,
    pub cpu: Option<usize>,
}

impl<T> Deref for OnCore<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.item
    }
}

pub(crate) fn of_status(status: &Status) -> Vec<OnCore<CoreStatus>> {
    if !status.cores.is_empty() {
        let part = |core: &CoreStatus| OnCore { cpu: Some(core.cpu), item: core.clone() };
        return status.cores.iter().map(part).collect();
    }
    let item = CoreStatus {
        cpu: status.cpu,
        threads: status.threads,
        hyperperiod_ns: status.hyperperiod_ns,
        residual_ns: status.residual_ns,
        kernel_budget_ns: status.kernel_budget_ns,
        sets: (0..status.sets.len()).collect(),
        alarms: status.alarms,
        queue: status.queue.iter().map(|alarm| alarm.id).collect(),
        stalls: status.stalls,
        longest_stall_ns: status.longest_stall_ns,
    };
    vec![OnCore { item, cpu: None }]
}

/// Whether this is one of several cores, and is there only for alarms.
pub(crate) fn has_no_tasks(core: &OnCore<CoreStatus>) -> bool {
    core.cpu.is_some() && core.sets.is_empty()
}

/// The core of the set with this `index`.
pub(crate) fn of_set(status: &Status, index: usize) -> Option<usize> {
    status.cores.iter().find(|core| core.sets.contains(&index)).map(|core| core.cpu)
}

/// The core of the queued alarm with this `id`.
pub(crate) fn of_alarm(status: &Status, id: u64) -> Option<usize> {
    status.cores.iter().find(|core| core.queue.contains(&id)).map(|core| core.cpu)
}

/// A part for each core that has a task or did anything, and never none. What concerns no core is left out
/// unless there is one core.
pub(crate) fn of_trace(trace: &Timeline) -> Vec<OnCore<Timeline>> {
    let named = (trace.tasks.iter().map(|it| it.cpu))
        .chain(trace.slices.iter().map(|it| it.cpu))
        .chain(trace.events.iter().map(|it| it.cpu));
    let mut cpus = Vec::new();
    for cpu in named.filter(Option::is_some) {
        if !cpus.contains(&cpu) {
            cpus.push(cpu);
        }
    }
    cpus.resize(cpus.len().max(1), None);
    cpus.into_iter().map(|cpu| part(trace, cpu)).collect()
}

/// All of the `trace` that has this `cpu`.
pub(crate) fn part(trace: &Timeline, cpu: Option<usize>) -> OnCore<Timeline> {
    let item = Timeline {
        tasks: trace.tasks.iter().filter(|it| it.cpu == cpu).cloned().collect(),
        slices: trace.slices.iter().filter(|it| it.cpu == cpu).cloned().collect(),
        events: trace.events.iter().filter(|it| it.cpu == cpu).cloned().collect(),
        dropped: if cpu.is_none() { trace.dropped } else { 0 },
        ..*trace
    };
    OnCore { item, cpu }
}
