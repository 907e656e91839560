//! How much of the core the kernel lets real-time threads use before it stops them all.

use rtsched_core::time::{Nanos, Share};

use crate::Refusal;
use crate::tree::Tree;

/// The sliding window over which the daemon keeps to `kernel-budget`.
const WINDOW: Nanos = Nanos::secs(1);
const FAIR_SERVER: &str = "sys/kernel/debug/sched/fair_server";

/// Refuses if the kernel would stop real-time threads on `cpu` that use `assumed` of every sliding second.
///
/// The fair server's settings are in debugfs. A process that cannot read them takes the defaults.
pub fn check_kernel_budget(cpu: usize, assumed: Share) -> Result<(), Refusal> {
    check(&Tree::live(), cpu, assumed)
}

fn check(tree: &Tree, cpu: usize, assumed: Share) -> Result<(), Refusal> {
    // To find out whether the throttle applies can be slow, and it matters only if it is too tight.
    let too_tight = sysctl(tree).is_some_and(|limit| limit.check(assumed).is_err());
    let limits =
        [too_tight.then(|| throttle(tree)).flatten(), cgroup(tree), fair_server(tree, Some(cpu))];
    limits.iter().flatten().try_for_each(|limit| limit.check(assumed))
}

/// Real-time threads may run for `runtime` of every `period`.
pub(crate) struct Limit {
    pub(crate) runtime: Nanos,
    period: Nanos,
    source: String,
    how_to_lift: String,
}

impl Limit {
    /// The largest share of every sliding second that can never reach this limit. A second's
    /// share may come in one burst, so 95 ms of every 100 ms allows 9.5% and not 95%.
    fn share(&self) -> Share {
        if self.runtime >= self.period {
            return Share::ALL;
        }
        // A period holds `whole` bursts, and as much of one more as fits in `rest`.
        let (whole, rest) = (self.period.0 / WINDOW.0, Nanos(self.period.0 % WINDOW.0));
        let even = self.runtime / (whole + 1);
        let burst = if even <= rest { even } else { (self.runtime - rest) / whole };
        Share::ppm((burst.0 / 1_000) as u32)
    }

    pub(crate) fn check(&self, assumed: Share) -> Result<(), Refusal> {
        let share = self.share();
        if assumed <= share {
            return Ok(());
        }
        let lift = &self.how_to_lift;
        Err(Refusal::new(
            format!("{self}, too little for a kernel-budget of {assumed} of every second"),
            match share {
                Share::NONE => lift.clone(),
                _ => format!("set `kernel-budget: {share}` in the task file, or {lift}"),
            },
        ))
    }
}

impl std::fmt::Display for Limit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { source, runtime, period, .. } = self;
        write!(f, "{source} leaves real-time threads {runtime} of every {period}")
    }
}

/// Reads `<stem>runtime_us` and `<stem>period_us`. A runtime of -1, no limit, gives `None`.
fn bandwidth(tree: &Tree, stem: &str) -> Option<(Nanos, Nanos)> {
    let read = |name| Some(Nanos::micros(1) * tree.value(format!("{stem}{name}_us"))?);
    read("runtime").zip(read("period"))
}

/// The machine-wide throttle. From Linux 6.12 on, only a kernel with RT_GROUP_SCHED has one.
pub(crate) fn throttle(tree: &Tree) -> Option<Limit> {
    sysctl(tree).filter(|_| !has_fair_server(tree) || has_rt_group_sched(tree) != Some(false))
}

fn has_fair_server(tree: &Tree) -> bool {
    tree.kernel_version().is_some_and(|version| version >= (6, 12, 0))
}

/// By the kernel's configuration, or else by its symbols. `None` if neither can be read.
fn has_rt_group_sched(tree: &Tree) -> Option<bool> {
    let release = tree.text("proc/sys/kernel/osrelease")?;
    if let Some(config) = tree.text(format!("boot/config-{release}")) {
        return Some(config.lines().any(|line| line == "CONFIG_RT_GROUP_SCHED=y"));
    }
    // A sandbox may put an empty file in its place.
    let symbols = tree.text("proc/kallsyms").filter(|symbols| !symbols.is_empty())?;
    Some(symbols.contains(" sched_group_set_rt_runtime"))
}

/// What the throttle is set to, whether or not the kernel has one.
fn sysctl(tree: &Tree) -> Option<Limit> {
    let (runtime, period) = bandwidth(tree, "proc/sys/kernel/sched_rt_")?;
    let source = "kernel.sched_rt_runtime_us".into();
    let how_to_lift = "run `sysctl kernel.sched_rt_runtime_us=-1`".into();
    Some(Limit { runtime, period, source, how_to_lift })
}

/// The budget of this process's version 1 `cpu` cgroup, on a kernel with RT_GROUP_SCHED.
pub(crate) fn cgroup(tree: &Tree) -> Option<Limit> {
    const MOUNT: &str = "sys/fs/cgroup/cpu";
    // With the throttle off, the kernel enforces no group's budget either.
    sysctl(tree)?;
    let groups = tree.text("proc/self/cgroup")?;
    let group = groups.lines().find_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        controllers.split(',').any(|name| name == "cpu").then_some(group)
    })?;
    // A container sees its own group at the mount point.
    let stem = [group.trim_end_matches('/'), ""]
        .map(|group| format!("{MOUNT}{group}/cpu.rt_"))
        .into_iter()
        .find(|stem| tree.text(format!("{stem}runtime_us")).is_some())?;
    let (runtime, period) = bandwidth(tree, &stem)?;
    let source = format!("the cgroup {group:?}");
    let how_to_lift = format!("raise /{stem}runtime_us (docker run --cpu-rt-runtime)");
    Some(Limit { runtime, period, source, how_to_lift })
}

/// What the fair server of Linux 6.12 and later leaves on `cpu`, or else where it takes most.
pub(crate) fn fair_server(tree: &Tree, cpu: Option<usize>) -> Option<Limit> {
    let which = cpu.map_or("*".into(), |cpu| cpu.to_string());
    let limit = |taken, period, source: &str| Limit {
        runtime: period - taken,
        period,
        source: source.into(),
        how_to_lift: format!(
            "lower /{FAIR_SERVER}/cpu{which}/runtime and run as root, who can read it"
        ),
    };
    let cpus = cpu.map_or_else(|| tree.numbered(FAIR_SERVER, "cpu"), |cpu| vec![cpu]);
    let configured = cpus.into_iter().filter_map(|cpu| {
        let read = |name| tree.value(format!("{FAIR_SERVER}/cpu{cpu}/{name}")).map(Nanos);
        Some(limit(read("runtime")?, read("period")?, "the fair server"))
    });
    configured.min_by_key(Limit::share).or_else(|| {
        has_fair_server(tree)
            .then(|| limit(Nanos::millis(50), WINDOW, "the fair server, by default,"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::fake;

    const RUNTIME: &str = "proc/sys/kernel/sched_rt_runtime_us";
    const PERIOD: &str = "proc/sys/kernel/sched_rt_period_us";
    const RELEASE: &str = "proc/sys/kernel/osrelease";

    fn throttled(runtime: &str, period: &str) -> Option<Limit> {
        throttle(&fake(&[(RUNTIME, runtime), (PERIOD, period)]).0)
    }

    #[test]
    fn the_default_throttle_allows_95_percent_and_no_more() {
        let limit = throttled("950000", "1000000").unwrap();
        assert_eq!(limit.check(Share::percent(95)), Ok(()));
        let refusal = limit.check(Share::percent(96)).unwrap_err();
        assert!(refusal.fix.contains("kernel-budget: 95%"), "{refusal}");
        assert!(throttled("-1", "1000000").is_none());
    }

    #[test]
    fn a_period_other_than_a_second_must_hold_the_worst_burst() {
        let share = |runtime, period| throttled(runtime, period).unwrap().share();
        assert_eq!(share("95000", "100000"), Share::ppm(95_000));
        assert_eq!(share("1900000", "2000000"), Share::percent(95));
        assert_eq!(share("1400000", "1500000"), Share::percent(90));
        assert_eq!(share("600000", "1500000"), Share::percent(30));
        assert_eq!(share("100000", "100000"), Share::ALL);
        assert_eq!(share("0", "1000000"), Share::NONE);
    }

    #[test]
    fn a_cgroup_is_found_by_its_path_or_at_the_mount_point_of_a_container() {
        for directory in ["sys/fs/cgroup/cpu/robot", "sys/fs/cgroup/cpu"] {
            let (tree, _root) = fake(&[
                (RUNTIME, "950000"),
                (PERIOD, "1000000"),
                ("proc/self/cgroup", "3:cpuset:/\n2:cpu,cpuacct:/robot\n0::/"),
                (&format!("{directory}/cpu.rt_runtime_us"), "400000"),
                (&format!("{directory}/cpu.rt_period_us"), "1000000"),
            ]);
            assert_eq!(cgroup(&tree).unwrap().share(), Share::percent(40));
        }
    }

    #[test]
    fn an_unreadable_fair_server_is_taken_at_its_default_from_6_12_on() {
        let share =
            |release| fair_server(&fake(&[(RELEASE, release)]).0, Some(0)).map(|l| l.share());
        assert_eq!(share("6.1.0-59-rt-amd64"), None);
        assert_eq!(share("6.12.9+deb12-rt-arm64"), Some(Share::percent(95)));
    }

    #[test]
    fn from_6_12_on_the_throttle_counts_unless_the_kernel_is_known_to_lack_it() {
        let refuses = |release, evidence| {
            let files = [(RUNTIME, "500000"), (PERIOD, "1000000"), (RELEASE, release), evidence];
            check(&fake(&files).0, 0, Share::percent(95)).is_err()
        };
        let without = ("proc/kallsyms", "0 t sched_rt_handler");
        assert!(refuses("6.11.0", without) && !refuses("6.12.0", without));
        assert!(refuses("6.12.0", ("proc/kallsyms", "0 T sched_group_set_rt_runtime")));
        assert!(refuses("6.12.0", ("proc/kallsyms", "")));
        assert!(refuses("6.12.0", ("boot/config-6.12.0", "CONFIG_RT_GROUP_SCHED=y")));
        assert!(!refuses("6.12.0", ("boot/config-6.12.0", "# CONFIG_RT_GROUP_SCHED is not set")));
    }

    #[test]
    fn only_the_fair_server_of_the_core_counts() {
        let (tree, _root) = fake(&[
            (&format!("{FAIR_SERVER}/cpu0/runtime"), "50000000"),
            (&format!("{FAIR_SERVER}/cpu0/period"), "1000000000"),
            (&format!("{FAIR_SERVER}/cpu1/runtime"), "0"),
            (&format!("{FAIR_SERVER}/cpu1/period"), "1000000000"),
        ]);
        assert_eq!(check(&tree, 1, Share::ALL), Ok(()));
        assert!(check(&tree, 0, Share::ALL).unwrap_err().fix.contains("/cpu0/runtime"));
        let of_any_cpu = fair_server(&tree, None).unwrap();
        assert!(of_any_cpu.check(Share::ALL).unwrap_err().fix.contains("/cpu*/runtime"));
    }

    #[test]
    fn a_readable_fair_server_is_taken_as_set() {
        for (runtime, share) in [("0", Share::ALL), ("200000000", Share::percent(80))] {
            let (tree, _root) = fake(&[
                (RELEASE, "6.12.0"),
                (&format!("{FAIR_SERVER}/cpu0/runtime"), runtime),
                (&format!("{FAIR_SERVER}/cpu0/period"), "1000000000"),
            ]);
            assert_eq!(fair_server(&tree, Some(0)).unwrap().share(), share);
        }
    }
}
