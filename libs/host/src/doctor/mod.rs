//! Whether this machine can keep the promise, and the fix for whatever stands in the way.

mod grants;
mod latency;
mod neighbours;
mod tolerance;
mod tuning;

use rtsched_core::model::{Body, IdleLatency};
use rtsched_core::partition::Partition;
use rtsched_core::{Machine, TaskSet};
use serde::Serialize;

pub use self::latency::{Measurement, Recommendation};
use self::tolerance::Tolerance;
use crate::tree::Tree;
use crate::{Refusal, choose_one_of, fifo_ceiling, usable_cpus};

/// What the daemon would ask of the machine.
#[derive(Clone, Copy, Debug)]
pub struct Needs {
    /// The core, if the task file names one.
    pub cpu: Option<usize>,
    machine: Machine,
    idle_latency: IdleLatency,
    tolerance: Tolerance,
    /// An estimate of the bytes that it would lock.
    memory: u64,
}

impl Needs {
    /// For running `set`. If that has several cores, these are the needs of the first.
    pub fn of(set: &TaskSet) -> Self {
        Self::of_cores(set)[0]
    }

    /// One for each core.
    fn of_cores(set: &TaskSet) -> Vec<Self> {
        let cores = set.cpus.len().max(1);
        let tasks = set.tasks.iter().map(|task| (&task.body, &task.needs));
        let bodies = tasks.chain(set.alarms.iter().map(|alarm| (&alarm.body, &alarm.needs)));
        let libraries = bodies.filter(|(body, _)| matches!(body, Body::Library(_)));
        let of_libraries: u64 =
            libraries.map(|(_, needs)| 2_048 + needs.stack() as u64 / 1_024).sum();
        let threads = set.tasks.len().min(cores * usize::from(grants::TOP_PRIORITY));
        // Rounded up from the daemon's VmLck. What a library allocates comes on top.
        let own = 13_312 + 4_096 * cores + 16 * set.tasks.len() + 160 * threads;
        let memory = (own as u64 + of_libraries) * 1_024;
        let TaskSet { cpu, machine, idle_latency, .. } = *set;
        let partition = Partition::new(set).ok();
        let needs = |core: usize| {
            let tolerance =
                Tolerance::of(machine, partition.as_ref().map(|it| &*it.cores[core].plan));
            Self {
                cpu: set.cpus.get(core).copied().or(cpu),
                machine,
                idle_latency,
                tolerance,
                memory,
            }
        };
        (0..cores).map(needs).collect()
    }
}

/// The result of [`examine`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Whether no finding is a failure.
    pub ready: bool,
    /// The core that was examined, or the first of several; `None` if the one asked for cannot be used.
    pub cpu: Option<usize>,
    /// One finding for each check, and for each core if it is a check of a core.
    pub findings: Vec<Finding>,
    /// Wake-ups on that core, if they could be measured. Of several cores, the worst of each figure.
    pub measured: Option<Measurement>,
    /// The task-file settings that the measurement calls for.
    pub recommended: Option<Recommendation>,
    /// The cores, if there are several.
    #[doc(hidden)]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cores: Vec<CoreReport>,
}

#[doc(hidden)]
#[derive(Clone, Copy, Debug, Serialize)]
pub struct CoreReport {
    pub cpu: usize,
    pub measured: Option<Measurement>,
}

impl Report {
    /// For each core, its number and its wake-ups, if those were measured.
    #[doc(hidden)]
    pub fn each(&self) -> Vec<Option<(usize, Measurement)>> {
        match &self.cores[..] {
            [] => vec![self.cpu.zip(self.measured)],
            cores => cores.iter().map(|core| Some((core.cpu, core.measured?))).collect(),
        }
    }
}

/// The outcome of one check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The check's name, which scripts can rely on.
    pub check: &'static str,
    /// How much it matters.
    pub level: Level,
    /// What was found. Names that came from other processes are quoted and escaped.
    pub summary: String,
    /// What to do about it, unless all is well.
    pub fix: Option<String>,
    /// The core that it is about, if there are several.
    #[doc(hidden)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
}

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    /// Nothing to do.
    Ok,
    /// A source of latency that a brief measurement may not show.
    Warning,
    /// The daemon would refuse to start, or could not keep its promise.
    Failure,
}

/// A finding that has yet to be given its check's name.
#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Ok(String),
    Warning(Refusal),
    Failure(Refusal),
}

impl Verdict {
    fn ok(summary: impl Into<String>) -> Self {
        Self::Ok(summary.into())
    }

    fn warning(summary: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::Warning(Refusal::new(summary, fix))
    }

    fn named(self, check: &'static str) -> Finding {
        let (level, summary, fix) = match self {
            Self::Ok(summary) => (Level::Ok, summary, None),
            Self::Warning(Refusal { cause, fix }) => (Level::Warning, cause, Some(fix)),
            Self::Failure(Refusal { cause, fix }) => (Level::Failure, cause, Some(fix)),
        };
        Finding { check, level, summary, fix, cpu: None }
    }
}

/// Examines this machine with this process's rights, which takes a second. Changes no setting.
pub fn examine(needs: &Needs) -> Report {
    examine_all(&[*needs])
}

/// The same for every core of `set`, one after the other.
#[doc(hidden)]
pub fn examine_cores(set: &TaskSet) -> Report {
    examine_all(&Needs::of_cores(set))
}

fn examine_all(all: &[Needs]) -> Report {
    let (tree, ceiling) = (Tree::live(), fifo_ceiling(grants::TOP_PRIORITY));
    let chosen = Vec::from_iter(all.iter().map(|needs| choose_one_of(all.len(), needs.cpu)));
    let mut cpus = Vec::from_iter(chosen.iter().flatten().copied());
    cpus.sort_unstable();
    let label = |needs: &Needs| needs.cpu.filter(|_| all.len() > 1);

    let mut findings = grants::examine(&tree, &all[0], &ceiling);
    for (needs, cpu) in all.iter().zip(&chosen).filter(|(_, cpu)| cpu.is_ok() || all.len() == 1) {
        let finding = grants::fair_server(&tree, needs, cpu.as_ref().ok().copied());
        findings.push(Finding { cpu: label(needs), ..finding });
    }
    for (needs, refusal) in
        all.iter().zip(&chosen).filter_map(|(it, cpu)| Some((it, cpu.clone().err()?)))
    {
        findings.push(Finding { cpu: label(needs), ..Verdict::Failure(refusal).named("cpu") });
    }
    if cpus.len() == all.len() {
        findings.push(tuning::choice(&cpus, &usable_cpus()).named("cpu"));
    }
    let mut measured = vec![None; all.len()];
    for ((needs, cpu), measured) in all.iter().zip(&chosen).zip(&mut measured) {
        let &Ok(cpu) = cpu else { continue };
        let mut found = Vec::from(tuning::examine(&tree, cpu, &cpus, needs.idle_latency));
        found.push(neighbours::examine(&tree, cpu).named("real-time-threads"));
        let measurement = latency::measure(&tree, cpu, ceiling.clone().ok(), needs.idle_latency);
        found.push(latency::judge(&measurement, &needs.tolerance).named("latency"));
        findings.extend(found.into_iter().map(|it| Finding { cpu: label(needs), ..it }));
        *measured = measurement.ok();
    }
    let worst = measured.iter().flatten().copied().reduce(Measurement::worse);
    let core = |(needs, measured)| Some(CoreReport { cpu: label(needs)?, measured });
    Report {
        ready: findings.iter().all(|finding| finding.level != Level::Failure),
        cpu: chosen[0].as_ref().ok().copied(),
        findings,
        measured: worst,
        recommended: worst.map(|it| it.recommend()),
        cores: all.iter().zip(measured).filter_map(core).collect(),
    }
}

/// The first few of `names`, for a summary of one line.
fn some_of(names: &[String]) -> String {
    const SHOWN: usize = 4;
    match names.split_at_checked(SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

/// Panics unless `check` has this level, and its summary or fix holds `words`.
#[cfg(test)]
#[track_caller]
fn assert_finds(findings: &[Finding], check: &str, level: Level, words: &str) {
    let finding = findings.iter().find(|finding| finding.check == check).unwrap();
    let text = format!("{} {}", finding.summary, finding.fix.as_deref().unwrap_or_default());
    assert!(finding.level == level && text.contains(words), "{finding:?}");
}
