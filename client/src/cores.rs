//! A status or a trace, core by core. A daemon with one core names none, and its `cpu` here is `None`.

use rtsched_protocol::{CoreStatus, DetailedStatus, Located, StatusOf, Trace};

pub(crate) fn of_status(status: &DetailedStatus) -> Vec<Located<CoreStatus>> {
    if !status.cores.is_empty() {
        let located = |core: &CoreStatus| Located { cpu: Some(core.cpu), item: core.clone() };
        return status.cores.iter().map(located).collect();
    }
    let mut only = CoreStatus::default();
    let StatusOf { cpu, threads, alarms, stalls, longest_stall_ns, .. } = **status;
    (only.cpu, only.threads, only.alarms) = (cpu, threads, alarms);
    (only.stalls, only.longest_stall_ns) = (stalls, longest_stall_ns);
    (only.hyperperiod_ns, only.residual_ns) = (status.hyperperiod_ns, status.residual_ns);
    only.kernel_budget_ns = status.kernel_budget_ns;
    only.sets = (0..status.sets.len()).collect();
    only.queue = status.queue.iter().map(|alarm| alarm.id).collect();
    vec![only.into()]
}

/// Whether this is one of several cores, and is there only for alarms.
pub(crate) fn has_no_tasks(core: &Located<CoreStatus>) -> bool {
    core.cpu.is_some() && core.sets.is_empty()
}

/// The core of the set with this `index`.
pub(crate) fn of_set(status: &DetailedStatus, index: usize) -> Option<usize> {
    status.cores.iter().find(|core| core.sets.contains(&index)).map(|core| core.cpu)
}

/// The core of the queued alarm with this `id`.
pub(crate) fn of_alarm(status: &DetailedStatus, id: u64) -> Option<usize> {
    status.cores.iter().find(|core| core.queue.contains(&id)).map(|core| core.cpu)
}

/// A part for each core that has a task or did anything, and never none. What concerns no core is left out
/// unless there is one core.
pub(crate) fn of_trace(trace: &Trace) -> Vec<Located<Trace>> {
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
pub(crate) fn part(trace: &Trace, cpu: Option<usize>) -> Located<Trace> {
    fn only<T: Clone>(all: &[Located<T>], cpu: Option<usize>) -> Vec<Located<T>> {
        all.iter().filter(|it| it.cpu == cpu).cloned().collect()
    }
    let (tasks, slices) = (only(&trace.tasks, cpu), only(&trace.slices, cpu));
    let dropped = trace.dropped * u64::from(cpu.is_none());
    Located {
        cpu,
        item: Trace { tasks, slices, events: only(&trace.events, cpu), dropped, ..*trace },
    }
}
