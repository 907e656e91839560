//! The cores: the file's `cpu` or `cpus`, and the `cpu` of a task or an alarm.

use super::limits::MAX_CPUS;
use super::tree::Node;
use super::values::Result;
use crate::TaskSet;
use crate::diagnostic::quoted;

const LIST_THEM: &str = "list each by its number, counting from 0, as in \"cpus: [2, 3]\"";

/// Those that the file names at its top.
pub(super) fn of_file(root: &Node) -> Result<Vec<usize>> {
    const ONE: &str = "give one number, counting from 0, or leave it out to use the last CPU; \
                       several go under `cpus`";
    let one = optional(root, ONE)?;
    let Some(list) = root.given("cpus") else {
        return Ok(Vec::from_iter(one));
    };
    if one.is_some() {
        return Err(list.fault("the file has both cpu and cpus").help("keep one of them"));
    } else if list.items().is_empty() {
        return Err(list.fault("cpus is not a list of CPUs").help(LIST_THEM));
    }
    let mut cpus = Vec::new();
    for item in list.items() {
        let cpu = number(item, LIST_THEM)?;
        if cpus.contains(&cpu) {
            return Err(item.fault(format!("cpus has {cpu} twice")).help("list it once"));
        } else if cpus.len() == MAX_CPUS {
            let cause =
                format!("{} cpus are more than the limit of {MAX_CPUS}", list.items().len());
            return Err(item.fault(cause).help("run a second daemon on the others"));
        }
        cpus.push(cpu);
    }
    Ok(cpus)
}

/// Gives `set` these `cpus`, and each task and alarm the one that it names.
pub(super) fn assign(set: &mut TaskSet, cpus: Vec<usize>, root: &Node) -> Result<()> {
    let tasks = set.tasks.iter_mut().map(|it| &mut it.cpu).zip(root.key("tasks").items());
    let alarms = set.alarms.iter_mut().map(|it| &mut it.cpu).zip(root.key("alarms").items());
    for (cpu, at) in tasks.chain(alarms) {
        *cpu = optional(at, "give one of the numbers under `cpus`, or leave it out")?;
        if let Some(stray) = cpu.filter(|cpu| !cpus.contains(cpu)) {
            let help = match cpus[..] {
                [] => format!("list the cores at the top of the file, as in \"cpus: [{stray}]\""),
                [only] => {
                    format!("choose {only}, or give the file \"cpus: [{only}, {stray}]\" instead")
                }
                _ => format!("choose one of {cpus:?}, or list it under `cpus` too"),
            };
            let cause = match cpus[..] {
                [] => format!("cpu {stray} is given, but the file has no cpus"),
                _ => format!("cpu {stray} is not one of the file's cpus"),
            };
            return Err(at.key("cpu").fault(cause).help(help));
        }
    }
    match cpus[..] {
        [] | [_] => set.cpu = cpus.first().copied(),
        _ => set.cpus = cpus,
    }
    Ok(())
}

fn optional(map: &Node, help: &str) -> Result<Option<usize>> {
    map.given("cpu").map(|at| number(at, help)).transpose()
}

fn number(at: &Node, help: &str) -> Result<usize> {
    let text = at.text().unwrap_or_default();
    text.trim().parse::<u16>().map(usize::from).map_err(|_| {
        let what = at.text().map_or("this".into(), |text| format!("cpu {}", quoted(text)));
        at.fault(format!("{what} is not the number of a CPU")).help(help)
    })
}
