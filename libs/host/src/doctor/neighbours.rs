//! Real-time threads of other programs, and of the kernel, that may run on the core.

use std::collections::BTreeMap;

use rtsched_core::Nanos;

use super::finding::{Verdict, some_of};
use crate::cpu::lists;
use crate::tree::Tree;

struct Thread {
    id: usize,
    name: String,
    priority: u8,
    of_kernel: bool,
    last_cpu: usize,
    used: Nanos,
}

pub(super) fn examine(tree: &Tree, cpu: usize) -> Verdict {
    let names: Vec<String> = real_time_threads(tree, cpu)
        .filter(|thread| !thread.of_kernel)
        .map(|Thread { id, name, priority, .. }| format!("{name:?} ({id}, priority {priority})"))
        .collect();
    if names.is_empty() {
        return Verdict::Ok(format!("no other program has a real-time thread on CPU {cpu}"));
    }
    Verdict::warning(
        format!("real-time threads may run on CPU {cpu}: {}", some_of(&names)),
        "move them to other CPUs with taskset, or cover their load with `headroom`",
    )
}

/// The CPU time used so far by each real-time thread that last ran on `cpu`.
pub(super) fn usage(tree: &Tree, cpu: usize) -> BTreeMap<usize, Nanos> {
    real_time_threads(tree, cpu).filter(|t| t.last_cpu == cpu).map(|t| (t.id, t.used)).collect()
}

fn real_time_threads(tree: &Tree, cpu: usize) -> impl Iterator<Item = Thread> {
    let processes = tree.numbered("proc", "").into_iter();
    processes.filter(|&process| !is_ours(tree, process)).flat_map(move |process| {
        let threads = tree.numbered(format!("proc/{process}/task"), "").into_iter();
        threads.filter_map(move |id| real_time_thread(tree, process, id, cpu))
    })
}

/// Whether this is a daemon, or one of its commands.
fn is_ours(tree: &Tree, process: usize) -> bool {
    let parent = tree.field(format!("proc/{process}/status"), "PPid");
    let is_daemon = |id| tree.text(format!("proc/{id}/comm")).as_deref() == Some("rtschedd");
    is_daemon(process.to_string()) || parent.is_some_and(is_daemon)
}

fn real_time_thread(tree: &Tree, process: usize, id: usize, cpu: usize) -> Option<Thread> {
    const SCHED_DEADLINE: i32 = 6;
    const PF_KTHREAD: u32 = 0x0020_0000;
    let file = |name| format!("proc/{process}/task/{id}/{name}");
    let stat = tree.text(file("stat"))?;
    // The name may hold anything, brackets too. Fields are numbered as in proc_pid_stat(5).
    let (name, rest) = stat.split_once('(')?.1.rsplit_once(')')?;
    let field = |number: usize| rest.split_whitespace().nth(number - 3);
    let policy: i32 = field(41)?.parse().ok()?;
    if ![libc::SCHED_FIFO, libc::SCHED_RR, SCHED_DEADLINE].contains(&policy)
        || !lists(&tree.field(file("status"), "Cpus_allowed_list")?, cpu)
    {
        return None;
    }
    let used = tree.text(file("schedstat")).and_then(|text| text.split(' ').next()?.parse().ok());
    Some(Thread {
        id,
        name: name.into(),
        priority: field(40)?.parse().ok()?,
        of_kernel: field(9)?.parse::<u32>().ok()? & PF_KTHREAD != 0,
        last_cpu: field(39)?.parse().ok()?,
        used: Nanos(used.unwrap_or(0)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::fake;

    /// A process of one thread that has used `id` ns, last on CPU 3, at priority 80 if real-time.
    fn process(id: u32, name: &str, flags: u32, policy: i32, cpus: &str) -> [(String, String); 4] {
        let stat = format!("{id} ({name}) S 1 0 0 0 0 {flags} {}3 80 {policy} 0", "0 ".repeat(29));
        [
            (format!("proc/{id}/comm"), name.into()),
            (format!("proc/{id}/task/{id}/stat"), stat),
            (format!("proc/{id}/task/{id}/status"), format!("Cpus_allowed_list:\t{cpus}")),
            (format!("proc/{id}/task/{id}/schedstat"), format!("{id} 0 0")),
        ]
    }

    #[test]
    fn only_other_programs_real_time_threads_on_the_core_are_named_and_names_stay_text() {
        let processes = [
            process(10, "ktimers/3", 0x0020_0040, libc::SCHED_FIFO, "3"),
            process(20, "a) (\x1b[2J", 0, libc::SCHED_RR, "0-3"),
            process(30, "elsewhere", 0, libc::SCHED_FIFO, "0-2"),
            process(40, "ordinary", 0, libc::SCHED_OTHER, "3"),
            process(50, "rtschedd", 0, libc::SCHED_FIFO, "3"),
        ];
        let files: Vec<_> = processes.iter().flatten().map(|(p, text)| (&**p, &**text)).collect();
        let (tree, _root) = fake(&files);
        let Verdict::Warning(found) = examine(&tree, 3) else { panic!("no warning") };
        assert!(found.cause.ends_with(r#"3: "a) (\u{1b}[2J" (20, priority 80)"#), "{found}");
        assert_eq!(usage(&tree, 3), [(10, Nanos(10)), (20, Nanos(20))].into());
    }
}
