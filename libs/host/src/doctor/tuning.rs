//! Checks of the real-time core: what else runs there, and how it saves power.

use rtsched_core::Nanos;
use rtsched_core::model::IdleLatency;

use super::finding::{Finding, Verdict, some_of};
use crate::cpu::{join, lists};
use crate::idle::DMA_LATENCY;
use crate::tree::Tree;
use crate::tty;

const CPUS: &str = "sys/devices/system/cpu";
const PAGE_LISTS: &str = "proc/sys/vm/percpu_pagelist_high_fraction";
/// A list holds this fraction of the memory, or the kernel's least of 252 pages. That covers 900 GiB a CPU.
const SHORT_LISTS: u64 = 1_000_000;
/// An idle state that is left this quickly adds no more than the wake-up itself takes.
const SHALLOW: Nanos = Nanos::micros(10);

/// Whether any CPU is left beside the cores.
pub(super) fn choice(cpus: &[usize], usable: &[usize]) -> Verdict {
    let (is_one_left, all) = (usable.iter().any(|cpu| !cpus.contains(cpu)), join(cpus));
    match cpus {
        _ if is_one_left => {
            let s = if cpus.len() > 1 { "s" } else { "" };
            Verdict::Ok(format!("tasks run on CPU{s} {all}; usable CPUs are {}", join(usable)))
        }
        [cpu] => Verdict::warning(
            format!("only CPU {cpu} is usable, so clients and logs run only while it is idle"),
            "allow the process a second CPU, if there is one",
        ),
        _ => Verdict::warning(
            format!(
                "no CPU is left for clients: the tasks keep their deadlines, but clients and logs run \
                 only while one of CPUs {all} is idle"
            ),
            "take one out of `cpus`, or allow the process another CPU",
        ),
    }
}

/// For one `cpu` of `all` that the tasks run on.
pub(super) fn examine(
    tree: &Tree,
    cpu: usize,
    all: &[usize],
    idle_latency: IdleLatency,
) -> [Finding; 6] {
    [
        isolation(tree, cpu, all).named("isolation"),
        interrupts(tree, cpu).named("interrupts"),
        governor(tree, cpu).named("governor"),
        idle_states(tree, cpu, idle_latency).named("idle-states"),
        tty_input(tree, cpu).named("tty-input"),
        free_pages(tree).named("free-pages"),
    ]
}

fn isolation(tree: &Tree, cpu: usize, all: &[usize]) -> Verdict {
    let isolated = [&format!("{CPUS}/isolated"), "sys/fs/cgroup/cpuset.cpus.isolated"]
        .map(|path| tree.text(path).unwrap_or_default());
    let siblings = tree.text(format!("{CPUS}/cpu{cpu}/topology/thread_siblings_list"));
    if !isolated.iter().any(|list| lists(list, cpu)) {
        let fix = match isolated.iter().find(|list| !list.is_empty()) {
            _ if all.len() > 1 && tree.text(format!("{CPUS}/online")) == Some(join(all)) => {
                "take one CPU out of `cpus`, and isolate the others with isolcpus=".into()
            }
            _ if all.len() > 1 => format!("boot with isolcpus=managed_irq,domain,{}", join(all)),
            Some(list) => format!("name an isolated CPU ({list}) with `cpu:` in the task file"),
            None if tree.text(format!("{CPUS}/online")) == Some(cpu.to_string()) => {
                "with one CPU nothing can be isolated: keep other work light".into()
            }
            None => format!("boot with isolcpus=managed_irq,domain,{cpu} and set `cpu: {cpu}`"),
        };
        Verdict::warning(format!("CPU {cpu} is not isolated: other processes share it"), fix)
    } else if let Some(siblings) = siblings.filter(|list| *list != cpu.to_string()) {
        Verdict::warning(
            format!("CPUs {siblings} are threads of one core, and slow each other down"),
            "boot with nosmt, or isolate them all and use only one",
        )
    } else {
        Verdict::Ok(format!("CPU {cpu} is isolated"))
    }
}

fn interrupts(tree: &Tree, cpu: usize) -> Verdict {
    let table = tree.text("proc/interrupts").unwrap_or_default();
    let routed_here = |line: &str| {
        let number: usize = line.split_once(':')?.0.trim().parse().ok()?;
        let read = |name| tree.text(format!("proc/irq/{number}/{name}_affinity_list"));
        // Per-CPU interrupts, such as ARM's timer, have an empty list and cannot be moved.
        let targets = read("effective").or_else(|| read("smp"))?;
        let device = line.split_whitespace().last()?;
        lists(&targets, cpu).then(|| format!("{number} ({})", device.escape_debug()))
    };
    let here: Vec<String> = table.lines().filter_map(routed_here).collect();
    if here.is_empty() {
        return Verdict::Ok(format!("no device interrupts CPU {cpu}"));
    }
    Verdict::warning(
        format!("CPU {cpu} takes interrupts {}", some_of(&here)),
        "move those that no task needs: boot with irqaffinity=OTHER_CPUS, or write to \
         /proc/irq/N/smp_affinity_list and keep irqbalance off the core",
    )
}

fn governor(tree: &Tree, cpu: usize) -> Verdict {
    let path = format!("{CPUS}/cpu{cpu}/cpufreq/scaling_governor");
    match tree.text(&path).as_deref() {
        None => Verdict::ok("the kernel does not scale this CPU's frequency"),
        Some("performance") => Verdict::ok("the frequency governor is performance"),
        Some(other) => Verdict::warning(
            format!("the frequency governor is {other}: a job may take longer than its wcet"),
            format!("echo performance | sudo tee /{path}"),
        ),
    }
}

fn tty_input(tree: &Tree, cpu: usize) -> Verdict {
    let clear = |()| Verdict::Ok(format!("the kworkers that deliver it stay off CPU {cpu}"));
    tty::check(tree, cpu).map_or_else(Verdict::Warning, clear)
}

/// A CPU whose list has grown too long hands it back at once, in whatever call has freed a page.
fn free_pages(tree: &Tree) -> Verdict {
    match tree.value::<u64>(PAGE_LISTS) {
        Some(..SHORT_LISTS) => Verdict::warning(
            "a step that frees memory may be made to hand back thousands of its CPU's free pages",
            format!("set the sysctl vm.percpu_pagelist_high_fraction to {SHORT_LISTS}"),
        ),
        _ => Verdict::ok("each CPU keeps few free pages of its own"),
    }
}

fn idle_states(tree: &Tree, cpu: usize, IdleLatency(limit): IdleLatency) -> Verdict {
    let states = format!("{CPUS}/cpu{cpu}/cpuidle");
    let exits = tree.numbered(&states, "state").into_iter().filter_map(|state| {
        let read = |name| tree.value::<u64>(format!("{states}/state{state}/{name}"));
        read("latency").filter(|_| read("disable") != Some(1)).map(Nanos::micros)
    });
    // Here 0 means no limit, and `n/a` that no latency is allowed.
    let own_limit = match tree.text(format!("{CPUS}/cpu{cpu}/power/pm_qos_resume_latency_us")) {
        Some(text) if text != "0" => Nanos::micros(text.parse().unwrap_or(0)),
        _ => Nanos::MAX,
    };
    let deep = exits.filter(|&exit| exit > SHALLOW && exit <= own_limit);
    if let Some(exit) = deep.clone().filter(|&exit| limit.is_none_or(|most| exit <= most)).max() {
        return Verdict::warning(
            format!("`idle-latency` allows an idle state that takes {exit} to leave"),
            "remove `idle-latency` from the task file, unless the tasks bear that",
        );
    }
    match deep.max() {
        None => Verdict::ok("no deep idle state is enabled"),
        Some(_) if tree.open_to_write(DMA_LATENCY).is_some() => {
            Verdict::Ok(format!("the daemon keeps deep idle states off through /{DMA_LATENCY}"))
        }
        Some(exit) => Verdict::warning(
            format!("an idle state takes {exit} to leave, and this user cannot keep it off"),
            format!(
                "give the daemon's user write access to /{DMA_LATENCY}, as the package does, \
                 or write 1 to the deep ones of /{states}/state*/disable"
            ),
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::super::finding::{Level, assert_finds};
    use super::*;
    use crate::tree::fake;

    const ISOLATED: &str = "sys/devices/system/cpu/isolated";
    const GOVERNOR: &str = "sys/devices/system/cpu/cpu3/cpufreq/scaling_governor";
    const DEEP_IDLE: (&str, &str) = ("sys/devices/system/cpu/cpu3/cpuidle/state2/latency", "890");
    const INTERRUPTS: (&str, &str) = (
        "proc/interrupts",
        "  CPU0 CPU3\n 11: 5 5 GICv2 arch_timer\n 24: 9 0 GICv2 eth0\n 25: 9 0 GICv2 mmc0\nIPI0: 1 1 x",
    );

    fn findings(files: &[(&str, &str)]) -> [Finding; 6] {
        examine(&fake(files).0, 3, &[3], IdleLatency::default())
    }

    #[test]
    fn a_tuned_core_has_nothing_to_fix() {
        let findings = findings(&[
            (ISOLATED, "2-3"),
            ("sys/devices/virtual/workqueue/cpumask", "3"),
            ("sys/devices/system/cpu/cpu3/topology/thread_siblings_list", "3"),
            (GOVERNOR, "performance"),
            (PAGE_LISTS, "1000000"),
            DEEP_IDLE,
            ("sys/devices/system/cpu/cpu3/cpuidle/state2/disable", "1"),
            INTERRUPTS,
            ("proc/irq/11/effective_affinity_list", ""),
            ("proc/irq/24/effective_affinity_list", "0"),
            ("proc/irq/24/smp_affinity_list", "0-3"),
        ]);
        assert!(findings.iter().all(|finding| finding.fix.is_none()), "{findings:?}");
    }

    #[test]
    fn an_untuned_core_gets_a_fix_for_each_finding() {
        let findings = findings(&[
            (GOVERNOR, "powersave"),
            (PAGE_LISTS, "0"),
            DEEP_IDLE,
            INTERRUPTS,
            ("proc/irq/24/effective_affinity_list", "3"),
            ("proc/irq/25/smp_affinity_list", "0-3"),
        ]);
        assert_finds(&findings, "isolation", Level::Warning, "isolcpus=managed_irq,domain,3");
        assert_finds(&findings, "interrupts", Level::Warning, "interrupts 24 (eth0), 25 (mmc0)");
        assert_finds(&findings, "governor", Level::Warning, GOVERNOR);
        assert_finds(&findings, "idle-states", Level::Warning, "890 us");
        assert_finds(&findings, "tty-input", Level::Warning, "kworker");
        assert_finds(&findings, "free-pages", Level::Warning, "percpu_pagelist_high_fraction");
    }

    #[test]
    fn deep_idle_states_are_harmless_if_the_daemon_can_keep_them_off() {
        let findings = findings(&[DEEP_IDLE, (DMA_LATENCY, "")]);
        assert_finds(&findings, "idle-states", Level::Ok, DMA_LATENCY);
    }

    #[test]
    fn a_task_file_that_allows_a_deep_idle_state_is_a_warning() {
        let (tree, _root) = fake(&[DEEP_IDLE, (DMA_LATENCY, "")]);
        let with =
            |limit: Option<u64>| examine(&tree, 3, &[3], IdleLatency(limit.map(Nanos::micros)));
        assert_finds(&with(None), "idle-states", Level::Warning, "remove `idle-latency`");
        assert_finds(&with(Some(890)), "idle-states", Level::Warning, "890 us");
        assert_finds(&with(Some(889)), "idle-states", Level::Ok, DMA_LATENCY);
    }

    #[test]
    fn the_cores_own_limit_keeps_deep_idle_states_off() {
        let own = "sys/devices/system/cpu/cpu3/power/pm_qos_resume_latency_us";
        for (limit, level) in [("10", Level::Ok), ("n/a", Level::Ok), ("0", Level::Warning)] {
            assert_finds(&findings(&[DEEP_IDLE, (own, limit)]), "idle-states", level, "idle state");
        }
    }

    #[test]
    fn an_isolated_cpu_that_goes_unused_is_pointed_out() {
        assert_finds(&findings(&[(ISOLATED, "4-5")]), "isolation", Level::Warning, "(4-5)");
    }

    #[test]
    fn a_sibling_thread_spoils_isolation() {
        let siblings = ("sys/devices/system/cpu/cpu3/topology/thread_siblings_list", "3,7");
        assert_finds(&findings(&[(ISOLATED, "3"), siblings]), "isolation", Level::Warning, "nosmt");
    }

    #[test]
    fn a_core_with_no_other_beside_it_is_a_warning() {
        assert!(matches!(choice(&[0], &[0]), Verdict::Warning(_)));
        assert!(matches!(choice(&[3], &[0]), Verdict::Ok(_)));
    }

    #[test]
    fn several_cores_are_isolated_together_and_should_leave_a_cpu_for_clients() {
        let left = |usable| [choice(&[2, 3], usable).named("cpu")];
        assert_finds(&left(&[2, 3]), "cpu", Level::Warning, "no CPU is left for clients");
        assert_finds(&left(&[0]), "cpu", Level::Ok, "tasks run on CPUs 2-3");
        let whole = fake(&[("sys/devices/system/cpu/online", "0-1")]);
        let findings = examine(&whole.0, 1, &[0, 1], IdleLatency::default());
        assert_finds(&findings, "isolation", Level::Warning, "take one CPU out");
        let findings = examine(&fake(&[(ISOLATED, "2")]).0, 3, &[2, 3], IdleLatency::default());
        assert_finds(&findings, "isolation", Level::Warning, "isolcpus=managed_irq,domain,2-3");
    }
}
