//! Checks of the kernel, and of what it grants to this process.

use nix::sys::resource::Resource;
use rtsched_core::Nanos;

use super::finding::{Finding, Verdict};
use super::needs::{Needs, TOP_PRIORITY};
use crate::Switches;
use crate::rights::{hard_limit, memlock_within, rttime_within};
use crate::tree::Tree;
use crate::{Refusal, budget};

/// Where the kernel puts interrupt threads.
const INTERRUPT_PRIORITY: u8 = 50;

pub(super) fn examine(tree: &Tree, needs: &Needs, ceiling: &Result<u8, Refusal>) -> Vec<Finding> {
    let budget = |limit, absent| within(limit, needs, absent);
    // The daemon raises its soft limits, so the hard ones decide.
    let memlock = memlock_within(tree, hard_limit(Resource::RLIMIT_MEMLOCK), needs.memory);
    let rttime = rttime_within(hard_limit(Resource::RLIMIT_RTTIME));
    vec![
        preemption(tree).named("preempt-rt"),
        kernel_bugs(tree).named("kernel-bugs"),
        switches().named("rseq"),
        virtualisation(tree).named("virtualisation"),
        fifo(ceiling).named("fifo"),
        granted(
            memlock,
            format!("may lock the {} MiB or so that it takes", needs.memory.div_ceil(1 << 20)),
        )
        .named("locked-memory"),
        granted(rttime, "RLIMIT_RTTIME is unlimited".into()).named("rttime"),
        budget(budget::throttle(tree), "real-time threads are not throttled").named("throttling"),
        budget(budget::cgroup(tree), "no real-time budget is set on the cgroup").named("cgroup"),
    ]
}

/// That of `cpu`, or else of any.
pub(super) fn fair_server(tree: &Tree, needs: &Needs, cpu: Option<usize>) -> Finding {
    within(budget::fair_server(tree, cpu), needs, "this kernel has none").named("fair-server")
}

fn within(limit: Option<budget::Limit>, needs: &Needs, absent: &str) -> Verdict {
    match limit {
        Some(limit) => granted(limit.check(needs.machine.kernel_budget), limit.to_string()),
        None => Verdict::ok(absent),
    }
}

fn granted(check: Result<(), Refusal>, summary: String) -> Verdict {
    check.map_or_else(Verdict::Failure, |()| Verdict::Ok(summary))
}

fn preemption(tree: &Tree) -> Verdict {
    let release = tree.text("proc/sys/kernel/osrelease").unwrap_or_default();
    let build = tree.text("proc/sys/kernel/version").unwrap_or_default();
    if build.contains("PREEMPT_RT") || tree.value("sys/kernel/realtime") == Some(1) {
        return Verdict::Ok(format!("Linux {release} is a PREEMPT_RT kernel"));
    }
    Verdict::Failure(Refusal::new(
        format!("Linux {release} is not PREEMPT_RT: tasks run, but their latency has no bound"),
        "boot a real-time kernel; Debian's are linux-image-rt-amd64 and linux-image-rt-arm64",
    ))
}

/// The fair server came with 6.12, and its faults were mended in each series that was then maintained.
/// The last fix is commit 1842bf97af10.
fn kernel_bugs(tree: &Tree) -> Verdict {
    let fix = "use Linux 6.12.120, 6.18.44 or 7.1.8, a later one of those series, or 7.2 or later";
    match tree.kernel_version() {
        Some(
            (..6, ..)
            | (6, ..12, _)
            | (6, 12, 120..)
            | (6, 18, 44..)
            | (7, 1, 8..)
            | (7, 2.., _)
            | (8.., ..),
        ) => Verdict::ok("none that breaks the promise is known in this version"),
        Some((major, minor, patch)) => Verdict::warning(
            format!(
                "the fair server of Linux {major}.{minor}.{patch} can run a waiting ordinary thread, \
                 such as a job that was cut off, above the tasks although the core is not starved"
            ),
            fix,
        ),
        None => Verdict::warning("the kernel's version cannot be read", fix),
    }
}

/// Neither way breaks the promise.
fn switches() -> Verdict {
    Verdict::ok(match Switches::of_this_thread().moment {
        Nanos::MAX => "the fast path: rseq tells a step that it has been preempted".into(),
        moment => format!(
            "the slow path: rseq does not tell of preemption, so a step of over {moment} costs a system call"
        ),
    })
}

fn virtualisation(tree: &Tree) -> Verdict {
    let flags = tree.field("proc/cpuinfo", "flags").unwrap_or_default();
    // Only x86 has the flag. Elsewhere the firmware's description gives a guest away.
    let described = [
        "sys/hypervisor/type",
        "sys/class/dmi/id/product_name",
        "sys/firmware/devicetree/base/compatible",
    ];
    let guest = flags.split(' ').any(|flag| flag == "hypervisor")
        || described.iter().filter_map(|path| tree.text(path)).any(|text| {
            ["xen", "KVM", "QEMU", "Virtual", "dummy-virt"].iter().any(|name| text.contains(name))
        });
    if !guest {
        return Verdict::ok("no hypervisor was found");
    }
    Verdict::warning(
        "this is a virtual machine: its host can take the core away at any time",
        "use bare metal, or give this virtual CPU an isolated core of a real-time host",
    )
}

fn fifo(ceiling: &Result<u8, Refusal>) -> Verdict {
    match *ceiling {
        Err(ref refusal) => Verdict::Failure(refusal.clone()),
        Ok(top @ ..TOP_PRIORITY) => Verdict::warning(
            format!(
                "may use SCHED_FIFO only up to priority {top}; interrupt threads run at {INTERRUPT_PRIORITY}"
            ),
            format!("raise RLIMIT_RTPRIO to {TOP_PRIORITY} (LimitRTPRIO= in a unit)"),
        ),
        Ok(top) => Verdict::Ok(format!("may use SCHED_FIFO at priority {top}")),
    }
}

#[cfg(test)]
mod tests {
    use rtsched_core::TaskSet;

    use super::super::finding::{Level, assert_finds};
    use super::*;
    use crate::tree::fake;

    fn findings(files: &[(&str, &str)], ceiling: Result<u8, Refusal>) -> Vec<Finding> {
        let needs = Needs { memory: 0, ..Needs::of_cores(&TaskSet::default()).remove(0) };
        let (tree, _root) = fake(files);
        [examine(&tree, &needs, &ceiling), vec![fair_server(&tree, &needs, Some(0))]].concat()
    }

    #[test]
    fn a_real_time_board_with_default_budgets_passes() {
        let board = [
            ("proc/sys/kernel/osrelease", "6.12.9-rt-arm64"),
            ("proc/sys/kernel/version", "#1 SMP PREEMPT_RT Debian"),
            ("proc/sys/kernel/sched_rt_runtime_us", "950000"),
            ("proc/sys/kernel/sched_rt_period_us", "1000000"),
            ("sys/firmware/devicetree/base/compatible", "raspberrypi,4-model-b\0brcm,bcm2711\0"),
        ];
        let findings = findings(&board, Ok(90));
        assert_finds(&findings, "preempt-rt", Level::Ok, "6.12.9");
        assert_finds(&findings, "virtualisation", Level::Ok, "no hypervisor");
        assert_finds(&findings, "fifo", Level::Ok, "90");
        assert_finds(&findings, "throttling", Level::Ok, "950 ms of every 1 s");
        assert_finds(&findings, "fair-server", Level::Ok, "950 ms of every 1 s");
    }

    #[test]
    fn a_throttled_desktop_kernel_fails_with_a_fix_for_each_cause() {
        let desktop = [
            ("proc/sys/kernel/version", "#1 SMP PREEMPT_DYNAMIC"),
            ("proc/sys/kernel/sched_rt_runtime_us", "500000"),
            ("proc/sys/kernel/sched_rt_period_us", "1000000"),
        ];
        let findings = findings(&desktop, Err(Refusal::new("no right", "grant it")));
        assert_finds(&findings, "preempt-rt", Level::Failure, "linux-image-rt");
        assert_finds(&findings, "fifo", Level::Failure, "grant it");
        assert_finds(&findings, "throttling", Level::Failure, "kernel-budget: 50%");
    }

    #[test]
    fn a_guest_is_recognised_on_x86_and_on_arm() {
        for sign in [
            ("proc/cpuinfo", "processor\t: 0\nflags\t\t: fpu hypervisor sse"),
            ("sys/firmware/devicetree/base/compatible", "linux,dummy-virt\0"),
        ] {
            assert_finds(&findings(&[sign], Ok(90)), "virtualisation", Level::Warning, "bare");
        }
    }

    #[test]
    fn the_kernels_whose_fair_server_outranks_the_tasks_are_a_warning() {
        let on = |release| findings(&[("proc/sys/kernel/osrelease", release)], Ok(90));
        let of_6_12 = ["6.12.0", "6.12-rt-200", "6.12.43+deb13-rt-amd64", "6.12.119-rt"];
        let later = ["6.13.12", "6.17.5-rt7", "6.18.43", "6.19.14", "7.0.0", "7.1.7", "?"];
        for release in of_6_12.into_iter().chain(later) {
            assert_finds(&on(release), "kernel-bugs", Level::Warning, "use Linux 6.12.120");
        }
        for release in [
            "5.15.1",
            "6.1.0-37-rt-amd64",
            "6.12.120+deb13-rt-amd64",
            "6.18.44",
            "7.1.8",
            "7.2.0",
            "8.0",
        ] {
            assert_finds(&on(release), "kernel-bugs", Level::Ok, "none");
        }
    }

    #[test]
    fn a_low_priority_ceiling_is_a_warning() {
        assert_finds(&findings(&[], Ok(20)), "fifo", Level::Warning, "up to priority 20");
    }
}
