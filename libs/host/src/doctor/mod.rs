//! Whether this machine can keep the promise, and the fix for whatever stands in the way.

mod finding;
mod grants;
mod latency;
mod needs;
mod neighbours;
mod tolerance;
mod tuning;

use rtsched_core::TaskSet;
use serde::Serialize;

use self::finding::Verdict;
pub use self::finding::{Finding, Level};
pub use self::latency::{Measurement, Recommendation};
use self::needs::{Needs, TOP_PRIORITY};
use crate::tree::Tree;
use crate::{choose_one_of, fifo_ceiling, usable_cpus};

/// The result of [`examine`].
#[derive(Clone, Debug, Serialize)]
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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cores: Vec<CoreReport>,
}

/// One of several cores.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct CoreReport {
    /// Its number.
    pub cpu: usize,
    /// Its wake-ups, if they could be measured.
    pub measured: Option<Measurement>,
}

impl Report {
    /// For each core, its number and its wake-ups, if those were measured.
    pub fn each(&self) -> Vec<Option<(usize, Measurement)>> {
        match &self.cores[..] {
            [] => vec![self.cpu.zip(self.measured)],
            cores => cores.iter().map(|core| Some((core.cpu, core.measured?))).collect(),
        }
    }
}

/// Examines this machine for running `set`, with this process's rights. Changes no setting.
///
/// It measures wake-ups for a second on each core, unless those of that CPU are `known`.
pub fn examine(set: &TaskSet, known: &[(usize, Measurement)]) -> Report {
    let all = Needs::of_cores(set);
    let (tree, ceiling) = (Tree::live(), fifo_ceiling(TOP_PRIORITY));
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
        let measurement = match known.iter().find(|(measured_on, _)| *measured_on == cpu) {
            Some(&(_, measurement)) => Ok(measurement),
            None => latency::measure(&tree, cpu, ceiling.clone().ok(), needs.idle_latency),
        };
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
