//! Which CPUs a thread may run on.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::{Refusal, on_scratch_thread};

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The CPUs in the calling thread's affinity mask, ascending.
pub fn usable_cpus() -> Vec<usize> {
    let mask = sched_getaffinity(THIS_THREAD).unwrap_or_default();
    (0..CpuSet::count()).filter(|&cpu| mask.is_set(cpu) == Ok(true)).collect()
}

/// The real-time core: `wanted`, or else the last usable CPU.
///
/// A CPU outside the inherited mask will do if a thread can be pinned there, as with `isolcpus`.
pub fn choose_cpu(wanted: Option<usize>) -> Result<usize, Refusal> {
    choose_one_of(1, wanted)
}

/// The same for a task file with this many `cores`.
pub fn choose_one_of(cores: usize, wanted: Option<usize>) -> Result<usize, Refusal> {
    let usable = usable_cpus();
    let cpu = wanted.or(usable.last().copied()).ok_or_else(|| {
        Refusal::new("cannot tell which CPUs this process may use", "name one with --cpu")
    })?;
    on_scratch_thread(|| pin(cpu))?.map(|()| cpu).map_err(|_| {
        let fix = match cores {
            1 => format!("choose one of {} with `cpu:` or --cpu", join(&usable)),
            _ => format!("list some of {} under `cpus` in the task file", join(&usable)),
        };
        Refusal::new(
            format!("CPU {cpu} is absent, offline or outside this process's cpuset"),
            format!("{fix}, or widen the cpuset (AllowedCPUs= in the unit)"),
        )
    })
}

/// Confines the calling thread to `cpu`.
pub(crate) fn pin(cpu: usize) -> nix::Result<()> {
    let mut mask = CpuSet::new();
    mask.set(cpu)?;
    sched_setaffinity(THIS_THREAD, &mask)
}

/// Ascending numbers as the kernel lists them: `0-2,5`.
pub(crate) fn join(numbers: &[usize]) -> String {
    let runs = numbers.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

/// Whether a list such as `0-2,5` holds `cpu`.
pub(crate) fn lists(list: &str, cpu: usize) -> bool {
    list.split(',').any(|run| {
        let (first, last) = run.split_once('-').unwrap_or((run, run));
        matches!((first.parse(), last.parse()), (Ok(a), Ok(b)) if (a..=b).contains(&cpu))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_core_is_the_last_usable_one_and_the_caller_keeps_its_mask() {
        let before = usable_cpus();
        assert_eq!(choose_cpu(None).ok(), before.last().copied());
        assert_eq!(usable_cpus(), before);
    }

    #[test]
    fn a_cpu_outside_the_inherited_mask_is_accepted_if_a_thread_can_be_pinned_there() {
        let usable = usable_cpus();
        let (first, last) = (usable[0], usable[usable.len() - 1]);
        let chosen = on_scratch_thread(|| pin(first).map(|()| choose_cpu(Some(last))));
        assert_eq!(chosen, Ok(Ok(Ok(last))));
    }

    #[test]
    fn an_absent_cpu_is_refused_with_the_ones_that_would_do() {
        for cpu in [CpuSet::count() - 1, usize::MAX] {
            let refusal = choose_cpu(Some(cpu)).unwrap_err();
            assert!(refusal.fix.contains(&join(&usable_cpus())), "{refusal}");
        }
    }

    #[test]
    fn neighbours_are_listed_as_ranges() {
        assert_eq!(join(&[0, 1, 2, 5, 7, 8]), "0-2,5,7-8");
        assert!((0..20).filter(|&cpu| lists("0-2,5,7-8", cpu)).eq([0, 1, 2, 5, 7, 8]));
    }
}
